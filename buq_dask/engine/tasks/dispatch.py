"""Keep a bounded window of tasks on the cluster, and hand back outcomes as they arrive."""

import logging
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path
from typing import Any, NamedTuple

import dask
from distributed import Future, KilledWorker

from buq_dask.engine.cluster.pool import Pool
from buq_dask.engine.solves import DIRECT, Outcome, SolveRequest, Status
from buq_dask.engine.tasks import broadcast, worker
from buq_dask.engine.tasks.batching import BatchSizer
from buq_dask.errors import BadInput, SolveError
from buq_dask.models.base import Sample
from buq_dask.solvers import checkpoints, watching

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25  # how soon an outcome is saved, and a Ctrl-C heeded
_MOST_REPORTS_A_SECOND = 10  # of slow solves, from all workers together
_MOST_LOSSES = 4  # a queue ends jobs too, so one lost worker proves nothing
_SLOW_SECONDS = 2.0
_SAVED = 1.5  # times the interval between checkpoints


class SolveStage(NamedTuple):
    """Solves that share one `Setup`, whose fields are in the `payloads`."""

    payloads: tuple[broadcast.Payload, ...]
    requests: Iterator[SolveRequest]
    solves: int  # the number of requests
    time_limit: float | None = None
    at_once: int | None = None  # the most solves that may be on the cluster at any time
    planned: int = 0  # with the stored solves, so that a resumed run uses as many threads


@dataclass
class _Submitted:
    """A task on the cluster. A suspect was on a worker when it died."""

    requests: list[SolveRequest]
    suspect: bool = False
    starts: int = 0
    is_marked: bool = False
    began: float = 0.0  # its latest start
    future: Future | None = None
    position: str = ""  # of its solve, if that is slow


