"""Distinguish what a CVXPY object states from what solving has left in it.

CVXPY has no public way to do so, so this file alone knows its private attributes.
"""

import copy
import gc
import sys
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any

from buq_dask.models.function.ownership import is_library, is_library_space

_CONTAINERS = {"builtins", "collections", "functools", "types"}
_IDS = {"id", "constr_id", "_value_source_id"}
_DERIVED = {"delta", "gradient"}
_FIRST = "_lazy_buq_first_value"  # named as a cache, so that it is neither hashed nor sent


def is_cvxpy(value: Any, kind: str = "") -> bool:
    """Whether it is a part of a problem, or of the class `cp.<kind>`. CVXPY is slow to import."""
    cp = sys.modules.get("cvxpy")
    if cp is None or not hasattr(cp, "Problem"):  # another thread may be importing it
        return False
    wanted = getattr(cp, kind) if kind else cp.utilities.canonical.Canonical
    return issubclass(type(value), wanted)


def _without_caches(value: Any) -> dict[str, Any]:
    return {
        name: each
        for name, each in sorted(vars(value).items())
        if not name.startswith("_lazy") and not name.endswith("__cache__")
    }


def stated(value: Any, *, with_value: bool) -> list[Any]:
    """The same each time that the code which built it runs, and after any solve."""
    if is_cvxpy(value, "Problem"):
        return [type(value), value.objective, value.constraints]
    if is_cvxpy(value, "Constant"):
        held = value.value
        if hasattr(held, "tocoo"):
            held = held.tocoo()
            held = [held.shape, *held.coords, held.data]
        return [type(value), held]
    state = {n: each for n, each in _without_caches(value).items() if n not in _IDS | _DERIVED}
    if is_cvxpy(value, "Variable") or is_cvxpy(value, "Parameter"):
        if state["_name"] in (f"var{value.id}", f"param{value.id}"):
            state["_name"] = None
        if not with_value:
            state["_value"] = None
    return [type(value), *state.items()]


def leaves(problem: Any) -> list[Any]:
    """What holds a value that a solve reads or writes."""
    duals = [dual for each in problem.constraints for dual in each.dual_variables]
    return [*problem.parameters(), *problem.variables(), *duals]


def reduced(value: Any) -> tuple[Any, ...]:
    """For pickle: without the solver's own objects, which cannot be pickled."""
    state = _without_caches(value)
    if is_cvxpy(value, "Problem"):
        state |= {"_cache": type(value._cache)(), "_solver_cache": {}, "solver_context": None}
        state |= {"_solution": None, "_solver_stats": None}
    count = sys.modules["cvxpy"].lin_ops.lin_utils.ID_COUNTER.count
    return _blank, (type(value), count), state


def _blank(kind: type, count: int) -> Any:
    """Each process counts ids from 1, and CVXPY takes variables with one id for one variable."""
    from cvxpy.lin_ops.lin_utils import ID_COUNTER

    if ID_COUNTER.count < count:
        ID_COUNTER.count = count
    return object.__new__(kind)


def held_by(*roots: Any) -> Iterator[Any]:
    """The outermost CVXPY objects that the user's code holds, also in a `functools.cache`."""
    waiting, met = list(roots), {}
    while waiting:
        value = waiting.pop()
        if id(value) in met:
            continue
        met[id(value)] = value
        if is_cvxpy(value):
            yield value
        else:
            waiting += filter(gc.is_tracked, _inside(value))  # numbers, text and arrays are not


def _inside(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        own = None if is_library_space(value.__globals__) else values_in(value.__globals__)
        return [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value), own]
    if isinstance(value, ModuleType):
        return [] if is_library_space(vars(value)) else values_in(vars(value))
    if isinstance(value, type):
        return [] if is_library(value.__module__) else [*vars(value).values(), *value.__bases__]
    home = type(value).__module__
    return gc.get_referents(value) if home in _CONTAINERS or not is_library(home) else []


def values_in(space: dict[str, Any]) -> list[Any]:
    return [each for name, each in list(space.items()) if not name.startswith("__")]


def rewind(roots: Iterable[Any], study: str) -> None:
    """Give problems the values that `study` first found in them, but keep them compiled."""
    if "cvxpy" not in sys.modules:
        return
    for each in held_by(*roots):
        is_problem = is_cvxpy(each, "Problem")
        if is_problem:
            each._solver_cache.clear()  # a warm start decides among tied optima
        for leaf in leaves(each) if is_problem else [*each.parameters(), *each.variables()]:
            if vars(leaf).get(_FIRST, ("",))[0] != study:
                vars(leaf)[_FIRST] = study, leaf._value
            leaf._value = copy.copy(vars(leaf)[_FIRST][1])  # a function may write into the array


def note(built: Any, study: str) -> None:
    """Keep the first values of a problem that is built during a call, for `rewind`."""
    for each in held_by(built):
        for leaf in [*each.parameters(), *each.variables()]:
            vars(leaf).setdefault(_FIRST, (study, copy.copy(leaf._value)))
