"""A design's years operated one at a time, beside the same years as one problem."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from buq_dask.statistics.labels import is_shortfall
from buq_dask.statistics.sigma import solver_noise
from buq_dask.statistics.years import point_days, single_years

_FLATTERED = 0.05  # of the cautious figure. Leap days and the turn of the year move it by less


class YearByYear(NamedTuple):
    """By output: the mean of the point period's years, each solved alone, and its 95% interval."""

    years: int
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def year_by_year(results: xr.Dataset) -> YearByYear | None:
    """None unless storage or a limit links the years of a design, and each was solved alone too."""
    if not results.attrs.get("links_years") or "yearly" not in results:
        return None
    years, days = np.unique(point_days(results).astype("datetime64[Y]"), return_counts=True)
    years = 1970 + years[days >= 365].astype(int)
    values = single_years(results.isel(year=np.isin(results.year, years))).values
    if not 2 <= values.shape[1] == len(years):
        return None
    mean = values.mean(axis=1)
    margin = stdtrit(len(years) - 1, 0.975) * values.std(axis=1, ddof=1) / len(years) ** 0.5
    return YearByYear(len(years), mean, np.maximum(mean - margin, 0), mean + margin)


def is_flattered(results: xr.Dataset) -> np.ndarray:
    """Which measures of unmet demand are lower for the foresight of one long problem."""
    if not (apart := year_by_year(results)):
        return np.zeros(results.sizes["output"], bool)
    gain = apart.mean - results.point.values
    return is_shortfall(results) & (gain > _FLATTERED * apart.mean + solver_noise(results))
