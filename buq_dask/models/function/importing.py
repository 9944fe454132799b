"""Import a user's function here, and carry it to workers that cannot import it."""

from __future__ import annotations

import functools
import importlib
import importlib.metadata
import io
import logging
import pickle
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from buq_dask.errors import BadInput, suggest

log = logging.getLogger(__name__)


def from_file(path: Path, name: str) -> Callable[..., Any]:
    """Run the file as it is now, and take `name` from it."""
    if not path.is_file():
        raise BadInput(f"model: there is no file {path}. Correct the path.", key="model")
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
        raise BadInput(
            f"model: importing {origin} failed{place}: {type(error).__name__}: {error}", key="model"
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
    return is_here and not _is_installed(top)


def _is_installed(package: str) -> bool:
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
        raise BadInput(
            f"model: {origin} has no '{name}'. {suggest(name, known)}", key="model"
        ) from None
    if not callable(found):
        raise BadInput(
            f"model: '{name}' in {origin} is a {type(found).__name__}. Name a function.",
            key="model",
        )
    return found


class PortableFunction:
    """A function that pickles with its code, and with that of the user's `modules`."""

    def __init__(
        self, function: Callable[..., Any], name: str, modules: Iterable[str], folder: Path | None
    ) -> None:
        self._function: Callable[..., Any] | None = function
        self._name = name
        self._modules = sorted(modules)
        self._folder = folder
        self._packed = b""

    @property
    def function(self) -> Callable[..., Any]:
        if self._folder and str(self._folder) not in sys.path:
            sys.path.append(str(self._folder))  # for imports inside the function
        if self._function is None:
            self._function = pickle.loads(self._packed)
        return self._function

    def pack(self) -> bytes:
        if not self._packed:
            try:
                self._packed = self._by_value()
            except Exception as error:
                self._packed = self._by_reference(error)
        return self._packed

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_packed": self.pack(), "_function": None}

    def _by_value(self) -> bytes:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [
            sys.modules[name]
            for name in self._modules
            if name in sys.modules
            and name not in registered
            and not _is_installed(name.partition(".")[0])
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            stream = io.BytesIO()
            _Pickler(stream, self._modules).dump(self._function)
            return stream.getvalue()
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)

    def _by_reference(self, reason: Exception) -> bytes:
        try:
            packed: bytes = cloudpickle.dumps(self._function)
        except Exception:
            raise BadInput(
                f"model: {self._name} cannot be sent to the workers: {reason}. Make that object "
                "(an open file, a lock, a solved problem) inside the function.",
                key="model",
            ) from reason
        log.info("Workers must import %s, which cannot be sent whole: %s", self._name, reason)
        return packed


class _Pickler(cloudpickle.Pickler):
    """Also carries the user's `functools.cache` functions, which would go by name alone."""

    def __init__(self, stream: io.BytesIO, modules: list[str]) -> None:
        super().__init__(stream)
        self._modules = modules

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, functools._lru_cache_wrapper) and value.__module__ in self._modules:
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**options)(function)
