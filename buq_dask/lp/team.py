"""Sums and the like over a *team*, whose members each hold one stretch of a program's steps.

Every member runs the same code, and must reach each call here together with the others. So a
branch that leads to such a call may depend only on what all members agree on. Outside a team, each
function gives back what it is given.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

_T = TypeVar("_T")
# From each member's value to each member's answer. The dict is kept from one call to the next.
Combine = Callable[[list[Any], dict[str, Any]], list[Any]]


class Seat(NamedTuple):
    """A member's place in its team, and its way to reach the others."""

    rank: int
    size: int
    ask: Callable[[Combine, Any], Any]


_kept: dict[str, Any] = {}
seat = ContextVar("seat", default=Seat(0, 1, lambda combine, own: combine([own], _kept)[0]))  # noqa: B039


def is_alone() -> bool:
    return seat.get().size == 1


def is_first() -> bool:
    return seat.get().rank == 0


def is_last() -> bool:
    """The last member has the rows of capacities alone, and pays for the capacities."""
    return seat.get().rank == seat.get().size - 1


def combined(combine: Combine, own: Any) -> Any:
    """`combine` runs once, in the process that leads the team, so it must have a global name."""
    return seat.get().ask(combine, own)


def total(own: Any) -> Any:
    return own if is_alone() else combined(_reduce, (np.add, own))


def largest(own: Any) -> Any:
    """NaN if any member has NaN."""
    return own if is_alone() else combined(_reduce, (np.maximum, own))


def anywhere(is_so: Any) -> bool:
    return bool(largest(bool(is_so)))


def joined(own: np.ndarray) -> np.ndarray:
    return own if is_alone() else combined(_join, own)


def merged(ids: np.ndarray, own: np.ndarray, how: np.ufunc) -> np.ndarray:
    """For each id, `how` over the values of the members that have it."""
    return combined(merge, (ids, own, how))


def _reduce(asked: list[Any], _: object) -> list[Any]:
    return [asked[0][0].reduce([own for _, own in asked])] * len(asked)


def _join(asked: list[Any], _: object) -> list[Any]:
    return [np.concatenate(asked)] * len(asked)


def merge(asked: list[Any], _: object = None) -> list[Any]:
    size = max(ids.max(initial=0) for ids, *_ in asked) + 1
    table, is_met = np.zeros(size, asked[0][1].dtype), np.zeros(size, bool)
    for ids, own, how in asked:
        table[ids], is_met[ids] = np.where(is_met[ids], how(table[ids], own), own), True
    return [table[ids] for ids, *_ in asked]


class cached(Generic[_T]):
    """As `cached_property`, whose lock in Python 3.11 would let in only one member at a time."""

    def __init__(self, function: Callable[[Any], _T]) -> None:
        self._function = function

    def __get__(self, owner: Any, _: object = None) -> _T:
        if owner is None:
            return self  # type: ignore[return-value]
        return owner.__dict__.setdefault(self._function.__name__, self._function(owner))
