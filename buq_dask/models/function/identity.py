"""The fingerprint of a function model, which trying it or running its cell again leaves alone."""

from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from buq_dask.models.function import cvxpy_state
from buq_dask.models.function.assignments import Assignments, filled_dicts
from buq_dask.models.function.cvxpy_state import is_cvxpy
from buq_dask.models.function.fingerprint import Fingerprint, module_values
from buq_dask.models.function.ownership import imported_by, is_library_space, own_files
from buq_dask.models.function.syntax import nested_code


class ModelFingerprint(Fingerprint):
    """It equals a plain `Fingerprint` unless that would see too much or too little.

    `caches` are the dicts in which the function keeps the problems that it has built.
    """

    def __init__(self, function: Any, folder: Path | None = None) -> None:
        self.caches: list[dict[Any, Any]] = []
        self._problems: list[Any] = []
        self._functions: list[FunctionType] = []
        self._overwritten: set[int] = set()
        self._has_cvxpy = False
        super().__init__(function, folder)
        filled = [each for function in self._functions for each in filled_dicts(function)]
        self.fills_dicts = bool(filled)
        if not self._has_cvxpy:
            return
        self.caches = [each for each in filled if any(True for _ in cvxpy_state.held_by(each))]
        solved = [leaf for each in self._problems for leaf in cvxpy_state.leaves(each)]
        variables, found = {id(v) for v in solved if is_cvxpy(v, "Variable")}, Assignments(function)
        self._overwritten = (variables - found.read) | found.parameters
        super().__init__(function, folder)

    def _parts(self, value: Any) -> list[Any]:
        if is_cvxpy(value):
            self._has_cvxpy = True
            if is_cvxpy(value, "Problem"):
                self._problems.append(value)
            return cvxpy_state.stated(value, with_value=id(value) not in self._overwritten)
        return [] if any(value is each for each in self.caches) else super()._parts(value)

    def _function_parts(self, function: FunctionType) -> list[Any]:
        parts = super()._function_parts(function)
        if is_library_space(function.__globals__):
            return parts
        self._functions.append(function)
        # A module's values may also be read through an argument, a closure or `getattr`.
        names = {name for code in nested_code(function.__code__) for name in code.co_names}
        given = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        modules = [each for each in [*given, *parts] if isinstance(each, ModuleType)]
        known = set(map(id, parts))
        for module in modules:
            wanted = names
            if names & {"getattr", "vars", "__dict__"}:
                wanted = {name for name in vars(module) if not name.startswith("_")}
            parts += [each for each in module_values(module, wanted) if id(each) not in known]
        return parts

    def _imported_text(self, name: str) -> bytes:
        """Also the user's files that those import in turn."""
        text = super()._imported_text(name)
        waiting = [name.partition(".")[0]]
        met: set[str] = set()
        for each in waiting:
            if each not in met and (files := own_files(each, self._folder)):
                text += super()._imported_text(each) if met else b""
                met.add(each)
                waiting += imported_by(files)
        return text
