"""A network's named outputs: their units and bounds, and their values in a solution."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from buq_dask import kinds
from buq_dask.errors import BadInput
from buq_dask.models.base import Output, Sample
from buq_dask.models.network.schema import Generator, Network, Storage

_POWER, _ENERGY, _DEMAND = Output("GW", 0), Output("GWh/yr", 0), Output("GWh/yr")
_LINES = "transmission"  # their carrier
_Row = tuple[str, Output, float]


@dataclass(frozen=True)
class Dispatch:
    """A solution in the network's terms. Arrays are (item, step), in the file's order."""

    capacity: dict[str, float]
    energy_capacity: dict[str, float]
    generation: np.ndarray
    unmet: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    charge: np.ndarray
    discharge: np.ndarray
    level: np.ndarray

    @classmethod
    def of(cls, network: Network, values: Mapping[str, np.ndarray], steps: int) -> Dispatch:
        capacity, energy = {}, {}
        for name, asset in network.assets.items():
            new = float(values[f"new {name}"][0]) if asset.capacity is None else 0.0
            size = asset.unit_size if isinstance(asset, Generator) else None
            capacity[name] = asset.base + (new if size is None else size * round(new))
        for name, store in network.storage.items():
            if store.duration is not None:
                energy[name] = store.duration * capacity[name]
            elif store.energy_capacity is not None:
                energy[name] = store.energy_capacity
            else:
                energy[name] = float(values[f"energy {name}"][0])
        hourly = ("generation", "unmet", "forward", "backward", "charge", "discharge", "level")
        return cls(capacity, energy, *(values.get(name, np.zeros((0, steps))) for name in hourly))


_output = lru_cache(maxsize=10_000)(Output)  # or each sample would describe its outputs anew


def _labelled(output: Output, **labels: str) -> Output:
    return _output(output.unit, output.lower, output.upper, **labels)


def yearly_cost(network: Network, dispatch: Dispatch, sample: Sample) -> float:
    cost = sum(a.install_cost * (dispatch.capacity[n] - a.base) for n, a in network.assets.items())
    for name, store in network.storage.items():
        if store.energy_capacity is None:
            there_already = store.base * (store.duration or 0.0)
            cost += store.energy_cost * (dispatch.energy_capacity[name] - there_already)
    for prices, power in (
        (network.running_costs, dispatch.generation),
        (network.unmet_costs, dispatch.unmet),
        ([store.generation_cost for store in network.storage.values()], dispatch.discharge),
    ):
        cost += np.array(prices, dtype=float) @ sample.yearly(power)
    return float(cost)


def output_values(network: Network, dispatch: Dispatch, sample: Sample) -> dict[str, float]:
    # Adding zero turns -0.0 into 0.0.
    return {name: float(value) + 0.0 for name, _, value in _outputs(network, dispatch, sample)}


def describe_outputs(network: Network, origin: str) -> dict[str, Output]:
    """Every output's unit and bounds. Two outputs with one name are refused."""
    sample = Sample({name: np.zeros(1) for name in network.needs()}, 1.0, np.datetime64("2001"))
    counts = [len(network.generators), len(network.shedding), *[len(network.lines)] * 2]
    idle = Dispatch(
        dict.fromkeys(network.assets, 0.0),
        dict.fromkeys(network.storage, 0.0),
        *(np.zeros((count, 1)) for count in [*counts, *[len(network.storage)] * 3]),
    )
    described: dict[str, Output] = {}
    for name, output, _ in _outputs(network, idle, sample):
        if name in described:
            raise BadInput(
                f"{origin}: two outputs would be called '{name}'. Rename the generator, line, "
                "storage, technology or bus in that name."
            )
        described[name] = output
    return described


