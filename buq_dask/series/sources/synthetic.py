"""Synthetic demand, wind and solar for the six-bus system: any number of independent years.

A series is a regular shape plus weather. The weather of all series is one Gaussian process, the sum
of three that forget at different rates and of one draw a year, bent to each series' distribution.
The numbers are in synthetic_fit.json, which scripts/fit_synthetic writes.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from buq_dask.errors import BadInput
from buq_dask.series.sources import synthetic_shapes as shapes
from buq_dask.timeaxis import HOURS_PER_YEAR

if TYPE_CHECKING:
    import xarray as xr

FIT_FILE = Path(__file__).with_name("synthetic_fit.json")
MOST_YEARS = 2000
# Weather is drawn at this spacing, and joined by straight lines.
WEATHER_STEP_HOURS = 3


def synthetic_series(
    *, years: int = 38, first_year: int = 1980, seed: int = 0, year_to_year: float = 1.0
) -> xr.Dataset:
    """Make synthetic hourly demand, wind and solar for the six-bus system.

    Parameters
    ----------
    years : int
        The number of years, up to 2,000. More years extend the same series.
    first_year : int
        The calendar year in which the series start.
    seed : int
        The same seed gives the same series.
    year_to_year : float
        Scales the part of the weather that lasts a whole calendar year: 1 is as strong as in the
        real series that the generator was fitted to, and 0 leaves it out.

    Returns
    -------
    xarray.Dataset
        Three series each of demand (GW), wind and solar (capacity factors), without 29 February.
        Its attribute `synthetic` is 1, and results that come from it say so.

    Examples
    --------
    >>> import buq_dask as buq
    >>> series = buq.synthetic_series(years=2, seed=1)
    >>> len(series.data_vars), series.sizes["time"]
    (9, 17520)
    """
    import xarray as xr

    _check("years", years, 1, MOST_YEARS)
    _check("first_year", first_year, 1, 9999 - years + 1)
    _check("seed", seed, 0, math.inf)
    if not isinstance(year_to_year, Real) or not 0 <= float(year_to_year) < math.inf:
        raise BadInput(f"year_to_year must be a number, 0 or more, not {year_to_year!r}.")
    days = shapes.calendar_days(first_year, years)
    times = (days[:, None] + np.arange(24) * np.timedelta64(3600, "s")).ravel()
    values = generate(_fit(), days, seed, year_to_year)
    variables = {
        name: ("time", series, {"units": "GW"} if name.startswith("demand") else {})
        for name, series in values.items()
    }
    return xr.Dataset(variables, {"time": times}, {"source": "synthetic", "synthetic": 1})


def generate(
    fit: Mapping[str, Any], days: np.ndarray, seed: int, year_to_year: float
) -> dict[str, np.ndarray]:
    """The hourly values of each fitted series on whole years of `days`."""
    makers = [_Maker(name, parameters) for name, parameters in fit["series"].items()]
    day_types = shapes.day_types(days).reshape(-1, 365)
    values = np.empty((len(makers), len(day_types), HOURS_PER_YEAR))
    # A year at a time stays in the processor's cache.
    for year, weather in enumerate(_weather(fit, len(day_types), seed, year_to_year)):
        for row, maker in enumerate(makers):
            values[row, year] = maker.year(weather[row], day_types[year])
    return dict(zip(fit["series"], values.reshape(len(makers), -1), strict=True))


def _weather(
    fit: Mapping[str, Any], years: int, seed: int, year_to_year: float
) -> Iterator[np.ndarray]:
    """Each year's normal scores as (series, step). The last step is also the next year's first."""
    steps, count = HOURS_PER_YEAR // WEATHER_STEP_HOURS, len(fit["series"])
    memory = np.exp(-WEATHER_STEP_HOURS / np.array(fit["memory_hours"]))[:, None, None]
    random = np.random.default_rng(seed)
    last = random.standard_normal((len(memory), count, 1))
    for _ in range(years):
        level = year_to_year * np.array(fit["yearly_mixing"]) @ random.standard_normal((count, 1))
        noise = random.standard_normal((len(memory), count, steps)) * np.sqrt(1 - memory**2)
        parts = np.concatenate([last, noise], axis=-1)
        for part, share in zip(parts, memory.ravel(), strict=True):
            _remember(part, share)
        last = parts[..., -1:]
        yield level + (np.array(fit["mixing"]) @ parts).sum(axis=0)


def _remember(noise: np.ndarray, share: float) -> None:
    """Add to each step `share` of the one before, in place, by doubling the reach of the sum.

    scipy.signal.lfilter does this, but takes longer to import than the whole series takes to make.
    """
    reach = 1
    while share**reach > 1e-6:
        noise[:, reach:] += share**reach * noise[:, :-reach]
        reach *= 2


class _Maker:
    """Turns a year of one series' normal scores into hourly values."""

    def __init__(self, name: str, parameters: Mapping[str, Any]) -> None:
        self.kind = name.partition("_")[0]
        self.quantiles = parameters["quantiles"]
        self.spread = np.exp(shapes.seasons() @ parameters["log_spread"] / 2)[:, None]
        terms = zip(parameters["shape"], shapes.terms(self.kind), strict=True)
        self.shape = np.broadcast_to(sum(weight * term for weight, term in terms), (3, 365, 24))
        self.ceiling = shapes.clear_sky(*parameters["sun"]) if self.kind == "solar" else 1.0

    def year(self, scores: np.ndarray, day_types: np.ndarray) -> np.ndarray:
        anomaly = np.interp(scores, shapes.SCORES, self.quantiles)
        between = np.arange(WEATHER_STEP_HOURS)[:, None] / WEATHER_STEP_HOURS
        hourly = (anomaly[:-1] + np.diff(anomaly) * between).T.reshape(365, 24)
        values = self.shape[day_types, np.arange(365)] + self.spread * hourly
        if self.kind != "demand":
            values = self.ceiling / (1 + np.exp(-values))
        # No more digits than real series have, which also hides other machines' rounding.
        return values.ravel().round(3)


@cache
def _fit() -> dict[str, Any]:
    return json.loads(FIT_FILE.read_text(encoding="utf-8"))


def _check(name: str, value: Any, least: int, most: float) -> None:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or not least <= int(value) <= most:
        span = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise BadInput(f"{name} of a synthetic series must be an integer, {span}, not {value!r}.")
