"""The outputs whose best interval may not hold, and what is known of them instead."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from buq_dask.statistics.intervals.best import Basis
from buq_dask.statistics.sigma import noise_floor
from buq_dask.statistics.years import point_years, single_years

PEAK = "peak"


class Doubt(NamedTuple):
    flag: str
    note: str
    outputs: np.ndarray  # a mask


def doubts(results: xr.Dataset, basis: Basis) -> list[Doubt]:
    """The gravest first."""
    names = np.char.lower(results.output.values.astype(str))
    point, singles = results.point.values, single_years(results)
    varies = basis.sigma > noise_floor(results)
    peaks = np.char.startswith(names, "peak_")
    if singles.size >= 3 and point_years(results) >= 2:
        peaks |= varies & (np.abs(point - singles.values.max(axis=1)) <= noise_floor(results))
    years = max(int(point_years(results)), 1)
    note = (
        "A peak grows with the record, so no interval holds its long-run value. Another year "
        f"beats the record of {years} with a chance of 1 in {years + 1}."
    )
    unmet = np.char.find(names, "unmet") >= 0
    return [
        Doubt(PEAK, note, peaks),
        Doubt("rare", "It rests on a few hours of a few years, so may well be higher.", unmet),
    ]
