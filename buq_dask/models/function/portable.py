"""Carry a user's function to workers that cannot import it, and call it there."""

import functools
import inspect
import io
import logging
import pickle
import re
import sys
import threading
import uuid
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from types import FunctionType
from typing import Any

import cloudpickle

from buq_dask.errors import some
from buq_dask.models.base import bad_model
from buq_dask.models.function import cvxpy_state
from buq_dask.models.function.identity import ModelFingerprint
from buq_dask.models.function.importing import is_installed
from buq_dask.models.function.ownership import is_library
from buq_dask.models.function.staleness import Imports

log = logging.getLogger(__name__)

_one_at_a_time = threading.RLock()
_BUILD_FOR_EACH_LENGTH = (
    "A study solves periods of several lengths. If that is the cause, build the problem in a "
    "function of the number of steps, with @functools.cache (docs/cvxpy.md)."
)


class PortableFunction:
    """A function that pickles with its code, and with that of the user's modules."""

    def __init__(self, function: Callable[..., Any], name: str, folder: Path | None) -> None:
        found = ModelFingerprint(function, folder)
        self.fingerprint = found.text
        self.warnings: tuple[str, ...] = ()
        self._function: Callable[..., Any] | None = function
        self._name, self._folder = name, folder
        self._modules, self._late = sorted(found.modules), sorted(found.imported)
        self._caches, self._fills_dicts = found.caches, found.fills_dicts
        self._imports = Imports(self._late, folder)
        self._packed = b""
        self._is_shared = False  # whether a worker's threads may hold the same objects
        self._study = uuid.uuid4().hex
        self._varied: Callable[..., Any] | None = None  # the copy that takes keyword arguments
        self._is_copy = self._has_run = False

    @property
    def function(self) -> Callable[..., Any]:
        if self._folder and str(self._folder) not in sys.path:
            sys.path.append(str(self._folder))  # for imports inside the function
        self._imports.refresh()
        if self._function is None:
            self._function = self._unpacked()
        return self._function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """On a worker, each call finds the function's CVXPY problems as they were sent."""
        if not self._is_copy:
            return self.function(*arguments, **keywords)
        # CVXPY is not thread-safe, and the first call may be what imports it.
        takes_turns = self._is_shared and ("cvxpy" in sys.modules or not self._has_run)
        with _one_at_a_time if takes_turns else nullcontext():
            function, self._has_run = self.function, True
            if self._fills_dicts and keywords:  # no parameter's value may stay for a plain sample
                function = self._varied = self._varied or self._unpacked()
            space = getattr(inspect.unwrap(function), "__globals__", {})  # an installed model's too
            roots = [function, cvxpy_state.values_in(space), *map(sys.modules.get, self._late)]
            cvxpy_state.rewind(roots, self._study)
            try:
                return function(*arguments, **keywords)
            except ValueError as error:
                if not re.match(r"Invalid dimensions .* for Parameter", str(error)):
                    raise
                explained = ValueError(f"{error} {_BUILD_FOR_EACH_LENGTH}")
                raise explained.with_traceback(error.__traceback__) from None

    def pack(self) -> bytes:
        if not self._packed:
            present = [name for name in self._modules if name in sys.modules and name != "__main__"]
            installed = [name for name in present if is_installed(name.partition(".")[0])]
            try:
                self._pack(present, by_name=installed)
            except Exception as reason:
                try:
                    self._pack(present, by_name=present)
                except Exception:
                    raise bad_model(
                        f"model: {self._name} cannot be sent to the workers: {reason}. Create that "
                        "object (an open file, a lock, a solver) inside the function."
                    ) from reason
                log.info("Workers must import %s, which cannot be pickled: %s", self._name, reason)
        return self._packed

    def __getstate__(self) -> dict[str, Any]:
        self.pack()
        local: dict[str, Any] = {"_function": None, "_caches": [], "_varied": None}
        return vars(self) | local | {"_is_copy": True, "_has_run": False}

    def _pack(self, modules: list[str], by_name: list[str]) -> None:
        skipped = {*by_name, *cloudpickle.list_registry_pickle_by_value()}
        by_value = [sys.modules[name] for name in modules if name not in skipped]
        for module in by_value:
            cloudpickle.register_pickle_by_value(module)
        try:
            stream = io.BytesIO()
            pickler = _Pickler(stream, set(self._modules), set(by_name), self._study)
            pickler.dump((self._function, self._caches))
            pickler.dump([(f, ModelFingerprint(f).text) for f in pickler.named])
        finally:
            for module in by_value:
                cloudpickle.unregister_pickle_by_value(module)
        self._packed = stream.getvalue()
        self._imports = Imports([*self._late, *by_name], self._folder)
        is_library_model = is_library(getattr(self._function, "__module__", None))
        self._is_shared = bool(by_name or self._late or pickler.has_classes or is_library_model)

    def _unpacked(self) -> Callable[..., Any]:
        unpickler = pickle.Unpickler(io.BytesIO(self._packed))
        function, caches = unpickler.load()
        for cache in caches:  # the fingerprint has not seen what they hold
            cache.clear()
        other = [f.__name__ for f, text in unpickler.load() if ModelFingerprint(f).text != text]
        if other:
            self.warnings = (
                f"The workers import {some(other)} from your files, and its code or values there "
                "differ from those in this process. So the results may be for a different model "
                "than you expect. Save your changes in the files, and restart Python.",
            )
        return function


class _Pickler(cloudpickle.Pickler):
    """Also carries solved CVXPY problems, and the user's `functools.cache` functions."""

    def __init__(
        self, stream: io.BytesIO, modules: set[str], by_name: set[str], study: str
    ) -> None:
        super().__init__(stream)
        self._modules, self._carried = modules, modules - by_name
        self._study = study
        self.named: list[Any] = []  # the user's functions and classes that workers must import
        self.has_classes = False  # cloudpickle makes a class once in a process, for all threads

    def reducer_override(self, value: Any) -> Any:
        if cvxpy_state.is_cvxpy(value):
            return cvxpy_state.reduced(value)
        if isinstance(value, functools._lru_cache_wrapper) and value.__module__ in self._carried:
            return _cached, (value.__wrapped__, value.cache_parameters(), self._study)
        recipe = super().reducer_override(value)
        if isinstance(value, FunctionType | type) and value.__module__ in self._modules:
            self.has_classes |= isinstance(value, type)
            if recipe is NotImplemented:
                self.named.append(value)
        return recipe


def _cached(
    function: Callable[..., Any], options: dict[str, Any], study: str
) -> Callable[..., Any]:
    def build(*arguments: Any, **keywords: Any) -> Any:
        built = function(*arguments, **keywords)
        cvxpy_state.note(built, study)
        return built

    return functools.lru_cache(**options)(functools.wraps(function)(build))
