"""How many years of demand and weather a wanted σ takes."""

import math
from numbers import Real

import xarray as xr

from buq_dask.errors import BadInput, suggest, warn
from buq_dask.statistics.sigma import headline, whole
from buq_dask.timeaxis import HOURS_PER_YEAR


class Years(float):
    """A number of years. `low` and `high` are its 95% Monte Carlo interval, `target` its σ."""

    low: float
    high: float
    target: float


def required_length(
    results: xr.Dataset, output: str, *, sigma: float | None = None, relative: float | None = None
) -> Years:
    """The years that a point estimate of `output` needs to have a wanted σ: n_S σ_S² / σ².

    Give the target as `sigma`, in the output's unit, or as `relative`, a share of the point
    estimate (0.05 for 5%). The answer is a float with attributes `low` and `high`, its 95% Monte
    Carlo interval. With uncertain parameters the target is for the total σ, of which only the
    weather's part shrinks: if the rest is too large, the answer is infinite, with a warning.
    """
    results = whole(results)
    names = list(results.output.values)
    if output not in names:
        raise BadInput(f"These results have no output {output!r}. {suggest(output, names)}")
    scheme, n_S = headline(results)
    row = results.sel(output=output, scheme=scheme, n_S=n_S)
    target = _target(output, float(row.point), sigma, relative)

    weather = float(row.get("sigma_weather", row.sigma))
    fixed = float(row.get("sigma_parameters", 0.0))
    if math.isnan(weather + fixed):
        raise BadInput(f"Too few samples of {output} were solved to give a σ. Go on with the run.")
    if fixed >= target:
        warn(
            f"No amount of weather data brings σ of {output} to {target:.3g}: "
            f"the uncertain parameters alone give {fixed:.3g}."
        )

    def years(weather: float, fixed: float) -> float:
        if fixed >= target:
            return math.inf
        ratio = weather / target / math.sqrt(1 - (fixed / target) ** 2)
        return results.attrs["n_O"] / HOURS_PER_YEAR * ratio * ratio

    error = float(row.sigma_error / row.sigma) if row.sigma > 0 else 0.0
    weather_factor = math.exp(1.96 * error)
    fixed_margin = 1.96 * float(row.get("sigma_parameters_error", 0.0))
    answer = Years(years(weather, fixed))
    answer.low = years(weather / weather_factor, max(fixed - fixed_margin, 0.0))
    answer.high = years(weather * weather_factor, fixed + fixed_margin)
    answer.target = target
    return answer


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
