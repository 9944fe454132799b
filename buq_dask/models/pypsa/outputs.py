"""A PyPSA network's named outputs, from the figures that either solver gives."""

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator
from typing import Any

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.kinds import GENERATION
from buq_dask.lp.problem import Solved
from buq_dask.models.base import Output, Sample
from buq_dask.models.framework.outputs import Item, OutputTable
from buq_dask.models.prices import Seller
from buq_dask.models.pypsa.places import home_of
from buq_dask.models.pypsa.tables import NOMINAL, STORAGE, Tables, owner_of, variable
from buq_dask.timeaxis import HOURS_PER_YEAR

_COST, _EMISSIONS = Output("currency/yr", -math.inf), Output("t/yr", -math.inf)
_DISPATCH = {"generators": "p", "storage_units": "p_dispatch", "links": "p", "processes": "p"}
_GAIN = {"links": "efficiency", "processes": "rate1"}  # from the dispatch to bus1
_EXTRA = "cost", "", "extra_functionality"  # the cost of the variables that it adds

# Yearly, by (quantity, kind, component): "cap", "gen", "fuel" and "cost".
Figures = dict[Hashable, float]


def figures_of(solved: Solved, tables: Tables, sample: Sample, scales: dict[str, float]) -> Figures:
    """`scales` has the factor by which each stock's amounts were scaled to the sample."""
    shares = tables.shares(sample)
    years = tables.weights["generators"] * shares.sum() / HOURS_PER_YEAR
    figures = _costs(solved, tables)

    def yearly(rates: np.ndarray) -> float:
        return float(np.average(rates, weights=shares)) * HOURS_PER_YEAR

    for kind, name in tables.labels:
        row, (least, most) = tables.rows(kind)[name], tables.limits(kind, name)
        scale = scales.get(name, 1.0) if kind == "stores" else 1.0
        size = solved.single(variable(kind, name, NOMINAL[kind])) / scale
        figures["cap", kind, name] = least if least == most else min(max(size, least), most)
        if kind in _DISPATCH:
            power = solved.hourly(variable(kind, name, _DISPATCH[kind]))
            if kind in _GAIN:
                power = power * tables.value(kind, name, _GAIN[kind], sample)
                port = "" if kind == "links" else "1"
                if not row.get(f"cyclic_delay{port}", True):  # what is sent last never arrives
                    left = tables.weights["generators"] * (shares.sum() - np.cumsum(shares))
                    power[left < row[f"delay{port}"]] = 0.0
            figures["gen", kind, name] = yearly(power)
        if kind == "generators":
            efficiency = tables.value(kind, name, "efficiency", sample)
            figures["fuel", kind, name] = yearly(power / np.where(efficiency, efficiency, np.inf))
        elif kind in STORAGE:
            last = solved.hourly(variable(kind, name, STORAGE[kind].level))[-1]
            figures["fuel", kind, name] = (scale * row[STORAGE[kind].initial] - last) / years
    return figures


def _costs(solved: Solved, tables: Tables) -> Figures:
    """Each term of the objective goes to its variable's component, so they add up to it."""
    terms = solved.problem.costs(solved.values)
    costs: Figures = dict.fromkeys([_EXTRA, *(("cost", *each) for each in tables.labels)], 0.0)
    for key, term in zip(solved.problem.keys, terms, strict=True):
        owner = "cost", *owner_of(key)
        costs[owner if owner in costs else _EXTRA] += float(term)
    return costs


