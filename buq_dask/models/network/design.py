"""A network whose capacities a design fixes, so that each sample only operates them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from buq_dask import yamlfile
from buq_dask.errors import Infeasible
from buq_dask.models import design
from buq_dask.models.base import Model, Sample, Solution
from buq_dask.models.design import Limits
from buq_dask.models.network.inputs import InputRows
from buq_dask.models.network.model import NetworkModel
from buq_dask.models.network.outputs import Dispatch, yearly, yearly_cost
from buq_dask.models.network.schema import Network
from buq_dask.models.network.statement import Statement

if TYPE_CHECKING:
    import cvxpy as cp

_SPREAD = "spread loss"  # the variable of the last tie step
_CAP_REACHED = 1e-6  # the share of the cap that may be left when it counts as reached


class DesignedNetwork(NetworkModel):
    """`network` is the one that is solved: its capacities are fixed, and all demand can be shed."""

    def __init__(
        self,
        free: Network,
        capacities: Mapping[str, float],
        *,
        name: str = "network",
        solver: str = "auto",
    ) -> None:
        self._free = NetworkModel(free, name=name, solver=solver)
        self.capacities = _chosen(free, capacities, name)
        super().__init__(_fixed(free, self.capacities, name), name=name, solver=solver)
        self.outputs = {**self.outputs, design.LOSS_OF_LOAD: design.LOSS_OF_LOAD_OUTPUT}
        self._is_priced = np.array([bus in free.shedding for bus in self.network.shedding])

    def describe(self) -> dict[str, Any]:
        return self._free.describe() | {"design": self.capacities}

    def with_parameters(self, values: Mapping[str, float]) -> Model:
        changed = self._free.with_parameters(values)
        assert isinstance(changed, NetworkModel)
        # What the network itself fixes follows the network, as when a parameter varies it.
        limits = _limits(self._free.network)
        chosen = {n: v for n, v in self.capacities.items() if limits[n].least < limits[n].most}
        designed = DesignedNetwork(changed.network, chosen, name=self.name, solver=self.solver)
        return designed.with_solving(self.solving)

    @staticmethod
    def _state(
        network: Network, inputs: cp.Expression | np.ndarray, step_hours: float
    ) -> Statement:
        """Storage or a cap can move unmet demand in time for nothing: the tie rule spreads it."""
        import cvxpy as cp

        statement = NetworkModel._state(network, inputs, step_hours)
        if not network.ties_hours:
            return statement
        demand = cp.sum(inputs[InputRows(network).sheddable], axis=0)
        spread = cp.Variable((1, inputs.shape[1]))
        constraints = [
            spread >= 0,
            spread[0] <= design.SPREAD_LOSS * demand,
            spread[0] <= cp.sum(statement.hourly["unmet"], axis=0),
        ]
        problem = statement.problem
        return replace(
            statement,
            problem=cp.Problem(problem.objective, problem.constraints + constraints),
            hourly={**statement.hourly, _SPREAD: spread},
        )

    def solve(
        self, sample: Sample, *, hint: Any = None, time_limit: float | None = None
    ) -> Solution:
        try:
            return super().solve(sample, hint=hint, time_limit=time_limit)
        except Infeasible:
            raise Infeasible(
                f"{self.name} is infeasible with this design, even with demand left unmet. "
                "Look for a negative demand that no line or store can take, or a negative cap."
            ) from None

    def _outputs_of(self, dispatch: Dispatch, sample: Sample) -> dict[str, float]:
        priced = replace(dispatch, unmet=dispatch.unmet[self._is_priced])
        hours = design.loss_of_load_hours(dispatch.unmet.sum(axis=0), self._demand(sample))
        return super()._outputs_of(dispatch, sample) | {
            "cost_total": yearly_cost(self._free.network, priced),
            design.LOSS_OF_LOAD: hours,
        }

    def _warnings(self, dispatch: Dispatch, outputs: dict[str, float], sample: Sample) -> list[str]:
        warnings = []
        if design.is_lost(dispatch.unmet[~self._is_priced].sum(axis=0), self._demand(sample)).any():
            warnings.append(design.unpriced_loss_warning(self.name))
        if outputs[design.LOSS_OF_LOAD] and self._reaches_cap(dispatch):
            warnings.append(
                f"The design loses load while the emissions cap of {self.name} binds, so some of "
                "that loss may be the cap's and not for want of capacity. To tell, remove the cap."
            )
        return warnings

    def _demand(self, sample: Sample) -> np.ndarray:
        names = [bus.demand for bus in self.network.buses.values() if bus.demand]
        return np.sum([np.maximum(sample.values[name], 0) for name in names], axis=0)

    def _reaches_cap(self, dispatch: Dispatch) -> bool:
        cap, generators = self.network.emissions_cap, self.network.generators.values()
        emitted = yearly(dispatch.generation) @ np.array([each.emissions for each in generators])
        return cap is not None and bool(emitted >= cap - _CAP_REACHED * abs(cap))


def _limits(network: Network) -> dict[str, Limits]:
    """Of each capacity, but for the energy of stores whose duration sets it."""
    limits = {f"cap_{name}": Limits(a.least, a.most) for name, a in network.assets.items()}
    for name, store in network.storage.items():
        if store.duration is None:
            fixed = store.energy_capacity
            limits[f"energy_cap_{name}"] = (
                Limits(0, np.inf) if fixed is None else Limits(fixed, fixed)
            )
    return limits


def _chosen(network: Network, given: Mapping[str, float], model: str) -> dict[str, float]:
    durations = {n: s.duration for n, s in network.storage.items() if s.duration is not None}
    derived = {f"energy_cap_{name}" for name in durations}
    own = {name: value for name, value in given.items() if name not in derived}
    chosen = design.chosen_capacities(own, _limits(network), model)
    for name, hours in durations.items():
        energy = hours * chosen[f"cap_{name}"]
        stated = given.get(f"energy_cap_{name}", energy)
        design.within(
            f"energy_cap_{name}", stated, Limits(energy, energy), model, max(chosen.values())
        )
    return chosen


def _fixed(free: Network, capacities: Mapping[str, float], model: str) -> Network:
    stated = free.model_dump()
    for section in ("generators", "lines", "storage"):
        for name, asset in stated[section].items():
            for limit in ("existing_capacity", "min_capacity", "max_capacity"):
                del asset[limit]
            asset["capacity"] = capacities[f"cap_{name}"]
    for name, store in stated["storage"].items():
        store["energy_capacity"] = capacities.get(f"energy_cap_{name}")
    price = design.last_resort_price(
        [
            *map(free.running_cost, free.generators.values()),
            *(store.generation_cost for store in free.storage.values()),
            *(bus.unmet_cost or 0.0 for bus in free.shedding.values()),
        ]
    )
    for bus in stated["buses"].values():
        if bus["demand"] and bus["unmet_cost"] is None:
            bus["unmet_cost"] = price
    return yamlfile.validate(Network, stated, f"design: {model} with these capacities")
