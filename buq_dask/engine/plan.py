"""Which solves a study asks for, and which of them are still to do."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from buq_dask.engine import parameters
from buq_dask.engine.results.header import Header
from buq_dask.engine.results.records import Records
from buq_dask.engine.solves import DIRECT, PAIRED, POINT, SAMPLE, YEAR, Group, Request, Status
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


def next_counts(plan: Plan, records: Records, reached: Mapping[Group, int]) -> dict[Group, int]:
    """What to have solved next. It keeps all that earlier runs have `reached`."""
    samples = {pair: _wanted(plan, records, Group(SAMPLE, *pair)) for pair in plan.pairs}
    for group, count in reached.items():
        if group.scheme and count:
            samples[group[1:]] = max(samples.get(group[1:], 0), count)
    counts = plan.counts(samples)
    return counts | {g: n for g, n in reached.items() if n > counts.get(g, 0)}


def _wanted(plan: Plan, records: Records, group: Group) -> int:
    """K is judged only at fixed sizes, on the first K samples, so the order of work has no say."""
    if plan.relative_error is None:
        return plan.samples
    size = _FIRST_ROUND
    while size < plan.samples:
        arrays = records.groups.get(group)
        if arrays is None or np.count_nonzero(arrays.status[:size]) < size:
            return size
        if enough(arrays.values[:, :size], plan.relative_error):
            return size
        size = math.ceil(size * _GROWTH)
    return plan.samples


def shortfalls(plan: Plan, records: Records) -> list[Group]:
    """The groups whose σ is less exact than was asked."""
    if plan.relative_error is None:
        return []
    groups = {g: records.groups[g] for g in (Group(SAMPLE, *pair) for pair in plan.pairs)}
    return [group for group, each in groups.items() if not enough(each.values, plan.relative_error)]


def missing_requests(plan: Plan, records: Records) -> Iterator[Request]:
    """What has not run. Groups take turns, so that partial results have some of each."""
    header = records.header
    drawn = parameters.draw(header.parameters, header.attrs["seed"], max(header.counts.values()))
    groups = sorted(records.groups, key=lambda group: group.kind != DIRECT)  # the slowest first
    streams = [_group_requests(plan, records, group, drawn) for group in groups]
    for turn in zip_longest(*streams):
        yield from filter(None, turn)


def _group_requests(
    plan: Plan, records: Records, group: Group, drawn: np.ndarray
) -> Iterator[Request]:
    status = records.groups[group].status
    for first in range(0, len(status), _DRAWN_AT_ONCE):
        ks = first + np.flatnonzero(status[first : first + _DRAWN_AT_ONCE] == Status.NOT_RUN)
        if len(ks):
            yield from _requests(plan, group, ks, drawn)


def _requests(plan: Plan, group: Group, ks: np.ndarray, drawn: np.ndarray) -> list[Request]:
    if group.kind == YEAR:
        return [Request(group, k, plan.years[k]) for k in ks.tolist()]
    sampler = plan.setup.samplers[group.scheme, group.n_S]
    starts = sampler.block_starts(ks, stream=int(group.kind == PAIRED[1]))
    requests = [Request(group, k, where) for k, where in zip(ks.tolist(), starts, strict=True)]
    if group.kind not in PAIRED:
        return requests
    names = plan.header.parameters
    return [
        request._replace(parameters=dict(zip(names, drawn[:, request.k].tolist(), strict=True)))
        for request in requests
    ]
