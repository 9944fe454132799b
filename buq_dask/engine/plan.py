"""Which solves a study asks for, and which of them are still to do."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Literal

import numpy as np

from buq_dask.engine import parameters
from buq_dask.engine.results.header import Header
from buq_dask.engine.results.records import Records
from buq_dask.engine.solves import (
    BOTH_WAYS,
    DIRECT,
    LEFT_OUT,
    OF_YEARS,
    PAIRED,
    POINT,
    SAMPLE,
    YEAR,
    Group,
    Pair,
    SolveRequest,
    Status,
    YearSteps,
)
from buq_dask.engine.tasks.solving import Setup
from buq_dask.models.base import Footprint, Sample
from buq_dask.statistics.sigma import enough

# Resuming a study depends on these two. A normal σ is known to 7% from the first round, and no
# study solves over a quarter more than it needs.
_FIRST_ROUND = 100
_GROWTH = 1.25
_DRAWN_AT_ONCE = 1024  # so that a million samples are never in memory together


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A checked study, as the engine takes it."""

    header: Header  # so far without outputs or counts
    setup: Setup  # with the source period as its series
    point: Sample
    # How a worker reads each of those two itself. They raise if it cannot, or finds other numbers.
    read_source: Callable[[], Sample] | None = None
    read_point: Callable[[], Sample] | None = None
    times: np.ndarray  # of the source period
    pairs: tuple[Pair, ...]  # the study's schemes and lengths
    years: tuple[YearSteps, ...]  # of the source period
    point_years: Mapping[int, slice]  # those that the jackknife would leave out
    point_times: np.ndarray
    samples: int  # the most, if there is a `relative_error`
    relative_error: float | None = None
    verify: bool = False
    jackknife: bool = False
    check_direct: int = 0
    check_aggregate: int = 0
    time_limit: float | None = None
    point_time_limit: float | None = None
    retry_failed: bool = False
    split: bool | Literal["auto"] = "auto"

    @property
    def most_counts(self) -> dict[Group, int]:
        """The solves of each kind, if no length stops early."""
        return self.counts(dict.fromkeys(self.pairs, self.samples))

    def left_out(self) -> list[YearSteps]:
        """What each solve of the jackknife leaves out. It begins with the first step that stays."""
        found = []
        for group in self.header.year_groups:
            years = tuple(self.point_years[year] for year in group)
            kept = self.point_times if years[0].start else np.delete(self.point_times, np.r_[years])
            found.append(YearSteps(years, kept[0]))
        return found

    def sizes(self) -> dict[Group, set[float]]:
        """The hours that a solve of each group may have. Years differ by 29 February."""

        def hours(years: Iterable[YearSteps]) -> set[float]:
            return {len(np.r_[each.steps]) * self.point.step_hours for each in years}

        left_out = hours(self.left_out() if self.jackknife else ())
        of_periods = {
            POINT: {self.point.hours},
            **dict.fromkeys([YEAR, *BOTH_WAYS], hours(self.years)),
            LEFT_OUT: {self.point.hours - each for each in left_out},
        }
        groups = (group for group, count in self.most_counts.items() if count)
        return {group: of_periods.get(group.kind, {group.n_S}) for group in groups}

    @property
    def steps(self) -> dict[Group, int]:
        """Of the longest solve of each group."""
        return {group: self._steps(group, max(each)) for group, each in self.sizes().items()}

    def _steps(self, group: Group, hours: float) -> int:
        model, step = self.setup.model, self.point.step_hours
        steps = round(hours / step * len(model.solved_steps(self.point)) / self.point.steps)
        aggregate = self.setup.aggregation(group)
        return aggregate.steps(steps, step) if aggregate else steps

    def footprint(self, group: Group, steps: int = 0) -> Footprint:
        """Of one solve in a worker, which also holds the source and a copy of what it solves."""
        steps = steps or self.steps.get(group) or self._steps(group, group.n_S)
        if group.kind == DIRECT:  # nothing tells what HiGHS will take
            return Footprint()
        own = self.setup.model.footprint(steps, self.point.step_hours)
        width = sum(each[0].nbytes for each in self.point.values.values())
        return own._replace(peak_bytes=own.peak_bytes + width * (len(self.times) + steps))

    def counts(self, samples: Mapping[Pair, int]) -> dict[Group, int]:
        """The solves of each kind that go with so many samples of each scheme and length."""
        counts = {Group(POINT): 1}
        if self.verify:
            counts[Group(YEAR)] = len(self.years)
        if self.jackknife:
            counts[Group(LEFT_OUT)] = len(self.header.year_groups)
        if self.check_aggregate:
            counts |= {Group(kind): self.check_aggregate for kind in BOTH_WAYS}
        if self.check_direct:
            shortest = min(self.pairs, key=lambda pair: pair.n_S)
            counts[Group(DIRECT, *shortest)] = min(self.check_direct, samples[shortest])
        kinds = (SAMPLE, *PAIRED) if self.header.parameters else (SAMPLE,)
        return counts | {Group(kind, *pair): n for pair, n in samples.items() for kind in kinds}


