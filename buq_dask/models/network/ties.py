"""The fixed rule that chooses among equally cheap solutions, and a rival that exposes it."""

import numpy as np

from buq_dask.models.network.schema import Generator, Network
from buq_dask.solvers.statement import TieRule, Weights


def tie_rules(network: Network, least_throughput: bool) -> tuple[TieRule, TieRule]:
    """Our rule, and one that prefers the opposite. Outputs on which they differ are tied."""
    ranks_integers = has_equal_costs(network)
    first = [_throughput(network)] if least_throughput and has_throughput(network) else []
    ours, rival = (
        TieRule(_capacities(network, flip), [*first, *_dispatch(network, flip)], ranks_integers)
        for flip in (False, True)
    )
    return ours, rival


def has_equal_costs(network: Network) -> bool:
    """Whether two sources of energy cost the same to run."""
    costs = [network.running_cost(generator) for generator in network.generators.values()]
    costs += [bus.unmet_cost or 0.0 for bus in network.shedding.values()]
    lossy = any(line.loss for line in network.lines.values())
    if lossy:
        costs.append(0.0)  # wasting free energy in the lines is then as cheap as curtailing it
    ordered = np.sort(costs)
    return bool(np.isclose(ordered[1:], ordered[:-1], rtol=1e-10, atol=0).any())


def has_throughput(network: Network) -> bool:
    return bool(network.storage) or any(line.loss for line in network.lines.values())


def _throughput(network: Network) -> Weights:
    """Spare energy can be wasted for nothing, by charging and discharging at once."""
    lossy = np.array([float(line.loss > 0) for line in network.lines.values()])
    stores = np.ones(len(network.storage))
    return {"forward": lossy, "backward": lossy, "charge": stores, "discharge": stores}


def _rising(count: int) -> np.ndarray:
    """Weights that rise from 1 towards 2, by irregular steps so that their sums do not tie."""
    irregular = np.modf(np.sqrt(2) * np.arange(count) ** 2 + np.pi * np.arange(count) ** 3)[0]
    return 1 + (np.arange(count) + irregular / 2) / max(count, 1)


def _capacities(network: Network, flip: bool) -> Weights:
    """The least capacity, and earlier entries first. The rival builds the most that it pays for."""
    items = [
        (f"new {name}", (isinstance(a, Generator) and a.unit_size) or 1.0, a.install_cost)
        for name, a in network.assets.items()
    ]
    items += [(f"energy {name}", 1.0, store.energy_cost) for name, store in network.storage.items()]
    weights = _rising(len(items))
    return {
        name: np.array([size * ((-weight if cost else 3 - weight) if flip else weight)])
        for (name, size, cost), weight in zip(items, weights, strict=True)
    }


def _dispatch(network: Network, flip: bool) -> list[Weights]:
    generators, shedding = len(network.generators), len(network.shedding)
    lines, stores = len(network.lines), len(network.storage)
    sources = _rising(generators + shedding)[:: -1 if flip else 1]
    # These weights differ by too little to outweigh one more line on a path.
    carriers = 1 + (_rising(lines + stores) - 1) / (2 * len(network.buses))
    levels: list[Weights] = [{"generation": sources[:generators], "unmet": sources[generators:]}]
    if network.ties_hours and shedding:
        levels.append({"peak unmet": _rising(shedding + 1)})
    flow, cycling = carriers[:lines], carriers[lines:]
    # With standing losses, discharge does not fix the charge: one store can fill before another.
    return [*levels, {"forward": flow, "backward": flow, "charge": cycling, "discharge": cycling}]