class Dispatcher:
    """One run's use of a pool. `folder`, if given, may be visible to the workers."""

    def __init__(
        self, pool: Pool, folder: Path | None, batch: int | None, threads: int | None = None
    ) -> None:
        self.pool, self._client, self.most_threads = pool, pool.client, threads
        self._folder = folder if pool.remote else None
        self._topic = f"buq-{uuid.uuid4().hex}"
        self._numbers = count()
        self._payloads: list[broadcast.Payload] = []
        self._unsent_series: dict[str, tuple[broadcast.Payload, Sample]] = {}
        self._submitted: dict[str, _Submitted] = {}
        self._inbox: deque[bytes] = deque()
        self._wake, self._wake_at = threading.Event(), 1
        self._batch, self._sizer, self._unsent = batch, BatchSizer(batch), 0
        self._client.subscribe_topic(self._topic, self._receive)

    def close(self) -> None:
        self._submitted.clear()
        if self.pool.borrowed and self._client.status == "running":
            with suppress(OSError):
                self._client.unsubscribe_topic(self._topic)
                for payload in self._payloads:
                    broadcast.withdraw(self._client, payload)
                self._client.set_metadata([self._topic], None)
                self._client.run(worker.forget, self._topic, on_error="ignore")

    def send(self, **fields: Any) -> broadcast.Payload:
        """Make some fields of a `Setup` available to every worker."""
        try:
            self._payloads.append(broadcast.send(self._client, fields, self._folder))
        except (pickle.PicklingError, TypeError) as error:
            raise BadInput(
                f"model: it cannot be sent to the workers ({error}). "
                "Open files, connections and solvers inside the function, not outside it.",
                key="model",
            ) from None
        return self._payloads[-1]

    def send_series(self, series: Sample, read: Callable[[], Sample] | None) -> broadcast.Payload:
        """With a way to `read` them, the series are sent only once a worker has asked for them."""
        payload = broadcast.send(self._client, read or series, self._folder)
        self._payloads.append(payload)
        self._unsent_series[payload.key] = payload, series
        return payload._replace(is_series=True)

    def _send_copy(self, key: str) -> None:
        if key in self._unsent_series:
            log.info(
                "A worker cannot read the series folder, or the folder has changed. Sending a copy."
            )
            payload, series = self._unsent_series.pop(key)
            self._payloads.append(broadcast.send(self._client, series, self._folder))
            broadcast.offer_instead(self._client, payload, self._payloads[-1])

    def _packed(self, stage: SolveStage) -> bytes:
        """What each task of the stage must know, including its number of threads."""
        payloads, planned = stage.payloads, max(stage.planned, stage.solves)
        at_once = min(planned, stage.at_once or planned)
        if (threads := self.pool.threads_for_each(at_once, self.most_threads)) != 1:
            payloads += (self.send(threads=threads),)
        return pickle.dumps(
            worker.RunStage(self._topic, payloads, stage.time_limit, self.pool.borrowed)
        )

    def slowest(self) -> str:
        """Where the oldest of the slow solves is."""
        return next((task.position for task in self._submitted.values() if task.position), "")

    def outcomes(self, stage: SolveStage) -> Iterator[list[Outcome]]:
        """What has arrived, several times a second, until all the stage's requests are done."""
        packed, self._sizer, self._unsent = (
            self._packed(stage),
            BatchSizer(self._batch),
            stage.solves,
        )
        while True:
            self._top_up(packed, stage.requests, stage.at_once)
            if not self._submitted:
                return
            self.pool.tend(self._unsent + len(self._submitted))
            self._mark_slow_tasks()
            self._wake.wait(_TICK_SECONDS)
            self._wake.clear()
            # Looked at before the inbox, as a task's outcomes arrive before its end does.
            ended = [
                key
                for key, task in self._submitted.items()
                if task.future is not None and task.future.status in ("error", "cancelled")
            ]
            yield self._arrived(packed)
            yield self._recover(packed, ended)

    def _mark_slow_tasks(self) -> None:
        """Others' schedulers end a silent worker after `worker-ttl`, and run its task again.

        A solver that holds the GIL is silent. So a task that finds its mark solves in a child.
        """
        for key, task in self._submitted.items() if self.pool.borrowed else ():
            is_slow = task.starts and time.monotonic() - task.began > _SLOW_SECONDS
            if is_slow and not task.is_marked:
                self._client.set_metadata([self._topic, key], True)
                task.is_marked = True

    def _arrived(self, stage: bytes) -> list[Outcome]:
        outcomes: list[Outcome] = []
        again = []
        while self._inbox:
            report: worker.Report = pickle.loads(self._inbox.popleft())
            task = self._submitted.get(report.key)
            if task is None:
                continue  # dask has run a finished task again
            task.position = report.position
            if report.position:
                # It has saved a checkpoint since, so the earlier losses did not stop it.
                if time.monotonic() - task.began > _SAVED * checkpoints.interval():
                    task.starts = min(task.starts, 1)
                continue
            if report.wants:
                self._send_copy(report.wants)
                del self._submitted[report.key]
                again.append(_Submitted(task.requests, task.suspect, max(task.starts - 1, 0)))
                continue
            if not report.outcomes:
                task.starts, task.began = task.starts + 1, time.monotonic()
                continue
            waiting = {(each.group, each.k): each for each in task.requests}
            outcomes += [
                each for each in report.outcomes if waiting.pop((each.group, each.k), None)
            ]
            task.requests = list(waiting.values())
            if not task.requests:
                del self._submitted[report.key]
        self._submit(stage, again)
        self._sizer.note(outcomes)
        return outcomes

    def _receive(self, event: tuple[float, bytes]) -> None:
        self._inbox.append(event[1])
        if len(self._inbox) >= self._wake_at:
            self._wake.set()

    def _top_up(self, stage: bytes, requests: Iterator[SolveRequest], at_once: int | None) -> None:
        threads = max(self.pool.threads(), 1)
        batch = self._sizer.batch(threads, self._unsent)
        ahead = self._sizer.ahead(threads, batch)
        room = threads + ahead - len(self._submitted)
        if at_once is not None:
            batch, ahead, room = 1, 0, min(room, max(at_once, 1) - len(self._submitted))
        # A submission has a fixed cost, so wait until there is room for many tasks.
        if room >= max(ahead // 3, 1):
            taken = list(islice(requests, room * batch))
            self._unsent -= len(taken)
            alone = [[request] for request in taken if request.group.kind == DIRECT]
            rest = [request for request in taken if request.group.kind != DIRECT]
            batches = [rest[start : start + batch] for start in range(0, len(rest), batch)]
            self._submit(stage, [_Submitted(each) for each in alone + batches])
        self._wake_at = max(min(ahead // 3, len(self._submitted)), 1)

    def _submit(self, stage: bytes, tasks: list[_Submitted]) -> None:
        if not tasks:
            return
        keys = [f"solve-{self._topic[4:]}-{next(self._numbers)}" for _ in tasks]
        solve = dask.delayed(worker.solve_task, name="solve")
        # dask moves the tasks of a job that ends at its walltime, silently and for ever, so
        # those that run elsewhere say when they begin.
        remote = self.pool.remote
        busy = min(self.pool.threads(), len(self._submitted) + len(tasks))
        pace = watching.PACE._replace(every=max(watching.PACE.every, busy / _MOST_REPORTS_A_SECOND))
        delayed = []
        for key, task in zip(keys, tasks, strict=True):
            sent = worker.Task(key, task.requests, task.suspect, task.suspect or remote, pace)
            delayed.append(solve(stage, pickle.dumps(sent), dask_key_name=key))
        futures = self._client.compute(delayed, optimize_graph=False, traverse=False)
        for key, task, future in zip(keys, tasks, futures, strict=True):
            task.future = future
            self._submitted[key] = task

    def _recover(self, stage: bytes, ended: list[str]) -> list[Outcome]:
        """A worker's death hits every task on it. Retry each request alone, in its own process."""
        restarted = [
            key
            for key, task in self._submitted.items()
            if task.starts > (_MOST_LOSSES if len(task.requests) == 1 else 1)
        ]
        failed, again = [], []
        for key in dict.fromkeys(ended + restarted):
            task = self._submitted.pop(key, None)
            if task is None:
                continue
            if key in ended:
                _expect_lost_worker(task)
            if task.starts < _MOST_LOSSES:
                again += [_Submitted([request], True, task.starts) for request in task.requests]
                continue
            message = (
                f"its worker was lost {_MOST_LOSSES} times while solving it. The cause may be too "
                "little memory, or a walltime shorter than the solve"
            )
            failed += [request.failed(Status.KILLED_WORKER, message) for request in task.requests]
        self._submit(stage, again)
        return failed


def _expect_lost_worker(task: _Submitted) -> None:
    assert task.future is not None
    if task.future.status == "cancelled":
        raise SolveError(
            "The scheduler has stopped, or has cancelled the tasks. Run again to resume."
        )
    error = task.future.exception()
    if not isinstance(error, KilledWorker):
        raise SolveError(
            f"A worker could not load the model ({type(error).__name__}: {error}). "
            "Workers need the same Python, buq_dask and other packages as this process."
        )
