"""The best σ that some results support, and what would make it better."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from buq_dask.kinds import CAPACITIES
from buq_dask.statistics.labels import is_of_kind
from buq_dask.statistics.sigma import bootstrap_sigma, headline, noise_floor, usable_pairs
from buq_dask.statistics.years import (
    FEWEST_TO_LEAVE_OUT,
    FEWEST_TO_VERIFY,
    jackknife,
    point_years,
    single_years,
    year_groups,
)
from buq_dask.timeaxis import HOURS_PER_YEAR

_BOOTSTRAP, _WIDENED = "bootstrap", "widened bootstrap"


class IntervalBasis(NamedTuple):
    """A σ for each output, and the number of years that it was learnt from."""

    code: str
    method: str  # as a reader is told
    sigma: np.ndarray
    years: float | np.ndarray  # or groups, and then by output. Infinite where t is not to be used

    @property
    def rests_on_samples(self) -> bool:
        return self.code in (_BOOTSTRAP, _WIDENED)

    def quantile(self, level: float) -> np.ndarray:
        tail = (1 + level) / 2
        return np.where(np.isfinite(self.years), stdtrit(self.years - 1, tail), ndtri(tail))


def best_basis(results: xr.Dataset, level: float = 0.95) -> IntervalBasis:
    singles, left_out = single_years(results), jackknife(results)
    turns = "groups of years" if year_groups(results) else "years"
    if singles.size >= 2 and left_out.size >= 2:
        years = singles.size
        method = (
            f"the standard error of {years} single years or of the jackknife, whichever is larger"
        )
        if year_groups(results):  # few groups know their σ less well, so it gets its own t
            method = (
                f"the standard error of {years} single years or of a jackknife with "
                f"{left_out.size} groups of years, whichever gives the wider interval"
            )
            years = left_out.size
        t_single, t_left_out = stdtrit([singles.size - 1, years - 1], (1 + level) / 2)
        is_wider = t_left_out * left_out.sigma > t_single * singles.sigma
        return IntervalBasis(
            "single years and jackknife",
            f"{method}, with Student's t",
            np.where(is_wider | np.isnan(left_out.sigma), left_out.sigma, singles.sigma),
            np.where(is_wider, years, singles.size),
        )
    if singles.size >= 2 or left_out.size >= 2:
        only = max(singles, left_out, key=lambda each: each.size)
        source = "single years" if only is singles else f"{turns} left out in turn"
        method = f"the standard error of {only.size} {source}, with Student's t"
        basis = IntervalBasis(only.name, method, only.sigma, only.size)
        return _no_less_than_samples(results, basis, only.size * only.years_each)
    if widened := widened_bootstrap(results):
        return _no_less_than_samples(results, widened, float(widened.years))
    return IntervalBasis(
        _BOOTSTRAP, "the bootstrap standard error", bootstrap_sigma(results), np.inf
    )


def widened_bootstrap(results: xr.Dataset) -> IntervalBasis | None:
    """The samples' σ, allowing for few source years and for correlated months."""
    if headline(results)[0] == "years":
        years, ratio, also = results.attrs.get("source_year_blocks", 0), 1.0, ""
    elif "source_ratio" in results:
        # Nothing says which series an output follows, so allow for the worst.
        years, ratio = results.attrs["source_years"], float(results.source_ratio.max())
        also = " and for correlated months"
    else:
        return None
    if years < 2:
        return None
    sigma = bootstrap_sigma(results) * np.sqrt(years / (years - 1)) * ratio
    method = (
        f"the bootstrap standard error, widened for {years} source years{also}, with Student's t"
    )
    return IntervalBasis(_WIDENED, method, sigma, years)


def _no_less_than_samples(results: xr.Dataset, basis: IntervalBasis, years: float) -> IntervalBasis:
    if not usable_pairs(results):
        return basis
    least = least_margin(results, years, 0.95) / basis.quantile(0.95)
    return basis._replace(sigma=np.maximum(basis.sigma, least))


def least_margin(results: xr.Dataset, years: float, level: float) -> np.ndarray:
    """Half the width that the samples ask for, whatever so many whole years say."""
    sigma, tail = bootstrap_sigma(results), (1 + level) / 2
    if headline(results)[1] > years * HOURS_PER_YEAR / 2:
        # Such long samples see errors that single years hide, but their σ is just as noisy.
        return stdtrit(years - 1, tail) * sigma * np.sqrt(years / (years - 1))
    return ndtri(tail) * sigma


def advice(results: xr.Dataset) -> str:
    """What the study has not asked for, and could."""
    # A key may be set and have no solves: the run has not come so far, or has too few whole years.
    study = json.loads(results.attrs.get("study", "{}"))
    lacks = {
        "verify": "yearly" not in results
        and results.attrs.get("source_years", 0) >= FEWEST_TO_VERIFY,
        "jackknife": "left_out" not in results and point_years(results) >= FEWEST_TO_LEAVE_OUT,
    }
    keys = [f"`{key}: true`" for key in lacks if lacks[key] and not study.get(key)]
    if keys:
        asked = " and ".join(keys)
        return f"For intervals to publish, run again with {asked}. Finished solves are kept."
    if point_years(results) < FEWEST_TO_LEAVE_OUT and _plans_capacities(results):
        return (
            "Capacities that are planned on one year can differ much from those planned on many "
            "years, and these intervals do not include that. A longer `point_period` does."
        )
    return ""


def _plans_capacities(results: xr.Dataset) -> bool:
    singles = single_years(results)
    if not singles.size:
        return False
    return bool((is_of_kind(results, CAPACITIES) & (singles.sigma > noise_floor(results))).any())
