"""The dask task, and what a worker keeps from one task to the next."""

import pickle
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from distributed import get_worker

from buq_dask.engine.solves import Outcome, SolveRequest
from buq_dask.engine.tasks.broadcast import Payload, fetch, metadata, offered_instead
from buq_dask.engine.tasks.isolation import Child
from buq_dask.engine.tasks.solving import Setup, solve_request
from buq_dask.models.base import Sample
from buq_dask.solvers.watching import Pace, Watch

_REPORT_SECONDS = 1.0  # the most of a batch's finished work that a lost worker takes with it
# The worker's one copy of each series, which is kept while any thread uses it.
_series: WeakValueDictionary[str, Sample] = WeakValueDictionary()
_series_lock = threading.Lock()


class RunStage(NamedTuple):
    """What a task must know apart from its requests. The payloads have the fields of a `Setup`."""

    topic: str
    payloads: tuple[Payload, ...]
    time_limit: float | None
    has_marks: bool = False  # on the tasks that have been begun before


class Task(NamedTuple):
    key: str
    requests: list[SolveRequest]
    suspect: bool  # it was on a worker that died, so it is solved in a process of its own
    announced: bool  # it says when it begins: only then is a worker's death held against it
    pace: Pace


class Report(NamedTuple):
    """From a task to the client. One with only a key says that the task has begun."""

    key: str
    outcomes: list[Outcome]
    wants: str | None = None  # the task has given up, for want of a copy of this payload's series
    position: str = ""  # of a slow solve, which is still running


class _NeedsCopy(Exception):
    """This worker cannot read the series, and the client has not sent them yet."""


class _Kept:
    """One thread's share of one run. Threads share no model, as a model need not be safe so."""

    def __init__(self) -> None:
        self.contents: dict[str, dict[str, Any]] = {}
        self.child: Child | None = None
        self.unreadable: set[str] = set()  # the payloads whose series folder is not tried again

    def _content(self, payload: Payload) -> dict[str, Any]:
        if not payload.is_series:
            return pickle.loads(fetch(get_worker(), payload))
        with _series_lock:
            series = _series[payload.key] = _series.get(payload.key) or self._read(payload)
        return {"series": series}

    def _read(self, payload: Payload) -> Sample:
        """The series from their folder, or else as the client has sent them."""
        worker = get_worker()
        if payload.key not in self.unreadable:
            sent = pickle.loads(fetch(worker, payload))
            if isinstance(sent, Sample):
                return sent
            with suppress(Exception):  # whatever is wrong with the folder, the copy is right
                return sent()
            self.unreadable.add(payload.key)
        if (copy := offered_instead(worker, payload)) is None:
            raise _NeedsCopy(payload.key)
        return pickle.loads(fetch(worker, copy))

    def _packed(self, payload: Payload) -> bytes:
        if payload.is_series:
            return pickle.dumps(self._content(payload))
        return fetch(get_worker(), payload)

    def setup(self, payloads: tuple[Payload, ...]) -> Setup:
        self.contents = {p.key: self.contents.get(p.key) or self._content(p) for p in payloads}
        return Setup.of(self.contents.values())

    def solve_apart(self, stage: RunStage, request: SolveRequest, watch: Watch) -> Outcome:
        self.child = self.child or Child()
        return self.child.solve(stage.payloads, self._packed, request, stage.time_limit, watch)


_kept: dict[tuple[str, int], _Kept] = {}


def solve_task(packed_stage: bytes, packed_task: bytes) -> None:
    """Solve some requests, as a rule one. The arguments are bytes, which dask does not look into.

    Outcomes are pushed to the client as events. Gathering them would cost a round trip each,
    and would lose them if this worker died or were too busy to answer.
    """
    stage: RunStage = pickle.loads(packed_stage)
    task: Task = pickle.loads(packed_task)
    worker, kept = get_worker(), _kept.setdefault((stage.topic, threading.get_ident()), _Kept())

    def report(outcomes: list[Outcome], **more: Any) -> None:
        worker.log_event(stage.topic, pickle.dumps(Report(task.key, outcomes, **more)))

    watch = Watch(lambda position: report([], position=position), task.pace)
    is_apart = task.suspect or stage.time_limit is not None
    if stage.has_marks and not is_apart:
        is_apart = metadata(worker, [stage.topic, task.key])
    if task.announced:
        report([])
    done, reported = [], time.monotonic()
    for request in task.requests:
        try:
            if is_apart:
                done.append(kept.solve_apart(stage, request, watch))
            else:
                with watch.if_slow():
                    done.append(solve_request(kept.setup(stage.payloads), request, None))
        except _NeedsCopy as need:
            report([], wants=need.args[0])
            return
        is_due = time.monotonic() - reported > _REPORT_SECONDS
        if is_due or request is task.requests[-1]:
            report(done)
            if is_due:
                time.sleep(0.02)  # let it be sent: the next solve may keep the interpreter lock
            done, reported = [], time.monotonic()


def forget(topic: str) -> None:
    """Leave nothing of a run on a worker that outlives it."""
    for key in [key for key in _kept if key[0] == topic]:
        child = _kept.pop(key).child
        if child is not None:
            child.dismiss()
