"""Run a team's members. A *crew* is those in one process, and the *leader* answers their calls."""

import ctypes
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

from greenlet import getcurrent, greenlet

from buq_dask.errors import SolveError
from buq_dask.lp import team
from buq_dask.solvers import watching
from buq_dask.solvers.deadline import Deadline

Work = Callable[[], Any]
Exchange = Callable[[list[Any]], list["Request"]]  # from every member's answer to its next call
_TRIM_SECONDS = 0.5


class Request(NamedTuple):
    """With no `combine` the member has ended, and `value` is its result or its error."""

    combine: team.Combine | None
    value: Any
    origin: int = 0  # a hash of the lines of code that led to it
    stage: watching.Stage | None = None


class _Member:
    """It runs from one answer to its next call. A greenlet lets any code pause in between."""

    def __init__(self, work: Work, rank: int, size: int) -> None:
        self._work, self._seat = work, team.Seat(rank, size, self._ask)
        self._stages: list[watching.Stage] = []
        self._greenlet: Any = None

    def _run(self, _: None) -> Request:
        team.seat.set(self._seat)
        try:
            with watching.watched(self._stages.append):
                return Request(None, self._work())
        except Exception as error:
            return Request(None, error)

    def _ask(self, combine: team.Combine, value: Any) -> Any:
        frame, lines = sys._getframe(), []
        while frame := frame.f_back:  # type: ignore[assignment]
            lines.append(frame.f_lineno * ("buq_dask" in frame.f_code.co_filename))
        stage = self._stages[-1] if self._stages else None
        self._stages.clear()
        return getcurrent().parent.switch(Request(combine, value, hash(tuple(lines)), stage))

    def exchange(self, answer: Any) -> Request:
        if self._greenlet is None:
            self._greenlet = greenlet(self._run)
        return self._greenlet.switch(answer)

    def stop(self, _: object) -> None:
        if self._greenlet:
            self._greenlet.throw()


class Crew:
    """Each thread runs its members in turn, so only one of them holds temporary arrays.

    One thread must make all the calls, since it runs the first members itself.
    """

    def __init__(self, work: Work, ranks: Sequence[int], size: int, threads: int) -> None:
        self._members = [_Member(work, rank, size) for rank in ranks]
        threads, self._due = min(threads, len(ranks)), 0.0
        self._shares = [share(len(ranks), each, threads) for each in range(threads)]
        self._threads = [ThreadPoolExecutor(1) for _ in range(threads - 1)]

    def _each(self, method: Callable[[_Member, Any], Any], answers: Sequence[Any]) -> list[Any]:
        def run(own: range) -> list[Any]:
            return [method(self._members[each], answers[each]) for each in own]

        first, *rest = self._shares
        others = [thread.submit(run, own) for thread, own in zip(self._threads, rest, strict=True)]
        return run(first) + [call for other in others for call in other.result()]

    def exchange(self, answers: list[Any]) -> list[Request]:
        if time.monotonic() > self._due:
            _give_back_freed_memory()
            self._due = time.monotonic() + _TRIM_SECONDS
        return self._each(_Member.exchange, answers)

    def stop(self) -> None:
        self._each(_Member.stop, self._members)
        for thread in self._threads:
            thread.shutdown()


def _give_back_freed_memory() -> None:
    """A stretch's arrays are small enough for glibc's heap, which keeps the holes between them."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def share(count: int, which: int, among: int) -> range:
    return range(count * which // among, count * (which + 1) // among)


def lead(exchange: Exchange, size: int, deadline: Deadline) -> list[Any]:
    """Answer the members' calls until they end. Gives their results, or raises the first error."""
    answers: list[Any] = [None] * size
    kept: dict[str, Any] = {}
    while True:
        deadline.check()
        first, *_ = calls = exchange(answers)
        values = [call.value for call in calls]
        for value in values:
            if isinstance(value, BaseException):
                raise value
        if any(call.origin != first.origin for call in calls):
            raise SolveError("The parts of the split solve are not synchronised. Please report it.")
        if first.combine is None:
            return values
        if first.stage:
            watching.relay(first.stage)
        answers = first.combine(values, kept)


def in_threads(work: Work, size: int, threads: int, deadline: Deadline) -> list[Any]:
    crew = Crew(work, range(size), size, threads)
    try:
        return lead(crew.exchange, size, deadline)
    finally:
        crew.stop()
