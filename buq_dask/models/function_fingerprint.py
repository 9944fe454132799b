"""A hash of all that decides what a function returns, the same in every process.

It covers the user's own code, the files that hold it, and the values that it reads from globals,
closures and defaults. Libraries count by name. A script or notebook counts only by what the
function uses, since it also holds the study's options, which may change when a run is extended.
"""

from __future__ import annotations

import dis
import functools
import hashlib
import os
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(Ellipsis), range)
# Caches that Python fills in a class as it is used, and where in its file it stands.
_CLASS_NOISE = {"__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl"}


class Fingerprint:
    """`text` is the hash, and `modules` names the user's modules that went into it."""

    def __init__(self, function: Any, folder: Path | None = None) -> None:
        self.modules: set[str] = set()
        self._folder = folder
        digest = hashlib.sha256()
        met: dict[int, tuple[int, Any]] = {}  # holds each value, so that no id is used twice
        waiting = [function]
        while waiting:
            value = waiting.pop()
            if type(value) in _PLAIN:
                plain = value if type(value) is bytes else ascii(value).encode()
                digest.update(b"%s %d " % (type(value).__name__.encode(), len(plain)) + plain)
            elif id(value) in met:
                digest.update(b"again %d " % met[id(value)][0])
            else:
                if type(value) is not tuple:  # whether equal tuples are one object is chance
                    met[id(value)] = len(met), value
                parts = self._parts(value)
                digest.update(b"%s of %d " % (type(value).__name__.encode(), len(parts)))
                waiting.extend(reversed(parts))
        self.text = digest.hexdigest()[:32]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, CodeType):
            return _code_parts(value)
        if isinstance(value, ModuleType):
            return self._module_parts(value)
        if isinstance(value, type):
            return self._class_parts(value)
        return _data_parts(value)

    def _function_parts(self, function: FunctionType) -> list[Any]:
        if _is_library(function.__module__) and "<locals>" not in function.__qualname__:
            return [function.__module__, function.__qualname__]
        parts: list[Any] = [function.__defaults__, function.__kwdefaults__, vars(function)]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                parts.append(cell.cell_contents)
        if not _is_library(function.__module__):
            self.modules.add(function.__module__ or "__main__")
        space = function.__globals__
        if _is_library_space(space):
            return [*parts, function.__code__.co_qualname]
        steps = list(_instructions(function.__code__))
        read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        imported = {step.argval for step in steps if step.opname == "IMPORT_NAME"}
        attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
        for name in sorted(read & space.keys() - {"__file__", "__name__"}):
            parts += [name, space[name], *_attributes(space[name], attributes)]
        parts += [self._imported_text(name) for name in sorted(imported)]
        return [*parts, function.__code__, _text(space)]

    def _module_parts(self, module: ModuleType) -> list[Any]:
        if _is_library_space(vars(module)):
            return [module.__name__]
        self.modules.add(module.__name__)
        if module.__name__ == "__main__":
            return []
        code = [v for v in vars(module).values() if isinstance(v, FunctionType | type)]
        return [_text(vars(module)), *code]

    def _class_parts(self, kind: type) -> list[Any]:
        if _is_library(kind.__module__):
            return [kind.__module__, kind.__qualname__]
        self.modules.add(kind.__module__)
        members = {name: each for name, each in vars(kind).items() if name not in _CLASS_NOISE}
        members.pop("__module__", None)
        if "__dataclass_fields__" in members:  # its generated docstring may hold addresses
            members.pop("__doc__", None)
        return [kind.__qualname__, kind.__bases__, members]

    def _imported_text(self, name: str) -> bytes:
        """The user's files behind an import that happens only once the function runs."""
        folders = [*sys.path, *([str(self._folder)] if self._folder else [])]
        spec = PathFinder.find_spec(name.partition(".")[0], folders) if name else None
        if spec is None:
            return b""
        packages = [Path(each) for each in spec.submodule_search_locations or ()]
        places = packages or [Path(spec.origin or "")]
        own = [place for place in places if not _is_library_file(str(place))]
        files = [f for place in own for f in (sorted(place.rglob("*.py")) if packages else [place])]
        return b"".join(file.read_bytes() for file in files)


def _attributes(module: Any, names: set[str], depth: int = 3) -> Iterator[Any]:
    """The values that `helpers.COST` and the like may read from a user's module."""
    if depth and isinstance(module, ModuleType) and not _is_library_space(vars(module)):
        for name in sorted(names & vars(module).keys()):
            yield vars(module)[name]
            yield from _attributes(vars(module)[name], names, depth - 1)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _code_parts(code: CodeType) -> list[Any]:
    """Without file names and line numbers, which differ from one notebook kernel to the next."""
    names = code.co_names, code.co_varnames, code.co_freevars
    return [code.co_code, code.co_exceptiontable, code.co_consts, code.co_argcount, *names]


def _data_parts(value: Any) -> list[Any]:
    package = type(value).__module__.partition(".")[0]
    if type(value) in (list, tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(Fingerprint(member).text for member in value)
    if value is os.environ:  # differs in every job, and is not sent to the workers
        return []
    if isinstance(value, Mapping) and package == "builtins":
        return list(value.items())
    if isinstance(value, PurePath):
        return [str(value)]
    if type(value) is np.ndarray:
        content = value.tolist() if value.dtype.hasobject else value.tobytes()
        return [str(value.dtype), value.shape, content]
    if package == "xarray" and hasattr(value, "to_dict"):
        return [value.to_dict(data="array")]
    if package == "pandas" and hasattr(value, "axes"):
        return [*(axis.to_numpy() for axis in value.axes), value.to_numpy()]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, functools._lru_cache_wrapper) or package == "numba":
        return [getattr(value, "__wrapped__", None)]  # the rest is caches and ids
    return _pickled_parts(value)


def _pickled_parts(value: Any) -> list[Any]:
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # a lock or the like, which holds no numbers
        return [type(value)]
    if isinstance(recipe, str):
        return [recipe]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _text(space: Mapping[str, Any]) -> bytes:
    if space.get("__name__") in ("__main__", "__mp_main__") or not space.get("__file__"):
        return b""
    try:
        return Path(space["__file__"]).read_bytes().replace(b"\r\n", b"\n")
    except OSError:
        return b""


def _is_library(module: str | None) -> bool:
    return module in sys.modules and _is_library_space(vars(sys.modules[module]))


def _is_library_space(space: Mapping[str, Any]) -> bool:
    """Whether these are the globals of an installed module, rather than of the user's own."""
    name = str(space.get("__name__"))
    if name in ("__main__", "__mp_main__"):
        return False
    file = space.get("__file__") or next(iter(space.get("__path__", ())), None)
    if file is None:
        top, _, inner = name.partition(".")
        return top in sys.stdlib_module_names or (bool(inner) and _is_library(top))
    return _is_library_file(file)


@functools.cache
def _is_library_file(file: str) -> bool:
    homes = [sysconfig.get_path("stdlib"), *site.getsitepackages(), str(Path(__file__).parents[1])]
    path = Path(file).resolve()
    return "site-packages" in path.parts or any(
        path.is_relative_to(Path(home).resolve()) for home in homes
    )
