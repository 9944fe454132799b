"""The one form that series take in memory, and what every user of it needs."""

import hashlib
import logging
import math
import re
from collections.abc import Collection, Hashable, Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask.errors import BadInput, warn
from buq_dask.series import steps
from buq_dask.series.calendars import real_times
from buq_dask.series.names import folded
from buq_dask.series.steps import TIME, when
from buq_dask.timeaxis import HOURS_PER_YEAR

log = logging.getLogger(__name__)

CHUNK_STEPS = 2**17  # 1 MB of one series
SYNTHETIC_COMMENT = "# synthetic series made by buq_dask"  # a CSV's first line
MODELLED_COMMENT = "# modelled series made by buq_dask from "


def values_of(variable: xr.DataArray, into: np.ndarray | None = None) -> np.ndarray:
    """The numbers, computed here: a dask client, if there is one, is for solves.

    `into` takes those of a chunked variable, one chunk at a time.
    """
    try:
        if into is not None:
            variable.data.store(into, lock=False, scheduler="synchronous")
            return into
        return variable.variable.compute(scheduler="synchronous").to_numpy()
    except (OSError, RuntimeError, ValueError) as error:
        raise BadInput(
            f"The stored values of '{variable.name}' are damaged ({error}). Write them again."
        ) from None


def source_of(series: xr.Dataset) -> str:
    return str(series.attrs.get("source", "the series"))


def column_names(variable: xr.DataArray, without: Hashable = None) -> list[str]:
    """A name for each series in a variable: its own, with the labels of its other dimensions."""
    labels = [variable[dim].values for dim in variable.dims if dim not in ("time", without)]
    return ["_".join(map(str, (variable.name, *each))) for each in product(*labels)]


def each_series(series: xr.Dataset) -> Iterator[tuple[xr.DataArray, str, np.ndarray]]:
    """The variable, name and values of each series. One variable is in memory at a time."""
    for variable in series.data_vars.values():
        columns = values_of(variable).reshape(series.sizes["time"], -1).T
        for name, values in zip(column_names(variable), columns, strict=True):
            yield variable, name, values


def is_time(variable: xr.DataArray) -> bool:
    if variable.ndim != 1 or variable.size == 0:
        return False
    if variable.dtype.kind == "O":
        return hasattr(variable.values[0], "timetuple")
    return variable.dtype.kind == "M"


def _with_time_dimension(given: xr.Dataset, source: str) -> xr.Dataset:
    if "time" in given.dims and given.sizes["time"] == 0:
        raise BadInput(f"{source} has no times. Give a period that contains data.")
    found = [name for name in given.variables if is_time(given[name])]
    found = [name for name in found if name in given.dims] or found
    if "time" not in found and len(found) != 1:
        raise BadInput(
            f"{source} has no single coordinate of dates. Name that coordinate 'time'. In a file, "
            "it needs CF units such as 'hours since 2000-01-01'."
        )
    name = "time" if "time" in found else found[0]
    if name not in given.dims:
        given = given.set_coords(name).swap_dims({given[name].dims[0]: name})
    if name == "time":
        return given
    return given.drop_vars("time", errors="ignore").rename({name: "time"})


def _plain_times(index: pd.Index, source: str) -> np.ndarray:
    index = pd.DatetimeIndex(index)
    if index.hasnans:
        raise BadInput(f"{source}: time number {index.isna().argmax() + 1} is missing. Fill it in.")
    if index.tz is not None and not index.is_normalized:
        log.info("%s: times moved from %s to UTC.", source, index.tz)
        index = index.tz_convert("UTC")
    return index.tz_localize(None).to_numpy()


def on_plain_time(given: xr.Dataset, source: str) -> xr.Dataset:
    """`given` on a dimension `time` of naive datetimes."""
    given = _with_time_dimension(given, source)
    bounds = given["time"].attrs.get("bounds", "")
    index = given.indexes["time"]
    if bounds in given.variables and is_time(starts := given[bounds].transpose("time", ...)[:, 0]):
        plain = values_of(starts)
        index = xr.CFTimeIndex(plain) if plain.dtype.kind == "O" else pd.Index(plain)
        given = given.drop_vars(bounds)
    if isinstance(index, xr.CFTimeIndex):
        positions, times = real_times(index, source)
        if not np.array_equal(positions, np.arange(len(index))):
            # In chunks, as a file is slow to give scattered positions.
            given = given.chunk(time=HOURS_PER_YEAR).isel(time=positions)
    else:
        times = _plain_times(index, source)
    return given.assign_coords(time=steps.without_jitter(times))


def _as_numbers(variable: xr.DataArray, source: str) -> xr.Variable | None:
    """A series as float64, time first, or None if the variable is no series."""
    if "time" not in variable.dims or variable.dtype.kind in "mM" or is_time(variable):
        return None
    plain = variable.variable.transpose("time", ...)
    if variable.dtype.kind not in "fiub":
        cells = pd.Series(values_of(variable.transpose("time", ...)).ravel())
        numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        if variable.dtype.kind == "c" or np.isnan(numbers).all():
            return None
        if (bad := np.isnan(numbers) & cells.notna().to_numpy()).any():
            time = variable["time"].values[np.unravel_index(bad.argmax(), plain.shape)[0]]
            raise BadInput(
                f"{source}: '{variable.name}' at {when(time)} is {cells[bad.argmax()]!r}, which "
                "is not a number. Correct it."
            )
        plain = xr.Variable(plain.dims, numbers.reshape(plain.shape), plain.attrs)
    # Chunked first, as astype would read a file's values at once.
    chunked = plain.drop_encoding().chunk(_chunks(variable))
    return chunked if chunked.dtype == np.float64 else chunked.astype(np.float64)


