"""One network for each weather year: put their series on one time axis."""

import calendar
import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask.errors import BadInput, warn
from buq_dask.models.pypsa.aggregated import WEIGHTINGS
from buq_dask.models.pypsa.one_system import common_tables
from buq_dask.models.pypsa.reading import Reading, series_names
from buq_dask.models.pypsa.tables import IS_SET, Slot, Tables

log = logging.getLogger(__name__)

_DAY = pd.Timedelta(days=1)


def joined(
    readings: Sequence[Reading], origin: str, *, are_years: bool, static: str | None = None
) -> tuple[Tables, xr.Dataset]:
    """The tables that all the networks share, and the series of all."""
    readings = sorted(readings, key=lambda each: each.times[0])
    first = common_tables(readings, static)
    if are_years:
        readings = _in_their_own_years([_in_whole_days(each) for each in readings])
    for early, late in pairwise(readings):
        if late.times[0] <= early.times[-1]:
            raise _given_twice(early, late)
    slots = list(dict.fromkeys(slot for each in readings for slot in each.columns))
    named = dict(zip(series_names(slots), slots, strict=True))
    series = xr.Dataset(
        {
            name: ("time", np.concatenate([_column(each, slot) for each in readings]))
            for name, slot in named.items()
        },
        {"time": np.concatenate([each.times.to_numpy("datetime64[ns]") for each in readings])},
        {"source": origin},
    )
    if any(each.tables.traces.meta.get("synthetic") for each in readings):
        series.attrs["synthetic"] = 1
    inputs = {name: slot for name, slot in named.items() if slot.kind != WEIGHTINGS}
    tables = replace(first, origin=origin, slots=inputs)
    if len(readings) > 1:  # then no sample is any one network's own horizon
        traces = first.traces._replace(yearly_cost=np.nan)
        tables = replace(tables, ends=(1.0, 1.0), traces=traces)
    return tables, series


def _column(reading: Reading, slot: Slot) -> np.ndarray:
    """PyPSA does not save a series that stays at its default, so a year may not have one."""
    if slot in reading.columns:
        return reading.columns[slot]
    attribute = slot.attribute.removesuffix(IS_SET)
    value = reading.tables.rows(slot.kind)[slot.component].get(attribute, np.nan)
    if attribute != slot.attribute:
        value = slot._replace(attribute=attribute) in reading.columns or not np.isnan(value)
    return np.full(len(reading.times), np.nan_to_num(float(value), posinf=np.inf, neginf=-np.inf))


def _in_whole_days(reading: Reading) -> Reading:
    """A year from 01:00 misses its first day, and so January, unless it is moved or filled."""
    times, origin = reading.times, reading.tables.origin
    step, midnight = (times[1:] - times[:-1]).min(), times[0].round("D")
    if times[0] == midnight or step <= pd.Timedelta(0) or _DAY % step:
        return reading
    if not (len(times) * step) % _DAY:
        moved = times - (times[0] - midnight)
        if times[-1] - times[0] == (len(times) - 1) * step + _DAY:  # 29 February is left out
            whole = pd.date_range(midnight, moved[-1], freq=step)
            whole = whole[(whole.month != 2) | (whole.day != 29)]
            moved = whole if len(whole) == len(times) else moved
        log.info("%s: its snapshots are moved to start at %s.", origin, midnight)
        return reading._replace(times=moved)
    if times[0] - midnight != step:
        return reading
    log.info("%s: its first snapshot is also used for the missing %s.", origin, midnight)
    columns = {slot: np.r_[values[0], values] for slot, values in reading.columns.items()}
    return reading._replace(times=times.insert(0, midnight), columns=columns)


def _given_twice(one: Reading, other: Reading) -> BadInput:
    return BadInput(
        f"{one.tables.origin} and {other.tables.origin} both contain {other.times[0]}. Give each "
        "network once, with the snapshots of its own weather year."
    )


def _in_their_own_years(readings: list[Reading]) -> list[Reading]:
    """Some workflows date every weather year in the year that is planned for."""
    if len(readings) < 2 or len({each.times[0] for each in readings}) > 1:
        return readings
    for one, other in combinations(readings, 2):
        pairs = ((values, other.columns.get(slot, ())) for slot, values in one.columns.items())
        if all(np.array_equal(*each) for each in pairs):
            raise _given_twice(one, other)
    dated, span = readings[0].times[0].year, round(np.ptp(readings[0].times) / _DAY / 365) or 1
    counted = [dated + span * number for number in range(len(readings))]
    stated = [[find(each.tables) for each in readings] for find in (_year_in_meta, _year_in_name)]
    years = next((each for each in stated if len({*each} - {0}) == len(readings)), counted)
    taken = ", ".join(f"{r.tables.origin} as {y}" for r, y in zip(readings, years, strict=True))
    warn(
        f"All the networks are dated in {dated}, but their series differ. So each is treated as a "
        f"separate weather year: {taken}."
    )
    return sorted(map(_moved_to, readings, years), key=lambda each: each.times[0])


def _year_in_meta(tables: Tables) -> int:
    """Where PyPSA-USA states it."""
    stated = np.ravel(tables.traces.meta.get("renewable_weather_years", ()))
    return int(stated[0]) if len(stated) == 1 and str(stated[0]).isdigit() else 0


def _year_in_name(tables: Tables) -> int:
    """One that no planning year would be."""
    years = re.findall(r"(?<!\d)(?:19\d\d|20[01]\d|202[0-4])(?!\d)", Path(tables.origin).name)
    return int(years[0]) if len(years) == 1 else 0


def _moved_to(reading: Reading, year: int) -> Reading:
    """A 29 February that the new year does not have is left out."""
    times, shift = reading.times, year - reading.times[0].year
    is_leap = np.array([calendar.isleap(each) for each in times.year + shift])
    is_kept = is_leap | (times.month != 2) | (times.day != 29)
    columns = {slot: values[is_kept] for slot, values in reading.columns.items()}
    return reading._replace(times=times[is_kept] + pd.DateOffset(years=shift), columns=columns)
