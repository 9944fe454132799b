"""The package's shape: which part may import which, and what is public."""

import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import buq_dask

PACKAGE = Path(buq_dask.__file__).parent
# These may import each other, and nothing else of ours.
BASE = [
    p.stem for p in PACKAGE.glob("*.py") if p.stem not in ("api", "sampling") and p.stem[0] != "_"
]
# Each part may import BASE and those named, which all come before it.
MAY_IMPORT = {
    "sampling": [],
    "series": ["sampling"],
    "lp": [],
    "solvers": ["lp"],
    "models": ["lp", "solvers"],
    "optimizing": ["lp", "models", "solvers"],
    "statistics": ["sampling"],
    "report": ["statistics"],
    "engine": ["models.base", "sampling", "statistics"],
    "study": ["engine", "models", "sampling", "series", "statistics"],
    "api": ["engine", "models", "study"],
    "cli": ["api", "optimizing", "report", "series", "statistics", "study"],
    "__main__": ["cli"],
    # For types only.
    "__init__": ["api", "models", "optimizing", "report", "sampling", "series", "statistics"],
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = [*BASE, part, *MAY_IMPORT.get(part, [])]
        allowed += ["__version__", *(buq_dask.__all__ if part == "cli" else [])]
        for name in imports_of(path):
            if name.startswith("buq_dask."):
                is_allowed = any(f"{name}.".startswith(f"buq_dask.{each}.") for each in allowed)
                assert is_allowed, f"{path} imports {name}"


@pytest.mark.parametrize(
    "folder", sorted(each.parent for each in PACKAGE.glob("*/**/__init__.py")), ids=lambda p: p.name
)
def test_inside_a_folder_no_files_or_subfolders_import_each_other_in_a_ring(folder):
    prefix, imported = ".".join(folder.relative_to(PACKAGE.parent).parts) + ".", defaultdict(set)
    for path in folder.rglob("*.py"):
        part = path.relative_to(folder).parts[0].removesuffix(".py")
        inside = (name.removeprefix(prefix) for name in imports_of(path) if name.startswith(prefix))
        imported[part] |= {name.partition(".")[0] for name in inside} - {part}
    TopologicalSorter(imported).prepare()  # which raises on a cycle, and names it


@pytest.mark.parametrize("name", buq_dask.__all__)
def test_public_names_are_there_and_documented(name):
    assert getattr(buq_dask, name).__doc__


def test_help_loads_no_heavy_library():
    code = "import sys, buq_dask.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "typer" in loaded
    assert not {"numpy", "xarray", "dask", "cvxpy", "pydantic"} & set(loaded)
