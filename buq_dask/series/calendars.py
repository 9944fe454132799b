"""The calendars of climate models, brought to real dates."""

import numpy as np
import xarray as xr

from buq_dask.errors import warn
from buq_dask.series.steps import DAY, TIME

_MODEL_DAYS, _REAL_DAYS = 360, 365
_DAYS_BEFORE_MARCH = 59


def from_parts(years: np.ndarray, months: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The midnights of those dates, and NaT for dates that do not exist."""
    first = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = first.astype(TIME) + (days - 1) * DAY
    exists = (months >= 1) & (months <= 12) & (dates.astype("datetime64[M]") == first)
    return np.where(exists, dates, np.datetime64("NaT", "s"))


def in_other_years(times: np.ndarray, years: int) -> np.ndarray:
    """The same dates and hours so many years later. NaT where that year has no 29 February."""
    months = times.astype("datetime64[M]")
    moved = months + years * 12
    later = moved.astype(TIME) + (times - months)
    return np.where(later.astype("datetime64[M]") == moved, later, np.datetime64("NaT", "s"))


def _stretched(index: xr.CFTimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Each of 365 days takes the model's day in which its noon falls, as a share of the year."""
    taken = (2 * np.arange(_REAL_DAYS) + 1) * _MODEL_DAYS // (2 * _REAL_DAYS)
    own = (index.month - 1) * 30 + index.day - 1
    first, stop = (np.searchsorted(taken, own, side=side) for side in ("left", "right"))
    twice = np.flatnonzero(stop - first > 1)
    positions, days = np.r_[np.arange(len(index)), twice], np.r_[first, first[twice] + 1]
    is_later = days >= _DAYS_BEFORE_MARCH  # counted from March, to pass over 29 February
    starts = from_parts(index.year[positions], np.where(is_later, 3, 1), np.ones_like(days))
    return positions, starts + (days - is_later * _DAYS_BEFORE_MARCH) * DAY


def real_times(index: xr.CFTimeIndex, source: str) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the steps to take, and their times."""
    if index.calendar == "360_day":
        warn(
            f"{source} has a calendar of 360 days. Each year is stretched to 365, by using five "
            "evenly spaced days twice. No value is changed."
        )
        positions, dates = _stretched(index)
    else:
        dates = from_parts(index.year, index.month, index.day)
        positions = np.flatnonzero(~np.isnat(dates))
        if len(positions) < len(index):
            warn(
                f"{source} has the {index.calendar} calendar. 29 February is left out, except in "
                "real leap years."
            )
        dates = dates[positions]
    seconds = (index.hour * 60 + index.minute) * 60 + index.second
    times = dates + seconds[positions].astype("timedelta64[s]")
    order = np.argsort(times, kind="stable")
    return positions[order], times[order]
