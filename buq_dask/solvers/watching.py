"""How a running solve says where it is, to whoever watches it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Stage(NamedTuple):
    doing: str  # such as "breaking ties". Empty for the solve itself
    iteration: int
    gap: float


_watcher: ContextVar[Callable[[Stage], None] | None] = ContextVar("watcher", default=None)
_doing = ContextVar("doing", default="")


@contextmanager
def watched(watcher: Callable[[Stage], None]) -> Iterator[None]:
    """`watcher` is called at each iteration of the solves in this thread."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def doing(what: str) -> Iterator[None]:
    token = _doing.set(what)
    try:
        yield
    finally:
        _doing.reset(token)


def report(iteration: int, gap: float) -> None:
    if watcher := _watcher.get():
        watcher(Stage(_doing.get(), iteration, gap))
