"""Find a trend in demand, and remove it."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput, suggest, warn
from buq_dask.roles import demand_names
from buq_dask.series.dataset import source_of, values_of
from buq_dask.series.faults import MOST_SERIES_WARNED_OF
from buq_dask.series.names import matches
from buq_dask.series.opening import open_quietly
from buq_dask.series.steps import years_of
from buq_dask.timeaxis import HOURS_PER_YEAR, step_hours
from buq_dask.types import SeriesLike

log = logging.getLogger(__name__)

FEWEST_YEARS = 3
WHOLE_YEAR = 0.98  # the share of its steps that a year needs for its mean to count
SIGNIFICANCE = 0.01  # strict, as every demand series of a study is tested
SMALLEST_CHANGE = 0.005  # over the whole record, as a share of the mean


@dataclass(frozen=True)
class Trend:
    """The least-squares line through the means of whole calendar years."""

    first_year: int
    last_year: int
    middle_year: float
    mean: float
    slope: float  # a year
    p_value: float

    def level(self, year: np.ndarray | int) -> np.ndarray:
        return self.mean + self.slope * (np.asarray(year) - self.middle_year)

    @property
    def is_clear(self) -> bool:
        change = abs(self.slope) * (self.last_year - self.first_year)
        return self.p_value < SIGNIFICANCE and change > SMALLEST_CHANGE * abs(self.mean) > 0

    @property
    def share_a_year(self) -> float:
        return self.slope / abs(self.mean or 1)

    def __str__(self) -> str:
        return f"{self.share_a_year:+.2%} a year"


def fit_trend(years: np.ndarray, values: np.ndarray, step: float) -> Trend | None:
    """The trend of `values`, given the year of each, or None with too few whole years."""
    from scipy.special import stdtr

    values = values.reshape(len(years), -1).mean(axis=1)
    known = np.isfinite(values)
    counts = np.bincount(years[known])
    whole = np.flatnonzero(counts * step >= WHOLE_YEAR * HOURS_PER_YEAR)
    if len(whole) < FEWEST_YEARS:
        return None
    means = np.bincount(years[known], values[known])[whole] / counts[whole]
    x, y = whole - whole.mean(), means - means.mean()
    slope, freedom = x @ y / (x @ x), len(whole) - 2
    error = np.sqrt(np.sum((y - slope * x) ** 2) / freedom / (x @ x))
    p_value = 2 * stdtr(freedom, -abs(slope) / error) if error else float(slope == 0)
    return Trend(int(whole[0]), int(whole[-1]), whole.mean(), means.mean(), slope, p_value)


def _trends(series: xr.Dataset, names: Iterable[str] | None) -> dict[str, Trend | None]:
    if names is None:
        names = demand_names(series.data_vars)
    times = series["time"].values
    years, step = years_of(times), step_hours(times)
    trends = {}
    for name in [names] if isinstance(names, str) else names:
        found = matches(name, series.data_vars)
        if len(found) != 1:
            cure = suggest(name, series.data_vars)
            raise BadInput(f"{source_of(series)} has no series '{name}'. {cure}")
        trends[found[0]] = fit_trend(years, values_of(series[found[0]]), step)
    return trends


def trend_warning(name: str, trend: Trend) -> str:
    return (
        f"{name!r} has a trend of {trend} from {trend.first_year} to {trend.last_year}. The "
        "bootstrap treats it as weather variability, which makes σ too large. Remove it with "
        f"`detrend: {trend.last_year}` in the study, or buq_dask.detrend."
    )


def warn_of_trend(series: xr.Dataset, names: Iterable[str] | None = None) -> None:
    """Warn of each clear trend in `names`, by default the series named like demand."""
    clear = [
        (name, each) for name, each in _trends(series, names).items() if each and each.is_clear
    ]
    for name, trend in clear[:MOST_SERIES_WARNED_OF]:
        warn(f"{source_of(series)}: {trend_warning(name, trend)}")
    if more := clear[MOST_SERIES_WARNED_OF:]:
        warn(
            f"{source_of(series)}: {len(more):,} more series have a trend, starting with "
            f"{more[0][0]!r}. `buq data check` lists them."
        )


def detrend(series: SeriesLike, *, to_year: int, names: Iterable[str] | None = None) -> xr.Dataset:
    """Remove the trend from demand, by scaling every year to the trend's level in one year.

    The bootstrap treats all differences between years as weather, so a trend makes σ too large.
    Each calendar year y is multiplied by ``line(to_year) / line(y)``, where the line is fitted by
    least squares to the means of the whole years. A year above the line, such as one with a cold
    winter, stays above it.

    Parameters
    ----------
    series : path, str, Dataset or DataFrame
        Anything that `open_series` accepts, with three or more whole years.
    to_year : int
        The year whose level to keep.
    names : list of str, optional
        The series to detrend. By default, those with "demand" or "load" in their name.

    Returns
    -------
    xarray.Dataset
        All the series, with the attribute `detrended_to`.

    Examples
    --------
    >>> import buq_dask as buq
    >>> import pandas as pd
    >>> days = pd.date_range("2001", "2003-12-31", freq="D")
    >>> growing = pd.DataFrame({"demand": 40.0 + (days.year - 2001)}, days)
    >>> buq.detrend(growing, to_year=2003)["demand"].values[[0, -1]]
    array([42., 42.])
    """
    if not isinstance(to_year, Integral) or not 1000 <= to_year <= 9999:
        raise BadInput(f"detrend: {to_year!r} is not a year. Give one such as 2017.", key="detrend")
    series = open_quietly(series)
    source, years = source_of(series), years_of(series["time"].values)
    trends = _trends(series, names)
    if not trends:
        raise BadInput(
            f"detrend: no series in {source} is recognised as demand. Put 'demand' in their names, "
            "or name them with buq_dask.detrend(names=...).",
            key="detrend",
        )
    if not years[0] <= to_year <= years[-1]:
        warn(
            f"detrend: {to_year} is outside {source} ({years[0]}-{years[-1]}), so the trend is "
            "extrapolated to it."
        )
    levelled = {}
    for name, trend in trends.items():
        if trend is None:
            raise BadInput(
                f"detrend: '{name}' in {source} has fewer than {FEWEST_YEARS} whole years, which "
                "is too few to distinguish a trend from weather. Give a longer series, or do not "
                "detrend.",
                key="detrend",
            )
        if trend.slope == 0:
            continue
        levels, target = trend.level(years), trend.level(to_year)
        if (levels * target <= 0).any():
            raise BadInput(
                f"detrend: the trend of '{name}' in {source} passes through zero, so it cannot be "
                f"scaled to {to_year}. Choose a year within the series, or leave that series out.",
                key="detrend",
            )
        factors = xr.Variable("time", target / levels)
        levelled[name] = (series[name] * factors).assign_attrs(series[name].attrs)
        log.info("%s: removed %s from '%s', to the level of %d.", source, trend, name, to_year)
    return series.assign(levelled).assign_attrs(detrended_to=int(to_year))
