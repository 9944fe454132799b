"""The network file: its keys, and the rules that they must keep."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from buq_dask import yamlfile
from buq_dask.errors import suggest
from buq_dask.models.base import Role
from buq_dask.yamlfile import Section

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parent.glob("built_in/*.yaml"))}

Amount = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(gt=0, le=1)]
Loss = Annotated[float, Field(ge=0, lt=1)]


class Bus(Section):
    demand: str | None = None
    unmet_cost: Amount | None = None


class Asset(Section):
    """Anything with a capacity in GW, which is fixed or else optimised."""

    install_cost: Amount = 0
    capacity: Amount | None = None
    existing_capacity: Amount = 0
    min_capacity: Amount = 0
    max_capacity: Amount | None = None

    @property
    def base(self) -> float:
        """The capacity that is there already, and costs nothing."""
        return self.existing_capacity if self.capacity is None else self.capacity

    @property
    def least(self) -> float:
        return max(self.base, self.min_capacity)

    @property
    def most(self) -> float:
        if self.capacity is not None:
            return self.capacity
        return math.inf if self.max_capacity is None else self.max_capacity

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        limited = self.existing_capacity or self.min_capacity or self.max_capacity is not None
        if self.capacity is not None and limited:
            raise ValueError(
                "`capacity` fixes the size, so existing_capacity, min_capacity and max_capacity "
                "would have no effect. Remove either `capacity` or those keys."
            )
        if self.least > self.most:
            raise ValueError(
                f"max_capacity is {self.most:g}, below the {self.least:g} GW of min_capacity or "
                "existing_capacity. Raise it, because it limits the total capacity, including what "
                "exists."
            )
        return self


class Generator(Asset):
    bus: str
    technology: str | None = None
    generation_cost: float = 0
    emissions: float = 0
    availability: str | None = None
    unit_size: Positive | None = None
    ramp_limit: Amount | None = None
    min_load: Share = 0

    def new_units(self) -> tuple[float, float]:
        """The fewest and the most units of `unit_size` that may be built."""
        assert self.unit_size is not None
        fewest = math.ceil((self.least - self.base) / self.unit_size - 1e-9)
        most = (self.most - self.base) / self.unit_size
        return fewest, most if math.isinf(most) else math.floor(most + 1e-9)

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        if self.unit_size is None:
            return self
        units = self.base / self.unit_size
        if self.min_load and abs(units - round(units)) > 1e-9:
            raise ValueError(
                f"{self.base:g} GW is not a multiple of the unit_size of {self.unit_size:g} GW, so "
                "the units cannot be committed. Change the capacity or unit_size."
            )
        fewest, most = self.new_units()
        if fewest > most:
            raise ValueError(
                f"no multiple of the unit_size of {self.unit_size:g} GW lies between min_capacity "
                "and max_capacity. Widen these limits."
            )
        return self


class Line(Asset):
    buses: tuple[str, str]
    loss: Loss = 0

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        if self.buses[0] == self.buses[1]:
            raise ValueError(f"both ends are at '{self.buses[0]}'. Name two different buses.")
        return self


class Storage(Asset):
    bus: str
    technology: str | None = None
    energy_cost: Amount = 0
    duration: Positive | None = None
    energy_capacity: Amount | None = None
    generation_cost: Amount = 0
    charge_efficiency: Efficiency = 1
    discharge_efficiency: Efficiency = 1
    standing_loss: Loss = 0

    @model_validator(mode="after")
    def _check_energy(self) -> Self:
        if self.duration is not None and self.energy_capacity is not None:
            raise ValueError(
                "duration and energy_capacity both set the energy capacity. Remove one of them."
            )
        if self.duration is None and self.energy_capacity is None and not self.energy_cost:
            raise ValueError(
                "its energy capacity would be free and unlimited. Give energy_cost, duration or "
                "energy_capacity."
            )
        return self


class Network(Section):
    buses: dict[str, Bus]
    generators: dict[str, Generator] = Field(default_factory=dict)
    lines: dict[str, Line] = Field(default_factory=dict)
    storage: dict[str, Storage] = Field(default_factory=dict)
    carbon_price: Amount = 0
    emissions_cap: float | None = None

    @field_validator("buses", "generators", "lines", "storage", mode="before")
    @classmethod
    def _allow_empty(cls, section: Any) -> Any:
        return {} if section is None else section

    @property
    def assets(self) -> dict[str, Asset]:
        return {**self.generators, **self.lines, **self.storage}

    @property
    def sources(self) -> dict[str, Generator | Storage]:
        return {**self.generators, **self.storage}

    @property
    def demands(self) -> dict[str, str]:
        """The name of the series, for each bus that has demand."""
        return {name: bus.demand for name, bus in self.buses.items() if bus.demand}

    @property
    def intensities(self) -> list[float]:
        return [generator.emissions for generator in self.generators.values()]

    @property
    def running_costs(self) -> list[float]:
        """By generator, in £/kWh, with the carbon price: £/t times t/GWh is £ a million kWh."""
        price = self.carbon_price
        return [g.generation_cost + price * g.emissions / 1e6 for g in self.generators.values()]

    @property
    def unmet_costs(self) -> list[float]:
        return [bus.unmet_cost or 0.0 for bus in self.shedding.values()]

    @property
    def has_losses(self) -> bool:
        return any(line.loss for line in self.lines.values())

    @property
    def shedding(self) -> dict[str, Bus]:
        """The buses where demand may go unmet."""
        return {name: bus for name, bus in self.buses.items() if bus.unmet_cost is not None}

    @property
    def ties_hours(self) -> bool:
        """Whether every step depends on all the others, even with the capacities known."""
        return bool(self.storage) or self.emissions_cap is not None

    @property
    def emissions_unit(self) -> float:
        """The cap's row is in a typical generator's terms, so that it is scaled like the others."""
        return max(map(abs, self.intensities), default=0) or 1.0

    def needs(self) -> dict[str, Role]:
        roles: dict[str, Role] = dict.fromkeys(self.demands.values(), "demand")
        for generator in self.generators.values():
            if generator.availability:
                roles[generator.availability] = "availability"
        return roles

    @model_validator(mode="after")
    def _check_buses(self) -> Self:
        ends = [(f"generators.{n}.bus", g.bus) for n, g in self.generators.items()]
        ends += [(f"storage.{n}.bus", s.bus) for n, s in self.storage.items()]
        ends += [(f"lines.{n}.buses", bus) for n, line in self.lines.items() for bus in line.buses]
        for key, bus in ends:
            if bus not in self.buses:
                raise ValueError(f"{key}: unknown bus '{bus}'. {suggest(bus, self.buses)}")
        if not self.demands:
            raise ValueError(
                "buses: no bus has demand. Name a series at a bus, as in `demand: NAME`."
            )
        if not self.generators and not self.shedding:
            raise ValueError("generators: there are none, so nothing can meet demand. Add one.")
        return self

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = [*self.generators, *self.lines, *self.storage]
        if len(names) > len(self.assets):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(
                f"'{twice}' names two components, so their outputs would have the same names. "
                "Rename one of them."
            )
        return self

    @model_validator(mode="after")
    def _check_fleets(self) -> Self:
        # Switching a fleet of unknown size needs a bound on that size. Peak demand gives one,
        # unless power can also go into stores or losses.
        if not self.storage and not self.has_losses:
            return self
        for name, generator in self.generators.items():
            if generator.min_load and generator.unit_size is None and math.isinf(generator.most):
                raise ValueError(
                    f"generators.{name}: in a network with storage or line losses, min_load needs "
                    "an upper limit on the capacity. Give unit_size, max_capacity or capacity."
                )
        return self


def read_network(path: Path) -> Network:
    return yamlfile.load(Network, path)
