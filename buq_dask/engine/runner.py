"""One run: the point estimate, then rounds of solves until the plan is met."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

from buq_dask.engine.cluster.connect import open_pool, shared_memory
from buq_dask.engine.cluster.settings import Cluster
from buq_dask.engine.memory import bytes_text, check_fit, most_at_once
from buq_dask.engine.plan import Plan, missing_requests, next_counts, shortest_sample, shortfalls
from buq_dask.engine.results.dataset import solve_warnings, to_dataset
from buq_dask.engine.results.header import Header, pack_hint, unpack_hint
from buq_dask.engine.results.records import MANY_SOLVES, Records, check_size
from buq_dask.engine.results.store import Memory
from buq_dask.engine.signals import deferred_signals
from buq_dask.engine.solves import (
    LEFT_OUT,
    PAIRED,
    POINT,
    SAMPLE,
    Group,
    Outcome,
    SolveRequest,
    Status,
    pair_name,
    solve_name,
)
from buq_dask.engine.splitting import Split
from buq_dask.engine.tasks.broadcast import Payload
from buq_dask.engine.tasks.dispatch import Dispatcher, SolveStage
from buq_dask.engine.tasks.replay import Replay
from buq_dask.engine.tasks.solving import ERRORS
from buq_dask.errors import SolveError, warn
from buq_dask.kinds import QUANTITY
from buq_dask.progress import ProgressDisplay
from buq_dask.solver_names import SOLVERS
from buq_dask.statistics.sigma import some
from buq_dask.statistics.years import FEWEST_TO_LEAVE_OUT
from buq_dask.status import FAILURES

log = logging.getLogger(__name__)

FIRST_SAMPLES = 10  # if all of them fail, so will the rest
_POINT, _LEFT_OUT = Group(POINT), Group(LEFT_OUT)


def run_plan(
    plan: Plan,
    store: Memory,
    *,
    cluster: Cluster,
    client: Client | None,
    folder: Path,
    show_progress: bool,
) -> xr.Dataset:
    """Solve what is not yet in `store`. Workers are started only if there is anything to solve."""
    with ExitStack() as stack:
        heed_signals = stack.enter_context(deferred_signals())

        def connect() -> Dispatcher:
            if cluster.check_memory:
                check_fit(plan, shared_memory(cluster, client), store.records, cluster.jobs.max)
            pool = stack.enter_context(open_pool(cluster, client, folder, store.scratch))
            dispatcher = Dispatcher(pool, store.scratch, cluster.batch, cluster.threads)
            stack.callback(dispatcher.close)
            return dispatcher

        records = _Run(plan, store, connect, heed_signals, show_progress).finish()
    return _results(records)


def replay_plan(plan: Plan, outcomes: list[Outcome]) -> xr.Dataset:
    """The results that a run gives if its solves end so."""
    return _results(_Run(plan, Memory(), lambda: Replay(outcomes), lambda: None, False).finish())


def _results(records: Records) -> xr.Dataset:
    for message in solve_warnings(records):
        warn(message)
    return to_dataset(records)


class _Run:
    def __init__(
        self,
        plan: Plan,
        store: Memory,
        connect: Callable[[], Dispatcher | Replay],
        heed_signals: Callable[[], None],
        show_progress: bool,
    ) -> None:
        self._plan, self._store, self._connect = plan, store, connect
        self._heed_signals, self._show_progress = heed_signals, show_progress

    def finish(self) -> Records:
        plan, records = self._plan, self._store.records
        if records is None or not records.reached(_POINT):
            self._check_size_by_a_sample()
            records = self._solve_point()
        check_size(plan.most_counts, len(records.header.outputs))
        reached = {group: records.reached(group) for group in records.groups}
        retried = plan.retry_failed and records.count(*FAILURES) > 0
        if retried:
            records.forget_failures()
        header, failed_before = self._header(records, retried), records.count(*FAILURES)
        were_retried = records.header.retried
        while True:
            counts = next_counts(plan, records, reached)
            if counts == records.header.counts and not records.count(Status.NOT_RUN):
                break
            self._store.revise(replace(header, counts=counts, growing=bool(plan.relative_error)))
            self._solve_missing(records)
        if were_retried and records.count(*FAILURES) == failed_before:
            header = replace(header, retried=True)
        late = [
            f"With the maximum number of samples, the relative error of σ from {pair_name(group)} "
            f"is still above {100 * (plan.relative_error or 0):g}%. Raise `samples.max`."
            for group in shortfalls(plan, records)
        ]
        self._store.revise(replace(header, counts=counts, warnings=header.warnings + late))
        self._stop_if_hopeless(records)
        for message in late:
            warn(message)
        if plan.relative_error is None and any(
            n > plan.samples * (g.pair in plan.pairs) for g, n in counts.items() if g.kind == SAMPLE
        ):
            log.info(
                "The results folder has more samples than this study asks for. All are kept and "
                "used."
            )
        return records

    def _header(self, records: Records, retried: bool) -> Header:
        """This study's header, with what the point estimate has found."""
        stored = records.header
        cycles = _cycle_warnings(self._plan, stored)
        for message in cycles:
            warn(message)
        return replace(
            self._plan.header,
            warnings=self._plan.header.warnings + cycles,
            retried=retried,
            outputs=self._described(stored.outputs),
            hint=stored.hint,
            point_solver=stored.point_solver,
            point_memory=stored.point_memory,
            storage_cycle_hours=stored.storage_cycle_hours,
        )

    def _described(self, known: Mapping[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        """Made in each run, so that a results folder with only their names gets their labels.

        The labels of a function's arrays came with the point estimate, so those are kept.
        """
        model = self._plan.setup.model
        return {n: own if QUANTITY in own else model.output(n).record for n, own in known.items()}

    @cached_property
    def _workers(self) -> Dispatcher | Replay:
        return self._connect()

    @cached_property
    def _model(self) -> Payload:
        setup, folder = self._plan.setup, self._store.checkpoints
        return self._workers.send(model=setup.model, samplers=setup.samplers, checkpoints=folder)

    @cached_property
    def _source(self) -> Payload:
        return self._workers.send_series(self._plan.setup.series, self._plan.read_source)

    @cached_property
    def _point_series(self) -> Payload:
        if self._plan.point is self._plan.setup.series:
            return self._source
        return self._workers.send_series(self._plan.point, self._plan.read_point)

    def _outcomes(self, what: str, stage: SolveStage) -> Iterator[list[Outcome]]:
        with ProgressDisplay(what, stage.solves, self._show_progress) as progress:
            for outcomes in self._workers.outcomes(stage):
                yield outcomes
                progress.advance([each.status for each in outcomes], self._workers.slowest())
                self._heed_signals()

    def _check_size_by_a_sample(self) -> None:
        """Only a solve can count a function's outputs, and the point estimate is the slowest."""
        plan = self._plan
        if plan.setup.model.outputs or sum(plan.most_counts.values()) <= MANY_SOLVES:
            return
        stage = SolveStage(
            (self._model, self._source), iter([shortest_sample(plan)]), 1, plan.time_limit
        )
        for outcomes in self._outcomes("Trial sample", stage):
            for outcome in outcomes:
                check_size(plan.most_counts, np.frombuffer(outcome.values, "<f8").size)

    def _solve_point(self) -> Records:
        stored = self._store.records  # it may have a list of outputs, but have lost this solve
        found = {"names": tuple(stored.header.outputs)} if stored else {}
        for outcomes in self._on_point_period(_POINT, iter([SolveRequest(_POINT, 0)]), 1, found):
            for outcome in outcomes:
                self._save_point(outcome)
        assert self._store.records is not None
        return self._store.records

    def _save_point(self, outcome: Outcome) -> None:
        if outcome.details is None:
            is_late = outcome.status == Status.TIME_LIMIT
            cure = " Set a longer `point_time_limit`." if is_late else ""
            raise ERRORS.get(outcome.status, SolveError)(
                f"The point estimate failed: {outcome.message.rstrip('.')}.{cure}"
            )
        stored = self._store.records
        found = {name: outcome.details.described.get(name, {}) for name in outcome.details.names}
        self._store.revise(
            replace(
                self._plan.header,
                outputs=self._described(stored.header.outputs if stored else found),
                hint=pack_hint(outcome.details.hint),
                point_solver=SOLVERS[outcome.solver],
                point_memory=outcome.details.memory,
                storage_cycle_hours=outcome.details.storage_cycle_hours,
                counts=stored.header.counts if stored else {_POINT: 1},
            )
        )
        self._store.save([outcome])

    def _solve_missing(self, records: Records) -> None:
        if not records.count(Status.NOT_RUN):
            return
        self._stop_if_hopeless(records)
        plan, workers, header = self._plan, self._workers, records.header
        # From the header even in a first run, so that a resumed run starts its solves alike.
        known = {"names": tuple(header.outputs), "hint": unpack_hint(header.hint)}
        payloads = self._model, self._source, workers.send(**known)
        by_limit = defaultdict(list)
        for group in records.groups:
            if group not in (_POINT, _LEFT_OUT):
                by_limit[self._at_once(group, header)].append(group)
        for at_once, small in by_limit.items():
            if not (missing := sum(map(records.missing, small))):
                continue
            to_do = missing_requests(plan, records, small)
            planned = sum(header.counts[group] for group in small)
            stage = SolveStage(payloads, to_do, missing, plan.time_limit, at_once, planned)
            for outcomes in self._outcomes("Solves", stage):
                self._store.save(outcomes)
                if any(each.status != Status.SOLVED for each in outcomes):
                    self._stop_if_hopeless(records)
        if _LEFT_OUT in records.groups and (missing := records.missing(_LEFT_OUT)):
            to_do = missing_requests(plan, records, [_LEFT_OUT])
            for outcomes in self._on_point_period(_LEFT_OUT, to_do, missing, known, header):
                self._store.save(outcomes)

    def _on_point_period(
        self,
        group: Group,
        to_do: Iterator[SolveRequest],
        count: int,
        known: dict[str, Any],
        header: Header | None = None,
    ) -> Iterator[list[Outcome]]:
        """The largest solves, which may be split. `known` has fields of their `Setup`."""
        plan, workers, limit = self._plan, self._workers, self._plan.point_time_limit
        what = "Years left out" if header else "Point estimate"
        planned = header.counts[group] if header else 1
        if isinstance(workers, Dispatcher) and (split := Split.of(plan, group, planned, workers)):
            setup = plan.setup._replace(series=plan.point, checkpoints=self._store.checkpoints)
            setup = setup._replace(**known)
            with ProgressDisplay(what, count, self._show_progress) as progress:
                for request in to_do:
                    yield [split.solve(setup, request, progress, self._heed_signals)]
            return
        payloads = self._model, self._point_series, *([workers.send(**known)] if known else [])
        at_once = self._at_once(group, header) if header else None
        yield from self._outcomes(what, SolveStage(payloads, to_do, count, limit, at_once, planned))

    def _at_once(self, group: Group, header: Header) -> int | None:
        """How many of its solves fit into the memory, if that is fewer than there are workers."""
        plan, workers = self._plan, self._workers
        if not isinstance(workers, Dispatcher):
            return None
        each = plan.footprint(group).peak_bytes
        if header.point_memory and (group == _LEFT_OUT or math.isnan(each)):
            each = header.point_memory * min(plan.steps.get(group, math.inf) / plan.point.steps, 1)
        if fitting := most_at_once(workers.pool, each, group):
            log.info("Solves that need about %s each run %d at a time.", bytes_text(each), fitting)
        return fitting

    def _stop_if_hopeless(self, records: Records) -> None:
        """Judged by number, not by arrival: failures are often quicker than solves."""
        for group, arrays in records.groups.items():
            if group.kind not in (SAMPLE, *PAIRED) or group.pair not in self._plan.pairs:
                continue
            first = arrays.status[:FIRST_SAMPLES]
            all_failed = len(first) and np.all(first > Status.SOLVED)
            if all_failed and not np.any(arrays.status == Status.SOLVED):
                cure = " If the cause was outside the model, run again with --retry-failed."
                raise ERRORS.get(first[0], SolveError)(
                    f"The first {len(first)} samples all failed, so the run has stopped. "
                    f"{solve_name(group, 0).capitalize()}: "
                    f"{records.failures.get((group, 0), 'no message').rstrip('.')}."
                    + ("" if records.header.retried else cure)
                )


def _cycle_warnings(plan: Plan, stored: Header) -> list[str]:
    blocks = {pair.scheme: sampler.block_hours for pair, sampler in plan.setup.samplers.items()}
    if plan.jackknife or _LEFT_OUT in stored.counts:
        cure = " The recommended confidence interval uses whole years, so it accounts for this."
    elif len(plan.point_years) >= FEWEST_TO_LEAVE_OUT:
        july = "" if "first_month" in plan.header.identity else ", with `first_month: 7`,"
        cure = f" Set `jackknife: true`{july} and use the recommended confidence interval."
    else:
        cure = " For a reliable interval, give five or more weather years."
    warnings = []
    for scheme, block in blocks.items():
        longer = [
            f"{name} ({hours / 24:.0f} days)"
            for name, hours in stored.storage_cycle_hours.items()
            if hours > block
        ]
        if longer:
            warnings.append(
                f"In the point estimate, storage cycles last longer than the {block / 24:.0f}-day "
                f"blocks of the {scheme} scheme: {some(longer)}. The blocks interrupt the "
                "long periods of low wind that determine the size of such storage, so σ from that "
                f"scheme may be very inaccurate.{cure}"
            )
    return warnings
