"""Which solves a study asks for, and which of them are still to do."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from buq_dask.engine import parameters
from buq_dask.engine.results.header import Header
from buq_dask.engine.results.records import Ledger
from buq_dask.engine.solves import DIRECT, PAIRED, POINT, SAMPLE, YEAR, Group, Job, Status
from buq_dask.engine.tasks.solving import Setup
from buq_dask.models.base import Sample
from buq_dask.statistics.sigma import enough

_FIRST_ROUND = 100
_GROWTH = 1.25
_DRAWN_AT_ONCE = 1024


@dataclass(frozen=True)
class Plan:
    """A checked study, as the engine takes it."""

    header: Header  # so far without outputs or counts
    setup: Setup  # with the source period as its series
    point: Sample
    times: np.ndarray  # of the source period
    pairs: tuple[tuple[str, int], ...]  # the study's schemes and lengths
    years: tuple[slice, ...]  # the steps of the source's whole years
    samples: int  # the most, if there is a `relative_error`
    relative_error: float | None = None
    verify: bool = False
    check_direct: int = 0
    time_limit: float | None = None
    point_time_limit: float | None = None
    retry_failed: bool = False

    def counts(self, samples: Mapping[tuple[str, int], int]) -> dict[Group, int]:
        """The solves of each kind that go with so many samples of each scheme and length."""
        counts = {Group(POINT): 1}
        if self.verify:
            counts[Group(YEAR)] = len(self.years)
        if self.check_direct:
            shortest = min(self.pairs, key=lambda pair: pair[1])
            counts[Group(DIRECT, *shortest)] = min(self.check_direct, samples[shortest])
        kinds = (SAMPLE, *PAIRED) if self.header.parameters else (SAMPLE,)
        return counts | {Group(kind, *pair): n for pair, n in samples.items() for kind in kinds}


def next_counts(plan: Plan, ledger: Ledger, reached: Mapping[Group, int]) -> dict[Group, int]:
    """What to have solved next. It keeps all that earlier runs have `reached`."""
    samples = {pair: _wanted(plan, ledger, Group(SAMPLE, *pair)) for pair in plan.pairs}
    for group, count in reached.items():
        if group.scheme and count:
            samples[group[1:]] = max(samples.get(group[1:], 0), count)
    counts = plan.counts(samples)
    return counts | {g: n for g, n in reached.items() if n > counts.get(g, 0)}


def _wanted(plan: Plan, ledger: Ledger, group: Group) -> int:
    """K is judged only at fixed sizes, on the first K samples, so the order of work has no say."""
    if plan.relative_error is None:
        return plan.samples
    size = _FIRST_ROUND
    while size < plan.samples:
        table = ledger.tables.get(group)
        if table is None or np.count_nonzero(table.status[:size]) < size:
            return size
        if enough(table.values[:, :size], plan.relative_error):
            return size
        size = math.ceil(size * _GROWTH)
    return plan.samples


def shortfalls(plan: Plan, ledger: Ledger) -> list[Group]:
    """The groups whose σ is less exact than was asked."""
    if plan.relative_error is None:
        return []
    tables = {g: ledger.tables[g] for g in (Group(SAMPLE, *pair) for pair in plan.pairs)}
    return [group for group, each in tables.items() if not enough(each.values, plan.relative_error)]


def missing_jobs(plan: Plan, ledger: Ledger) -> Iterator[Job]:
    """The jobs that have not run. Groups take turns, so that partial results have some of each."""
    header = ledger.header
    drawn = parameters.draw(header.parameters, header.attrs["seed"], max(header.counts.values()))
    groups = sorted(ledger.tables, key=lambda group: group.kind != DIRECT)  # the slowest first
    streams = [_group_jobs(plan, ledger, group, drawn) for group in groups]
    for turn in zip_longest(*streams):
        yield from filter(None, turn)


def _group_jobs(plan: Plan, ledger: Ledger, group: Group, drawn: np.ndarray) -> Iterator[Job]:
    status = ledger.tables[group].status
    for first in range(0, len(status), _DRAWN_AT_ONCE):
        ks = first + np.flatnonzero(status[first : first + _DRAWN_AT_ONCE] == Status.NOT_RUN)
        if len(ks):
            yield from _jobs(plan, group, ks, drawn)


def _jobs(plan: Plan, group: Group, ks: np.ndarray, drawn: np.ndarray) -> list[Job]:
    if group.kind == YEAR:
        return [Job(group, k, plan.years[k]) for k in ks.tolist()]
    sampler = plan.setup.samplers[group.scheme, group.n_S]
    starts = sampler.block_starts(ks, stream=int(group.kind == PAIRED[1]))
    jobs = [Job(group, k, where) for k, where in zip(ks.tolist(), starts, strict=True)]
    if group.kind not in PAIRED:
        return jobs
    names = plan.header.parameters
    return [
        job._replace(parameters=dict(zip(names, drawn[:, job.k].tolist(), strict=True)))
        for job in jobs
    ]