def next_counts(plan: Plan, records: Records, reached: Mapping[Group, int]) -> dict[Group, int]:
    """What to have solved next. It keeps all that earlier runs have `reached`."""
    samples = {pair: _wanted(plan, records, Group(SAMPLE, *pair)) for pair in plan.pairs}
    for group, count in reached.items():
        if group.scheme and count:
            samples[group.pair] = max(samples.get(group.pair, 0), count)
    if any(samples.values()):  # a study without samples adds no empty length to stored samples
        samples = {pair: count for pair, count in samples.items() if count}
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


def missing_requests(
    plan: Plan, records: Records, groups: Iterable[Group]
) -> Iterator[SolveRequest]:
    """What has not run. Groups take turns, so that partial results have some of each."""
    header = records.header
    drawn = parameters.draw(header.parameters, header.attrs["seed"], max(header.counts.values()))
    groups = sorted(groups, key=lambda group: group.kind != DIRECT)  # the slowest first
    streams = [_group_requests(plan, records, group, drawn) for group in groups]
    for turn in zip_longest(*streams):
        yield from filter(None, turn)


def shortest_sample(plan: Plan) -> SolveRequest:
    group = Group(SAMPLE, *min(plan.pairs, key=lambda pair: pair.n_S))
    return _requests(plan, group, np.array([0]), np.empty(0))[0]


def _group_requests(
    plan: Plan, records: Records, group: Group, drawn: np.ndarray
) -> Iterator[SolveRequest]:
    status = records.groups[group].status
    for first in range(0, len(status), _DRAWN_AT_ONCE):
        ks = first + np.flatnonzero(status[first : first + _DRAWN_AT_ONCE] == Status.NOT_RUN)
        if len(ks):
            yield from _requests(plan, group, ks, drawn)


def _requests(plan: Plan, group: Group, ks: np.ndarray, drawn: np.ndarray) -> list[SolveRequest]:
    if group.kind in OF_YEARS:
        years = plan.left_out() if group.kind == LEFT_OUT else plan.years
        if group.kind in BOTH_WAYS:
            years = [years[plan.header.years.index(year)] for year in plan.header.checked_years]
        return [SolveRequest(group, k, years[k]) for k in ks.tolist()]
    sampler = plan.setup.samplers[group.pair]
    starts = sampler.block_starts(ks, stream=int(group.kind == PAIRED[1]))
    requests = [SolveRequest(group, k, where) for k, where in zip(ks.tolist(), starts, strict=True)]
    if group.kind not in PAIRED:
        return requests
    names = plan.header.parameters
    return [
        request._replace(parameters=dict(zip(names, drawn[:, request.k].tolist(), strict=True)))
        for request in requests
    ]