def _chunks(variable: xr.DataArray) -> dict[Hashable, int]:
    """Whole chunks of the file, so that one region is read without all the others."""
    stored = variable.encoding.get("preferred_chunks", {})
    if variable.ndim == 1 or set(stored) != set(variable.dims):
        return {"time": CHUNK_STEPS}
    return {**stored, "time": stored["time"] * max(CHUNK_STEPS // math.prod(stored.values()), 1)}


def warn_of_gaps(series: xr.Dataset) -> None:
    times, source = series["time"].values, source_of(series)
    if inside_years := steps.gaps_inside_years(times, np.diff(times).min()):
        warn(
            f"{source} has {len(inside_years):,} gap(s) in its times. The first lasts "
            f"{inside_years[0]}. No bootstrap block will cross a gap. `buq data check` lists the "
            "gaps, and `buq data import --fill-gaps` interpolates short ones."
        )


def checked(given: xr.Dataset, source: str, wanted: Collection[str] | None = None) -> xr.Dataset:
    """`given` as float64 series, chunked along a sorted, regular `time` that may have gaps.

    Variables without time become coordinates. If it has all the `wanted`, no others are kept.
    """
    given = on_plain_time(given, source)
    timed = {name for name in given.data_vars if "time" in given.variables[name].dims}
    given = given.set_coords([name for name in given.data_vars if name not in timed])
    if wanted and timed.issuperset(wanted):
        given = given.drop_vars(timed.difference(wanted))
    if not given.indexes["time"].is_monotonic_increasing:
        given = given.sortby("time")
    times = given["time"].values
    step = steps.regular_step(
        times,
        source,
        "`buq data import` can remove an extra row between two time steps, and can resample series "
        "whose time step changes.",
    )
    if offset := steps.past_grid(times, step):
        log.info(
            "%s: times moved %s back, to the start of their step.", source, steps.duration(offset)
        )
        times = times - offset

    numeric = {str(name): _as_numbers(given[name], source) for name in given.data_vars}
    variables = {name: variable for name, variable in numeric.items() if variable is not None}
    if not variables:
        raise BadInput(
            f"{source} has no numbers along the time dimension. Give one variable for each series."
        )
    if left_out := [name for name in numeric if name not in variables]:
        log.info(
            "%s: left out %s, which are not numbers along the time dimension.", source, left_out
        )
    coords = {
        n: c.variable.drop_encoding() for n, c in given.coords.items() if "time" not in c.dims
    }
    attrs = given.attrs | {
        "source": source,
        "synthetic": int(given.attrs.get("synthetic") in (1, "1")),
    }
    return xr.Dataset(variables, {**coords, "time": times}, attrs)


def _edge(given: Any, key: str) -> np.datetime64:
    """A year, month, day or time, at the precision that it was given in."""
    text = str(given).strip().replace("/", "-")
    try:
        if not re.fullmatch(r"\d{4}(-\d\d(-\d\d([ T][\d:.]+)?)?)?", text):
            raise ValueError(text)
        return np.datetime64(text[:19])
    except ValueError:
        raise BadInput(
            f"{key}: {str(given)!r} is not a year or a date. Write it as 2017 or 2017-12-31.",
            key=key,
        ) from None


def _years_held(times: np.ndarray) -> str:
    years = np.unique(steps.years_of(times))
    runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def select_period(series: xr.Dataset, period: Any, *, key: str = "period") -> xr.Dataset:
    """The steps present in an inclusive pair of years or dates. None is the whole series."""
    if period is None:
        return series
    if not isinstance(period, list | tuple | np.ndarray) or len(period) != 2:
        raise BadInput(f"{key}: give a first and a last year or date, as in [2008, 2017].", key=key)
    first, last = (_edge(edge, key) for edge in period)
    start, end = first.astype(TIME), (last + 1).astype(TIME)
    if start >= end:
        raise BadInput(f"{key}: {first} is after {last}. Give the earlier one first.", key=key)
    times = series["time"].values.astype(TIME)
    begin, stop = np.searchsorted(times, np.array([start, end]))
    if stop - begin < 2:
        raise BadInput(
            f"{key}: {source_of(series)} has {'only one step' if stop > begin else 'no data'} "
            f"from {first} to {last}. Choose a period in {_years_held(times)}.",
            key=key,
        )
    return series.isel(time=slice(begin, stop))


def series_hash(series: xr.Dataset) -> str:
    """A digest of names, times and values, whatever file or order they came in."""
    digest = hashlib.sha256(series["time"].values.astype(TIME).astype("<i8").tobytes())
    for name in sorted(series.data_vars, key=lambda name: (folded(name), str(name))):
        variable = series[name]
        values = values_of(variable)
        labels = [variable[dim].values.tolist() for dim in variable.dims if dim != "time"]
        digest.update(repr((folded(name), values.shape, labels)).encode())
        for part in np.array_split(values, 1 + values.size // CHUNK_STEPS):
            plain = part.astype("<f8") + 0.0  # -0.0 becomes 0.0
            plain[np.isnan(plain)] = np.nan
            digest.update(plain.tobytes())
    return digest.hexdigest()
