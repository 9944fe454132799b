"""Years that are copies of other years, which every σ takes for weather that does not vary."""

import calendar
from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from buq_dask.errors import warn
from buq_dask.statistics.sigma import NOISE, some

# Results keep a run's warnings, and the flag is set by this sentence. Stores rely on its wording.
_TOO_NARROW = "Copies add no new weather, so the intervals are too narrow."
_DAYS = 28  # that every month has
_SHIFTS = np.arange(-7, 8)  # in days: copies are moved to fit leap years and weekdays
_LEAST_CORRELATION = 1 - 1e-6  # a scaled copy reaches this even after rounding
# Smooth or sparse months correlate by chance. Weather turns between rise and fall every few days.
_FEWEST_TURNS = 5
_TOLERATED_SHARE = 0.1  # of copied months, which makes an interval about a tenth too narrow


def has_copied_years(results: xr.Dataset) -> bool:
    """Whether the run found so many copies that no interval can be trusted."""
    return bool(results.attrs.get("copied_years", _TOO_NARROW in results.attrs.get("warnings", "")))


def warn_of_copies(series: xr.Dataset) -> None:
    """Warn of months that repeat the same month of an earlier year, even scaled or shifted."""
    times = series.time.values
    dates, day_starts = np.unique(times.astype("datetime64[D]"), return_index=True)
    firsts = np.flatnonzero(dates == dates.astype("datetime64[M]"))
    firsts = firsts[firsts + _DAYS <= len(dates)]
    firsts = firsts[(dates[firsts + _DAYS - 1] - dates[firsts]).astype(int) == _DAYS - 1]
    months = dates[firsts].astype("datetime64[M]").astype(int)
    if len(months) == len(set(months % 12)):
        return
    # The weights tell apart days that have the same mean.
    weights = 1 + (times - times.astype("datetime64[D]")) / np.timedelta64(1, "D")
    in_all, in_any, repeated = np.ones(len(months), bool), np.zeros(len(months), bool), []
    for name, values in _varying_columns(series):
        days = np.add.reduceat(values * weights, day_starts)
        alike, copied = _repeated_months(days, firsts, months)
        in_all, in_any = in_all & alike, in_any | copied
        repeated += [name] * _are_many(copied, months)
    copies = in_all & in_any
    if _are_many(copies, months):
        warn(
            f"{_copies_text(copies, months)} {_TOO_NARROW} Give series in which each year has its "
            "own weather, or leave out the copies."
        )
    elif repeated:
        warn(
            f"Some series repeat values from earlier years: {some(repeated)}. The intervals leave "
            "out how these series vary between years, so an output that depends on them gets too "
            "narrow an interval, or one of width 0. If they do vary, give each year's own values."
        )
    elif copies.any():
        warn(f"{_copies_text(copies, months)} If that is not intended, correct the series.")


def _varying_columns(series: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    for name, each in series.data_vars.items():
        if "time" in each.dims and each.dtype.kind in "fiub":
            columns = each.transpose("time", ...).values.reshape(each.sizes["time"], -1).T
            label = repr(name) if len(columns) == 1 else f"columns of {name!r}"
            yield from ((label, column) for column in columns if (column != column[0]).any())


def _repeated_months(
    days: np.ndarray, firsts: np.ndarray, months: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which months are like one of an earlier year, and which of those cannot be so by chance."""
    windows, noise = sliding_window_view(days, _DAYS), NOISE * np.abs(days).max()
    changes = np.diff(windows[firsts])
    is_rough = (changes[:, 1:] * changes[:, :-1] < -(noise**2)).sum(axis=1) >= _FEWEST_TURNS
    alike = np.zeros(len(months), bool)
    for month in set(months % 12):
        own = np.flatnonzero(months % 12 == month)
        near = windows[np.clip(firsts[own, None] + _SHIFTS, 0, len(windows) - 1)]
        shapes = near - near.mean(axis=2, keepdims=True)
        shapes /= np.maximum(np.linalg.norm(shapes, axis=2, keepdims=True), noise)
        # As (year, shift, other year).
        matches = shapes @ shapes[:, _SHIFTS == 0][:, 0].T > _LEAST_CORRELATION
        for later in np.flatnonzero(~is_rough[own]):
            matches[..., later] = (np.abs(near - windows[firsts[own[later]]]) <= noise).all(axis=2)
        alike[own] = np.triu(matches.any(axis=1), 1).any(axis=0)
    years = months // 12 - months[0] // 12
    return alike, alike & (is_rough | (np.bincount(years, alike)[years] == 12))


def _are_many(copies: np.ndarray, months: np.ndarray) -> bool:
    """Overall, or in one calendar month, which alone may decide a capacity."""
    in_one_month = np.bincount(months % 12, copies) > np.bincount(months % 12) / 3
    return bool(copies.mean() > _TOLERATED_SHARE or in_one_month.any())


def _copies_text(copies: np.ndarray, months: np.ndarray) -> str:
    places = []
    for year in np.unique(months[copies] // 12):
        own = months[copies & (months // 12 == year)] % 12 + 1
        part = calendar.month_name[own[0]] if len(own) == 1 else f"{len(own)} months of"
        places.append(f"{part} {1970 + year}" if len(own) < 12 else str(1970 + year))
    return (
        f"The series repeat an earlier year's values in {copies.sum():,} of their "
        f"{len(months):,} months: {some(places)}."
    )
