"""Import a user's function here, from a file or a module."""

import functools
import importlib
import importlib.metadata
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from buq_dask.errors import suggest
from buq_dask.models.base import bad_model


def from_file(path: Path, name: str) -> Callable[..., Any]:
    """Run the file as it is now, and take `name` from it."""
    if not path.is_file():
        raise bad_model(f"model: there is no file {path}. Correct the path.")
    path = path.resolve()
    # Under a name of its own, so that a file called `statistics.py` hides nothing.
    module = ModuleType(f"_buq_model_{path.stem.replace('.', '_')}")
    module.__file__ = str(path)
    with _importing(path.parent, str(path)):
        sys.modules[module.__name__] = module
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return _callable_in(module, name, str(path))


def from_module(home: str, name: str, folder: Path) -> Callable[..., Any]:
    """Take `name` from a module that is installed, or that lies in `folder`."""
    with _importing(folder.resolve(), f"module {home}"):
        module = importlib.import_module(home)
    return _callable_in(module, name, f"module {home}")


@contextmanager
def _importing(folder: Path, origin: str) -> Iterator[None]:
    """Let `folder` be imported from, then forget its modules.

    So a second load sees edits, and two studies may each have a `helpers.py`.
    """
    before = set(sys.modules)
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    cached, sys.dont_write_bytecode = sys.dont_write_bytecode, True  # .pyc files miss quick edits
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [f for f in frames if Path(f.filename).parent == folder]
        place = f", {Path(own[-1].filename).name} line {own[-1].lineno}" if own else ""
        raise bad_model(
            f"model: importing {origin} failed{place}: {type(error).__name__}: {error}"
        ) from error
    finally:
        sys.dont_write_bytecode = cached
        sys.path.remove(str(folder))
        new = {name: sys.modules[name] for name in set(sys.modules) - before}
        for name in [name for name, module in new.items() if _lies_in(folder, name, module)]:
            del sys.modules[name]


def _lies_in(folder: Path, name: str, module: ModuleType) -> bool:
    top = name.partition(".")[0]
    if top.startswith("_buq_model_"):
        return True
    attributes = getattr(module, "__dict__", {})
    place = attributes.get("__file__") or next(iter(attributes.get("__path__", ())), "")
    is_here = Path(place) == folder / f"{top}.py" or Path(place).is_relative_to(folder / top)
    return is_here and not is_installed(top)


def is_installed(package: str) -> bool:
    try:
        importlib.metadata.distribution(package)
    except importlib.metadata.PackageNotFoundError:
        return False
    return True


def _callable_in(module: ModuleType, name: str, origin: str) -> Callable[..., Any]:
    try:
        found: Any = functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        known = [n for n, value in vars(module).items() if callable(value) and n[0] != "_"]
        raise bad_model(f"model: {origin} has no '{name}'. {suggest(name, known)}") from None
    if not callable(found):
        raise bad_model(
            f"model: '{name}' in {origin} is a {type(found).__name__}. Name a function."
        )
    return found
