"""What the figures and the page's plots both draw, from samples or else from whole years."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from buq_dask import statistics
from buq_dask.errors import BadInput
from buq_dask.report.text import count, length_text, printable
from buq_dask.statistics.sigma import solved_replicates
from buq_dask.statistics.spread import spread
from buq_dask.statistics.years import jackknife, left_out_asked, single_years
from buq_dask.timeaxis import HOURS_PER_YEAR

JACKKNIFE = "jackknife"
# An integer solver leaves its integer variables this far off, as a share of their range.
_SAME_VALUE = 1e-6
_FEWEST_BINS, _MOST_BINS = 5, 30


class Draws(NamedTuple):
    """Solves on other weather, as (output, draw). Their spread times `scale` is a σ."""

    values: np.ndarray
    scale: float
    noun: str
    origin: str

    def of(self, places: np.ndarray) -> "Draws":
        return self._replace(values=self.values[places])


class Convergence(NamedTuple):
    counts: np.ndarray
    sigmas: np.ndarray  # (output, count)
    errors: np.ndarray


class Length(NamedTuple):
    scheme: str
    hours: float
    label: str


class Checks(NamedTuple):
    """Each estimate of the point estimate's σ, as (output, length), shortest first."""

    lengths: list[Length]
    sigmas: np.ndarray
    errors: np.ndarray
    band: np.ndarray | None  # (output, 3): the single years' σ between its 95% limits
    years: int

    @property
    def can_be_drawn(self) -> bool:
        return (
            len(self.lengths) >= 2
            or self.band is not None
            or any(each.scheme == JACKKNIFE for each in self.lengths)
        )


def draws(results: xr.Dataset) -> Draws:
    """The headline's samples, or else the single years, or else the estimates without a year."""
    if not statistics.usable_pairs(results):
        for solves, noun in (
            (single_years(results), "single year"),
            (jackknife(results), f"left-out {left_out_asked(results)[1]}"),
        ):
            if solves.size >= 2:
                return Draws(solves.weighted, solves.scale, f"{noun}s", count(solves.size, noun))
    pair = statistics.headline(results)
    values, source = solved_replicates(results, *pair), length_text(results.attrs["n_source"])
    origin = f"{count(values.shape[1], 'sample')} of {pair_text(pair)}, drawn from {source}"
    return Draws(values, math.sqrt(pair[1] / results.attrs["n_O"]), "samples", origin)


def pair_text(pair: tuple[str, int]) -> str:
    return f"{length_text(pair[1])} ({printable(pair[0])} scheme)"


def convergence(given: Draws, points: int) -> Convergence:
    """σ from the first draws alone, for so many counts of them."""
    total = given.values.shape[1]
    counts = np.unique(np.linspace(max(2, total // 50), total, points).round().astype(int))
    sigmas, errors = given.scale * np.stack([spread(given.values[:, :k]) for k in counts], axis=-1)
    return Convergence(counts, sigmas, errors)


def checks(results: xr.Dataset) -> Checks:
    lengths, found = [], []
    for scheme, n_S in statistics.usable_pairs(results):
        own = results.sel(scheme=scheme, n_S=n_S)
        lengths.append(Length(scheme, n_S, statistics.length_label(scheme, n_S)))
        found.append((own.sigma.values, own.sigma_error.values))
    if (left_out := jackknife(results)).size >= 2:
        hours = results.attrs["n_O"] - left_out.years_each * HOURS_PER_YEAR
        lengths.append(Length(JACKKNIFE, hours, f"{hours / HOURS_PER_YEAR:.0f}y"))
        found.append(tuple(left_out.scale * each for each in spread(left_out.weighted)))
    order = np.argsort([each.hours for each in lengths], kind="stable")
    stacked = np.reshape(found, (len(found), 2, results.sizes["output"]))
    sigmas, errors = np.moveaxis(stacked[order], 0, -1)
    band, years = None, 0
    with contextlib.suppress(BadInput):
        verified = statistics.verify(results)
        ends = [verified[name].values for name in ("low", "sigma_years", "high")]
        band = np.transpose(ends) * math.sqrt(HOURS_PER_YEAR / results.attrs["n_O"])
        years = verified.attrs["years"]
    return Checks([lengths[i] for i in order], sigmas, errors, band, years)


def bins(values: np.ndarray) -> np.ndarray:
    """Even bins; for values in whole steps, one bin a step, as other bins would draw a comb."""
    most = int(np.clip(np.sqrt(len(values)), _FEWEST_BINS, _MOST_BINS))
    low, reach = values.min(), np.ptp(values)
    if not reach > 0:
        return low + np.array([-0.5, 0.5])
    gaps = np.diff(np.sort(values))
    step = gaps[gaps > _SAME_VALUE * reach].min(initial=reach)
    if step < reach / (2 * most):
        return np.linspace(low, values.max(), most + 1)
    return low + step * (np.arange(round(reach / step) + 2) - 0.5)
