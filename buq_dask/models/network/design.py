"""A network with the capacities of a design, which is itself a network file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from buq_dask import yamlfile
from buq_dask.models import design
from buq_dask.models.base import Output, Sample
from buq_dask.models.design import Limits
from buq_dask.models.network.outputs import Dispatch, yearly_cost
from buq_dask.models.network.schema import Network

_CAP_REACHED = 1e-6  # the share of the cap that may be left when it counts as reached


@dataclass(frozen=True)
class NetworkDesign:
    free: Network
    capacities: dict[str, float]
    fixed: Network  # which is solved: all its demand can be shed

    @classmethod
    def of(
        cls, free: Network, outputs: Mapping[str, Output], given: Mapping[str, float], model: str
    ) -> NetworkDesign:
        durations = {n: s.duration for n, s in free.storage.items() if s.duration is not None}
        names = [f"cap_{name}" for name in free.assets]
        names += [f"energy_cap_{name}" for name in free.storage if name not in durations]
        derived = {f"energy_cap_{name}" for name in durations}
        own = {name: value for name, value in given.items() if name not in derived}
        chosen = design.chosen_capacities(own, design.limits_of(outputs, names), model)
        for name, hours in durations.items():
            energy, output = hours * chosen[f"cap_{name}"], f"energy_cap_{name}"
            size = max(chosen.values())
            design.within(output, given.get(output, energy), Limits(energy, energy), model, size)
        return cls(free, chosen, _fixed(free, chosen, model))

    def adequacy(
        self, dispatch: Dispatch, sample: Sample, model: str
    ) -> tuple[dict[str, float], list[str]]:
        """The outputs that a design changes or adds, and its warnings."""
        network, warnings = self.fixed, []
        names = network.demands.values()
        demand = np.sum([np.maximum(sample.values[name], 0) for name in names], axis=0)
        is_priced = np.array([bus in self.free.shedding for bus in network.shedding])
        hours = design.loss_of_load_hours(dispatch.unmet.sum(axis=0), demand, sample)
        if design.is_lost(dispatch.unmet[~is_priced].sum(axis=0), demand).any():
            warnings.append(design.unpriced_loss_warning(model))
        emitted = sample.yearly(dispatch.generation) @ network.intensities
        cap = network.emissions_cap
        if hours and cap is not None and emitted >= cap - _CAP_REACHED * abs(cap):
            warnings.append(
                f"The design loses load while the emissions cap of {model} is binding. So the cap, "
                "and not a lack of capacity, may cause some of that loss. To find out, remove the "
                "cap."
            )
        cost = yearly_cost(self.free, replace(dispatch, unmet=dispatch.unmet[is_priced]), sample)
        return {"cost_total": cost, design.LOSS_OF_LOAD: hours}, warnings


def _fixed(free: Network, capacities: Mapping[str, float], model: str) -> Network:
    stated = free.model_dump()
    for section in ("generators", "lines", "storage"):
        for name, asset in stated[section].items():
            for limit in ("existing_capacity", "min_capacity", "max_capacity"):
                del asset[limit]
            asset["capacity"] = capacities[f"cap_{name}"]
    for name, store in stated["storage"].items():
        store["energy_capacity"] = capacities.get(f"energy_cap_{name}")
    storage_costs = [store.generation_cost for store in free.storage.values()]
    price = design.last_resort_price([*free.running_costs, *storage_costs, *free.unmet_costs])
    for bus in stated["buses"].values():
        if bus["demand"] and bus["unmet_cost"] is None:
            bus["unmet_cost"] = price
    return yamlfile.validate(Network, stated, f"design: {model} with these capacities")
