"""Aggregate one solve's series. tsam does the clustering, and the extremes are added to it."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from buq_dask.models.aggregate_key import DAYS, STEP, Aggregate, bad_aggregate
from buq_dask.models.base import Sample, Weights
from buq_dask.roles import demand_names, looks_like_weather
from buq_dask.timeaxis import HOURS_PER_YEAR

_PIECE_STEPS = 1500  # tsam's time and memory grow with the square of what it segments at once
_EXTREME_SHARE = 0.1  # of the segments, which are kept for single extreme steps
_RENEWABLE_SHARES = (0, 1, 2)  # of the mean demand. Any of them may be near the optimum
_LOADS_WEIGHT = 0.25  # of each residual load, against all the series together


class _Part(NamedTuple):
    table: np.ndarray  # (step, series)
    shares: np.ndarray
    durations: np.ndarray
    origins: np.ndarray  # the step of the series at which each begins


def aggregated(
    sample: Sample, aggregate: Aggregate | None, needs: Mapping[str, str] | None
) -> Sample:
    """Each year separately, so that the jackknife does not magnify the noise of the clustering."""
    if aggregate is None or aggregate.steps(sample.steps, sample.step_hours) >= sample.steps:
        return sample
    columns = {name: each.reshape(sample.steps, -1) for name, each in sample.values.items()}
    table = np.hstack([*columns.values()], dtype=float)
    unit = aggregate.joined(sample.step_hours) if aggregate.kind in (DAYS, STEP) else 1
    ends = [0, *_year_starts(sample, unit), sample.steps]
    if aggregate.kind == DAYS and any(each % unit for each in ends):
        raise bad_aggregate(
            "representative days need a period of whole days. Shorten the period so that it has no "
            "part of a day."
        )
    parts = []
    for first, end in pairwise(ends):
        own = table[first:end]
        if aggregate.kind == STEP:
            part = _means(own, np.arange(0, len(own), unit))
        else:
            loads = _residual_loads({n: each[first:end] for n, each in columns.items()}, needs)
            count = aggregate.count(len(own) * sample.step_hours)
            is_by_day = aggregate.kind == DAYS
            part = _days(own, loads, count, unit) if is_by_day else _segments(own, loads, count)
        parts.append(part._replace(origins=part.origins + first))
    table, shares, durations, origins = map(np.concatenate, zip(*parts, strict=True))
    edges = np.cumsum([each.shape[1] for each in columns.values()])[:-1]
    values = {
        name: np.ascontiguousarray(each.reshape(-1, *sample.values[name].shape[1:]))
        for name, each in zip(columns, np.split(table, edges, axis=1), strict=True)
    }
    return replace(
        sample,
        values=values,
        source_time=None if sample.source_time is None else sample.source_time[origins],
        weights=Weights(shares, durations, unit if aggregate.kind == DAYS else 0),
    )


def _year_starts(sample: Sample, unit: int) -> list[int]:
    years, units = max(round(sample.hours / HOURS_PER_YEAR), 1), sample.steps // unit
    return [*sample.year_starts] or [unit * (units * year // years) for year in range(1, years)]


def _residual_loads(
    columns: Mapping[str, np.ndarray], needs: Mapping[str, str] | None
) -> np.ndarray:
    """Demand less some wind and sun, as (step, share of those). Its peaks size the backup."""
    steps, roles = len(next(iter(columns.values()))), needs or {}

    def total(names: list[str]) -> np.ndarray:
        found = sum((columns[n].sum(axis=1) for n in names), np.zeros(steps))
        return found / (np.abs(found).mean() or 1)

    weather = [n for n in columns if roles.get(n) == "availability" or looks_like_weather(n)]
    demands = demand_names(columns, needs) or [n for n in columns if n not in weather]
    return total(demands)[:, None] - np.outer(total(weather), _RENEWABLE_SHARES)


def _means(table: np.ndarray, starts: np.ndarray) -> _Part:
    lengths = np.diff(starts, append=len(table)).astype(float)
    return _Part(np.add.reduceat(table, starts) / lengths[:, None], lengths, lengths, starts)


def _features(table: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """The series, and then the loads, repeated for their weight: tsam's own weights are slow."""
    return np.hstack([table, np.tile(loads, max(round(_LOADS_WEIGHT * table.shape[1]), 1))])


def _segments(table: np.ndarray, loads: np.ndarray, count: int) -> _Part:
    # `tsam.aggregate` segments by this too, but takes six times as long over its tables.
    from tsam.algorithms.clustering import assign_clusters

    changes = np.flatnonzero(np.diff(table, axis=0, prepend=np.nan).any(axis=1))
    if len(changes) <= count:  # then nothing need be lost
        return _means(table, changes if count < len(table) else np.arange(len(table)))
    clustered = max(int(count * (1 - _EXTREME_SHARE)), 1)
    pieces = min(-(-len(table) // _PIECE_STEPS), clustered)
    features, starts = _features(table, loads), {len(table)}
    features = features / np.where(spread := np.ptp(features, axis=0), spread, 1)
    for piece in np.array_split(np.arange(len(table)), pieces):
        clusters = min(clustered // pieces, len(piece))
        labels = assign_clusters(features[piece], clusters, "contiguous")
        starts |= {*piece[np.diff(labels, prepend=-1) != 0].tolist()}
    for step in np.argsort(-loads, axis=0, kind="stable").ravel().tolist():
        if len(starts) + len({step, step + 1} - starts) > count + 1:
            break
        starts |= {step, step + 1}
    return _means(table, np.array(sorted(starts))[:-1])


def _days(table: np.ndarray, loads: np.ndarray, count: int, steps: int) -> _Part:
    import pandas as pd
    import tsam

    by_day = table.reshape(-1, steps * table.shape[1])
    _, days, counts = np.unique(by_day, axis=0, return_index=True, return_counts=True)
    chosen = by_day[days]
    if len(days) > count:
        # The highest hour of demand and of residual load, and the highest day of residual load.
        *names, demand, residual = map(str, range(table.shape[1] + 2))
        extremes = tsam.ExtremeConfig(max_value=[demand, residual], max_period=[residual])
        frame = pd.DataFrame(_features(table, loads)).rename(columns=str)
        typical = max(count - 3, 1)
        with warnings.catch_warnings(action="ignore"):
            found = tsam.aggregate(
                frame, typical, period_duration=steps, temporal_resolution=1, extremes=extremes
            )
        days = np.array(found.clustering.cluster_centers)
        counts = np.array([found.cluster_counts.get(each, 0) for each in range(len(days))])
        # tsam scales the days to keep each mean, which can pass the series' own limits.
        chosen = found.cluster_representatives[names].to_numpy().clip(table.min(0), table.max(0))
        chosen = chosen.reshape(len(days), -1)
    order = [each for each in np.argsort(days) if counts[each]]
    shares = np.repeat(counts[order], steps).astype(float)
    origins = (steps * days[order, None] + np.arange(steps)).ravel()
    return _Part(chosen[order].reshape(len(shares), -1), shares, np.ones(len(shares)), origins)
