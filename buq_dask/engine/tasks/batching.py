"""How many solves make a task, and how many tasks wait on the cluster."""

import math
from collections.abc import Iterable

from buq_dask.engine.solves import DIRECT, Outcome, Status

_SECONDS_AHEAD = 1.0  # of work, for each thread
_MOST_TASKS_A_SECOND = 80  # well within what one scheduler can do
_MOST_IN_A_TASK = 1000  # bounds the size of its message, and the work that its loss undoes
_LEAST_SECONDS = 0.001  # cutting and reporting a sample take about this, however quick its solve
_MOST_AHEAD = 4096  # tasks beyond one for each thread, which bounds the scheduler's memory


class BatchSizer:
    """Learns how long a solve takes. `batch` fixes the solves in a task."""

    def __init__(self, batch: int | None) -> None:
        self._batch = batch
        self._seconds, self._solves = 0.0, 0

    def note(self, outcomes: Iterable[Outcome]) -> None:
        for outcome in outcomes:
            # A failure may be instant, and a direct check endless: neither tells of the rest.
            if outcome.status == Status.SOLVED and outcome.group.kind != DIRECT:
                self._seconds += outcome.seconds
                self._solves += 1

    @property
    def _each(self) -> float:
        return max(self._seconds / self._solves, _LEAST_SECONDS) if self._solves else _SECONDS_AHEAD

    def batch(self, threads: int, solves_left: int) -> int:
        """One solve a task, unless tasks would then end faster than the scheduler can follow."""
        if self._batch is not None:
            return self._batch
        needed = math.ceil(threads / self._each / _MOST_TASKS_A_SECOND) if self._solves else 1
        return max(min(needed, solves_left // (2 * threads), _MOST_IN_A_TASK), 1)

    def ahead(self, threads: int, batch: int) -> int:
        tasks_each = _SECONDS_AHEAD / (self._each * batch)
        return min(math.ceil(threads * tasks_each), _MOST_AHEAD)
