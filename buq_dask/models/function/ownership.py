"""Distinguish the user's own code from installed libraries."""

import ast
import functools
import site
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from buq_dask.errors import PACKAGE_FOLDER


def is_library(module: str | None) -> bool:
    return module in sys.modules and is_library_space(vars(sys.modules[module]))


def is_library_space(space: Mapping[str, Any]) -> bool:
    """Whether these are the globals of an installed module, rather than of the user's own."""
    name = str(space.get("__name__"))
    if name in ("__main__", "__mp_main__"):
        return False
    file = space.get("__file__") or next(iter(space.get("__path__", ())), None)
    if file is None:
        top, _, inner = name.partition(".")
        return top in sys.stdlib_module_names or (bool(inner) and is_library(top))
    return is_library_file(file)


@functools.cache
def is_library_file(file: str) -> bool:
    homes = [sysconfig.get_path("stdlib"), *site.getsitepackages(), str(PACKAGE_FOLDER)]
    path = Path(file).resolve()
    return "site-packages" in path.parts or any(
        path.is_relative_to(Path(home).resolve()) for home in homes
    )


def own_files(module: str, folder: Path | None) -> list[Path]:
    """The files of the package that holds this module, unless it is a library."""
    folders = [*sys.path, *([str(folder)] if folder else [])]
    spec = PathFinder.find_spec(module.partition(".")[0], folders) if module else None
    if spec is None:
        return []
    packages = [Path(each) for each in spec.submodule_search_locations or ()]
    places = packages or [Path(spec.origin or "")]
    own = [place for place in places if not is_library_file(str(place))]
    return [f for place in own for f in (sorted(place.rglob("*.py")) if packages else [place])]


def imported_by(files: Iterable[Path]) -> list[str]:
    """The top-level packages that these files import."""
    names: list[str] = []
    for file in files:
        with suppress(SyntaxError, ValueError):
            for node in ast.walk(ast.parse(file.read_bytes())):
                if isinstance(node, ast.Import):
                    names += [each.name for each in node.names]
                elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                    names.append(node.module)
    return sorted({name.partition(".")[0] for name in names})
