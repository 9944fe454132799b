"""A column as GW or as a capacity factor, in the time zone of the result."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from buq_dask.errors import BadInput, warn
from buq_dask.series import steps
from buq_dask.series.align import (
    SHORTEST_STRETCH,
    Trace,
    keep_off_leap_day,
    own_steps,
    stray_rows,
    stretches,
)
from buq_dask.series.files.labels import Column
from buq_dask.series.files.options import SeriesFiles, parse_duration
from buq_dask.series.files.reading import Reader
from buq_dask.series.files.stated import capacity_in_notes, unread_unit
from buq_dask.series.steps import DAY, HOUR, ZERO, duration, when
from buq_dask.series.units import Unit, cure_for_multiple, is_other_quantity, parse_unit


@dataclass(frozen=True)
class Converted:
    traces: list[Trace]  # one for each step that the file has
    unit: str  # "GW", "1", or "" if nothing states it
    how: str


def _choose_unit(column: Column, spec: SeriesFiles, label: str) -> Unit | None:
    given = parse_unit(spec.unit) if spec.unit else None
    if (stated := column.unit) and stated.factor != 1:
        if not given and not spec.capacity and abs(spec.scale) == 1:
            raise BadInput(f"{label} {cure_for_multiple(stated)}")
        if given and not np.isclose(
            abs(spec.scale) * stated.per_target / given.per_target, stated.factor
        ):
            warn(
                f"{label} states {stated.written}, but is read as {given.name} times "
                f"{spec.scale:g}, as asked."
            )
        return given
    if given and column.unit and given != column.unit:
        warn(f"{label} states the unit {column.unit.name}, but is read as {given.name}, as asked.")
    return given or column.unit


def _capacity(
    text: str, of: Column, unit: Unit | None, reader: Reader, label: str
) -> np.ndarray | float:
    """A capacity in the series' own unit of power: a number, "2 GW", or another column."""
    found = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) *([a-z]*)", text.strip(), re.I)
    capacity: np.ndarray | float
    if found and (not found[2] or parse_unit(found[2])):
        capacity, own = float(found[1]), parse_unit(found[2])
        if not 0 < capacity < np.inf:
            raise BadInput(
                f"{label}: the values cannot be divided by a capacity of {text}. Give a capacity "
                "above zero."
            )
    else:
        column = reader.beside(of, text)
        capacity, own = np.where(column.values > 0, column.values, np.nan), column.unit
        is_unsettled = not unit and of.unit and of.unit.factor != 1
        if own and own != of.unit and (own.factor != 1 or is_unsettled):
            raise BadInput(
                f"{label} and its capacity '{text}' state different multiples of a unit. Give the "
                "capacity as a number, in the unit of the series' values."
            )
        own = own if unit else None
    if (own and (own.is_energy or own.is_share)) or (unit and unit.is_share):
        raise BadInput(
            f"{label}: only power or energy can be divided by a capacity, which is a power."
        )
    if own and not unit:
        raise BadInput(
            f"{label} states no unit, so it cannot be divided by the capacity {text}. Give "
            "`--unit`."
        )
    return capacity * own.factor * unit.per_target / own.per_target if own and unit else capacity


def _regular_parts(times: np.ndarray, label: str) -> Iterator[np.ndarray]:
    """The positions of the times by stretch of one step, without strays."""
    for stretch in stretches(times):
        part = np.arange(stretch.start, stretch.stop)
        if (stray := stray_rows(times[part])).any():
            warn(
                f"{label}: {stray.sum():,} row(s) between two regular time steps are left out, the "
                f"first at {when(times[part][stray][0])}."
            )
        yield part[~stray]


def _is_logged(times: np.ndarray) -> bool:
    """Whether readings come at about one step, each stamped when it was taken."""
    if len(intervals := np.diff(times)) < SHORTEST_STRETCH:
        return False
    step = np.median(intervals)
    is_near = (intervals != step) & (np.abs(intervals - step) < step / 2)
    # A stray row makes two short intervals, but only a drifting clock makes a long one.
    return bool((is_near & (intervals > step)).any() and step < HOUR)


