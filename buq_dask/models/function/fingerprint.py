"""A hash of all that decides what a function returns, the same in every process.

It covers the user's own code, the files that hold it, and the values that it reads from globals,
closures and defaults. Libraries count by name. A script or notebook counts only by what the
function uses, since it also holds the study's options, which may change when a run is extended.

Code counts by its syntax tree, so that a study resumes on another Python. Only code with no source,
as from `exec`, counts by its bytecode.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from buq_dask.models.function.ownership import is_library, is_library_space, own_files
from buq_dask.models.function.syntax import bytecode_of, nested_code, syntax_of

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(Ellipsis), range)
# Caches that Python fills in a class as it is used, and where in its file it stands.
_CLASS_NOISE = {"__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl"}
# What one Python puts in a class and another does not. All of it follows from the other members.
_VERSION_NOISE = {
    *("__static_attributes__", "__orig_bases__", "__type_params__", "__match_args__"),
    *("__replace__", "__dataclass_params__"),
}
# Where release 0.1 had those of our names that a function can hold.
_FIRST_HOMES = {
    name: module
    for module, names in {
        "api": "solve run run_study open_results sample_series",
        "models.function": "model _Declared",
        "report.overview": "plot_correlation plot_estimates",
        "report.page": "write_report",
        "report.panels": "plot_convergence plot_diagnostic plot_replicates plot_required_length",
        "statistics.intervals": "interval",
        "series.importing": "import_series",
        "series.synthetic": "synthetic_series",
    }.items()
    for name in names.split()
}


class Fingerprint:
    """`text` is the hash, and `modules` names the user's modules that went into it.

    `imported` names those that the function imports only as it runs.
    """

    def __init__(self, function: Any, folder: Path | None = None) -> None:
        self.modules: set[str] = set()
        self.imported: set[str] = set()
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
            return self._code_parts(value)
        if isinstance(value, ModuleType):
            return self._module_parts(value)
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, set | frozenset):
            return sorted(type(self)(member).text for member in value)
        return _data_parts(value)

    def _code_parts(self, code: CodeType) -> list[Any]:
        syntax = syntax_of(code)
        return [syntax] if syntax else bytecode_of(code)

    def _library_name(self, module: str, name: str) -> list[Any]:
        """Our own modules are private, and may move. Python's move between `_name` and `name`."""
        return ["buq_dask" if module.startswith("buq_dask.") else module.lstrip("_"), name]

    def _members(self, kind: Any, members: dict[str, Any]) -> dict[str, Any]:
        if issubclass(kind, enum.Enum):
            own = {n: each for n, each in members.items() if not _is_enum_machinery(n, each)}
            return own | {name: each.value for name, each in kind.__members__.items()}
        if "__dataclass_fields__" in members:
            fields = dataclasses.fields(kind)
            members["__dataclass_fields__"] = [(f.name, f.default_factory) for f in fields]
        return {
            name: each
            for name, each in sorted(members.items())
            if name not in _VERSION_NOISE and not _is_generated(each)
        }

    def _function_parts(self, function: FunctionType) -> list[Any]:
        if is_library(function.__module__) and "<locals>" not in function.__qualname__:
            return self._library_name(function.__module__, function.__qualname__)
        parts: list[Any] = [function.__defaults__, function.__kwdefaults__, vars(function)]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                parts.append(cell.cell_contents)
        if not is_library(function.__module__):
            self.modules.add(function.__module__ or "__main__")
        space = function.__globals__
        if is_library_space(space):
            return [*parts, function.__code__.co_qualname]
        steps = [s for code in nested_code(function.__code__) for s in dis.get_instructions(code)]
        read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        imported = {step.argval for step in steps if step.opname == "IMPORT_NAME"}
        attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
        for name in sorted(read & space.keys() - {"__file__", "__name__"}):
            parts += [name, space[name], *module_values(space[name], attributes)]
        parts += [self._imported_text(name) for name in sorted(imported)]
        return [*parts, function.__code__, _text(space)]

    def _module_parts(self, module: ModuleType) -> list[Any]:
        if is_library_space(vars(module)):
            return [module.__name__]
        self.modules.add(module.__name__)
        if module.__name__ == "__main__":
            return []
        code = [v for v in vars(module).values() if isinstance(v, FunctionType | type)]
        return [_text(vars(module)), *code]

    def _class_parts(self, kind: type) -> list[Any]:
        if is_library(kind.__module__):
            return self._library_name(kind.__module__, kind.__qualname__)
        self.modules.add(kind.__module__)
        members = {name: each for name, each in vars(kind).items() if name not in _CLASS_NOISE}
        members.pop("__module__", None)
        if "__dataclass_fields__" in members:  # its generated docstring may hold addresses
            members.pop("__doc__", None)
        return [kind.__qualname__, kind.__bases__, self._members(kind, members)]

    def _imported_text(self, name: str) -> bytes:
        """The user's files behind an import that happens only once the function runs."""
        files = own_files(name, self._folder)
        if files:
            self.imported.add(name)
        return b"".join(file.read_bytes() for file in files)


class FirstFingerprint(Fingerprint):
    """The hash that release 0.1 gave on this Python, which its results have."""

    def _code_parts(self, code: CodeType) -> list[Any]:
        return bytecode_of(code)

    def _library_name(self, module: str, name: str) -> list[Any]:
        if module.startswith("buq_dask.") and name in _FIRST_HOMES:
            module = f"buq_dask.{_FIRST_HOMES[name]}"
        return [module, name]

    def _members(self, kind: type, members: dict[str, Any]) -> dict[str, Any]:
        return members


def module_values(module: Any, names: set[str], depth: int = 3) -> Iterator[Any]:
    """The values that `helpers.COST` and the like may read from a user's module."""
    if depth and isinstance(module, ModuleType) and not is_library_space(vars(module)):
        for name in sorted(names & vars(module).keys()):
            yield vars(module)[name]
            yield from module_values(vars(module)[name], names, depth - 1)


def _is_generated(member: Any) -> bool:
    """Whether `dataclass` or `namedtuple` wrote this method."""
    if not isinstance(member, FunctionType | staticmethod):
        return False
    function = inspect.unwrap(member)
    return isinstance(function, FunctionType) and (
        function.__code__.co_qualname.startswith("__create_fn__")
        or "_tuple_new" in function.__globals__
    )


def _is_enum_machinery(name: str, member: Any) -> bool:
    is_method = isinstance(member, FunctionType) and not is_library(member.__module__)
    return name.startswith("_") and name.endswith("_") and not is_method


def _data_parts(value: Any) -> list[Any]:
    package = type(value).__module__.partition(".")[0]
    if type(value) in (list, tuple):
        return list(value)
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
