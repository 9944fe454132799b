"""σ from whole years: from solving each alone, and from leaving each out of the point period."""

import calendar
import json
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from buq_dask.statistics.spread import spread
from buq_dask.status import Status
from buq_dask.timeaxis import HOURS_PER_YEAR

FEWEST_TO_VERIFY = 5  # the spread of fewer years is unknown to a factor of three and more
FEWEST_TO_LEAVE_OUT = 2  # a spread takes two


class WholeYears(NamedTuple):
    """Solves of one kind, as (output, year). `scale` makes their spread the point estimate's σ."""

    name: str
    values: np.ndarray
    scale: float

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @property
    def sigma(self) -> np.ndarray:
        return spread(self.values)[0] * self.scale


def single_years(results: xr.Dataset) -> WholeYears:
    return WholeYears("single years", _solved(results, "yearly"), point_years(results) ** -0.5)


def single_years_of_point(results: xr.Dataset) -> np.ndarray:
    """Those that are known to lie in the point period, as (output, year)."""
    if "yearly" in results and "left_out" in results:
        return _solved(results.isel(year=results.left_out.notnull().any("output")), "yearly")
    values = _solved(results, "yearly")
    return values if values.shape[1] == point_years(results) else values[:, :0]


def jackknife(results: xr.Dataset) -> WholeYears:
    """With all of N years left out in turn, σ² = (N − 1) / N × Σ (Ô₋ᵢ − their mean)².

    The scale here also holds for a period that has parts of years at its ends.
    """
    years = point_years(results)
    return WholeYears("jackknife", _solved(results, "left_out"), (years - 1) / years**0.5)


def whole_year_solves(results: xr.Dataset) -> list[WholeYears]:
    """Those kinds of which the results have enough to give a σ."""
    return [each for each in (single_years(results), jackknife(results)) if each.size >= 2]


def point_years(results: xr.Dataset) -> float:
    """The length of the point period. A 29 February makes no year more than one."""
    years = results.attrs["n_O"] / HOURS_PER_YEAR
    leap_days = (years - round(years)) * 365
    return round(years) if 0 <= leap_days <= round(years) / 4 + 1 and years >= 1 else years


def first_month(results: xr.Dataset) -> int:
    attrs = results.attrs
    stated = attrs if "first_month" in attrs else json.loads(attrs.get("study", "{}"))
    return int(stated.get("first_month", 1))


def year_label(year: int, first: int) -> str:
    """2011, or 2011/12 for a year whose `first` month is not January."""
    return str(year) if first == 1 else f"{year}/{(year + 1) % 100:02}"


def never_left_out(results: xr.Dataset) -> str:
    """A sentence on the days that are in every solve of a finished jackknife, if there are any."""
    if "left_out_status" not in results or "point_period" not in results.attrs:
        return ""
    years = results.year.values[results.left_out_status.values != Status.NOT_RUN]
    if len(years) < results.attrs.get("years_to_leave_out", np.inf):
        return ""
    days, first = _point_days(results), first_month(results)
    days = days[
        ~np.isin(1970 + (days.astype("datetime64[M]").astype(int) - first + 1) // 12, years)
    ]
    if not len(days):
        return ""
    # A year with gaps is named once, and not piece by piece.
    runs = np.split(days, np.flatnonzero(np.diff(days).astype(int) >= 365) + 1)
    *others, last = (f"{run[0]} to {run[-1]}" for run in runs)
    spans = f"{', '.join(others)} or {last}" if others else last
    return (
        f"The jackknife could not leave out {spans}, because it takes only whole years from "
        f"1 {calendar.month_name[first]} with no gap. Its σ misses the effect of those days."
    )


def _point_days(results: xr.Dataset) -> np.ndarray:
    """Without the gaps that the source period shows."""
    first, last = np.array(results.attrs["point_period"].split("/"), "datetime64[D]")
    days = np.arange(first, last + 1)
    runs = np.array(json.loads(results.attrs.get("source_days", "[]")), "datetime64[D]")
    for (_, before), (after, _) in pairwise(runs):
        days = days[(days <= before) | (days >= after)]
    return days


def _solved(results: xr.Dataset, name: str) -> np.ndarray:
    if name not in results:
        return np.empty((results.sizes["output"], 0))
    values = results[name].transpose("output", ...).values.reshape(results.sizes["output"], -1)
    return values[:, ~np.isnan(values).all(axis=0)]
