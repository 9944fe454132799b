"""A PyPSA network as plain tables of its inputs, which pickle and need no PyPSA to read."""

from __future__ import annotations

import hashlib
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from buq_dask import kinds
from buq_dask.lp.problem import Key
from buq_dask.models.base import Sample
from buq_dask.models.framework.outputs import shortest_names
from buq_dask.models.pypsa.places import Location, country_of

# Each kind of component that has a capacity: its name in variables, and the capacity's attribute.
_COMPONENTS = {
    "generators": ("Generator", "p_nom"),
    "storage_units": ("StorageUnit", "p_nom"),
    "stores": ("Store", "e_nom"),
    "links": ("Link", "p_nom"),
    "processes": ("Process", "p_nom"),
    "lines": ("Line", "s_nom"),
    "transformers": ("Transformer", "s_nom"),
}
NOMINAL = {kind: nominal for kind, (_, nominal) in _COMPONENTS.items()}
_KINDS = {name: kind for kind, (name, _) in _COMPONENTS.items()}
# overnight_cost is not here, because PyPSA scales it by the snapshots' weights.
PER_HORIZON = ["capital_cost", "fom_cost", "e_sum_min", "e_sum_max"]
IS_SET = "_is_set"  # ends the attribute of a series that says at which steps a set point applies


class _Storage(NamedTuple):
    """The attributes that make a kind of storage cyclic, fill it, and hold its level."""

    cyclic: str
    initial: str
    level: str


STORAGE = {
    "storage_units": _Storage(
        "cyclic_state_of_charge", "state_of_charge_initial", "state_of_charge"
    ),
    "stores": _Storage("e_cyclic", "e_initial", "e"),
}


def variable(kind: str, component: str, attribute: str) -> Key:
    return Key(f"{_COMPONENTS[kind][0]}-{attribute}", (("name", component),))


def owner_of(key: Key) -> tuple[str, str]:
    """The kind and the name of a variable's component. Either may be unknown, and so empty."""
    return _KINDS.get(key.name.partition("-")[0], ""), dict(key.labels).get("name", "")


def is_balance(key: Key) -> bool:
    return key.name.endswith("nodal_balance")


def buses_of(row: dict[str, Any]) -> dict[str, str]:
    """By the number of the port, which is "" for a component with one."""
    ports = {key[3:]: bus for key, bus in row.items() if key[:3] == "bus" and isinstance(bus, str)}
    numbered = (port for port, bus in ports.items() if bus and (port.isdigit() or not port))
    return {port: ports[port] for port in sorted(numbered, key=lambda port: int(port or 0))}


class Slot(NamedTuple):
    """Where a series goes in the network."""

    kind: str
    component: str
    attribute: str


class Period(NamedTuple):
    """A network's only investment period, with its weights."""

    year: int
    objective: float
    years: float


class Traces(NamedTuple):
    """What a network shows of how it is meant to be solved, or last was."""

    meta: dict[str, Any]
    locations: dict[str, Location]  # by bus
    held: tuple[str, ...] = ()  # the names of the variables and constraints in its model
    yearly_cost: float = math.nan  # of its own solution


