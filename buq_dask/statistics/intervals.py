"""Intervals for the long-run value of each output."""

import json
import logging
from numbers import Real

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from buq_dask.errors import BadInput, suggest
from buq_dask.statistics.sigma import (
    headline,
    on_output,
    output_coords,
    solved_replicates,
    spread,
    whole,
)
from buq_dask.statistics.source import FEWEST_YEARS
from buq_dask.statistics.verification import solved_years
from buq_dask.timeaxis import HOURS_PER_YEAR

log = logging.getLogger(__name__)

KINDS = ("normal", "quantile", "corrected")


def interval(results: xr.Dataset, *, level: float = 0.95, kind: str = "normal") -> xr.Dataset:
    """An interval for each output: `point`, `low` and `high`, kept inside the output's bounds.

    - "normal": the paper's, point ± z σ.
    - "quantile": the point less the replicates' errors about their mean, times √(n_S / n_O).
    - "corrected": wide enough for few source years, and for months that move together. With
      `verify: true` it uses each output's own single years. Without, it errs on the wide side.

    All are for demand and weather alone, at the nominal values of any uncertain parameters.
    """
    if kind not in KINDS:
        raise BadInput(f"There is no kind of interval {kind!r}. {suggest(kind, KINDS)}")
    if not isinstance(level, Real) or not 0 < level < 1:
        raise BadInput(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    results = whole(results)
    scheme, n_S = headline(results)
    replicates = solved_replicates(results, scheme, n_S)
    scale = np.sqrt(n_S / results.attrs["n_O"])
    sigma = spread(replicates)[0] * scale
    tail = (1 + level) / 2
    if kind == "quantile":
        errors = (replicates - replicates.mean(axis=1, keepdims=True)) * scale
        below, above = np.quantile(errors, [tail, 1 - tail], axis=1) * [[1], [-1]]
    elif kind == "normal":
        below = above = ndtri(tail) * sigma
    else:
        below = above = _corrected_margin(results, scheme, sigma, tail)
    point = results.point.values
    bounds = on_output(results, "lower_bound", -np.inf), on_output(results, "upper_bound", np.inf)
    return xr.Dataset(
        {
            "point": ("output", point),
            "low": ("output", np.clip(point - below, *bounds)),
            "high": ("output", np.clip(point + above, *bounds)),
        },
        output_coords(results),
        {"level": level, "kind": kind, "scheme": scheme, "n_S": n_S},
    )


def _corrected_margin(
    results: xr.Dataset, scheme: str, sigma: np.ndarray, tail: float
) -> np.ndarray:
    yearly = solved_years(results)
    if yearly.shape[1] >= 2:
        # Whole years hold all that months have in common, and Student's t allows for their number.
        sigma_years = spread(yearly)[0] * np.sqrt(HOURS_PER_YEAR / results.attrs["n_O"])
        return np.maximum(stdtrit(yearly.shape[1] - 1, tail) * sigma_years, ndtri(tail) * sigma)
    years = results.attrs.get("source_years", 0)
    if scheme == "years":
        years = results.attrs["n_source"] // HOURS_PER_YEAR - (_first_month(results) != 1)
        years = max(years, 2)
        return stdtrit(years - 1, tail) * sigma * np.sqrt(years / (years - 1))
    if "source_ratio" not in results:
        raise BadInput(
            f"The corrected interval needs {FEWEST_YEARS} or more whole source years that differ, "
            f"and these results have {years}. Give a longer source period."
        )
    # Nothing says which series an output follows, so allow for the worst.
    ratio = max(float(results.source_ratio.max()), 1.0)
    log.info("No single years were solved: every interval is widened %.2f times", ratio)
    return ndtri(tail) * sigma * np.sqrt(years / (years - 1)) * ratio


def _first_month(results: xr.Dataset) -> int:
    return json.loads(results.attrs.get("study", "{}")).get("first_month", 1)
