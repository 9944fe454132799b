"""A PyPSA network's named outputs, from the figures that either solver gives."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

from buq_dask.models.base import Output, Sample
from buq_dask.models.framework import Item, OutputTable
from buq_dask.models.pypsa.solve import STORAGE, Figures
from buq_dask.models.pypsa.tables import Tables
from buq_dask.timeaxis import HOURS_PER_YEAR

_COST, _EMISSIONS = Output("currency/yr", -math.inf), Output("t/yr", -math.inf)


class PyPSAOutputs:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._kinds: dict[str, set[str]] = defaultdict(set)  # that share each carrier
        for kind, name in tables.labels:
            if kind != "stores":
                self._kinds[tables.carrier(kind, name)].add(kind)
        items: dict[Hashable, Item] = {}
        for kind, name in tables.labels:
            items |= {(item.quantity, kind, name): item for item in self._items(kind, name)}
        for name, load in tables.rows("loads").items():
            demand = Output(f"{self._units(load['bus'])[1]}/yr")
            items["demand", "loads", name] = Item("demand", name, load["carrier"], demand)
        self._table = OutputTable(items, tables.origin)
        self.described = self._table.outputs

    def values(self, figures: Figures, sample: Sample) -> dict[str, float]:
        keys: Any = self._table.items
        return self._table.tally({key: self._value(key, figures, sample) for key in keys})

    def _items(self, kind: str, name: str) -> Iterator[Item]:
        tables = self._tables
        row, label, carrier = (
            tables.rows(kind)[name],
            tables.labels[kind, name],
            tables.carrier(kind, name),
        )
        # A gas well and a gas pipeline share a carrier, but their capacities do not add up.
        group = f"{carrier}_{kind}" if carrier and len(self._kinds[carrier]) > 1 else carrier
        rate, amount = self._units(row.get("bus") or row["bus0"])
        size = abs(row.get("sign", 1.0))
        least, most = (size * limit for limit in tables.limits(kind, name))
        # Capacity that is infinite or free has whatever value the solver left it with.
        shown = bool(tables.yearly_cost[kind].get(name)) or least == most < math.inf
        if kind == "stores":
            yield Item("energy_cap", label, carrier, Output(amount, least, most), shown)
        else:
            yield Item("cap", label, group, Output(rate, least, most), shown)
        if kind in ("generators", "storage_units"):
            yield Item("gen", label, group, Output(f"{amount}/yr", self._floor(kind, name)))
        elif kind in ("links", "processes") and self._converts(row):
            delivered = Output(f"{self._units(row['bus1'])[1]}/yr", self._floor(kind, name))
            yield Item("gen", label, group, delivered)
        if kind == "generators" and tables.series_in(kind, name, "p_max_pu"):
            yield Item("curtailment", label, carrier, Output(f"{amount}/yr", 0), shown)
        is_open = kind in STORAGE and not row[STORAGE[kind][0]]
        if kind == "generators" or (is_open and self._intensity(kind, name)):
            yield Item("emissions", label, carrier, _EMISSIONS)
        yield Item("cost", label, carrier, _COST)

    def _converts(self, link: dict[str, Any]) -> bool:
        """Flow that only moves power may go round a loop for free, and so is solver noise."""
        start, end = (
            self._tables.rows("buses")[link[port]]["carrier"] for port in ("bus0", "bus1")
        )
        is_lossy = link.get("efficiency", link.get("rate1")) != 1
        return bool(start != end or is_lossy)

    def _floor(self, kind: str, name: str) -> float:
        """The least that the component can generate."""
        row = self._tables.rows(kind)[name]
        may_reverse = row["p_min_pu"] < 0 or self._tables.series_in(kind, name, "p_min_pu")
        gains = [row.get(attribute, 1) for attribute in ("sign", "efficiency", "rate1")]
        return -math.inf if min(gains) < 0 or (may_reverse and kind != "storage_units") else 0.0

    def _units(self, bus: str) -> tuple[str, str]:
        """Of a rate and of an amount. A bus may state either one."""
        unit = str(self._tables.rows("buses")[bus].get("unit", ""))
        if unit in ("", "None"):
            return "MW", "MWh"
        if power := re.fullmatch(r"([kMGT]W)h?(_.*)?", unit):
            return power.expand(r"\1\2"), power.expand(r"\1h\2")
        amount = unit.removesuffix("/h")
        return f"{amount}/h", amount

    def _intensity(self, kind: str, name: str) -> float:
        carrier = self._tables.rows("carriers").get(self._tables.carrier(kind, name), {})
        return float(carrier.get("co2_emissions", 0.0))

    def _value(self, key: tuple[str, str, str], figures: Figures, sample: Sample) -> float:
        quantity, kind, name = key
        row = self._tables.rows(kind)[name]

        def yearly(attribute: str) -> float:
            series = self._tables.series_in(kind, name, attribute)
            return HOURS_PER_YEAR * (sample.values[series].mean() if series else row[attribute])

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
        if quantity == "cost":
            price = self._tables.yearly_cost[kind].get(name)
            return figures["cost", kind, name] + (price * capacity if price else 0.0)
        return abs(sign) * capacity
