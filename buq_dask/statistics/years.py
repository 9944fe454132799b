"""σ from whole years: from solving each alone, and from leaving each out of the point period."""

import calendar
import json
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput
from buq_dask.statistics.spread import spread
from buq_dask.status import Status
from buq_dask.timeaxis import HOURS_PER_YEAR

FEWEST_TO_VERIFY = 5  # the spread of fewer years is unknown to a factor of three and more
FEWEST_TO_LEAVE_OUT = 2  # a spread takes two


class WholeYears(NamedTuple):
    """Solves of one kind, as (output, solve)."""

    name: str
    values: np.ndarray
    scale: float  # makes the spread of `weighted` the point estimate's σ
    weighted: np.ndarray  # the values, as if each were of equally many years
    years_each: float = 1.0  # on average

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @property
    def sigma(self) -> np.ndarray:
        return spread(self.weighted)[0] * self.scale


def single_years(results: xr.Dataset) -> WholeYears:
    values = _solved(results, "yearly")
    return WholeYears("single years", values, point_years(results) ** -0.5, values)


def single_years_of_point(results: xr.Dataset) -> np.ndarray:
    """Those that are known to lie in the point period, as (output, year)."""
    if "yearly" in results and "left_out" in results:
        years = [year for group in solved_groups(results) for year in group]
        return _solved(results.isel(year=np.isin(results.year, years)), "yearly")
    values = _solved(results, "yearly")
    return values if values.shape[1] == point_years(results) else values[:, :0]


def jackknife(results: xr.Dataset) -> WholeYears:
    """With G years, or equal groups, left out in turn, σ² = (G − 1) / G × Σ (Ô₋ᵢ − their mean)².

    In general σ² = Σ mᵢ aᵢ² / ((G − 1) N), for groups of mᵢ of N years and their `anomalies` aᵢ.
    That also holds for a period that has parts of years at its ends, and for some of the groups.
    """
    years, values = point_years(results), _solved(results, "left_out")
    sizes = np.array([len(group) for group in solved_groups(results)] or [1])
    each, weighted = float(sizes.mean()), values
    scale = (years - each) / (years * each) ** 0.5
    if np.ptp(sizes):
        parts = -anomalies(results) * np.sqrt(sizes / years) / scale
        # The least rotation that gives these a mean of 0. It keeps every sum of squares and of
        # products, so that spreads and covariances need no weights.
        axis = np.sqrt(sizes / sizes.sum()) + len(sizes) ** -0.5
        parts -= parts.sum(axis=1, keepdims=True) * axis / axis.sum()
        weighted = values.mean(axis=1, keepdims=True) + parts
    return WholeYears("jackknife", values, scale, weighted, each)


def anomalies(results: xr.Dataset) -> np.ndarray:
    """How far a year of each left-out group lies from the average year, as (output, group)."""
    sizes = np.array([len(group) for group in solved_groups(results)])
    values = _solved(results, "left_out")
    # Leaving out m of N years moves a mean by m / (N − m) of their anomaly, the other way.
    moved = (results.point.values[:, None] - values) * (point_years(results) / sizes - 1)
    return moved - np.average(moved, axis=1, weights=sizes, keepdims=True)


def year_groups(results: xr.Dataset | xr.DataArray) -> dict[int, list[int]]:
    """The jackknife's groups by their first year. There are none if it leaves out single years."""
    return {group[0]: group for group in json.loads(results.attrs.get("jackknife_groups", "[]"))}


def solved_groups(results: xr.Dataset) -> list[list[int]]:
    """The years that each solved value of `left_out` lacks."""
    if "left_out" not in results:
        return []
    firsts = results.year.values.ravel()[results.left_out.notnull().any("output").values.ravel()]
    groups = year_groups(results) or {year: [year] for year in firsts}
    if not groups.keys() >= set(firsts):
        raise BadInput(
            "`left_out` does not fit the attribute `jackknife_groups`. Keep the labels of `year`, "
            'and join studies with xr.concat(studies, "study", coords=["setting_value"]).'
        )
    return [groups[year] for year in firsts]


def left_out_asked(results: xr.Dataset) -> tuple[int, str]:
    """How many solves the whole jackknife has, and what each leaves out."""
    if groups := year_groups(results):
        return len(groups), "group"
    return results.attrs.get("years_to_leave_out", 0), "year"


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


def span_label(years: list[int], first: int) -> str:
    """2011, or 2011/12 for a year whose `first` month is not January, or 2011–2014 for a group."""
    ends = sorted({years[0], years[-1]})
    return "–".join(str(year) if first == 1 else f"{year}/{(year + 1) % 100:02}" for year in ends)


def year_labels(results: xr.Dataset | xr.DataArray, years: np.ndarray, first: int) -> list[str]:
    """Of each year, or of the jackknife's group that begins with it."""
    return [span_label(year_groups(results).get(year, [year]), first) for year in years]


def never_left_out(results: xr.Dataset) -> str:
    """A sentence on the days that are in every solve of a finished jackknife, if there are any."""
    if "left_out_status" not in results or "point_period" not in results.attrs:
        return ""
    years = results.year.values[results.left_out_status.values != Status.NOT_RUN]
    years = np.array([year for each in years for year in year_groups(results).get(each, [each])])
    if len(years) < results.attrs.get("years_to_leave_out", np.inf):
        return ""
    days, first = point_days(results), first_month(results)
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


def point_days(results: xr.Dataset) -> np.ndarray:
    """Without the gaps that the source period shows."""
    first, last = np.array(results.attrs["point_period"].split("/"), "datetime64[D]")
    days = np.arange(first, last + 1)
    without = json.loads(results.attrs.get("point_without", "[]"))
    days = days[~np.isin(1970 + days.astype("datetime64[Y]").astype(int), without)]
    runs = np.array(json.loads(results.attrs.get("source_days", "[]")), "datetime64[D]")
    for (_, before), (after, _) in pairwise(runs):
        days = days[(days <= before) | (days >= after)]
    return days


def _solved(results: xr.Dataset, name: str) -> np.ndarray:
    if name not in results:
        return np.empty((results.sizes["output"], 0))
    values = results[name].transpose("output", ...).values.reshape(results.sizes["output"], -1)
    return values[:, ~np.isnan(values).all(axis=0)]
