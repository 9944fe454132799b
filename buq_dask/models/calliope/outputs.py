"""A Calliope model's named outputs. Calliope has no units, so these say only what they measure."""

import math
import re
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from buq_dask import kinds
from buq_dask.errors import SolveError
from buq_dask.models.base import Output, Sample, unused_name
from buq_dask.models.calliope.inputs import Inputs
from buq_dask.models.design import Limits
from buq_dask.models.framework.outputs import Item, OutputTable, Shedding
from buq_dask.timeaxis import HOURS_PER_YEAR

_ENERGY = Output("energy/yr", 0)
_IS_EMISSIONS = re.compile(r"co2|emission|carbon|ghg", re.IGNORECASE)
_FLOW_CAP_COSTS = ["cost_flow_cap", "cost_flow_cap_per_distance", "cost_om_annual"]
_SIZE_OF_SOURCE = {"per_cap": "flow_cap", "per_area": "area_use"}
_RATES = ("cost_interest_rate", "cost_depreciation_rate")


class _Place(NamedTuple):
    """Labels in Calliope's arrays. None is all of them: a link is at two nodes."""

    nodes: str | None = None
    techs: str | None = None
    carriers: str | None = None
    costs: str | None = None

    def of(self, arrays: xr.Dataset, name: str) -> np.ndarray:
        """The values that are stated here, if any."""
        if name not in arrays:
            return np.array([])
        array = arrays[name]
        labels = {
            dim: v for dim, v in self._asdict().items() if v is not None and dim in array.dims
        }
        if not all(label in array.indexes[dim] for dim, label in labels.items()):
            return np.array([])
        chosen = array.sel(labels)
        return chosen.values[chosen.notnull().values]


class Capacity(NamedTuple):
    variable: str
    labels: dict[str, str]
    limits: Limits


