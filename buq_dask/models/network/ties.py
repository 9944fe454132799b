"""The fixed rule that chooses among equally cheap solutions, and a rival that exposes it."""

import numpy as np

from buq_dask.models.network.schema import Generator, Network
from buq_dask.models.ties import capacity_weights, flow_weights, has_equals, rising

# A linear objective: for some variables, a weight for each item, the same at every step.
Weights = dict[str, np.ndarray]


def tie_levels(network: Network, *, least_throughput: bool, is_rival: bool) -> list[Weights]:
    """The rival prefers the opposite. Outputs on which the two differ are tied."""
    generators, shedding = len(network.generators), len(network.shedding)
    lines, stores = len(network.lines), len(network.storage)

    def through(flow: np.ndarray, cycling: np.ndarray) -> Weights:
        # With standing losses, discharge does not fix the charge: one store can fill first.
        return {"forward": flow, "backward": flow, "charge": cycling, "discharge": cycling}

    levels = [_capacities(network, is_rival)]
    if least_throughput and has_throughput(network):
        lossy = np.array([float(line.loss > 0) for line in network.lines.values()])
        levels.append(through(lossy, np.ones(stores)))
    sources = rising(generators + shedding)[:: -1 if is_rival else 1]
    levels.append({"generation": sources[:generators], "unmet": sources[generators:]})
    if network.ties_hours and shedding:
        levels.append({"peak unmet": rising(shedding + 1)})
    carriers = flow_weights(lines + stores, len(network.buses))
    return [*levels, through(carriers[:lines], carriers[lines:]), {"spread loss": -np.ones(1)}]


def has_equal_costs(network: Network) -> bool:
    """Whether two sources of energy cost the same to run."""
    costs = [*network.running_costs, *network.unmet_costs]
    if network.has_losses:
        costs.append(0.0)  # wasting free energy in the lines is then as cheap as curtailing it
    return has_equals(costs)


def has_throughput(network: Network) -> bool:
    return bool(network.storage) or network.has_losses


def _capacities(network: Network, is_rival: bool) -> Weights:
    items = [
        (f"new {name}", (isinstance(a, Generator) and a.unit_size) or 1.0, a.install_cost)
        for name, a in network.assets.items()
    ]
    items += [(f"energy {name}", 1.0, store.energy_cost) for name, store in network.storage.items()]
    weights = capacity_weights((cost != 0 for *_, cost in items), is_rival)
    return {name: np.array([size * w]) for (name, size, _), w in zip(items, weights, strict=True)}
