"""The dask task, and what a worker keeps from one task to the next."""

import pickle
import threading
import time
from functools import partial
from typing import Any, NamedTuple

from distributed import get_worker

from buq_dask.engine.solves import Outcome, Request
from buq_dask.engine.tasks.broadcast import Parcel, fetch
from buq_dask.engine.tasks.isolation import Child
from buq_dask.engine.tasks.solving import Setup, solve_request

_REPORT_SECONDS = 1.0


class Stage(NamedTuple):
    """What a task must know beside its requests. The parcels hold the fields of a `Setup`."""

    topic: str
    parcels: tuple[Parcel, ...]
    time_limit: float | None


class _Kept:
    """One thread's share of one run. Threads share no model, as a model need not be safe so."""

    def __init__(self) -> None:
        self.contents: dict[str, dict[str, Any]] = {}
        self.child: Child | None = None

    def setup(self, parcels: tuple[Parcel, ...]) -> Setup:
        self.contents = {
            parcel.key: self.contents.get(parcel.key) or pickle.loads(fetch(get_worker(), parcel))
            for parcel in parcels
        }
        return Setup(**{name: v for each in self.contents.values() for name, v in each.items()})

    def solve_apart(self, stage: Stage, request: Request) -> Outcome:
        self.child = self.child or Child()
        return self.child.solve(
            stage.parcels, partial(fetch, get_worker()), request, stage.time_limit
        )


_kept: dict[tuple[str, int], _Kept] = {}


def _mine(stage: Stage) -> _Kept:
    return _kept.setdefault((stage.topic, threading.get_ident()), _Kept())


def solve_task(packed_stage: bytes, packed_task: bytes) -> None:
    """Solve some requests, as a rule one. The arguments are bytes, which dask does not look into.

    Outcomes are pushed to the client as events. Gathering them would cost a round trip each,
    and would lose them if this worker died or were too busy to answer.
    """
    stage: Stage = pickle.loads(packed_stage)
    key, requests, suspect, remote = pickle.loads(packed_task)
    worker, kept = get_worker(), _mine(stage)

    def report(outcomes: list[Outcome]) -> None:
        worker.log_event(stage.topic, pickle.dumps((key, outcomes)))

    if suspect or remote:
        report([])  # says that it has begun: only then is this worker's death held against it
    done, reported = [], time.monotonic()
    for request in requests:
        if suspect or stage.time_limit is not None:
            done.append(kept.solve_apart(stage, request))
        else:
            done.append(solve_request(kept.setup(stage.parcels), request, None))
        is_due = time.monotonic() - reported > _REPORT_SECONDS
        if is_due or request is requests[-1]:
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