@dataclass(frozen=True)
class Tables:
    origin: str
    static: dict[str, pd.DataFrame]  # by kind, such as "generators"; active components only
    stated: dict[str, dict[str, set[str]]]  # by kind and component: what is not at its default
    slots: dict[str, Slot]  # by the name of the series
    weights: dict[str, float]  # of every snapshot: objective, generators and stores
    snapshots: float  # in full steps: the first and the last may be short
    is_paid: dict[str, dict[str, bool]]  # by kind, for each extendable capacity
    traces: Traces
    ends: tuple[float, float] = (1.0, 1.0)  # the weights of the first and last snapshot, as shares
    period: Period | None = None
    is_aggregated: bool = False  # its series then hold the weights, as multiples of `weights`

    def with_costs_read(self) -> Tables:
        """After a change to `static`, which also ends what a stored solution says."""
        is_paid = {kind: _is_paid(kind, self.static[kind]) for kind in self.is_paid}
        return replace(self, is_paid=is_paid, traces=self.traces._replace(yearly_cost=math.nan))

    def rows(self, kind: str) -> dict[str, dict[str, Any]]:
        return self._rows.get(kind, {})

    @cached_property
    def _rows(self) -> dict[str, Any]:
        return {kind: table.to_dict("index") for kind, table in self.static.items()}

    def series_in(self, kind: str, component: str, attribute: str) -> str | None:
        return self._series_names.get(Slot(kind, component, attribute))

    @cached_property
    def _series_names(self) -> dict[Slot, str]:
        return {slot: name for name, slot in self.slots.items()}

    def limits(self, kind: str, component: str) -> tuple[float, float]:
        """The least and the most capacity that the component may have."""
        row, nominal = self.rows(kind)[component], NOMINAL[kind]
        if component not in self.is_paid[kind]:
            if kind == "transformers" and row["type"]:  # whose size PyPSA takes, whatever s_nom is
                row = self.rows("transformer_types")[row["type"]]
            return row[nominal], row[nominal]
        if not pd.isna(fixed := row.get(f"{nominal}_set", np.nan)):
            return fixed, fixed
        return row[f"{nominal}_min"], row[f"{nominal}_max"]

    def value(self, kind: str, component: str, attribute: str, sample: Sample) -> Any:
        """The attribute at each step, or its one number."""
        series = self.series_in(kind, component, attribute)
        return sample.values[series] if series else self.rows(kind)[component][attribute]

    def has(self, kind: str, component: str, *attributes: str) -> bool:
        """Whether any of these is a series, or is not at its default."""
        stated = self.stated[kind][component]
        return any(each in stated or self.series_in(kind, component, each) for each in attributes)

    def stated_slots(self) -> Iterator[Slot]:
        """What is not at its default, of all the components that have a capacity."""
        for kind, name in self.labels:
            yield from (Slot(kind, name, each) for each in sorted(self.stated[kind][name]))

    def demands(self, sample: Sample) -> dict[str, np.ndarray]:
        """At each bus that has loads."""
        demands: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(sample.steps))
        for name, load in self.rows("loads").items():
            demands[load["bus"]] -= load["sign"] * self.value("loads", name, "p_set", sample)
        return demands

    def shares(self, sample: Sample) -> np.ndarray:
        """Each step's weight, as a share. Only the network's whole horizon has its short ends."""
        shares = sample.shares
        if not sample.weights and math.isclose(sample.steps - 2 + sum(self.ends), self.snapshots):
            shares[[0, -1]] = self.ends
        return shares

    def is_open(self, kind: str, component: str) -> bool:
        """Whether it is storage that need not end as it began."""
        row, storage = self.rows(kind)[component], STORAGE.get(kind)
        if storage is None:
            return False
        if self.period and row[f"{storage.cyclic}_per_period"]:
            return False
        return not row[storage.cyclic] or bool(self.period and row[f"{storage.initial}_per_period"])

    def carrier(self, kind: str, component: str) -> str:
        """Where PyPSA would fill in the bus's carrier, so does this."""
        row = self.rows(kind)[component]
        if row.get("carrier") or kind not in ("stores", "links", "lines"):
            return str(row.get("carrier", ""))
        return str(self.bus_carrier(row.get("bus") or row["bus0"]))

    def bus_carrier(self, bus: str) -> str:
        return self.rows("buses")[bus]["carrier"]

    def bus_unit(self, bus: str) -> str:
        """Empty if the bus states none."""
        unit = str(self.rows("buses")[bus].get("unit", ""))
        return "" if unit == "None" else unit

    def buses(self, kind: str, component: str) -> list[str]:
        return list(buses_of(self.rows(kind)[component]).values())

    def is_branch(self, kind: str, component: str) -> bool:
        """Whether it carries energy of one carrier between two buses."""
        return (kind, component) in self._branches

    @cached_property
    def _branches(self) -> set[tuple[str, str]]:
        found = {(kind, name) for kind in ("lines", "transformers") for name in self.rows(kind)}
        for name in self.rows("links"):
            carriers = [self.bus_carrier(bus) for bus in self.buses("links", name)]
            if len(carriers) == 2 and (len({*carriers}) == 1 or {*carriers} == {"AC", "DC"}):
                found.add(("links", name))
        return found

    def has_a_size(self, kind: str, component: str) -> bool:
        """Capacity that is infinite or free has whatever value the solver left it with."""
        least, most = self.limits(kind, component)
        return bool(self.is_paid[kind].get(component) or least == most < math.inf)

    def units(self, bus: str) -> tuple[str, str]:
        """Of a rate and of an amount. A bus may state either one."""
        unit = self.bus_unit(bus) or "MW"
        if power := re.fullmatch(r"([kMGT]W)h?(_.*)?", unit):
            return power.expand(r"\1\2"), power.expand(r"\1h\2")
        amount = unit.removesuffix("/h")
        return f"{amount}/h", amount

    def place_labels(self, buses: Sequence[str], balance: str = "") -> dict[str, str]:
        """Of an output at these buses, which may be a term in the `balance` of one."""
        labels = {kinds.COUNTRY: country_of(self.traces.locations, buses)}
        if balance:
            labels[kinds.BUS_CARRIER] = self.bus_carrier(balance) or "none"
        return {key: label for key, label in labels.items() if label}

    @cached_property
    def labels(self) -> dict[tuple[str, str], str]:
        """The name of each component in outputs. Only PyPSA's kinds keep like names apart."""
        keys = [(kind, name) for kind in NOMINAL for name in self.rows(kind)]
        return dict(zip(keys, shortest_names((n, f"{k}_{n}") for k, n in keys), strict=True))

    def digest(self) -> str:
        """A hash of all that PyPSA is told, apart from the values of the series."""
        stated = [
            (kind, name, [(key, _plain(self.rows(kind)[name][key])) for key in sorted(keys)])
            for kind, components in sorted(self.stated.items())
            for name, keys in sorted(components.items())
        ]
        slots, weights = sorted(self.slots.items()), sorted(self.weights.items())
        content: tuple = stated, slots, weights, self.snapshots
        if self.period or self.ends != (1.0, 1.0):
            content += self.period, self.ends
        return hashlib.sha256(repr(content).encode()).hexdigest()[:32]


def _is_paid(kind: str, table: pd.DataFrame) -> dict[Any, bool]:
    """As in PyPSA, an overnight_cost replaces the capital_cost, even if it is 0."""
    extendable = table[table[f"{NOMINAL[kind]}_extendable"]]
    costs = extendable.reindex(columns=["overnight_cost", "capital_cost", "fom_cost"])
    investment = costs["overnight_cost"].fillna(costs["capital_cost"])
    return ((investment != 0) | (costs["fom_cost"].fillna(0) != 0)).to_dict()


def _plain(value: Any) -> float | str:
    return float(value) if isinstance(value, int | float | np.number) else str(value)
