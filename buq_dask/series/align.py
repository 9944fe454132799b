"""Bring series to one regular step and their common period."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from buq_dask.errors import BadInput
from buq_dask.series import steps
from buq_dask.series.steps import DAY, EPOCH, ZERO, duration, when
from buq_dask.timeaxis import on_leap_day

FEWEST_FOR_A_STEP = 4  # values, so three like intervals
SHORTEST_STRETCH = 24  # like intervals in a row that make a step of their own


@dataclass(frozen=True)
class Trace:
    """The values that a series has, at sorted times on the grid of its step."""

    times: np.ndarray
    values: np.ndarray
    step: np.timedelta64


def keep_off_leap_day(times: np.ndarray) -> np.ndarray:
    """Undo what a change of zone does to a record without 29 February.

    It pushes a few hours into that day, and leaves as many missing beside it.
    """
    at = np.flatnonzero(np.diff(times) > DAY)
    if not len(at):
        return times
    step, times = steps.usual_step(times), times.copy()
    for last in at[times[at + 1] - times[at] == DAY + step]:
        before, after = on_leap_day(times[last : last + 2])
        if before or after:
            day = times[last if before else last + 1].astype("datetime64[D]")
            first, stop = np.searchsorted(times, np.array([day, day + 1], dtype=steps.TIME))
            times[first:stop] += DAY if before else -DAY
    return times


def stretches(times: np.ndarray) -> list[slice]:
    """The parts of a record between its changes of step, as from hours to quarter hours."""
    intervals = np.diff(times)
    starts = np.r_[0, np.flatnonzero(np.diff(intervals) != ZERO) + 1]
    lasting = starts[np.diff(np.r_[starts, len(intervals)]) >= SHORTEST_STRETCH]
    cuts = lasting[1:][np.diff(intervals[lasting]) != ZERO]
    return [slice(*edges) for edges in pairwise([0, *cuts, len(times)])]


def stray_rows(times: np.ndarray) -> np.ndarray:
    """Which times are extra ones, between two regular steps that are both there."""
    step = steps.usual_step(times)
    phases = (times - EPOCH) % step
    if (phases == phases[:1]).all():
        return np.zeros(len(times), dtype=bool)
    distinct, counts = np.unique(phases, return_counts=True)
    past = (phases - distinct[counts.argmax()]) % step
    stray = (past != ZERO) & np.isin(times - past, times) & np.isin(times - past + step, times)
    # Three like intervals in a row are a shorter step, whose values must not be thinned.
    intervals = np.diff(times)
    even = (intervals[:-2] == intervals[1:-1]) & (intervals[:-2] == intervals[2:])
    for inner in (stray[1:-2], stray[2:-1]):
        inner &= ~(even & (intervals[:-2] < step))
    return stray


def own_steps(trace: Trace) -> Iterator[tuple[np.ndarray, np.timedelta64]]:
    """The positions of the known values by stretch, each with the step that they come at.

    That is longer than the rows' step where, as on every other row, a value is regularly absent.
    """
    known = np.flatnonzero(~np.isnan(trace.values))
    if len(known) == len(trace.values) or len(known) < FEWEST_FOR_A_STEP:
        yield known, trace.step
        return
    for part in stretches(trace.times[known]):
        times = trace.times[known[part]]
        step, intervals = steps.usual_step(times), np.diff(times)
        is_regular = DAY % step == ZERO and (intervals % step == ZERO).all()
        yield known[part], step if is_regular and (intervals == step).mean() > 0.5 else trace.step


def to_step(trace: Trace, step: np.timedelta64, label: str) -> Trace:
    """Means of the longer steps that are complete, or each value held through shorter ones."""
    if step == trace.step:
        return trace
    if trace.step % step == ZERO:
        count = trace.step // step
        times = (trace.times[:, None] + np.arange(count) * step).ravel()
        return Trace(times, np.repeat(trace.values, count), step)
    if step % trace.step != ZERO:
        raise BadInput(
            f"{label}: a time step of {duration(trace.step)} does not fit into one of "
            f"{duration(step)}. Give a `--step` that is a multiple of the time step of every "
            "series."
        )
    times, mean = averaging(trace.times, step, int(step // trace.step))
    return Trace(times, mean(trace.values), step)


def averaging(
    times: np.ndarray, step: np.timedelta64, count: int
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The starts of the steps that hold all `count` of their times, and a function for means."""
    starts = times - (times - EPOCH) % step
    starts, first, counts = np.unique(starts, return_index=True, return_counts=True)
    is_complete = counts == count
    return starts[is_complete], lambda values: np.add.reduceat(values, first)[is_complete] / count


def joined(parts: list[tuple[str, Trace]], step: np.timedelta64, name: str) -> Trace:
    """One series from its files. Where they overlap they must agree."""
    traces = [to_step(trace, step, origin) for origin, trace in parts]
    if len(traces) == 1:
        return traces[0]
    times = np.concatenate([trace.times for trace in traces])
    order = np.argsort(times, kind="stable")
    times, values = times[order], np.concatenate([trace.values for trace in traces])[order]
    again = np.flatnonzero(np.diff(times) == ZERO)
    if len(clashes := again[~np.isclose(values[again], values[again + 1], rtol=1e-9, atol=0)]):
        at = clashes[0]
        ends = np.cumsum([len(trace.times) for trace in traces])
        one, other = (parts[n][0] for n in np.searchsorted(ends, order[at : at + 2], side="right"))
        raise BadInput(
            f"{one} and {other} give '{name}' different values at {when(times[at])}. Give each "
            "series only its own files, with one value for each time."
        )
    return Trace(np.delete(times, again), np.delete(values, again), step)


def with_short_gaps_filled(trace: Trace, longest: np.timedelta64) -> Trace:
    """Straight lines across each gap of at most `longest`."""
    at = steps.before_gaps(trace.times, trace.step)
    times, values = trace.times, trace.values
    where, new_times, new_values = [], [], []
    for last in at[times[at + 1] - times[at] - trace.step <= longest + DAY]:
        missing = np.arange(times[last] + trace.step, times[last + 1], trace.step)
        leap_day = on_leap_day(missing)
        if leap_day.sum() * trace.step == DAY:
            missing = missing[~leap_day]
        if len(missing) * trace.step <= longest:
            where += [last + 1] * len(missing)
            new_times += list(missing)
            new_values += list(np.linspace(values[last], values[last + 1], len(missing) + 2)[1:-1])
    if not where:
        return trace
    return Trace(
        np.insert(times, where, new_times), np.insert(values, where, new_values), trace.step
    )


def shared_times(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    if np.array_equal(one, other):
        return one
    return one[other[np.searchsorted(other, one).clip(max=len(other) - 1)] == one]