def _binned(
    times: np.ndarray,
    values: np.ndarray,
    asked: str | None,
    label: str,
    unit: Unit | None,
    per_target: float,
) -> Trace:
    """The mean of the readings in each step. A step with under half of them is a gap."""
    usual = np.median(np.diff(times))
    if not asked or (step := parse_duration(asked)) < 2 * usual:
        raise BadInput(
            f"{label}: irregular step: the readings come about every {duration(usual)}, but their "
            "times drift. Give `--step 1h`, or another time step that contains several readings, "
            "to average them."
        )
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    starts, place, counts = np.unique(
        times - (times - steps.EPOCH) % step, return_inverse=True, return_counts=True
    )
    means = np.bincount(place, values) / counts / (usual / HOUR if unit and unit.is_energy else 1.0)
    is_kept = 2 * counts * usual >= step
    return Trace(starts[is_kept], means[is_kept] / per_target, step)


def _step_of(times: np.ndarray, label: str) -> np.timedelta64:
    cure = f"A change of time step is accepted only if it lasts at least {SHORTEST_STRETCH} rows."
    step = steps.regular_step(times, label, cure)
    if DAY % step != ZERO:
        raise BadInput(
            f"{label}: a time step of {duration(step)} does not divide a day. Use one that does."
        )
    return step


def _within_bounds(trace: Trace, label: str, *, clip: bool) -> Trace:
    """Capacity factors from 0 to 1. Others are refused or, on request, clipped and counted."""
    excess = np.maximum(-trace.values, trace.values - 1)
    if not (count := np.count_nonzero(excess > 0)):
        return trace
    at = excess.argmax()
    fault = (
        f"{label} is {trace.values[at]:.6g} at {when(trace.times[at])}, the furthest of "
        f"{count:,} value(s) outside 0 to 1"
    )
    if not clip:
        raise BadInput(f"{fault}. Check the capacity and unit, or clip such values with `--clip`.")
    warn(f"{fault}. They are clipped, as asked.")
    return replace(trace, values=trace.values.clip(0, 1))


def convert(
    column: Column, spec: SeriesFiles, reader: Reader, clock: np.timedelta64, asked_step: str | None
) -> Converted:
    label = f"{reader.table.origin}: {column.name!r}"
    unit = _choose_unit(column, spec, label)
    is_power = not (unit or spec.capacity or column.is_share or is_other_quantity(column.name))
    if is_power and (unread := unread_unit(reader.table, column.stem)):
        warn(
            f"{label}: no unit can be read from {unread!r}, so the values stay as they are. Give "
            "`--unit`."
        )
    capacity = spec.capacity
    if capacity is None and spec.unit is None and unit and not unit.is_share:
        capacity = capacity_in_notes(reader.table)
    values = column.values * spec.scale
    if capacity:
        values = values / _capacity(capacity, column, unit, reader, label)
    times = keep_off_leap_day(column.times + clock if column.in_utc else column.times)

    traces, per_target = [], unit.per_target if unit and not capacity else 1.0
    moved: np.timedelta64 = ZERO
    if is_logged := _is_logged(times):
        traces.append(_binned(times, values, asked_step, label, unit, per_target))
    for part in () if is_logged else _regular_parts(times, label):
        step = _step_of(times[part], label)
        for known, own in own_steps(Trace(times[part], column.values[part], step)):
            at = part[known]
            # An hour's value on the last of four rows that mark ends is of all four.
            starts = times[at] - (own - step if column.marked_ends else ZERO)
            past = steps.past_grid(starts, own) if len(at) else ZERO
            moved = max(moved, past)
            hours = own / HOUR if unit and unit.is_energy else 1.0
            scaled = values[at] / (hours * per_target)
            kept = ~np.isnan(scaled)
            traces.append(Trace((starts - past)[kept], scaled[kept], own))
    if moved:
        cure = " If the time zone is the cause, keep that zone with `--to-timezone`."
        warn(
            f"{label}: the times are {duration(moved)} after the start of each time step, and are "
            "moved back to the start." + (cure if column.in_utc else "")
        )

    target = "1" if capacity or (unit and unit.is_share) else "GW" if unit else ""
    if target == "1":
        divided = f"{label} over the capacity {capacity}" if capacity else label
        traces = [_within_bounds(trace, divided, clip=spec.clip) for trace in traces]
    how = [f"{unit.name}{' a step' if unit.is_energy else ''}" if unit else "no unit stated"]
    how += [f"times {spec.scale:g}"] if spec.scale != 1 else []
    how += ["drifting times averaged"] if is_logged else []
    if capacity:
        how.append(f"divided by the capacity {capacity}")
    elif unit and unit.name != target:
        how.append("converted to GW" if target == "GW" else "divided by 100")
    return Converted(traces, target, ", ".join(how))
