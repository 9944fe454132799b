"""Compare series with those that a PyPSA or Calliope model came with."""

from __future__ import annotations

import logging
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from buq_dask.errors import BadInput, some, warn
from buq_dask.models.base import Role, Sample, Weights
from buq_dask.timeaxis import step_hours

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

_POWER_OR_ENERGY = re.compile(r"(?P<prefix>[kMGT])W(?P<hours>h)?(_.*|el|th)?")
_WATTS = {"k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
# No change of weather moves a mean 30-fold, though one of season may. GW for MW moves it 1000-fold.
_DOUBTFUL, _WRONG = 30, 300
# Weather moves a year's demand by a tenth. The second is for a model of less than a year.
_OTHER_LEVEL, _OTHER_SEASON = 1.25, 2.0
_NEARLY_A_YEAR = 8000  # hours
# The series that hold the weights of a network that comes aggregated. They are 0 between snapshots.
SHARE, DURATION = "snapshot_weight", "snapshot_duration"
LARGER_IF_SHORT = "This has a larger effect on short samples."
_SURE = 10  # within this factor of the model's own size, a series shows which unit that is in


def watts_in(unit: object) -> float | None:
    """Of a unit of power, or of the energy that it gives in an hour."""
    found = _POWER_OR_ENERGY.fullmatch(str(unit))
    return _WATTS[found["prefix"]] if found else None


@dataclass(frozen=True)
class Need:
    """What a model expects of one series."""

    place: str  # in the model, as its framework would say it
    role: Role = "other"
    is_share: bool = False  # of a capacity, and so never in a unit of power
    unit: str = ""  # of power, where the model states one
    usual_unit: str = ""  # the framework's convention, where it has one
    per_step: bool = False  # the model reads it as energy in a step, and not as power
    written_unit: str = ""  # of its own series in a file, where that is known
    is_demand: bool = False

    @property
    def shown_unit(self) -> str:
        return "1" if self.is_share else self.unit or self.usual_unit or "the model's"


class _Given(NamedTuple):
    name: str
    size: float  # the mean absolute value
    unit: str


_Doubts = dict[str, list[_Given]]  # for each warning, the series that it applies to


@dataclass(frozen=True)
class SeriesUse:
    """What a model expects of the series that it reads, judging by those that came with it."""

    origin: str
    step_hours: float
    needs: dict[str, Need]
    sizes: dict[str, float]  # mean absolute values
    hours: float
    is_aggregated: bool = False
    factors: dict[str, float] = field(default_factory=dict)  # from the source's units to its own
    scales: dict[str, float] = field(default_factory=dict)  # that the user has asked for

    @classmethod
    def of(
        cls, own: xr.Dataset, origin: str, needs: Mapping[str, Need], is_aggregated: bool = False
    ) -> SeriesUse:
        """A series keeps the role of a capacity factor only if its own lies between 0 and 1."""
        if not own.data_vars:
            raise BadInput(
                f"{origin} has no time series, so every sample would be the same. "
                "Give its demand and weather as time series."
            )
        is_solved = own[SHARE].values > 0 if is_aggregated else slice(None)
        values = {name: own[name].values[is_solved] for name in needs}
        needs = {
            name: needs[name] if ((v >= 0) & (v <= 1)).all() else replace(needs[name], role="other")
            for name, v in values.items()
        }
        sizes = {name: float(np.abs(v).mean()) for name, v in values.items()}
        step = _regular_step(own["time"].values, origin)
        return cls(origin, step, needs, sizes, step * own.sizes["time"], is_aggregated)

    @property
    def roles(self) -> dict[str, Role]:
        roles = {name: need.role for name, need in self.needs.items()}
        return roles | {SHARE: "other", DURATION: "other"} if self.is_aggregated else roles

    def read(self, sample: Sample) -> Sample:
        """The sample in the model's units. Both frameworks would solve around a missing value."""
        if not np.isclose(sample.step_hours, self.step_hours):
            raise BadInput(
                f"{self.origin} has steps of {self.step_hours:g} h, but the series have steps of "
                f"{sample.step_hours:g} h. Give series at the model's time step, or at one that "
                "divides it."
            )
        if missing := [name for name in self.needs if name not in sample.values]:
            raise BadInput(
                f"{self.origin} needs the series {some(missing)}. `buq inspect` lists them all."
            )
        for name in self.needs:
            if np.ndim(sample.values[name]) != 1 or not np.isfinite(sample.values[name]).all():
                raise BadInput(
                    f"{self.origin}: the series '{name}' must have one finite number for each time "
                    "step. Fill in the missing values."
                )
        factors = {n: self.factors.get(n, 1.0) * self.scales.get(n, 1.0) for n in self.needs}
        values = {name: sample.values[name] * factor for name, factor in factors.items()}
        if not self.is_aggregated:
            return Sample(values, sample.step_hours, sample.start, weights=sample.weights)
        if len(kept := np.flatnonzero(sample.values[SHARE])) < 2:
            raise BadInput(
                f"{self.origin} has fewer than two snapshots in this period. Give a longer period."
            )
        weights = Weights(sample.values[SHARE][kept], sample.values[DURATION][kept])
        values = {name: each[kept] for name, each in values.items()}
        return Sample(values, sample.step_hours, sample.start, weights=weights)

    def is_own(self, sample: Sample) -> bool:
        """Whether a sample, as read, has the very means of the model's own series."""
        return all(np.abs(sample.values[n]).mean() == size for n, size in self.sizes.items())

    def fitted_to(self, source: Sample) -> SeriesUse:
        """Convert series that state a unit, and refuse others that seem to be in another."""
        factors: dict[str, float] = {}
        doubts: _Doubts = defaultdict(list)
        for name, values in replace(self, factors={}, scales={}).read(source).values.items():
            attrs = {} if source.template is None else source.template[name].attrs
            given = _Given(name, float(np.abs(values).mean()), str(attrs.get("units", "")))
            factor = self._for_the_step(given, attrs.get("given_step_hours", self.step_hours))
            factor *= self._for_the_unit(given, given.size * factor, doubts)
            self._check_size(given, given.size * factor, doubts, source.hours)
            if factor != 1:
                factors[name] = factor
        for factor in sorted(set(factors.values())):
            names = some(name for name, each in factors.items() if each == factor)
            log.info("%s: %s multiplied by %g, to the model's unit.", self.origin, names, factor)
        for doubt, [first, *others] in doubts.items():
            names = some(each.name for each in others)
            alike = f" The same applies to {names}." if others else ""
            warn(f"{self._sizes(first)} {doubt}{alike}")
        return replace(self, factors=factors)

    def _for_the_step(self, given: _Given, given_hours: float) -> float:
        """The factor between power and energy in a step. A finer series comes as its mean."""
        need, stated = self.needs[given.name], _POWER_OR_ENERGY.fullmatch(given.unit)
        is_energy = bool(stated["hours"]) if stated else need.per_step and given.unit != "1"
        return (self.step_hours if need.per_step else 1.0) / (given_hours if is_energy else 1.0)

    def _for_the_unit(self, given: _Given, size: float, doubts: _Doubts) -> float:
        need, own, watts = self.needs[given.name], self.sizes[given.name], watts_in(given.unit)
        if watts is None or size == 0:
            return 1.0
        if need.is_share:
            raise BadInput(
                f"The series '{given.name}' is in {given.unit}, but {self.origin} uses it as "
                f"{need.place}, which is a per-unit value. Convert it with `buq data import "
                "--capacity`."
            )
        if stated := watts_in(need.unit):
            return watts / stated
        usual = watts / (watts_in(need.usual_unit) or math.nan)
        if own == 0:
            return 1.0 if math.isnan(usual) else usual
        nearest = 1000.0 ** round(math.log(own / size, 1000))
        if math.isclose(nearest, usual):
            return nearest
        if not 1 / _SURE < own / (size * nearest) < _SURE:
            raise BadInput(
                f"{self._sizes(given)} The model states no unit, and the unit cannot be inferred "
                "from these sizes. State the `unit` of the bus in PyPSA, or give the series in the "
                "model's unit without a `units` attribute."
            )
        if need.usual_unit:
            doubt = (
                "The model states no unit, and these sizes suggest that it is not in "
                f"{need.usual_unit}. So the series is multiplied by {nearest:g}. To be sure, state "
                "the `unit` of its bus."
            )
            doubts[doubt].append(given)
        return nearest

    def _sizes(self, given: _Given) -> str:
        size = f"{given.size:.3g} {given.unit if watts_in(given.unit) else ''}".rstrip()
        own = self.sizes[given.name]
        return f"The series '{given.name}' averages {size}, but {own:.3g} in {self.origin}."

    def _check_size(self, given: _Given, converted: float, doubts: _Doubts, hours: float) -> None:
        need, own = self.needs[given.name], self.sizes[given.name]
        if converted == 0 or own == 0:
            return
        shortfall = own / converted
        far = _OTHER_LEVEL if self.hours > _NEARLY_A_YEAR else _OTHER_SEASON
        ratio = max(shortfall, 1 / shortfall)
        is_off_by_step = abs(math.log(shortfall / self.step_hours)) < abs(math.log(shortfall))
        doubt = (
            "A series that states no unit is assumed to be in the model's unit. If it is in "
            "another unit, state that, as with `buq data import --unit GW`. If a file mixes units, "
            "give each series its own `unit` in an import file."
        )
        if watts_in(need.unit) and watts_in(given.unit):
            doubt = f"Its unit and the model's {need.unit} are both assumed to be correct."
        elif ratio > _WRONG:
            raise BadInput(f"{self._sizes(given)} {doubt}")
        if ratio > _DOUBTFUL:
            doubts[doubt].append(given)
        elif need.per_step and is_off_by_step:
            doubt = (
                f"It is read as energy per time step of {self.step_hours:g} h. If it is power or a "
                "capacity factor, state its unit: GW, or 1."
            )
            doubts[doubt].append(given)
        elif need.is_demand and hours > _NEARLY_A_YEAR and ratio > far:
            doubt = (
                "It replaces the model's demand without scaling, and weather cannot explain such a "
                "large difference. If this is not intended, scale it with `buq data import "
                "--scale`."
            )
            doubts[doubt].append(given)


def _regular_step(times: np.ndarray, origin: str) -> float:
    """The step. Gaps of a day or more are missing data; shorter ones are steps of other lengths."""
    hours = np.diff(times) / np.timedelta64(1, "h")
    if len(times) > 1 and not (hours > 0).all():
        raise BadInput(
            f"{origin}: its times repeat or go back at {times[1:][~(hours > 0)][0]}. Sort them, "
            "and use UTC or another time zone with no daylight saving time."
        )
    step = step_hours(times)
    uneven = (hours > step) & (hours < step + 24)
    if uneven.any():
        raise BadInput(
            f"{origin}: the step at {times[:-1][uneven][0].astype('datetime64[m]')} lasts "
            f"{hours[uneven][0]:g} h, but others last {step:g} h. The bootstrap needs time steps "
            "of equal length. Use the model as it was before its time steps were clustered or "
            "segmented."
        )
    return step