class PyPSAOutputs:
    def __init__(self, tables: Tables, shedders: Collection[str], *, has_extra: bool) -> None:
        self._tables = tables
        self._kinds: dict[str, set[str]] = defaultdict(set)  # that share each carrier
        for kind, name in tables.labels:
            if kind != "stores":
                self._kinds[tables.carrier(kind, name)].add(kind)
        items: dict[tuple[str, str, str], Item] = {}
        for kind, name in tables.labels:
            row, sheds = tables.rows(kind)[name], kind == "generators" and name in shedders
            for item in self._items(kind, name):
                bus = row.get("bus") or row["bus1" if item.quantity == "gen" else "bus0"]
                is_term = item.quantity == "gen" and "bus" in row  # a link's ports are its terms
                more = tables.place_labels(tables.buses(kind, name), bus if is_term else "")
                labelled = item.of(name, tables.carrier(kind, name), bus, sheds=sheds, **more)
                items[item.quantity, kind, name] = labelled
        for name, load in tables.rows("loads").items():
            bus, carrier = load["bus"], load["carrier"]
            item = Item("demand", name, carrier, Output(f"{tables.units(bus)[1]}/yr"))
            more = tables.place_labels([bus], bus)
            items["demand", "loads", name] = item.of(name, carrier, bus, sheds=False, **more)
        if has_extra:
            items[_EXTRA] = Item("cost", "extra_functionality", "", _COST).of("", "", "")
        self._table = OutputTable(items, tables.origin)
        self.described = self._table.outputs

    def values(self, figures: Figures, sample: Sample) -> dict[str, float]:
        keys = self._table.items
        if figures.get(_EXTRA) and _EXTRA not in keys:
            raise SolveError(f"{self._tables.origin} has a kind of cost that is not supported.")
        return self._table.tally({key: self._value(key, figures, sample) for key in keys})

    def capacities(self) -> dict[str, tuple[str, str]]:
        """The kind and the name of the component behind each output that is one capacity."""
        return {
            item.title(item.name): (kind, name)
            for (quantity, kind, name), item in self._table.items.items()
            if quantity in ("cap", "energy_cap")
        }

    def sellers(self) -> dict[tuple[str, str], Seller]:
        """What generates, stores or converts, with the bus at which it sells."""
        return {
            (kind, name): Seller(self._group(kind, name) or item.name, item.output.bus)
            for (_, kind, name), item in self._table.items.items()
            if item.output.kind == GENERATION
            and item.output.lower == 0
            and not self._tables.is_branch(kind, name)
        }

    def running_costs(self) -> dict[str, Hashable]:
        """Of each generator, as something that is equal only where their costs are."""
        tables = self._tables
        return {
            tables.labels["generators", name]: (
                tables.series_in("generators", name, "marginal_cost") or row["marginal_cost"],
                tables.bus_carrier(row["bus"]),
            )
            for name, row in tables.rows("generators").items()
            if not row["marginal_cost_quadratic"]
        }

    def geography(self) -> dict[str, Any]:
        tables, locations = self._tables, self._tables.traces.locations
        buses = {bus: each.position for bus, each in locations.items() if each.position}
        components = {
            output: ends if tables.is_branch(*owner) else [home_of(locations, ends)]
            for output, owner in self.capacities().items()
            if len(ends := tables.buses(*owner)) > 1
        }
        return {"buses": buses, "components": components} if buses else {}

    def _group(self, kind: str, name: str) -> str:
        """A gas well and a gas pipeline share a carrier, but their capacities do not add up."""
        carrier = self._tables.carrier(kind, name)
        return f"{carrier}_{kind}" if carrier and len(self._kinds[carrier]) > 1 else carrier

    def _items(self, kind: str, name: str) -> Iterator[Item]:
        tables = self._tables
        row, label = tables.rows(kind)[name], tables.labels[kind, name]
        carrier, group = tables.carrier(kind, name), self._group(kind, name)
        rate, amount = tables.units(row.get("bus") or row["bus0"])
        size = abs(row.get("sign", 1.0))
        least, most = (size * limit for limit in tables.limits(kind, name))
        shown = tables.has_a_size(kind, name)
        if kind == "stores":
            yield Item("energy_cap", label, carrier, Output(amount, least, most), shown)
        else:
            yield Item("cap", label, group, Output(rate, least, most), shown)
        if kind in ("generators", "storage_units"):
            yield Item("gen", label, group, Output(f"{amount}/yr", self._floor(kind, name)))
        elif kind in ("links", "processes") and self._converts(row):
            delivered = Output(f"{tables.units(row['bus1'])[1]}/yr", self._floor(kind, name))
            yield Item("gen", label, group, delivered)
        if kind == "generators" and tables.series_in(kind, name, "p_max_pu"):
            yield Item("curtailment", label, carrier, Output(f"{amount}/yr", 0), shown)
        if kind == "generators" or (tables.is_open(kind, name) and self._intensity(kind, name)):
            yield Item("emissions", label, carrier, _EMISSIONS)
        yield Item("cost", label, carrier, _COST)

    def _converts(self, link: dict[str, Any]) -> bool:
        """Flow that only moves power may go round a loop for free, and so is solver noise."""
        start, end = (self._tables.bus_carrier(link[port]) for port in ("bus0", "bus1"))
        is_lossy = link.get("efficiency", link.get("rate1")) != 1
        return bool(start != end or is_lossy)

    def _floor(self, kind: str, name: str) -> float:
        """The least that the component can generate."""
        row = self._tables.rows(kind)[name]
        may_reverse = row["p_min_pu"] < 0 or self._tables.series_in(kind, name, "p_min_pu")
        gains = [row.get(attribute, 1) for attribute in ("sign", "efficiency", "rate1")]
        return -math.inf if min(gains) < 0 or (may_reverse and kind != "storage_units") else 0.0

    def _intensity(self, kind: str, name: str) -> float:
        carrier = self._tables.rows("carriers").get(self._tables.carrier(kind, name), {})
        return float(carrier.get("co2_emissions", 0.0))

    def _value(self, key: tuple[str, str, str], figures: Figures, sample: Sample) -> float:
        quantity, kind, name = key
        if quantity == "cost":
            return figures[key]
        row, shares = self._tables.rows(kind)[name], self._tables.shares(sample)

        def yearly(attribute: str) -> float:
            rates = self._tables.value(kind, name, attribute, sample)
            return float(HOURS_PER_YEAR * (rates * shares).sum() / shares.sum())

        if quantity == "demand":
            return -row["sign"] * yearly("p_set")
        sign, capacity = row.get("sign", 1.0), figures["cap", kind, name]
        if quantity == "gen":
            return sign * figures["gen", kind, name]
        if quantity == "curtailment":
            return abs(sign) * max(capacity * yearly("p_max_pu") - figures["gen", kind, name], 0)
        if quantity == "emissions":
            intensity = self._intensity(kind, name)
            return intensity and intensity * figures["fuel", kind, name]
        return abs(sign) * capacity
