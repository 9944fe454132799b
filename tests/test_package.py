"""The package's shape: which part may import which, and what is public."""

import ast
import subprocess
import sys
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter
from itertools import permutations, starmap
from pathlib import Path

import pytest

import buq_dask

RUNNING = ["blas", "checkpoints", "deadline", "split", "watching"]  # how a solve is run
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
    "engine": [
        "models.base",
        "models.aggregation",
        "sampling",
        "statistics",
        *(f"solvers.{each}" for each in RUNNING),
    ],
    "study": ["engine", "models", "sampling", "series", "statistics"],
    "api": ["engine", "models", "solvers.watching", "study"],
    "cli": ["api", "optimizing", "report", "series", "statistics", "study"],
    "__main__": ["cli"],
    # For types only.
    "__init__": ["api", "models", "optimizing", "report", "sampling", "series", "statistics"],
}


@cache
def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def nodes_that_are(kind):
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in nodes_of(path):
            if isinstance(node, kind):
                yield f"{path.relative_to(PACKAGE)}:{node.lineno}", node


def imports_of(path):
    for node in nodes_of(path):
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


def test_a_study_uses_only_the_interface_of_models():
    offenders = [
        f"{path.name} imports {name}"
        for path in (PACKAGE / "study").rglob("*.py")
        for name in imports_of(path)
        if f"{name}.".startswith("buq_dask.models.")
        and not f"{name}.".startswith(("buq_dask.models.base.", "buq_dask.models.load_model."))
    ]
    assert not offenders, "\n".join(offenders)


def test_no_public_class_name_is_defined_twice():
    places = defaultdict(list)
    for place, node in nodes_that_are(ast.ClassDef):
        places[node.name].append(place)
    offenders = [f"{name}: {at}" for name, at in places.items() if len(at) > 1 and name[0] != "_"]
    assert not offenders, "\n".join(offenders)


def is_text_times_condition(text, factor):
    """Only a rule or a margin, such as "-" * width, may be repeated by what could be a count."""
    is_literal = isinstance(text, ast.Constant) and isinstance(text.value, str)
    is_condition = isinstance(factor, ast.Compare | ast.BoolOp)
    is_condition |= ast.unparse(factor).startswith(("bool(", "any(", "all(", "not "))
    if is_literal and text.value in (" ", "-"):
        return is_condition
    return is_literal or isinstance(text, ast.JoinedStr)


def test_no_string_is_multiplied_by_a_boolean():
    offenders = [
        place
        for place, node in nodes_that_are(ast.BinOp)
        if isinstance(node.op, ast.Mult)
        and any(starmap(is_text_times_condition, permutations([node.left, node.right])))
    ]
    assert not offenders, "\n".join(offenders)


@pytest.mark.parametrize("name", buq_dask.__all__)
def test_public_names_are_there_and_documented(name):
    assert getattr(buq_dask, name).__doc__


def test_help_loads_no_heavy_library():
    code = "import sys, buq_dask.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "typer" in loaded
    assert not {"numpy", "xarray", "dask", "cvxpy", "pydantic"} & set(loaded)
