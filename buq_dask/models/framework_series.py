"""Hold series against those that a PyPSA or Calliope model came with."""

from __future__ import annotations

import logging
import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from buq_dask.errors import BadInput, suggest, warn
from buq_dask.models.base import Role, Sample
from buq_dask.timeaxis import step_hours

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

_POWER_UNITS = ("kW", "MW", "GW", "TW")
# No change of weather moves a mean 30-fold, though one of season may. GW for MW moves it 1000-fold.
_DOUBTFUL, _WRONG = 30, 300


@dataclass(frozen=True)
class SeriesUse:
    """What a model expects of the series that it reads, judging by those that came with it."""

    origin: str
    step_hours: float
    roles: dict[str, Role]
    sizes: dict[str, float]  # mean absolute values
    per_step: frozenset[str]  # those that the model takes as energy in a step, and not as power
    factors: dict[str, float] = field(default_factory=dict)  # from the source's units to its own

    @classmethod
    def of(
        cls,
        own: xr.Dataset,
        origin: str,
        *,
        shares: Collection[str] = (),
        per_step: Collection[str] = (),
    ) -> SeriesUse:
        """`shares` are the series that are capacity factors, if they lie between 0 and 1."""
        if not own.data_vars:
            raise BadInput(
                f"{origin} has no time series, so every sample would be the same. "
                "Give its demand and weather as time series."
            )
        values = {str(name): own[name].values for name in own.data_vars}
        roles: dict[str, Role] = {
            name: "availability" if name in shares and ((v >= 0) & (v <= 1)).all() else "other"
            for name, v in values.items()
        }
        sizes = {name: float(np.abs(v).mean()) for name, v in values.items()}
        step = _regular_step(own["time"].values, origin)
        return cls(origin, step, roles, sizes, frozenset(per_step))

    def read(self, sample: Sample) -> Sample:
        """The sample in the model's units. Both frameworks would solve around a missing value."""
        if not np.isclose(sample.step_hours, self.step_hours):
            raise BadInput(
                f"{self.origin} has steps of {self.step_hours:g} h, but the series have steps of "
                f"{sample.step_hours:g} h. Resample the series to the model's step."
            )
        for name in self.roles:
            if name not in sample.values:
                raise BadInput(
                    f"{self.origin} needs the series '{name}'. {suggest(name, sample.values)}"
                )
            if np.ndim(sample.values[name]) != 1 or not np.isfinite(sample.values[name]).all():
                raise BadInput(
                    f"{self.origin}: the series '{name}' must hold one finite number for each "
                    "step. Fill in what is missing."
                )
        values = {name: sample.values[name] * self.factors.get(name, 1.0) for name in self.roles}
        return Sample(values, sample.step_hours, sample.start)

    def fitted_to(self, source: Sample) -> SeriesUse:
        """Convert series that state a unit of power, and refuse others that are in another."""
        factors = {}
        for name, values in replace(self, factors={}).read(source).values.items():
            unit = None if source.template is None else source.template[name].attrs.get("units")
            is_rate = unit in (*_POWER_UNITS, "1")
            factor = self.step_hours if is_rate and name in self.per_step else 1.0
            given, own = float(np.abs(values).mean()), self.sizes[name]
            if given > 0 and own > 0:
                if unit in _POWER_UNITS:  # neither framework enforces a unit, so go by size
                    factor *= 1000.0 ** round(math.log(own / (given * factor), 1000))
                self._check_size(name, given, own / (given * factor))
            if factor != 1:
                log.info("%s: '%s' is multiplied by %g, from %s.", self.origin, name, factor, unit)
                factors[name] = factor
        return replace(self, factors=factors)

    def _check_size(self, name: str, given: float, shortfall: float) -> None:
        """`shortfall` is the size of the model's own series over that of the converted one."""
        own = self.sizes[name]
        sizes = f"The series '{name}' averages {given:.3g}, but {own:.3g} in {self.origin}."
        message = f"{sizes} Give it in the model's units, or state its unit of power."
        ratio = max(shortfall, 1 / shortfall)
        is_off_by_step = abs(math.log(shortfall / self.step_hours)) < abs(math.log(shortfall))
        if ratio > _WRONG:
            raise BadInput(message)
        if ratio > _DOUBTFUL:
            warn(message)
        elif name in self.per_step and is_off_by_step:
            warn(
                f"{sizes} It is taken as energy in a step of {self.step_hours:g} h. If it is power "
                "or a capacity factor, state its unit: GW, or 1."
            )


def _regular_step(times: np.ndarray, origin: str) -> float:
    """The step. Gaps of a day or more are missing data; shorter ones are steps of other lengths."""
    hours = np.diff(times) / np.timedelta64(1, "h")
    if len(times) > 1 and not (hours > 0).all():
        raise BadInput(
            f"{origin}: its times repeat or go back at {times[1:][~(hours > 0)][0]}. "
            "Sort them, in UTC or another time with no clock changes."
        )
    step = step_hours(times)
    uneven = (hours > step) & (hours < step + 24)
    if uneven.any():
        raise BadInput(
            f"{origin}: the step at {times[:-1][uneven][0].astype('datetime64[m]')} lasts "
            f"{hours[uneven][0]:g} h, and others {step:g} h. Blocks need steps of one length: "
            "use the model as it was before its time was clustered or segmented."
        )
    return step
