"""Which of a study's solves are split over the workers, and how this process leads one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from distributed import Client

from buq_dask.engine.cluster.connect import open_pool
from buq_dask.engine.cluster.pool import Pool
from buq_dask.engine.cluster.settings import Cluster
from buq_dask.engine.memory import USABLE_MEMORY
from buq_dask.engine.plan import Plan
from buq_dask.engine.solves import POINT, Group, Outcome, SolveRequest, Status
from buq_dask.engine.tasks.dispatch import Dispatcher
from buq_dask.engine.tasks.solving import Setup, solve_request
from buq_dask.errors import warn
from buq_dask.progress import ProgressDisplay
from buq_dask.solvers import watching

NOT_SPLIT = (
    "Only a network that uses the interior-point solver can be split. It needs 64 or more time "
    "steps with the same constraints, and no integer variables: see docs/large.md."
)


@contextmanager
def split_over(client: Client, threads: int) -> Iterator[None]:
    """For one solve by itself."""
    from buq_dask.engine.tasks.actors import Workers
    from buq_dask.solvers.split.hosts import split_among

    with open_pool(Cluster.model_validate({}), client, Path(), None) as pool:
        workers = Workers(pool, threads)
        try:
            with split_among(workers):
                yield
        finally:
            if workers.stopped_by:
                raise workers.stopped_by
    if not workers.solves:
        warn(f"client: the model was solved in this process. {NOT_SPLIT}")


class Split(NamedTuple):
    pool: Pool
    threads: int  # on each worker
    fewest: int  # workers, in whose memory it fits
    time_limit: float | None

    @classmethod
    def of(cls, plan: Plan, group: Group, solves: int, dispatcher: Dispatcher) -> Split | None:
        """None if each of these `solves` is to be one task."""
        footprint, pool = plan.footprint(group), dispatcher.pool
        if plan.split is True and not footprint.can_be_split and group.kind == POINT:
            warn(f"split: each solve runs on one worker. {NOT_SPLIT}")
        if not (plan.split and footprint.can_be_split):
            return None
        workers, memory = pool.most_workers(), pool.worker_memory() or math.inf
        # On one machine, the threads of a task take the idle cores already.
        is_idle = pool.remote and footprint.is_large and 2 * solves <= workers
        is_too_large = footprint.peak_bytes > memory and workers > 1
        if plan.split == "auto" and not (is_idle or is_too_large):
            return None
        fewest = min(max(math.ceil(footprint.peak_bytes / USABLE_MEMORY / memory), 1), workers)
        threads = pool.threads_for_each(workers, dispatcher.most_threads)
        return cls(pool, threads, fewest, plan.point_time_limit)

    def solve(
        self,
        setup: Setup,
        request: SolveRequest,
        progress: ProgressDisplay,
        heed_signals: Callable[[], None],
    ) -> Outcome:
        from buq_dask.engine.tasks.actors import Workers
        from buq_dask.solvers.split.hosts import split_among

        workers = Workers(self.pool, self.threads, self.fewest, heed_signals)
        watch = watching.Watch(lambda position: progress.advance([], position), watching.PACE)
        with split_among(workers), watch.if_slow():
            outcome = solve_request(setup, request, self.time_limit)
        if workers.stopped_by:
            raise workers.stopped_by
        if outcome.status == Status.SOLVED and not workers.solves:
            warn(f"split: a solve was not split, and ran in this process. {NOT_SPLIT}")
        progress.advance([outcome.status])
        # This process's memory says nothing of what the solve takes.
        return outcome._replace(details=outcome.details and outcome.details._replace(memory=0))
