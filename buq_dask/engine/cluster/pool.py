"""A dask client with workers behind it, and what is done when there are none."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from distributed import Client, SpecCluster

from buq_dask.errors import SolveError

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
_FIRST_NOTICE_SECONDS = 30.0  # workers that come at all have often come by then

# For the schedulers that we start.
DASK_CONFIG = {
    # A sample that kills its worker must not kill three more. The dispatcher retries instead.
    "distributed.scheduler.allowed-failures": 0,
    # A solver may hold the interpreter lock for hours, so silence is no sign of death.
    "distributed.scheduler.worker-ttl": None,
    # The dispatcher bounds the window. Queueing here too would starve workers between tasks.
    "distributed.scheduler.worker-saturation": float("inf"),
    "distributed.scheduler.active-memory-manager.start": False,
    # The scheduler keeps so many of the events that carry outcomes.
    "distributed.admin.low-level-log-length": 16,
    "distributed.worker.profile.enabled": False,
}


@contextmanager
def client_of(cluster: SpecCluster, workers: int = 0) -> Iterator[Client]:
    """Closes both in silence: dask logs a traceback for each message that is still on its way."""
    logger = logging.getLogger("distributed")
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        stack.enter_context(cluster)
        if workers:
            cluster.scale(workers)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        stack.callback(logger.setLevel, logging.CRITICAL + 1)
        yield client


class Pool:
    """Workers that someone else started. Subclasses start their own."""

    borrowed = True  # the workers outlive the run
    remote = True  # they may be on other machines
    default_wait = 600.0
    memory: int | None = None  # the bytes that the workers of one machine share, if that is known
    machine: tuple[int, int] | None = None  # the cores and workers of each, if all are ours

    def __init__(self, client: Client, wait: float | None = None) -> None:
        self.client = client
        self._wait = wait or self.default_wait
        self._workers: dict[str, dict[str, Any]] = {}
        self._paused, self._counted = 0, -float("inf")
        self._last_worker = time.monotonic()
        self._next_notice = _FIRST_NOTICE_SECONDS

    def workers(self) -> dict[str, dict[str, Any]]:
        """By address, those that take tasks. dask pauses a worker that is short of memory."""
        if time.monotonic() - self._counted > (1.0 if self._workers else 0.1):
            every = self.client.sync(self.client.scheduler.identity)["workers"]
            self._workers = {a: own for a, own in every.items() if own["status"] == "running"}
            self._paused = sum(own["status"] == "paused" for own in every.values())
            self._counted = time.monotonic()
        return self._workers

    def threads(self) -> int:
        return sum(own["nthreads"] for own in self.workers().values())

    def most_workers(self) -> int:
        """With those that may still come."""
        return max(len(self.workers()), 1)

    def worker_memory(self) -> float | None:
        """The bytes that one solve may take on a worker, if that is known."""
        return min((own["memory_limit"] or 0 for own in self.workers().values()), default=0) or None

    def threads_for_each(self, solves: int, most: int | None) -> int:
        """If no more than so many `solves` run at once. `most` is the user's limit."""
        if self.machine is None:  # others may use the idle cores, and only the user knows
            return most or 1
        cores, workers = self.machine
        return min(max(cores // min(solves, workers), 1), most or cores)

    def tend(self, tasks_left: int) -> None:
        """Called several times a second while there is work."""
        if self.threads():
            self._last_worker, self._next_notice = time.monotonic(), _FIRST_NOTICE_SECONDS
            return
        waited = time.monotonic() - self._last_worker
        if waited > self._wait:
            raise SolveError(
                f"No worker connected within {self._wait:g} s. To wait longer, set `cluster.wait`. "
                f"{self.explain()}"
            )
        if waited > self._next_notice:
            log.warning("No worker yet, after %.0f s. %s", waited, self.explain())
            self._next_notice = 2 * waited

    def explain(self) -> str:
        """What is known of why there is no worker."""
        if self._paused:
            return (
                f"dask has paused all {self._paused} of the workers, because they are near their "
                "`memory_limit`. Give them a higher limit, or start them with `memory_limit=0`."
            )
        return f"The scheduler at {self.client.scheduler.address} has no workers."
