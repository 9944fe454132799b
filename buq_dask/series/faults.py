"""Find the values that are more likely meter faults than weather. One such hour can size a system.

Each test compares a value with the series' own changes from step to step. Weather, however
extreme, builds up over many steps.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from buq_dask.errors import warn
from buq_dask.roles import demand_names, looks_like_weather
from buq_dask.series.dataset import each_series, source_of
from buq_dask.series.steps import DAY, HOUR, duration, when
from buq_dask.series.units import is_other_quantity

MOST_SERIES_WARNED_OF = 5
_LEAST_FILL_VALUE = 1e19  # netCDF's are 1e20 and 9.97e36
# What loggers write for "no value": rows of nines, and the ends of 16-bit integers.
_MARKS = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999])
_MARKS = np.r_[_MARKS, 9999999, 32767, 32768, 65535, _LEAST_FILL_VALUE]
_MARKS = np.r_[_MARKS, 9.999]  # 9999 MW, in GW
# The usual change is the one that 95% of changes stay under, so a few faults do not move it.
USUAL_QUANTILE = 0.95
FEWEST_CHANGES = 40  # with fewer, the two of one spike are that 5%
# A jump is this many usual changes, and this factor. docs/series.md has how near real demand comes.
JUMP_CHANGES, JUMP_FACTOR = 4, 1.5
# One step of an hour or less that goes up and straight back needs less.
SPIKE_CHANGES, SPIKE_FACTOR = 2, 1.25
# Nights, calms and storms hold a capacity factor at 0 or 1 for a while, but not for a week.
LONGEST_CALM = 7 * DAY
MOST_STOPS_A_DAY = 12  # more are zeros that fill the rows between a longer step's values
NEAR_ZERO = 0.1  # as a share of a series' usual level

_CURE = (
    "If that is real, ignore this warning. If it is an error, correct your data: for a few "
    "hours, remove the values and let `buq data import --fill-gaps 3h` interpolate them."
)


class Fault(NamedTuple):
    time: np.datetime64
    text: str  # a sentence to follow the series' name


class _Record:
    """The known values of one series."""

    def __init__(self, values: np.ndarray, times: np.ndarray) -> None:
        known = np.isfinite(values)
        self.values: np.ndarray = values if known.all() else values[known]
        self.times: np.ndarray = times if known.all() else times[known]

    @cached_property
    def step(self) -> np.timedelta64:
        return np.diff(self.times).min()

    @cached_property
    def changes(self) -> np.ndarray:
        """From each step to the next, and 0 across a gap."""
        return np.where(np.diff(self.times) <= max(self.step, HOUR), np.diff(self.values), 0)

    @cached_property
    def level(self) -> float:
        return float(np.median(np.abs(self.values[self.values != 0])))

    @cached_property
    def usual_change(self) -> float:
        sizes = np.abs(self.changes[self.changes != 0])
        is_enough = len(sizes) >= FEWEST_CHANGES
        return float(np.quantile(sizes, USUAL_QUANTILE)) if is_enough else self.level

    def at(self, position: int) -> str:
        return f"{self.values[position]:.6g} at {when(self.times[position])}"

    def is_steady(self) -> bool:
        """Whether it keeps well above zero, as demand does under any name."""
        low = np.quantile(self.values, 1 - USUAL_QUANTILE)
        return self.values.max() > 1 and low > 2 * NEAR_ZERO * self.level


def sentinel_in(values: np.ndarray, times: np.ndarray) -> Fault | None:
    record = _Record(values, times)
    sizes = np.abs(record.values)
    if not len(sizes) or sizes.max() < _MARKS.min():
        return None
    # In single precision, as a file may hold them.
    is_mark = np.isin(
        sizes.clip(max=_LEAST_FILL_VALUE).astype(np.float32), _MARKS.astype(np.float32)
    )
    if not is_mark.any() or is_mark.all():
        return None
    # Demand may pass through 9999 MW, so a mark must stand apart from the values around it.
    others = _Record(record.values[~is_mark], record.times[~is_mark])
    if len(others.values) < 2 or not others.values.any():
        return None
    marks = np.flatnonzero(is_mark)
    after = np.searchsorted(others.times, record.times[marks])
    around = others.values[np.clip([after - 1, after], 0, len(others.values) - 1)]
    apart = np.abs(around - record.values[marks]).min(axis=0) > JUMP_CHANGES * others.usual_change
    if not apart.any():
        return None
    first = marks[apart][0]
    return Fault(
        record.times[first],
        f"is {record.at(first)} ({apart.sum():,} in all), which looks like a code for a missing "
        f"value. If it is, import it with `buq data import --missing {record.values[first]:.9g}`.",
    )


def _change_of_sign(record: _Record) -> Fault | None:
    negative, positive = record.values < 0, record.values > 0
    if not (negative.any() and positive.any()):
        return None
    rarer = min(negative, positive, key=np.count_nonzero)
    return Fault(
        record.times[rarer.argmax()],
        f"changes sign: it is {record.at(int(rarer.argmax()))}, and has that sign at "
        f"{rarer.sum():,} time step(s). If that is an error, correct those cells.",
    )


def _zeros_in_demand(record: _Record) -> Fault | None:
    if not (zero := record.values == 0).any():
        return None
    # Heating fades to zero in summer, and a charger or a factory stops every week.
    fades = np.quantile(np.abs(record.values[~zero]), 0.01) < NEAR_ZERO * record.level
    stops = np.count_nonzero(zero[1:] & ~zero[:-1])
    days = len(zero) * record.step / DAY
    is_habit = max(2, days / 7 / 2) < stops <= max(2, MOST_STOPS_A_DAY * days)
    if fades or is_habit:
        return None
    return Fault(
        record.times[zero.argmax()],
        f"is zero at {zero.sum():,} time step(s), the first at "
        f"{when(record.times[zero.argmax()])}. " + _CURE,
    )


def _zeros_in_weather(record: _Record) -> Fault | None:
    edges = np.flatnonzero(np.diff(np.r_[False, record.values == 0, False])).reshape(-1, 2)
    a_day = max(1, int(DAY // record.step))
    for start, stop in edges[np.diff(edges)[:, 0] * record.step >= LONGEST_CALM]:
        # The polar night comes on slowly, and a meter fails at once.
        around = record.values[max(0, start - a_day) : stop + a_day]
        if around.max() > NEAR_ZERO * record.values.max():
            return Fault(
                record.times[start],
                f"is stuck at 0 for {duration((stop - start) * record.step)} from "
                f"{when(record.times[start])}. {_CURE}",
            )
    return None


def _jump(record: _Record, *, through_zero: bool = False) -> Fault | None:
    sizes, usual = np.abs(record.values), record.usual_change
    lower = np.minimum(sizes[:-1], sizes[1:])
    counts = through_zero | (np.sign(record.values[:-1]) * record.values[1:] > 0)

    def exceeds(changes: float, factor: float) -> np.ndarray:
        return counts & (np.abs(record.changes) > np.maximum(changes * usual, (factor - 1) * lower))

    before = np.flatnonzero(exceeds(JUMP_CHANGES, JUMP_FACTOR))
    pairs = np.r_[np.c_[before, before + 1], np.c_[before + 1, before]]
    if record.step <= HOUR:
        sharp, rises = exceeds(SPIKE_CHANGES, SPIKE_FACTOR), np.diff(sizes) > 0
        before = np.flatnonzero(sharp[:-1] & rises[:-1] & sharp[1:] & ~rises[1:])
        pairs = np.r_[pairs, np.c_[before + 1, before]]
    if not len(pairs):
        return None
    pairs = pairs[np.argsort(pairs[:, 0])]
    # Of the values on either side of a jump, the one furthest from the series' level is at fault.
    odd, beside = pairs[np.abs(record.values[pairs[:, 0]] - record.level).argmax()]
    return Fault(
        record.times[odd],
        f"jumps to {record.at(odd)}, next to a value of {record.values[beside]:.6g}. It rarely "
        f"changes by more than {usual:.3g} in one time step. {_CURE}",
    )


def faults_in(name: str, values: np.ndarray, times: np.ndarray, *, is_demand: bool) -> list[Fault]:
    """Sentinels, changes of sign, zeros and spikes."""
    record = _Record(values, times)
    if len(record.values) < 3 or not record.values.any():
        return []
    if sentinel := sentinel_in(values, times):
        return [sentinel]  # it would fail the other tests too
    found = []
    if is_demand:
        found = [_change_of_sign(record), _zeros_in_demand(record), _jump(record)]
    elif looks_like_weather(name):
        found = [_zeros_in_weather(record)]
    elif not is_other_quantity(name) and record.is_steady():
        found = [_jump(record, through_zero=True)]
    return list(filter(None, found))


def warn_of_faults(series: xr.Dataset, needs: Mapping[str, str] | None = None) -> None:
    """Warn of the faults in series that a model, with those `needs`, is about to get."""
    times, demands = series["time"].values, set(demand_names(series.data_vars, needs))
    faulty = {}
    for variable, name, values in each_series(series):
        if found := faults_in(name, values, times, is_demand=variable.name in demands):
            faulty[name] = found
    for name in list(faulty)[:MOST_SERIES_WARNED_OF]:
        for fault in faulty.pop(name):
            warn(f"{source_of(series)}: {name!r} {fault.text}")
    if faulty:
        warn(
            f"{source_of(series)}: {len(faulty):,} more series have suspicious values, starting "
            f"with {next(iter(faulty))!r}. `buq data check` lists them."
        )
