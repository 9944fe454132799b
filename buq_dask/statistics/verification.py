"""Hold the bootstrap's σ against the spread of the source's own years."""

import numpy as np
import xarray as xr
from scipy.special import chdtri, ndtr, ndtri, stdtrit

from buq_dask.errors import BadInput
from buq_dask.statistics.sigma import (
    PAIR,
    has_no_samples,
    headline,
    noise_floor,
    output_coords,
    text,
    whole,
)
from buq_dask.statistics.spread import spread
from buq_dask.statistics.years import FEWEST_TO_VERIFY, single_years
from buq_dask.timeaxis import HOURS_PER_YEAR

RESAMPLES = 4000
# Two estimates of σ within this factor agree, however many samples tell them apart.
AGREEMENT = 1.15
NO_SAMPLES = "Without samples there is no bootstrap σ to check: the intervals rest on whole years."


def verify(results: xr.Dataset) -> xr.Dataset:
    """Compare σ for one year with the standard deviation of the disjoint source years.

    Needs results of a study with `verify: true`. Gives, on `output`: `sigma_years` with its 95%
    bootstrap interval `low` to `high`, and `verification` ("passed" or "failed") and `reason` for
    the σ that is shown. On output, scheme and n_S: `sigma_one_year`, its `ratio` to `sigma_years`,
    and `failed`: it is outside the interval, widened by its Monte Carlo error, and over 15% off.
    """
    results = whole(results)
    yearly = single_years(results).values
    if yearly.shape[1] < FEWEST_TO_VERIFY:
        raise BadInput(_why_not(results, yearly.shape[1]))
    noise = xr.DataArray(noise_floor(results), dims="output")
    low, high = _bootstrap_interval(yearly)
    table = xr.Dataset(
        {
            "sigma_years": ("output", spread(yearly)[0]),
            "low": ("output", low),
            "high": ("output", high),
        },
        output_coords(results),
        {"years": yearly.shape[1]},
    )
    to_one_year = np.sqrt(results.attrs["n_O"] / HOURS_PER_YEAR)
    sigma = results.sigma.reset_coords(drop=True).transpose("output", *PAIR) * to_one_year
    margin = 1.96 * results.sigma_error.reset_coords(drop=True) * to_one_year + noise
    # The years' error and the samples' are independent, so they add in squares.
    gap = sigma - table.sigma_years
    under = -gap > np.hypot(table.sigma_years - table.low, margin)
    under &= sigma * AGREEMENT < table.sigma_years
    # No resample spreads more than its years' extremes, so with few years `high` is too low to
    # fail a σ by. The limit for normal data makes up for it.
    freedom = yearly.shape[1] - 1
    allowed = max(AGREEMENT, np.sqrt(freedom / chdtri(freedom, 0.975)))
    over = gap > np.hypot(table.high - table.sigma_years, margin)
    over &= sigma > table.sigma_years * allowed
    table["sigma_one_year"] = sigma
    table["ratio"] = sigma / table.sigma_years.where(table.sigma_years > noise)
    # Years that are all alike, as when a rare event misses them, cannot refute a σ above 0.
    table["failed"] = under | (over & (table.sigma_years > noise))
    if has_no_samples(results):
        count = table.sizes["output"]
        return table.assign(
            verification=text(["not run"] * count), reason=text([NO_SAMPLES] * count)
        )
    table.attrs["scheme"], table.attrs["n_S"] = scheme, n_S = headline(results)
    shown = table.sel(scheme=scheme, n_S=n_S)
    failed, ratios = shown.failed.values, shown.ratio.values
    table["verification"] = text("failed" if each else "passed" for each in failed)
    table["reason"] = text(
        _reason(*each, yearly.shape[1]) for each in zip(failed, ratios, strict=True)
    )
    return table


def _why_not(results: xr.Dataset, years: int) -> str:
    if "yearly" not in results:
        return "These results have no single years to verify against. Run with `verify: true`."
    return (
        f"Verification needs {FEWEST_TO_VERIFY} or more solved whole years, and these results have "
        f"{years}. Give a longer source period."
    )


def _reason(failed: bool, ratio: float, years: int) -> str:
    if np.isnan(ratio):
        return f"The {years} source years all give the same value, so they cannot test σ."
    gap = f"{abs(ratio - 1):.0%} {'under' if ratio < 1 else 'over'}"
    if failed:
        return f"Fails verification: σ is {gap} the spread of the {years} source years."
    return f"Passes verification: σ is {gap} the spread of {years} years, within their uncertainty."


def _bootstrap_interval(yearly: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A 95% BCa interval (Efron 1987) for the standard deviation of each row.

    Plain percentiles lie too low for the standard deviation of a few years. BCa's upper end
    still does, so there Student's quantile takes the place of the normal one.
    """
    years = yearly.shape[1]
    centred = yearly - yearly[:, :1]
    centred -= centred.mean(axis=1, keepdims=True)
    counts = np.random.default_rng(0).multinomial(years, np.full(years, 1 / years), RESAMPLES)
    resampled = _weighted_sd(centred, counts)
    below = (resampled < centred.std(axis=1, ddof=1, keepdims=True) * (1 - 1e-12)).mean(axis=1)
    bias = ndtri(np.clip(below, 1 / RESAMPLES, 1 - 1 / RESAMPLES))

    left_out = _weighted_sd(centred, 1 - np.eye(years))
    influence = left_out.mean(axis=1, keepdims=True) - left_out
    size = np.linalg.norm(influence, axis=1, keepdims=True)
    acceleration = ((influence / np.where(size > 0, size, 1.0)) ** 3).sum(axis=1) / 6

    shifted = bias + np.array([[ndtri(0.025)], [stdtrit(years - 1, 0.975)]])
    levels = ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, 1e-9))
    ends = [np.quantile(row, pair) for row, pair in zip(resampled, levels.T, strict=True)]
    low, high = np.transpose(ends)
    return low, high


def _weighted_sd(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The standard deviation of each row of `values` under each row of `counts`."""
    total = counts.sum(axis=1)
    squares = values**2 @ counts.T - (values @ counts.T) ** 2 / total
    return np.sqrt(np.maximum(squares, 0) / (total - 1))
