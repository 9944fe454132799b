"""A split solve on dask: each worker has an actor that runs its crew, and this process leads.

An actor takes none of a worker's slots for tasks. So a split solve waits for no task once it has
begun, and no task waits for it.
"""

from __future__ import annotations

import asyncio
import logging
import math
import pickle
import time
import uuid
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from distributed import Future

from buq_dask.engine.cluster.pool import Pool
from buq_dask.errors import SplitFailed
from buq_dask.solvers import checkpoints
from buq_dask.solvers.blas import one_blas_thread
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.split.crew import Crew, Request, Work, lead, share

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25  # how soon a time limit, a Ctrl-C or a lost worker is heeded
_LOOK_SECONDS = 2.0  # between two looks for new workers
_BUSY_SECONDS = 10.0  # a worker that is busy for longer is left out, until the next checkpoint
_CHEAP = 0.05  # of the time between checkpoints: so much work may be lost to take in new workers
_WORTH_IT = 0.8  # new workers must cut the most stretches on one worker to this share
_MOST_LOSSES = 4  # with no checkpoint in between


class CrewActor:
    """Its methods are coroutines, so actors on one worker do not wait for each other."""

    def __init__(self) -> None:
        self._thread, self._crews = ThreadPoolExecutor(1), []  # type: ignore[var-annotated]
        weakref.finalize(self, _dismiss, self._thread, self._crews)  # also if the client is killed

    async def call(self, packed: bytes) -> bytes:
        return await asyncio.wrap_future(self._thread.submit(_serve, self._crews, packed))


def _serve(crews: list[Crew], packed: bytes) -> bytes:
    """The first message has the crew's arguments, and each later one the members' answers."""
    if not crews:
        crews.append(Crew(*pickle.loads(packed)))
        return b""
    with one_blas_thread():
        return pickle.dumps(crews[0].exchange(pickle.loads(packed)), pickle.HIGHEST_PROTOCOL)


def _dismiss(thread: ThreadPoolExecutor, crews: list[Crew]) -> None:
    with suppress(RuntimeError):  # the process is ending
        while crews:
            thread.submit(crews.pop().stop)
    thread.shutdown(wait=False)


class _Regroup(Exception):
    """The solve resumes from its checkpoint, on the workers that there are now."""


class _Lost(_Regroup):
    pass


class Workers:
    """The `Hosts` of split solves. They begin once there are `fewest`, and `tick` may raise."""

    def __init__(
        self, pool: Pool, threads: int, fewest: int = 1, tick: Callable[[], None] = lambda: None
    ) -> None:
        self._pool, self._threads, self._fewest, self._tick = pool, threads, fewest, tick
        self.solves = 0
        self.stopped_by: BaseException | None = None  # what must end the whole run

    def cores(self) -> int:
        return self._pool.most_workers() * self._threads

    def run(
        self, work: Work, size: int, deadline: Deadline, saved: Callable[[], float]
    ) -> list[Any]:
        self._size, self._deadline, self._saved = size, deadline, saved
        self._most = math.ceil(size / self._threads)  # workers that it can keep busy
        self.solves, losses, last = self.solves + 1, 0, saved()
        while True:
            self._futures: dict[str, Future] = {}
            try:
                return self._lead(work)
            except _Lost:
                losses, last = 1 + losses * (saved() == last), saved()
                if losses >= _MOST_LOSSES:
                    raise SplitFailed(
                        f"A worker was lost {losses} times before the next checkpoint. The cause "
                        "may be too little memory: give the solve more workers, or larger ones."
                    ) from None
                where = "resumes from its checkpoint" if last else "starts again"
                log.warning("A worker has left. The solve %s.", where)
            except _Regroup:
                log.info("More workers have connected. The solve continues with them.")
            finally:
                with suppress(Exception):  # the scheduler may be gone
                    self._pool.client.cancel([*self._futures.values()])

    def _heed(self) -> None:
        self._deadline.check()
        try:
            self._tick()
            self._pool.tend(self._most)
        except BaseException as error:
            self.stopped_by = error
            raise SplitFailed(str(error)) from error

    def _recruit(self) -> None:
        """An actor is made by a task, so a busy worker gives its own later."""
        client = self._pool.client
        present = self._pool.workers()
        for address in self._futures.keys() - {*present}:
            self._futures.pop(address).cancel()
        for address in [each for each in present if each not in self._futures]:
            if len(self._futures) < self._most:
                key = f"stretches-{uuid.uuid4().hex}"
                self._futures[address] = client.submit(
                    CrewActor, actor=True, key=key, workers=[address], priority=1
                )

    def _ready(self) -> list[Future]:
        return [each for each in self._futures.values() if each.status == "finished"]

    def _gather(self) -> list[Future]:
        fewest, since, said = min(self._fewest, self._most), math.inf, 0
        while True:
            self._heed()
            self._recruit()
            for each in self._futures.values():
                if each.status == "error":
                    raise SplitFailed(
                        f"A worker could not begin the solve ({each.exception()!r}). Workers need "
                        "the same Python, buq_dask and other packages as this process."
                    )
            if len(ready := self._ready()) >= fewest:
                since = min(since, time.monotonic())
                if len(ready) == len(self._futures) or time.monotonic() - since > _BUSY_SECONDS:
                    return ready
            elif len(ready) > said and len(self._futures) < fewest:
                said = len(ready)
                log.warning(
                    "The solve needs the memory of %d workers. It has %d, and waits for more.",
                    fewest,
                    said,
                )
            time.sleep(_TICK_SECONDS / 5)

    def _lead(self, work: Work) -> list[Any]:
        self._team, size = self._gather(), self._size
        self._began = self._looked = time.time()
        shares = [share(size, each, len(self._team)) for each in range(len(self._team))]
        plural = "s" if len(shares) > 1 else ""
        log.info("The solve has %d stretches, on %d worker%s.", size, len(shares), plural)
        with self._pool.client.as_current():  # an actor finds its client so
            actors = [future.result() for future in self._team]
            for actor, own in zip(actors, shares, strict=True):  # one copy of the series at a time
                self._answers([actor], [(work, own, size, self._threads)])

            def exchange(answers: list[Any]) -> list[Request]:
                replies = self._answers(actors, [answers[own.start : own.stop] for own in shares])
                return [call for reply in replies for call in pickle.loads(reply)]

            return lead(exchange, size, self._deadline)

    def _answers(self, actors: list[Any], messages: list[Any]) -> list[bytes]:
        try:
            pairs = zip(actors, messages, strict=True)
            asked = [one.call(pickle.dumps(each, pickle.HIGHEST_PROTOCOL)) for one, each in pairs]
        except (RuntimeError, ValueError):  # dask knows already that its worker is gone
            raise _Lost from None
        return [self._awaited(each) for each in asked]

    def _awaited(self, reply: Any) -> bytes:
        while True:
            self._look_around()
            try:
                return reply.result(_TICK_SECONDS)
            except TimeoutError:
                continue
            except (OSError, KeyError):  # its process, or its actor, is gone
                raise _Lost from None

    def _look_around(self) -> None:
        self._heed()
        if any(each.status != "finished" for each in self._team):
            raise _Lost
        if (now := time.time()) - self._looked > _LOOK_SECONDS:
            self._looked = now
            self._recruit()
            before, after = (
                math.ceil(self._size / max(len(each), 1)) for each in (self._team, self._ready())
            )
            unsaved = now - max(self._began, self._saved())
            if after <= _WORTH_IT * before and unsaved < max(
                _CHEAP * checkpoints.interval(), 2 * _LOOK_SECONDS
            ):
                raise _Regroup
