"""How many years of demand and weather a target standard error needs."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtri

from buq_dask.errors import BadInput, suggest, warn
from buq_dask.statistics.intervals.best import best_basis
from buq_dask.statistics.intervals.flags import warn_of_zero_width
from buq_dask.statistics.sigma import has_no_samples, headline, whole
from buq_dask.statistics.spread import Z_95
from buq_dask.timeaxis import HOURS_PER_YEAR

KINDS = ("normal", "best")


class _Sigma(NamedTuple):
    """A σ with its own 95% interval."""

    value: float
    low: float
    high: float


class Years(float):
    """A number of years. `low` and `high` are its 95% interval, and `target` its σ."""

    low: float
    high: float
    target: float


def required_length(
    results: xr.Dataset,
    output: str,
    *,
    sigma: float | None = None,
    relative: float | None = None,
    kind: str = "normal",
) -> Years:
    """The years that a point estimate needs to reach a target standard error σ.

    That is n_S σ_S² / σ² hours (Hilbers, Brayshaw and Gandy 2020). With uncertain parameters the
    target is for the total σ, of which only the weather's part shrinks: if the rest is too large,
    the answer is infinite, with a warning.

    Parameters
    ----------
    results : xarray.Dataset
        From `run`, `open_results`, `derive` or `compare`.
    output : str
        Its name.
    sigma, relative : float
        One of the two: the target in the output's unit, or as a share of the point estimate.
    kind : {"normal", "best"}
        Start from the σ of this kind of `interval`. With `samples: 0` there is only the best.

    Returns
    -------
    float
        It has the attributes `low` and `high`, its 95% interval, and `target`. For the paper's σ
        that interval covers the Monte Carlo error, and for "best" the error from few years.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def wind(sample):
    ...     return {"wind": sample["wind_region2"].values.mean()}
    >>> results = buq.run(wind, buq.synthetic_series(years=5), samples=20, progress=False)
    >>> round(buq.required_length(results, "wind", sigma=results.sigma.item() / 2))
    20
    """
    results = whole(results)
    names = list(results.output.values)
    if output not in names:
        raise BadInput(f"These results have no output {output!r}. {suggest(output, names)}")
    if kind not in KINDS:
        raise BadInput(f"There is no kind of σ {kind!r}. {suggest(kind, KINDS)}")
    results = results.isel(output=[names.index(output)])
    is_best = kind == "best" or has_no_samples(results)
    weather = _best_sigma(results) if is_best else _bootstrap_sigma(results)
    fixed = _parameters_sigma(results)
    target = _target(output, results.point.item(), sigma, relative)
    if math.isnan(weather.value + fixed.value):
        raise BadInput(f"Too few samples of {output} were solved to give a σ. Resume the run.")
    warn_of_zero_width(results, np.array([2 * Z_95 * math.hypot(weather.value, fixed.value)]))
    if fixed.value >= target:
        warn(
            f"No amount of weather data brings σ of {output} to {target:.3g}: "
            f"the uncertain parameters alone give {fixed.value:.3g}."
        )

    def years(weather: float, fixed: float) -> float:
        if fixed >= target:
            return math.inf
        ratio = weather / target / math.sqrt(1 - (fixed / target) ** 2)
        return results.attrs["n_O"] / HOURS_PER_YEAR * ratio * ratio

    answer = Years(years(weather.value, fixed.value))
    answer.low, answer.high = years(weather.low, fixed.low), years(weather.high, fixed.high)
    answer.target = target
    return answer


def _headline_row(results: xr.Dataset) -> xr.Dataset:
    scheme, n_S = headline(results)
    return results.sel(scheme=scheme, n_S=n_S).isel(output=0)


def _bootstrap_sigma(results: xr.Dataset) -> _Sigma:
    row = _headline_row(results)
    weather = float(row.get("sigma_weather", row.sigma))
    factor = math.exp(Z_95 * float(row.sigma_error / row.sigma)) if row.sigma > 0 else 1.0
    return _Sigma(weather, weather / factor, weather * factor)


def _best_sigma(results: xr.Dataset) -> _Sigma:
    basis = best_basis(results)
    if np.isinf(basis.years):
        return _bootstrap_sigma(results)
    weather, freedom = basis.sigma.item(), np.asarray(basis.years).item() - 1
    if "sigma_weather" in results and (row := _headline_row(results)).sigma > 0:
        weather *= float(row.sigma_weather / row.sigma)  # over the parameters' draws
    low, high = (weather * math.sqrt(freedom / chdtri(freedom, tail)) for tail in (0.025, 0.975))
    return _Sigma(weather, low, high)


def _parameters_sigma(results: xr.Dataset) -> _Sigma:
    if "sigma_parameters" not in results:
        return _Sigma(0.0, 0.0, 0.0)
    row = _headline_row(results)
    fixed, margin = float(row.sigma_parameters), Z_95 * float(row.sigma_parameters_error)
    return _Sigma(fixed, max(fixed - margin, 0.0), fixed + margin)


def _target(output: str, point: float, sigma: float | None, relative: float | None) -> float:
    if (sigma is None) == (relative is None):
        raise BadInput(
            "Give one target: sigma, in the output's unit, or relative, a share of its estimate."
        )
    name, value = ("sigma", sigma) if relative is None else ("relative", relative)
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise BadInput(f"{name} must be a number above 0, not {value!r}.")
    if relative is None:
        return float(value)
    if not abs(point) > 0:
        raise BadInput(
            f"The point estimate of {output} is {point:g}, so no share of it is a target. "
            "Give sigma instead."
        )
    return float(value) * abs(point)