class CalliopeOutputs:
    def __init__(self, inputs: Inputs, load_shedding: list[str] | None) -> None:
        self._inputs, self._stated = inputs, inputs.first_step
        self._nodes, self._techs, self._carriers = (
            list(self._stated[dim].values) for dim in ("nodes", "techs", "carriers")
        )
        classes = self._stated.coords.get("costs", xr.DataArray([]))
        self._cost_quantities = _cost_quantities(list(classes.values))
        techs = map(str, self._techs)
        suppliers = [t for t in techs if self._get(_Place(techs=t), "base_tech") != "demand"]
        self.shedding = Shedding(dict.fromkeys(suppliers, ""), load_shedding)
        items: dict[tuple[str, _Place], Item] = {}
        self._names: dict[_Place, str] = {}
        for place, name, group in self._components():
            self._names[place] = name
            sheds, node = place.techs in self.shedding.names, str(place.nodes or "")
            for kind, at, item in self._items(place, name, group):
                more = _term(at) if kind in ("flow_in", "flow_out") else {}
                items[kind, at] = item.of(str(name), str(item.group), node, sheds=sheds, **more)
        if inputs.settings["config"]["build"]["ensure_feasibility"]:
            for name, at in self._balances_of(self._names):
                group = str(at.carriers) if len(self._carriers) > 1 else ""
                item = Item("gen_unmet", name, group, _ENERGY)
                items["unmet", at] = item.of("", group, str(at.nodes), sheds=False, **_term(at))
        self._table = OutputTable(items, inputs.origin)
        self.described = dict(self._table.outputs)
        self._flows: dict[str, tuple[_Place, dict[str, float]]] = {}
        for name, output, at, factors in self._flow_outputs(items):
            name = unused_name(name, self.described)
            self.described[name], self._flows[name] = output, (at, factors)

    def values(self, results: xr.Dataset, sample: Sample) -> dict[str, float]:
        values = {key: self._value(*key, results, sample) for key in self._table.items}
        costs = [value for (kind, _), value in values.items() if kind == "cost"]
        whole = self._value("cost", _Place(), results, sample)
        if not abs(sum(costs) - whole) <= 1e-9 * sum(map(abs, costs)):
            raise SolveError(
                f"{self._inputs.origin}: its math adds a cost to a tech that has no cost_ "
                "parameter. Give that tech a cost_ parameter, which may be 0."
            )
        flows = {
            name: sum(n * self._yearly(key, at, results, sample) for key, n in factors.items())
            for name, (at, factors) in self._flows.items()
        }
        for name, (at, _) in self._flows.items():
            if self.described[name].kind == kinds.UTILISATION:
                size = self._value("flow_cap", at, results, sample)
                flows[name] = flows[name] / HOURS_PER_YEAR / size if size > 0 else 0.0
        return self._table.tally(values) | flows

    def sellers(self) -> dict[tuple[str, ...], tuple[str, _Place]]:
        """What generates, stores or converts, with its group, by its node, tech and carrier."""
        return {
            tuple(map(str, at[:3])): (str(item.group), at)
            for (_, at), item in self._table.items.items()
            if item.output.kind == kinds.GENERATION
        }

    def balances(self) -> Iterator[tuple[str, _Place]]:
        """Each carrier at each node that has any of it, with its name."""
        places = (_Place(node, tech) for node in self._nodes for tech in self._techs)
        return self._balances_of([place for place in places if self._has(place, "active")])

    def _balances_of(self, places: Iterable[_Place]) -> Iterator[tuple[str, _Place]]:
        used = {(p.nodes, c) for p in places for c in self._carried(p, "carrier_in", "carrier_out")}
        for node, carrier in product(self._nodes, self._carriers):
            if (node, carrier) in used:
                name = f"{node}_{carrier}" if len(self._carriers) > 1 else str(node)
                yield name, _Place(node, carriers=carrier)

    def demands(self) -> list[_Place]:
        return [at for (_, at), item in self._table.items.items() if item.quantity == "demand"]

    def source(self, place: _Place, sample: Sample) -> np.ndarray | float:
        """What limits a supply in each step, as a rate."""
        return sample.values[name] if (name := self._source(place)) else 1.0

    def geography(self) -> dict[str, Any]:
        nodes = {str(n): _Place(n) for n in self._nodes}
        buses = {
            n: [self._get(at, k) for k in ("longitude", "latitude")] for n, at in nodes.items()
        }
        buses = {node: [*map(float, at)] for node, at in buses.items() if None not in at}
        components = {
            name: [n for n in nodes if self._has(_Place(n, each.labels["techs"]), "active")]
            for name, each in self.capacities().items()
            if "nodes" not in each.labels
        }
        return {"buses": buses, "components": components} if buses else {}

    def _flow_outputs(self, items: Any) -> Iterator[tuple[str, Output, _Place, dict[str, float]]]:
        """With generation and demand, these close the balance of each carrier."""
        for (kind, at), item in items.items():
            found: dict[str, tuple[str, dict[str, float]]] = {}
            if kind == "unmet":
                found["unused"] = kinds.WITHDRAWAL, {"unused_supply": -1}
            elif kind == "flow_cap" and at.nodes is None:
                found["flow"] = kinds.FLOW, {"flow_in": 1}
                found["loss"] = kinds.LOSS, {"flow_in": 1, "flow_out": -1}
                found |= {"utilisation": (kinds.UTILISATION, {"flow_in": 1})} if item.shown else {}
            elif kind == "flow_cap":
                if self._has(at, "carrier_in"):
                    is_storage = self._get(at, "base_tech") == "storage"
                    word = kinds.CHARGE if is_storage else kinds.WITHDRAWAL
                    found[word] = word, {"flow_in": 1}
                if self._has(at, "carrier_export"):
                    found["export"] = kinds.WITHDRAWAL, {"flow_export": 1}
            for word, (own, factors) in found.items():
                unit = "1" if own == kinds.UTILISATION else _ENERGY.unit
                labels = {} if own in (kinds.FLOW, kinds.UTILISATION) else _term(at)
                output = replace(item.output, unit=unit, kind=own, own_labels=labels)
                yield f"{word}_{item.name}", output, at, factors

    def capacities(self) -> dict[str, Capacity]:
        """By the name of each output that is one capacity."""
        return {
            item.title(item.name): Capacity(
                kind,
                {dim: str(label) for dim, label in at._asdict().items() if label is not None},
                Limits(self._get(at, f"{kind}_min", 0.0), self._get(at, f"{kind}_max", math.inf)),
            )
            for (kind, at), item in self._table.items.items()
            if kind in ("flow_cap", "storage_cap")
        }

    def stores(self) -> dict[str, _Place]:
        return {name: at for at, name in self._names.items() if self._stores(at)}

    def levels(self, results: xr.Dataset) -> dict[str, np.ndarray]:
        return {name: at.of(results, "storage") for name, at in self.stores().items()}

    def running_costs(self) -> dict[str, Hashable]:
        """Of each supply, as something that is equal only where their costs are."""
        prices = ("cost_flow_out", "cost_source_use")
        return {
            name: tuple(
                tuple(float(at._replace(costs=c).of(self._stated, p).sum()) for p in prices)
                for c in self._cost_quantities
            )
            + tuple(self._carried(at, "carrier_out"))
            for at, name in self._names.items()
            if self._get(at, "base_tech") == "supply" and not self._has(at, "source_use_equals")
        }

    def _get(self, place: _Place, name: str, default: Any = None) -> Any:
        return next(iter(place.of(self._stated, name)), default)

    def _has(self, place: _Place, *names: str) -> bool:
        return any(place.of(self._stated, name).any() for name in names)

    def _carried(self, place: _Place, *ways: str) -> list[str]:
        return [c for c in self._carriers if self._has(place._replace(carriers=c), *ways)]

    def _stores(self, place: _Place) -> bool:
        return self._get(place, "base_tech") == "storage" or self._has(place, "include_storage")

    def _components(self) -> Iterator[tuple[_Place, str, str]]:
        for tech in self._techs:
            nodes = [node for node in self._nodes if self._has(_Place(node, tech), "active")]
            if self._get(_Place(techs=tech), "base_tech") != "transmission":
                yield from ((_Place(node, tech), f"{tech}_{node}", tech) for node in nodes)
            elif nodes:
                yield _Place(techs=tech), tech, "transmission"

    def _items(self, place: _Place, name: str, group: str) -> Iterator[tuple[str, _Place, Item]]:
        base = self._get(place, "base_tech")
        carriers = self._carried(place, "carrier_in", "carrier_out")
        for carrier in carriers:
            at = place._replace(carriers=carrier)
            own = f"{name}_{carrier}" if len(carriers) > 1 else name
            is_mixed = len(self._carriers if base == "transmission" else carriers) > 1
            shared = f"{group}_{carrier}" if is_mixed else group
            if base == "demand":
                yield "flow_in", at, Item("demand", own, shared, _ENERGY)
                continue
            yield "flow_cap", at, Item("cap", own, shared, Output("power", 0), self._is_sized(at))
            if base != "transmission" and self._has(at, "carrier_out"):
                yield "flow_out", at, Item("gen", own, shared, _ENERGY)
        if self._stores(place):
            shown = self._is_store_sized(place)
            yield "storage_cap", place, Item("energy_cap", name, group, Output("energy", 0), shown)
        if self._source(place):
            is_absolute = self._get(place, "source_unit", "absolute") == "absolute"
            shown = is_absolute or self._is_sized(place._replace(carriers=carriers[0]))
            yield "curtailment", place, Item("curtailment", name, group, _ENERGY, shown)
        prices = [str(p) for p in self._stated if str(p).startswith("cost_") and p not in _RATES]
        for cost_class, quantity in self._cost_quantities.items():
            at = place._replace(costs=cost_class)
            if any(at.of(self._stated, price).size for price in prices):
                yield "cost", at, Item(quantity, name, group, Output(f"{cost_class}/yr"))

    def _is_fixed(self, place: _Place, quantity: str) -> bool:
        least, most = self._get(place, f"{quantity}_min", 0), self._get(place, f"{quantity}_max")
        return bool(least == most)

    def _is_sized(self, place: _Place) -> bool:
        """Capacity that is free has whatever value the solver left it with."""
        follows = ["area_use_per_flow_cap", "source_cap_equals_flow_cap", "flow_cap_per_unit"]
        return (
            self._has(place, *_FLOW_CAP_COSTS, *follows)
            or self._is_fixed(place, "flow_cap")
            or self._is_fixed(place, "flow_cap_per_storage_cap")
        )

    def _is_store_sized(self, place: _Place) -> bool:
        return (
            self._has(place, "cost_storage_cap", "storage_cap_per_unit")
            or self._is_fixed(place, "storage_cap")
            or self._is_fixed(place, "flow_cap_per_storage_cap")
        )

    def _source(self, place: _Place) -> str | None:
        """The series that limits a supply."""
        for name, (parameter, labels) in self._inputs.slots.items():
            is_here = all(getattr(place, dim, None) == label for dim, label in labels.items())
            if parameter == "source_use_max" and is_here:
                return name if self._get(place, "base_tech") == "supply" else None
        return None

    def _value(self, kind: str, place: _Place, results: xr.Dataset, sample: Sample) -> float:
        per_year = HOURS_PER_YEAR / sample.hours
        if kind in ("flow_cap", "storage_cap"):  # a link has it at both of its nodes
            return float(place.of(results, kind).max(initial=0.0))
        if kind == "cost":
            return per_year * float(place.of(results, kind).sum()) / self._inputs.weight(sample)
        if kind == "curtailment":
            size = _SIZE_OF_SOURCE.get(self._get(place, "source_unit"))
            offered = sample.values[self._source(place) or ""] @ sample.shares
            offered *= place.of(results, size).sum() if size else 1
            return per_year * max(offered - place.of(results, "source_use").sum(), 0)
        return self._yearly("unmet_demand" if kind == "unmet" else kind, place, results, sample)

    def _yearly(self, name: str, place: _Place, results: xr.Dataset, sample: Sample) -> float:
        return HOURS_PER_YEAR / sample.hours * float(place.of(results, name).sum())


def _term(place: _Place) -> dict[str, str]:
    """The label of a term in a carrier's balance."""
    return {kinds.BUS_CARRIER: str(place.carriers)}


def _cost_quantities(classes: list[str]) -> dict[str, str]:
    """What outputs call each cost class. Calliope keeps emissions as one."""
    emissions = next((each for each in classes if _IS_EMISSIONS.search(each)), None)
    others = [each for each in classes if each != emissions]
    money = "monetary" if "monetary" in others else next(iter(others), None)
    plain = {money: "cost", emissions: "emissions"}
    return {each: plain.get(each, f"cost_{each}") for each in classes}
