"""Intervals of width 0, which are right only for an output that cannot vary."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from buq_dask.statistics.diagnostic import FEWEST_TO_FLAG
from buq_dask.statistics.sigma import (
    SOLVER_TOLERANCE,
    extremes,
    noise_floor,
    on_output,
    solver_noise,
    usable_pairs,
)
from buq_dask.statistics.years import single_years

# Solves that differ by this many widths of their interval are not what the interval describes.
_MOST_WIDTHS = 100


class ZeroWidth(NamedTuple):
    """Which outputs have an interval of width 0, and how that stands with their solves."""

    found: np.ndarray
    refuted: np.ndarray  # some solve has another value
    untested: np.ndarray  # no solve has, but too few had other weather


def zero_width(results: xr.Dataset, width: np.ndarray) -> ZeroWidth:
    least, most = extremes(results)
    found = width <= 4 * noise_floor(results) + SOLVER_TOLERANCE * np.abs(results.point.values)
    refuted = found & (most - least > _MOST_WIDTHS * width + solver_noise(results))
    # The jackknife's solves share nearly all their weather, so they prove nothing by agreeing.
    is_tested = (
        single_years(results).size >= 2 or sum(usable_pairs(results).values()) >= FEWEST_TO_FLAG
    )
    is_no_difference = ("compared" in results.attrs) & (least == 0) & (most == 0)
    untested = found & ~(refuted | is_tested | is_no_difference | stays_at_bound(results))
    return ZeroWidth(found, refuted, untested)


def stays_at_bound(results: xr.Dataset) -> np.ndarray:
    """Which outputs are at the same bound in every solve, as a fixed capacity is."""
    (least, most), noise = extremes(results), solver_noise(results)
    lower = on_output(results, "lower_bound", -np.inf)
    upper = on_output(results, "upper_bound", np.inf)
    return (most <= lower + noise) | (least >= upper - noise)
