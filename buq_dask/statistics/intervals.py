"""Intervals for the long-run value of each output."""

import logging
import math
from numbers import Real

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from buq_dask.errors import BadInput, suggest
from buq_dask.statistics.sigma import (
    headline,
    noise_floor,
    on_output,
    output_coords,
    solved_replicates,
    whole,
)
from buq_dask.statistics.source import FEWEST_YEARS
from buq_dask.statistics.spread import centred, spread
from buq_dask.statistics.verification import solved_years
from buq_dask.timeaxis import HOURS_PER_YEAR

log = logging.getLogger(__name__)

KINDS = ("normal", "quantile", "corrected")


def interval(
    results: xr.Dataset, *, level: float = 0.95, kind: str = "normal", parameters: bool = True
) -> xr.Dataset:
    """An interval for each output: `point`, `low` and `high`, kept inside the output's bounds.

    - "normal": the paper's, point ± z σ.
    - "quantile": the point less the replicates' errors about their mean, times √(n_S / n_O).
    - "corrected": wide enough for few source years, and for months that move together. With
      `verify: true` it uses each output's own single years. Without, it errs on the wide side.

    Uncertain parameters, if the study has any, add their part as a normal one: the "normal"
    interval is then point ± z `sigma_total`. `parameters=False` keeps them at their nominal values.
    """
    if kind not in KINDS:
        raise BadInput(f"There is no kind of interval {kind!r}. {suggest(kind, KINDS)}")
    if not isinstance(level, Real) or not 0 < level < 1:
        raise BadInput(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    results = whole(results)
    scheme, n_S = headline(results)
    point = results.point.values
    if np.isnan(point).all():
        raise BadInput("These results have no point estimate yet. Run the study again to go on.")
    replicates = solved_replicates(results, scheme, n_S)
    scale = np.sqrt(n_S / results.attrs["n_O"])
    sigma = spread(replicates)[0] * scale
    tail = (1 + level) / 2
    if kind == "quantile":
        below, above = _quantile_margins(replicates, level) * scale
    elif kind == "normal":
        below = above = ndtri(tail) * sigma
    else:
        below = above = _corrected_margin(results, scheme, n_S, sigma, tail)
    parameters = parameters and "sigma_total" in results
    if parameters:
        row = results.sel(scheme=scheme, n_S=n_S)
        below, above = (_with_parameters(each, row, ndtri(tail)) for each in (below, above))
    bounds = on_output(results, "lower_bound", -np.inf), on_output(results, "upper_bound", np.inf)
    covers = "weather and parameters" if parameters else "weather"
    return xr.Dataset(
        {
            "point": ("output", point),
            "low": ("output", np.clip(point - below, *bounds)),
            "high": ("output", np.clip(point + above, *bounds)),
        },
        output_coords(results),
        {"level": level, "kind": kind, "scheme": scheme, "n_S": n_S, "covers": covers},
    )


def _quantile_margins(replicates: np.ndarray, level: float) -> np.ndarray:
    """How far the interval reaches below and above the point estimate, at the samples' length."""
    # K values cut the line into K + 1 equally likely parts, which is the "weibull" rule.
    fewest = math.ceil(2 / (1 - level) - 1 - 1e-6)
    if replicates.shape[1] < fewest:
        raise BadInput(
            f"Quantiles for a level of {level:g} take {fewest:,} or more solved samples, and these "
            f"results have {replicates.shape[1]:,}. Add samples, or use the normal interval."
        )
    tails = [(1 + level) / 2, (1 - level) / 2]
    return np.quantile(centred(replicates), tails, axis=1, method="weibull") * [[1], [-1]]


def _corrected_margin(
    results: xr.Dataset, scheme: str, n_S: int, sigma: np.ndarray, tail: float
) -> np.ndarray:
    yearly = solved_years(results)
    if yearly.shape[1] >= 2:
        # Whole years hold all that months have in common, and Student's t allows for their number.
        years = yearly.shape[1]
        sigma_years = spread(yearly)[0] * np.sqrt(HOURS_PER_YEAR / results.attrs["n_O"])
    elif scheme == "years":
        years = results.attrs["source_year_blocks"]
        sigma_years = sigma * np.sqrt(years / (years - 1))
    elif "source_ratio" in results:
        # Nothing says which series an output follows, so allow for the worst.
        years, ratio = results.attrs["source_years"], float(results.source_ratio.max())
        log.info("No single years were solved: taking the source's largest ratio, %.2f", ratio)
        sigma_years = sigma * np.sqrt(years / (years - 1)) * ratio
    else:
        raise BadInput(
            f"The corrected interval needs {FEWEST_YEARS} or more whole source years that differ, "
            f"and these results have {results.attrs.get('source_years', 0)}. "
            "Give a longer source period."
        )
    t, least = stdtrit(years - 1, tail), ndtri(tail) * sigma
    if n_S > years * HOURS_PER_YEAR / 2:
        # Such long samples see errors that single years hide, but their σ is just as noisy.
        least = t * sigma * np.sqrt(years / (years - 1))
    return np.maximum(t * sigma_years, least)


def _with_parameters(margin: np.ndarray, row: xr.Dataset, z: float) -> np.ndarray:
    """A margin for the weather at the nominal parameters, widened to all of their draws."""
    if row.sigma_total.isnull().any():
        raise BadInput(
            "Too few samples with drawn parameters were solved to give their part of an interval. "
            "Go on with the run, or give parameters=False for the weather's part alone."
        )
    sigma = row.sigma.values
    varies = sigma > noise_floor(row)
    in_sigmas = np.where(varies, margin / np.where(varies, sigma, 1.0), z)
    weather = np.where(varies, 0.0, margin) + in_sigmas * row.sigma_weather.values
    return np.hypot(weather, z * row.sigma_parameters.values)
