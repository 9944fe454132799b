"""Check a solution against the network itself, with none of the solvers' matrices."""

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.models.base import Sample
from buq_dask.models.network.outputs import Dispatch, yearly_cost
from buq_dask.models.network.schema import Network
from buq_dask.timeaxis import HOURS_PER_YEAR

_TOLERANCE = 1e-7  # of the largest demand, or of the cost


def audit(network: Network, dispatch: Dispatch, sample: Sample, claimed_cost: float) -> None:
    """Raise unless every bus balances, every limit holds, and the cost is the one claimed."""
    demands = {bus: sample.values[name] for bus, name in network.demands.items()}
    peak = max(np.abs(demand).max() for demand in demands.values()) or 1.0

    def require(excess: np.ndarray | float, what: str) -> None:
        worst = np.max(excess, initial=0)
        if not worst <= _TOLERANCE * peak:
            raise SolveError(
                f"The solution fails its own check: {what} is violated by {worst:.3g}."
            )

    def before(values: np.ndarray) -> np.ndarray:
        return np.roll(values.reshape(-1, sample.cycle or sample.steps), 1, axis=1).ravel()

    hours = sample.step_hours * sample.durations
    surplus = {bus: -demands.get(bus, np.zeros(sample.steps)) for bus in network.buses}
    for (name, g), output in zip(network.generators.items(), dispatch.generation, strict=True):
        surplus[g.bus] += output
        capacity = dispatch.capacity[name]
        available = sample.values[g.availability] if g.availability else 1.0
        require(output - available * capacity, f"the capacity of {name}")
        if g.ramp_limit is not None:
            largest = g.ramp_limit * (hours + before(hours)) / 2 * capacity
            require((np.abs(output - before(output)) - largest)[1:], f"the ramp limit of {name}")
        if g.min_load and capacity:
            size = g.unit_size or capacity
            unit_output = np.maximum(available * size, _TOLERANCE * peak)
            running = np.ceil((output - _TOLERANCE * peak) / unit_output)
            require(g.min_load * size * running - output, f"the minimum load of {name}")
    for bus, unmet in zip(network.shedding, dispatch.unmet, strict=True):
        surplus[bus] += unmet
    flows = zip(network.lines.items(), dispatch.forward, dispatch.backward, strict=True)
    for (name, line), forward, backward in flows:
        for sent, (start, end) in ((forward, line.buses), (backward, line.buses[::-1])):
            surplus[start] -= sent
            surplus[end] += (1 - line.loss) * sent if line.loss else sent
            require(sent.max() - dispatch.capacity[name], f"the capacity of {name}")
    stores = network.storage.items(), dispatch.charge, dispatch.discharge, dispatch.level
    for (name, store), charge, discharge, level in zip(*stores, strict=True):
        surplus[store.bus] += discharge - charge
        kept = (1 - store.standing_loss) ** hours * before(level)
        gained = charge * store.charge_efficiency - discharge / store.discharge_efficiency
        require(np.abs(kept + gained * hours - level), f"the level of {name}")
        require(np.maximum(charge, discharge) - dispatch.capacity[name], f"the power of {name}")
        require(level - dispatch.energy_capacity[name], f"the energy of {name}")
    for bus, left_over in surplus.items():
        require(np.abs(left_over), f"the balance at {bus}")
    if network.emissions_cap is not None:
        intensity = np.array(network.intensities)
        excess = intensity @ sample.yearly(dispatch.generation) - network.emissions_cap
        require(excess / HOURS_PER_YEAR / (np.abs(intensity).max(initial=0) or 1), "the cap")

    cost = yearly_cost(network, dispatch, sample)
    top_cost = max((asset.install_cost for asset in network.assets.values()), default=0) or 1.0
    if not abs(cost - claimed_cost) <= _TOLERANCE * (abs(cost) + 1e-3 * top_cost * peak):
        raise SolveError(
            f"The solution fails its own check: it costs {cost:.10g}, not {claimed_cost:.10g}."
        )
