"""Compare the bootstrap's σ with the spread of the source's own years."""

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput
from buq_dask.statistics.labels import output_coords
from buq_dask.statistics.sigma import (
    PAIR,
    has_no_samples,
    headline,
    noise_floor,
    text,
    whole,
)
from buq_dask.statistics.spread import Z_95, centred, spread
from buq_dask.statistics.years import FEWEST_TO_VERIFY, single_years
from buq_dask.timeaxis import HOURS_PER_YEAR

# Two estimates of σ within this factor agree, however many samples tell them apart.
AGREEMENT = 1.15
NO_SAMPLES = "Without samples there is no bootstrap to check. The intervals come from whole years."


def verify(results: xr.Dataset) -> xr.Dataset:
    """Compare the bootstrap's σ for one year with the standard deviation of the source's years.

    Parameters
    ----------
    results : xarray.Dataset
        Of a study with `verify: true`.

    Returns
    -------
    xarray.Dataset
        On `output`: `sigma_years` with its 95% interval `low` to `high` (Bonett 2006), and
        `verification` ("passed" or "failed", or "not run" without samples) and `reason` for the
        headline σ. On output, scheme and n_S: `sigma_one_year`, which is σ √(n_O / 8760), its
        `ratio` to `sigma_years`, and `failed`: it is outside the interval, widened by its Monte
        Carlo error, and over 15% off.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def wind(sample):
    ...     return {"wind": sample["wind_region2"].values.mean()}
    >>> series = buq.synthetic_series(years=10)[["wind_region2"]]
    >>> results = buq.run(wind, series, samples=30, verify=True, progress=False)
    >>> buq.verify(results).verification.item()
    'passed'
    """
    results = whole(results)
    yearly = single_years(results).values
    if yearly.shape[1] < FEWEST_TO_VERIFY:
        raise BadInput(_why_not(results, yearly.shape[1]))
    noise = xr.DataArray(noise_floor(results), dims="output")
    low, high = _interval_of_spread(yearly)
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
    margin = Z_95 * results.sigma_error.reset_coords(drop=True) * to_one_year + noise
    # The years' error and the samples' are independent, so they add in squares.
    gap = sigma - table.sigma_years
    under = -gap > np.hypot(table.sigma_years - table.low, margin)
    under &= sigma * AGREEMENT < table.sigma_years
    over = gap > np.hypot(table.high - table.sigma_years, margin)
    over &= sigma > table.sigma_years * AGREEMENT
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
    # A study with too few years is refused, so the rest have failed or not run.
    cure = "Resume the run." if results.attrs.get("partial") else "Correct the failures."
    return (
        f"Verification needs {FEWEST_TO_VERIFY} or more solved whole years, and these results have "
        f"{years}. {cure}"
    )


def _reason(failed: bool, ratio: float, years: int) -> str:
    if np.isnan(ratio):
        return f"The {years} source years all give the same value, so they cannot test σ."
    gap = f"{abs(ratio - 1):.0%} {'under' if ratio < 1 else 'over'}"
    if failed:
        return f"Fails verification: σ is {gap} the spread of the {years} source years."
    return f"Passes verification: σ is {gap} the spread of {years} years, within their uncertainty."


def _interval_of_spread(yearly: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A 95% interval for the standard deviation of each row, of five values or more.

    Bonett's (2006, doi:10.1016/j.csda.2004.10.003): normal in log s², with an error that grows
    with the kurtosis. No resample of a few years spreads more than their extremes, so a bootstrap
    interval lies too low.
    """
    years, values = yearly.shape[1], centred(yearly)
    trimmed = int(years / (2 * np.sqrt(years - 4)))
    centre = np.sort(values)[:, trimmed : years - trimmed].mean(axis=1, keepdims=True)
    size = np.linalg.norm(values, axis=1, keepdims=True)
    kurtosis = years * (((values - centre) / np.where(size > 0, size, 1.0)) ** 4).sum(axis=1)
    few_years = years / (years - Z_95)
    error = few_years * np.sqrt(np.maximum(kurtosis - (years - 3) / years, 0) / (years - 1))
    middle, factor = spread(yearly)[0] * np.sqrt(few_years), np.exp(Z_95 * error / 2)
    return middle / factor, middle * factor
