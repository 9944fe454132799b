"""The equations of a network, written once. Every solver takes them from here."""

import math
from collections.abc import Iterable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from buq_dask.lp.weighting import ramp_durations
from buq_dask.models.design import SPREAD_LOSS
from buq_dask.models.network.inputs import InputRows
from buq_dask.models.network.schema import Asset, Generator, Network
from buq_dask.models.network.statement import BALANCE, EMISSIONS_CAP, Statement
from buq_dask.timeaxis import HOURS_PER_YEAR


def state(
    network: Network, inputs: np.ndarray, step_hours: float, is_design: bool = False
) -> Statement:
    """The least yearly cost of meeting demand. `inputs` is (row, step), as in `InputRows`."""
    model = _Formulation(network, inputs, step_hours)
    model.add_generators()
    model.add_lines()
    model.add_storage()
    model.add_demand()
    if is_design and network.ties_hours:
        model.spread_losses()
    problem = cp.Problem(cp.Minimize(model.cost), model.constraints)
    return Statement(problem, model.capacities, model.hourly, model.named)


def _diagonal(values: Iterable[float]) -> sp.dia_array:
    return sp.diags_array(np.array(list(values), dtype=float))


class _Formulation:
    def __init__(self, network: Network, inputs: np.ndarray, step_hours: float) -> None:
        self.network, self.inputs, self.step_hours = network, inputs, step_hours
        self.rows = InputRows(network)
        self.steps = inputs.shape[1]
        has_weights = len(inputs) > self.rows.count
        weights = inputs[-2:] if has_weights else np.ones((2, self.steps))
        self.shares, self.durations = weights[0], weights[1]
        self.capacities: dict[str, cp.Variable] = {}
        self.hourly: dict[str, cp.Variable] = {}
        self.constraints: list[cp.Constraint] = []
        self.named: dict[str, cp.Constraint] = {}
        self.cost: cp.Expression = cp.Constant(0)
        self.supply: list[cp.Expression] = []

    def add_generators(self) -> None:
        generators = self.network.generators
        if not generators:
            return
        generation = self._power("generation", len(generators))
        self.supply.append(self._at(g.bus for g in generators.values()) @ generation)
        self._pay(self.network.running_costs, generation)
        for row, (name, generator) in enumerate(generators.items()):
            output, capacity = generation[row], self._capacity(name, generator)
            available = self._input(generator.availability)
            self.constraints.append(output <= cp.multiply(available, capacity))
            if generator.ramp_limit is not None and self.steps > 1:
                hours = self.step_hours * ramp_durations(self.durations)[1:]
                largest = generator.ramp_limit * hours * capacity
                change = output[1:] - output[:-1]
                self.constraints += [change <= largest, -change <= largest]
            if generator.min_load:
                self._commit(name, generator, output, capacity)
        if self.network.emissions_cap is not None:
            intensity = np.array(self.network.intensities)
            unit = self.network.emissions_unit
            allowed = self.network.emissions_cap / unit * self.shares.sum() / HOURS_PER_YEAR
            self._name(EMISSIONS_CAP, intensity / unit @ generation @ self.shares <= allowed)

    def _commit(
        self, name: str, generator: Generator, output: cp.Expression, capacity: cp.Expression
    ) -> None:
        """Each running unit stays above its minimum load. With no units, the fleet is one."""
        running = self._power(f"running {name}", 1, integer=True)[0]
        size = generator.unit_size or generator.capacity
        if size is not None:
            self.constraints += [
                size * running <= capacity,
                output <= size * cp.multiply(self._input(generator.availability), running),
                output >= generator.min_load * size * running,
            ]
            if size == 0:
                self.constraints.append(running <= 0)
            return
        largest = self.inputs[self.rows.fleet_bound[name]]
        self.constraints += [
            running <= 1,
            output <= cp.multiply(largest, running),
            output >= generator.min_load * (capacity - largest + cp.multiply(largest, running)),
        ]

    def add_lines(self) -> None:
        lines = self.network.lines
        if not lines:
            return
        capacity = cp.vstack([self._capacity(name, line) for name, line in lines.items()])
        arrives = _diagonal(1 - line.loss for line in lines.values())
        ends = [self._at(line.buses[end] for line in lines.values()) for end in (0, 1)]
        for name, (start, finish) in (("forward", ends), ("backward", ends[::-1])):
            sent = self._power(name, len(lines))
            self.constraints.append(sent <= self._each_step(capacity))
            self.supply.append((finish @ arrives - start) @ sent)

    def add_storage(self) -> None:
        stores = self.network.storage
        if not stores:
            return
        charge, discharge, level = (
            self._power(name, len(stores)) for name in ("charge", "discharge", "level")
        )
        powers, energies = [], []
        for name, store in stores.items():
            power = self._capacity(name, store)
            powers.append(power)
            if store.duration is not None:
                energies.append(store.duration * power)
                if store.capacity is None:
                    new = self.capacities[f"new {name}"][0]
                    self.cost += store.energy_cost * store.duration * new
            elif store.energy_capacity is not None:
                energies.append(cp.Constant(store.energy_capacity))
            else:
                energies.append(self._build(f"energy {name}", store.energy_cost, 0, math.inf))
        hours = self.step_hours * self.durations
        kept = np.power.outer([1 - s.standing_loss for s in stores.values()], hours)
        stored = np.outer([s.charge_efficiency for s in stores.values()], hours)
        drawn = hours / np.array([[s.discharge_efficiency] for s in stores.values()])
        before = level[:, np.roll(np.arange(self.steps), 1)]  # cyclic over the sample
        carried = cp.multiply(kept, before)
        self.constraints += [
            charge <= self._each_step(cp.vstack(powers)),
            discharge <= self._each_step(cp.vstack(powers)),
            level <= self._each_step(cp.vstack(energies)),
            level == carried + cp.multiply(stored, charge) - cp.multiply(drawn, discharge),
        ]
        self.supply.append(self._at(s.bus for s in stores.values()) @ (discharge - charge))
        self._pay([s.generation_cost for s in stores.values()], discharge)

    def add_demand(self) -> None:
        shedding = self.network.shedding
        if shedding:
            unmet = self._power("unmet", len(shedding))
            # Unbounded, it would be a generator, and could supply a bus whose demand must be met.
            self.constraints.append(unmet <= self.inputs[self.rows.sheddable])
            self.supply.append(self._at(shedding) @ unmet)
            self._pay(self.network.unmet_costs, unmet)
            if self.network.ties_hours:
                self._track_peaks(unmet)
        demands = self.network.demands
        demand = self.inputs[[self.rows.series[series] for series in demands.values()]]
        self._name(BALANCE, sum(self.supply[1:], self.supply[0]) == self._at(demands) @ demand)

    def _name(self, name: str, constraint: cp.Constraint) -> None:
        self.named[name] = constraint
        self.constraints.append(constraint)

    def _track_peaks(self, unmet: cp.Variable) -> None:
        """Storage or a cap can move unmet demand in time for nothing: the tie rule flattens it."""
        peaks = self.capacities["peak unmet"] = cp.Variable(unmet.shape[0] + 1)
        both = cp.vstack([unmet, cp.sum(unmet, axis=0, keepdims=True)])
        self.constraints.append(both <= self._each_step(peaks))

    def spread_losses(self) -> None:
        """For a design's hours of lost load, the tie rule spreads unmet demand over most steps."""
        spread = self._power("spread loss", 1)[0]
        self.constraints += [
            spread <= SPREAD_LOSS * self.inputs[self.rows.sheddable].sum(axis=0),
            spread <= cp.sum(self.hourly["unmet"], axis=0),
        ]

    def _capacity(self, name: str, asset: Asset) -> cp.Expression:
        if asset.capacity is not None:
            return cp.Constant(asset.capacity)
        if isinstance(asset, Generator) and asset.unit_size is not None:
            size = asset.unit_size
            cost, limits = asset.install_cost * size, asset.new_units()
            return asset.base + size * self._build(f"new {name}", cost, *limits, integer=True)
        limits = asset.least - asset.base, asset.most - asset.base
        return asset.base + self._build(f"new {name}", asset.install_cost, *limits)

    def _build(
        self, name: str, cost: float, least: float, most: float, integer: bool = False
    ) -> cp.Expression:
        new = self.capacities[name] = cp.Variable(1, integer=integer)
        self.constraints += [new >= least] if math.isinf(most) else [new >= least, new <= most]
        self.cost += cost * new[0]
        return new[0]

    def _power(self, name: str, items: int, integer: bool = False) -> cp.Variable:
        variable = self.hourly[name] = cp.Variable((items, self.steps), integer=integer)
        self.constraints.append(variable >= 0)
        return variable

    def _pay(self, prices: list[float], power: cp.Variable) -> None:
        self.cost += np.array(prices) * HOURS_PER_YEAR / self.shares.sum() @ power @ self.shares

    def _input(self, series: str | None) -> np.ndarray:
        return np.ones(self.steps) if series is None else self.inputs[self.rows.series[series]]

    def _at(self, buses: Iterable[str]) -> sp.csr_array:
        """The matrix that sums items into their buses."""
        number = {name: row for row, name in enumerate(self.network.buses)}
        rows = [number[bus] for bus in buses]
        entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
        return sp.csr_array(entries, shape=(len(number), len(rows)))

    def _each_step(self, values: cp.Expression) -> cp.Expression:
        return cp.reshape(values, (values.size, 1), order="F") @ np.ones((1, self.steps))
