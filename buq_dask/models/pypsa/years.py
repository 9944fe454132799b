"""One network for each weather year: check that they are one system, and join their series."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask.errors import BadInput, some
from buq_dask.models.pypsa.reading import Reading, series_names
from buq_dask.models.pypsa.tables import IS_SET, PER_HORIZON, Slot, Tables

log = logging.getLogger(__name__)

# A leap year may state these for its own length.
_BY_LENGTH = {*PER_HORIZON, "constant", "e_nom", "e_nom_min", "e_nom_max", "e_initial"}
_MOST_SHOWN = 6  # differences: a change of configuration may touch every component
_DAY = pd.Timedelta(days=1)


def joined(
    readings: Sequence[Reading], origin: str, *, are_years: bool
) -> tuple[Tables, xr.Dataset]:
    """The tables of the shortest network, which has no leap day, and the series of all."""
    readings = sorted(readings, key=lambda each: each.times[0])
    first = min(readings, key=lambda each: each.tables.snapshots).tables
    for other in (each for each in readings if each.tables is not first):
        if found := list(_differences(first, other.tables, readings)):
            lines = "".join(f"\n  {line}" for line in found[:_MOST_SHOWN])
            more = f"\n  and {len(found) - _MOST_SHOWN:,} more" if len(found) > _MOST_SHOWN else ""
            raise BadInput(
                f"{first.origin} and {other.tables.origin} are not the same system:{lines}{more}\n"
                "Only their time series may differ. Build both from one configuration, and give "
                "them as they were before solving changed them."
            )
    if are_years:
        readings = [_in_whole_days(each) for each in readings]
    for early, late in pairwise(readings):
        if late.times[0] <= early.times[-1]:
            raise BadInput(
                f"{early.tables.origin} and {late.tables.origin} both hold {late.times[0]}. Give "
                "each network once, with the snapshots of its own weather year."
            )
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
    tables = replace(first, origin=origin, slots=named)
    if len(readings) > 1:  # then no sample is any one network's own horizon
        traces = first.traces._replace(yearly_cost=np.nan)
        tables = replace(tables, ends=(1.0, 1.0), traces=traces)
    return tables, series


def _column(reading: Reading, slot: Slot) -> np.ndarray:
    """PyPSA does not save a series that stays at its default, so a year may lack one."""
    if slot in reading.columns:
        return reading.columns[slot]
    attribute = slot.attribute.removesuffix(IS_SET)
    value = reading.tables.rows(slot.kind)[slot.component].get(attribute, np.nan)
    if attribute != slot.attribute:
        value = slot._replace(attribute=attribute) in reading.columns or not np.isnan(value)
    return np.full(len(reading.times), np.nan_to_num(float(value), posinf=np.inf, neginf=-np.inf))


def _in_whole_days(reading: Reading) -> Reading:
    """A year from 01:00 lacks its first day, and so January, unless it is moved or filled."""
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
    log.info("%s: its first snapshot also stands for the missing %s.", origin, midnight)
    columns = {slot: np.r_[values[0], values] for slot, values in reading.columns.items()}
    return reading._replace(times=times.insert(0, midnight), columns=columns)


def _differences(one: Tables, other: Tables, readings: Sequence[Reading]) -> Iterator[str]:
    if one.weights != other.weights:
        yield f"snapshot_weightings: {one.weights} against {other.weights}"
    if one.period != other.period:
        yield f"investment period: {one.period} against {other.period}"
    varying = {slot for each in readings for slot in each.columns}
    for kind in sorted(one.static.keys() | other.static.keys()):
        here, there = (each.static.get(kind, pd.DataFrame()) for each in (one, other))
        for tables, own, rest in ((one, here, there), (other, there, here)):
            if len(alone := own.index.difference(rest.index)):
                yield f"{kind}: only {tables.origin} has {some(alone)}"
        for name in here.index.intersection(there.index):
            rows = one.rows(kind)[name], other.rows(kind)[name]
            for attribute in sorted(one.stated[kind][name] | other.stated[kind][name]):
                a, b = (row.get(attribute) for row in rows)
                ratios = [1.0, other.snapshots / one.snapshots][: 1 + (attribute in _BY_LENGTH)]
                if Slot(kind, name, attribute) not in varying and not _is_like(a, b, ratios):
                    yield f"{kind}: '{name}' has {attribute} {a} against {b}"


def _is_like(one: object, other: object, ratios: list[float]) -> bool:
    if isinstance(one, int | float) and isinstance(other, int | float):
        scaled = one * np.array(ratios)
        return bool(np.isclose(scaled, other, rtol=1e-9, atol=0, equal_nan=True).any())
    return str(one) == str(other)
