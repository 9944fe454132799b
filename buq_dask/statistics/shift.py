"""Outputs whose samples lie far from the point estimate, and so measure something else."""

import json

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from buq_dask.errors import warn
from buq_dask.kinds import PEAKS
from buq_dask.statistics.labels import is_of_kind
from buq_dask.statistics.sigma import headline, noise_floor, solved_replicates, some, usable_pairs
from buq_dask.statistics.spread import spread
from buq_dask.statistics.years import single_years
from buq_dask.timeaxis import HOURS_PER_YEAR

# For a normal output. It is so small because σ may be too small, and outputs are many.
_FALSE_ALARMS = 1e-6
CAUSES = (
    "Likely causes: a sum over time is missing from `totals`, or a mean is listed there; a yearly "
    "cost or limit is not scaled to the sample's length; the function reads dates from `time`; "
    "the samples are too short for a storage; or the point period is unlike the source period."
)


def samples_are_shifted(results: xr.Dataset) -> np.ndarray:
    """For each output, by the samples of the headline scheme and length."""
    if not _is_of_function(results) or not usable_pairs(results):
        return np.zeros(results.sizes["output"], bool)
    scheme, n_S = headline(results)
    return _is_far(results, solved_replicates(results, scheme, n_S), n_S)


def years_are_shifted(results: xr.Dataset) -> np.ndarray:
    """For each output, by the single years."""
    singles = single_years(results)
    if not _is_of_function(results) or singles.size < 2:
        return np.zeros(results.sizes["output"], bool)
    return _is_far(results, singles.values, HOURS_PER_YEAR)


def warn_of_shift(results: xr.Dataset, shifted: np.ndarray) -> None:
    """One warning for all outputs, where there are no flags to carry it."""
    if shifted.any():
        warn(
            f"The samples of {some(results.output.values[shifted])} lie far from the point "
            f"estimate, so their spread is not its error, and the interval is wrong. {CAUSES}"
        )


def _is_of_function(results: xr.Dataset) -> bool:
    """We scale the costs, limits and totals of every other model to the sample ourselves."""
    model = json.loads(results.attrs.get("model", "null"))
    sides = model.values() if model and "compared" in results.attrs else [model]
    return any(isinstance(each, dict) and "function" in each for each in sides)


def _is_far(results: xr.Dataset, values: np.ndarray, hours: float) -> np.ndarray:
    """Whether the point estimate is outside the range of the solves, and no chance explains it."""
    point, sd = results.point.values, spread(values)[0]
    # The point period may have other weather than the source, so its own error counts too.
    reach = sd * np.sqrt(1 + hours / results.attrs["n_O"])
    reach *= stdtrit(values.shape[1] - 1, 1 - _FALSE_ALARMS)
    is_outside = (point < values.min(axis=1)) | (point > values.max(axis=1))
    is_far = is_outside & (np.abs(point - values.mean(axis=1)) > reach)
    # Peaks, and outputs that no solve moves, have flags of their own.
    return is_far & (sd > noise_floor(results)) & ~is_of_kind(results, PEAKS)
