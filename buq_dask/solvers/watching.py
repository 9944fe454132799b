"""How a running solve says where it is, to whoever watches it."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from buq_dask.progress import ProgressDisplay
from buq_dask.solvers.context import set_to
from buq_dask.status import Status


class Stage(NamedTuple):
    doing: str  # such as "breaking ties". Empty for the solve itself
    iteration: int
    gap: float

    def __str__(self) -> str:
        gap = f", gap {self.gap:.1e}" if self.gap < 1 else ""  # the first ones mean nothing
        return f"{self.doing}, iteration {self.iteration}{gap}".removeprefix(", ")


class Pace(NamedTuple):
    after: float  # the seconds from which a solve is slow
    every: float  # the least seconds between two of its reports


PACE = Pace(after=10.0, every=1.0)
_watcher: ContextVar[Callable[[Stage], None] | None] = ContextVar("watcher", default=None)
_doing = ContextVar("doing", default="")


def watched(watcher: Callable[[Stage], None]) -> AbstractContextManager[None]:
    """`watcher` is called at each iteration of the solves in this thread."""
    return set_to(_watcher, watcher)


@contextmanager
def doing(what: str) -> Iterator[None]:
    with set_to(_doing, what):
        yield


def report(iteration: int, gap: float) -> None:
    relay(Stage(_doing.get(), iteration, gap))


def relay(stage: Stage) -> None:
    if watcher := _watcher.get():
        watcher(stage)


class Watch(NamedTuple):
    show: Callable[[str], None]
    pace: Pace = PACE

    def if_slow(self) -> AbstractContextManager[None]:
        """Show where the solve that begins now is, from time to time."""
        due = time.monotonic() + self.pace.after

        def watcher(stage: Stage) -> None:
            nonlocal due
            if (now := time.monotonic()) >= due:
                due = now + self.pace.every
                self.show(str(stage))

        return watched(watcher)


@contextmanager
def shown_if_slow(is_wanted: bool) -> Iterator[None]:
    """For a solve by itself. One that a study's model calls is left to the study to show."""
    began, display = time.monotonic(), None
    with ExitStack() as stack:

        def show(position: str) -> None:
            nonlocal display
            display = display or stack.enter_context(ProgressDisplay("Solve", 1, True, began))
            display.advance([], position)

        if is_wanted and _watcher.get() is None:
            stack.enter_context(Watch(show, PACE).if_slow())
        yield
        if display:
            display.advance([Status.SOLVED])
