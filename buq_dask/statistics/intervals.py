"""Intervals for the long-run value of each output."""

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
from buq_dask.statistics.verification import solved_years
from buq_dask.timeaxis import HOURS_PER_YEAR

KINDS = ("normal", "quantile", "corrected")


def interval(results: xr.Dataset, *, level: float = 0.95, kind: str = "normal") -> xr.Dataset:
    """An interval for each output: `point`, `low` and `high`, kept inside the output's bounds."""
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
        below = above = _corrected_margin(results, sigma, tail)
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


def _corrected_margin(results: xr.Dataset, sigma: np.ndarray, tail: float) -> np.ndarray:
    years = int(results.attrs["n_source"] / HOURS_PER_YEAR)
    if years < 2:
        raise BadInput("The corrected interval needs two or more source years.")
    sigma = sigma * np.sqrt(years / (years - 1))
    yearly = solved_years(results)
    if yearly.shape[1] >= 2:
        sigma = np.maximum(sigma, spread(yearly)[0] * np.sqrt(HOURS_PER_YEAR / results.n_O))
    return stdtrit(years - 1, tail) * sigma