def _outputs(network: Network, dispatch: Dispatch, sample: Sample) -> Iterator[_Row]:
    capacity, yearly = dispatch.capacity, sample.yearly
    assets, sources = network.assets, network.sources
    generated = yearly(dispatch.generation)
    supplied = dict(zip(sources, [*generated, *yearly(dispatch.discharge)], strict=True))
    unmet, peaks = yearly(dispatch.unmet), dispatch.unmet.max(axis=1)
    flows = yearly(dispatch.forward) + yearly(dispatch.backward)
    demand = {bus: yearly(sample.values[name]) for bus, name in network.demands.items()}
    technologies: dict[str, list[str]] = {}
    for name, source in sources.items():
        technologies.setdefault(source.technology or name, []).append(name)

    def total_capacity(names: list[str]) -> tuple[Output, float]:
        least = sum(assets[name].least for name in names)
        most = sum(assets[name].most for name in names)
        return Output("GW", least, most), sum(capacity[name] for name in names)

    def at_bus(quantity: str, bus: str, output: Output, value: float) -> _Row:
        output = _labelled(output, kind=kinds.OF_QUANTITY[quantity], bus=bus)
        return f"{quantity}_{bus}", output, value

    def of_asset(quantity: str, name: str, output: Output, value: float) -> _Row:
        if name in sources:
            carrier, bus = sources[name].technology or name, sources[name].bus
        else:
            carrier, bus = _LINES, network.lines[name].buses[0]
        kind = kinds.OF_QUANTITY.get(quantity, quantity)
        output = _labelled(output, kind=kind, component=name, carrier=carrier, bus=bus)
        return f"{quantity}_{name}", output, value

    for name in assets:
        yield of_asset("cap", name, *total_capacity([name]))
    for name, energy in dispatch.energy_capacity.items():
        limits = _energy_limits(network.storage[name])
        yield of_asset("energy_cap", name, Output("GWh", *limits), energy)
    for row, quantity, names, output, values in (
        (of_asset, "gen", sources, _ENERGY, supplied.values()),
        (of_asset, "charge", network.storage, _ENERGY, yearly(dispatch.charge)),
        (at_bus, "gen_unmet", network.shedding, _ENERGY, unmet),
        (at_bus, "peak_unmet", network.shedding, _POWER, peaks),
        (at_bus, "demand", demand, _DEMAND, demand.values()),
        (of_asset, "flow", network.lines, _ENERGY, flows),
    ):
        for name, value in zip(names, values, strict=True):
            yield row(quantity, name, output, value)
    for (name, line), flow in zip(network.lines.items(), flows, strict=True):
        if line.loss:
            yield of_asset(kinds.LOSS, name, _ENERGY, line.loss * flow)
    for technology, members in [*technologies.items(), (_LINES, list(network.lines))]:
        yield _total("cap", *total_capacity(members), technology)
    for technology, members in technologies.items():
        yield _total("gen", _ENERGY, sum(supplied[name] for name in members), technology)
    yield _total("gen_unmet", _ENERGY, unmet.sum())
    yield _total("peak_unmet", _POWER, peaks.sum())
    systemwide = replace(_POWER, kind=kinds.SYSTEM_PEAK_UNMET)
    yield "peak_unmet_systemwide", systemwide, dispatch.unmet.sum(axis=0).max()
    yield _total("demand", _DEMAND, sum(demand.values()))
    costs, intensities = network.running_costs, network.intensities
    cap = math.inf if network.emissions_cap is None else network.emissions_cap
    yield _total("cost", Output("£m/yr", _floor(costs)), yearly_cost(network, dispatch, sample))
    yield _total("emissions", Output("t/yr", _floor(intensities), cap), generated @ intensities)


def _total(quantity: str, output: Output, value: float, carrier: str = "") -> _Row:
    name = f"{quantity}_{carrier}_total" if carrier else f"{quantity}_total"
    kind = kinds.total_of(kinds.OF_QUANTITY[quantity])
    return name, _labelled(output, kind=kind, carrier=carrier), value


def _floor(rates: list[float]) -> float:
    return 0.0 if min(rates, default=0) >= 0 else -math.inf


def _energy_limits(store: Storage) -> tuple[float, float]:
    if store.duration is not None:
        return store.duration * store.least, store.duration * store.most
    return (0, np.inf) if store.energy_capacity is None else (store.energy_capacity,) * 2
