"""The kinds of interval, each kept inside its output's bounds."""

import logging
import math
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from buq_dask.errors import BadInput, suggest
from buq_dask.statistics.intervals.best import (
    IntervalBasis,
    advice,
    best_basis,
    least_margin,
    widened_bootstrap,
)
from buq_dask.statistics.intervals.flags import PEAK, doubts, warn_of_zero_width
from buq_dask.statistics.joined import of_each_study, study_dims
from buq_dask.statistics.labels import output_coords
from buq_dask.statistics.shift import samples_are_shifted, warn_of_shift, years_are_shifted
from buq_dask.statistics.sigma import (
    bootstrap_sigma,
    headline,
    noise_floor,
    on_output,
    solved_replicates,
    text,
    usable_pairs,
    whole,
)
from buq_dask.statistics.source import FEWEST_YEARS
from buq_dask.statistics.spread import centred, spread
from buq_dask.statistics.years import jackknife, never_left_out, single_years
from buq_dask.timeaxis import HOURS_PER_YEAR

log = logging.getLogger(__name__)

KINDS = ("normal", "quantile", "corrected", "best")


def interval(
    results: xr.Dataset, *, level: float = 0.95, kind: str = "normal", parameters: bool = True
) -> xr.Dataset:
    """A confidence interval for the long-run value of each output, kept inside the output's bounds.

    Parameters
    ----------
    results : xarray.Dataset
        From `run`, `open_results`, `derive` or `compare`, or several joined with `xr.concat`.
    level : float
        The confidence level: how often the interval should cover the long-run value.
    kind : {"normal", "quantile", "corrected", "best"}
        "best" is the recommended one. With `verify` and `jackknife` it is Ô ± t max(σ_Y, σ_J):
        σ_Y is the spread of the N single years over √n, for a point period of n years, σ_J² is
        (n − 1) / n × Σ (Ô₋ᵢ − their mean)², and t is Student's with N − 1 degrees of freedom.
        With groups of years, σ_J has its own t, and the wider of the two intervals is taken.
        With fewer solves, it uses those that exist (docs/trust.md).

        "normal" is Ô ± zσ, from Hilbers, Brayshaw and Gandy (2020). "quantile" is Ô less the
        replicates' errors about their mean, times √(n_S / n_O). "corrected" is Ô ± t σ_Y, and
        never narrower than "normal". Without single years it errs on the wide side. Results
        with too little for either of these two, such as only a jackknife, give "best".
    parameters : bool
        Whether uncertain parameters, if the study has any, add their part, as a normal one.
        If not, they stay at their nominal values.

    Returns
    -------
    xarray.Dataset
        `point`, `low` and `high` on `output`. The kind "best" also has the `sigma` that it used,
        and `holds`, which is false if there is a warning. `flag` then names it, and `note` says
        what to do. A peak has no interval: NaN. The attributes `basis` and `method` say which
        interval it is, `advice` how to get a better one, and `never_left_out` which days the
        jackknife could not leave out. The other kinds have no flags, so they warn if an interval
        has width 0 and its output may vary, or if the samples lie far from the point estimate.
        Joined studies keep their dimension, and attributes that differ become coordinates on it.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def demand(sample):
    ...     return {"mean": sample["demand_region2"].mean(), "top": sample["demand_region2"].max()}
    >>> series = buq.synthetic_series(years=5)
    >>> results = buq.run(demand, series, samples=0, verify=True, jackknife=True, progress=False)
    >>> best = buq.interval(results, kind="best")
    >>> best.attrs["basis"]
    'single years and jackknife'
    >>> best.flag.values.tolist()
    ['', 'peak']
    """
    if kind not in KINDS:
        raise BadInput(f"There is no kind of interval {kind!r}. {suggest(kind, KINDS)}")
    if not isinstance(level, Real) or not 0 < level < 1:
        raise BadInput(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    if dims := study_dims(results):
        each = partial(interval, level=level, kind=kind, parameters=parameters)
        return of_each_study(results, dims[0], each)
    results = whole(results)
    has_years = single_years(results).size >= 2
    if not usable_pairs(results) and (kind == "normal" or (kind == "corrected" and not has_years)):
        kind = "best" if has_years or jackknife(results).size >= 2 else kind
    z = ndtri((1 + level) / 2)
    if kind == "best":
        basis = best_basis(results, level)
        below = above = basis.quantile(level) * basis.sigma
    elif kind == "quantile":
        scheme, n_S = headline(results)
        margins = _quantile_margins(solved_replicates(results, scheme, n_S), level)
        below, above = margins * np.sqrt(n_S / results.attrs["n_O"])
    elif kind == "normal":
        below = above = z * bootstrap_sigma(results)
    else:
        below = above = _corrected_margin(results, level)
    point = results.point.values
    if np.isnan(point).all():
        raise BadInput("These results have no point estimate yet. Run the study again to resume.")
    attrs: dict[str, Any] = {"level": level, "kind": kind}
    if usable_pairs(results):
        attrs["scheme"], attrs["n_S"] = headline(results)
    parameters = parameters and "sigma_total" in results
    if parameters:
        scheme, n_S = headline(results)
        row = results.sel(scheme=scheme, n_S=n_S)
        # The samples' noise could otherwise make the best interval narrower for the parameters.
        least = below if kind == "best" else 0.0
        below, above = (np.maximum(_with_parameters(m, row, z), least) for m in (below, above))
    attrs["covers"] = "weather and parameters" if parameters else "weather"
    bounds = on_output(results, "lower_bound", -np.inf), on_output(results, "upper_bound", np.inf)
    ends = {
        "point": ("output", point),
        "low": ("output", np.clip(point - below, *bounds)),
        "high": ("output", np.clip(point + above, *bounds)),
    }
    table = xr.Dataset(ends, output_coords(results), attrs)
    if kind == "best":
        return _explained(table, results, basis, parameters)
    warn_of_zero_width(results, (table.high - table.low).values)
    by_years = kind == "corrected" and single_years(results).size >= 2
    warn_of_shift(results, (years_are_shifted if by_years else samples_are_shifted)(results))
    return table


def _explained(
    table: xr.Dataset, results: xr.Dataset, basis: IntervalBasis, parameters: bool
) -> xr.Dataset:
    flags, notes = (np.full(table.sizes["output"], "", object) for _ in range(2))
    width = (table.high - table.low).values
    for doubt in reversed(list(doubts(results, basis, width, parameters))):
        flags[doubt.outputs], notes[doubt.outputs] = doubt.flag, doubt.note
    has_ends = xr.DataArray(flags != PEAK, dims="output")
    return table.assign(
        low=table.low.where(has_ends),
        high=table.high.where(has_ends),
        sigma=("output", basis.sigma),
        holds=("output", flags == ""),
        flag=text(flags),
        note=text(notes),
    ).assign_attrs(
        basis=basis.code,
        method=basis.method,
        advice=advice(results),
        never_left_out=never_left_out(results),
    )


def _quantile_margins(replicates: np.ndarray, level: float) -> np.ndarray:
    """How far the interval reaches below and above the point estimate, at the samples' length."""
    # K values cut the line into K + 1 equally likely parts, which is the "weibull" rule.
    fewest = math.ceil(2 / (1 - level) - 1 - 1e-6)
    if replicates.shape[1] < fewest:
        raise BadInput(
            f"Quantiles for a level of {level:g} need {fewest:,} or more solved samples, and these "
            f"results have {replicates.shape[1]:,}. Add samples, or use the normal interval."
        )
    tails = [(1 + level) / 2, (1 - level) / 2]
    return np.quantile(centred(replicates), tails, axis=1, method="weibull") * [[1], [-1]]


def _corrected_margin(results: xr.Dataset, level: float) -> np.ndarray:
    singles = single_years(results)
    if singles.size >= 2:
        # Whole years hold all that months have in common, and Student's t allows for their number.
        sigma = spread(singles.values)[0] * np.sqrt(HOURS_PER_YEAR / results.attrs["n_O"])
        basis = IntervalBasis(singles.name, "", sigma, singles.size)
    elif widened := widened_bootstrap(results):
        log.info("No single years were solved, so the interval uses %s.", widened.method)
        basis = widened
    else:
        raise BadInput(
            f"The corrected interval needs {FEWEST_YEARS} or more whole source years that differ, "
            f"and these results have {results.attrs.get('source_years', 0)}. "
            "Give a longer source period."
        )
    margin = basis.quantile(level) * basis.sigma
    if not usable_pairs(results):
        return margin
    return np.maximum(margin, least_margin(results, float(basis.years), level))


def _with_parameters(margin: np.ndarray, row: xr.Dataset, z: float) -> np.ndarray:
    """A margin for the weather at the nominal parameters, widened to all of their draws."""
    if row.sigma_total.isnull().any():
        raise BadInput(
            "Too few samples with drawn parameters were solved to give their part of an interval. "
            "Resume the run, or give parameters=False for the weather's part alone."
        )
    sigma = row.sigma.values
    varies = sigma > noise_floor(row)
    in_sigmas = np.where(varies, margin / np.where(varies, sigma, 1.0), z)
    weather = np.where(varies, 0.0, margin) + in_sigmas * row.sigma_weather.values
    return np.hypot(weather, z * row.sigma_parameters.values)
