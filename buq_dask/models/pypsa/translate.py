"""A PyPSA network as one of ours, where that loses nothing and the Benders solver takes it."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from buq_dask import yamlfile
from buq_dask.errors import BadInput
from buq_dask.models.base import Sample
from buq_dask.models.network.schema import Network
from buq_dask.models.pypsa.outputs import Figures
from buq_dask.models.pypsa.tables import NOMINAL, Tables
from buq_dask.timeaxis import HOURS_PER_YEAR


def _sized(nominal: str) -> set[str]:
    return {nominal + end for end in ("", "_extendable", "_min", "_max", "_set")} | {
        *("capital_cost", "overnight_cost", "discount_rate", "fom_cost", "lifetime", "build_year"),
        *("carrier", "type"),
    }


_BRANCH = {"bus0", "bus1", "length", "terrain_factor"}
_PASSIVE = _sized("s_nom") | _BRANCH | {"s_max_pu", "x", "r", "g", "b", "num_parallel"}
# What may differ from PyPSA's defaults: it is translated, or else it has no effect on the optimum.
# This only gives plain reasons: `proof` holds the result against PyPSA's own matrices.
_UNDERSTOOD = {
    "buses": {
        "v_nom",
        "type",
        "x",
        "y",
        "carrier",
        "unit",
        "location",
        "v_mag_pu_min",
        "v_mag_pu_max",
    },
    "loads": {"bus", "carrier", "type", "p_set", "sign"},
    "generators": _sized("p_nom")
    | {"bus", "p_nom_mod", "p_max_pu", "marginal_cost", "efficiency", "sign", "weight"}
    | {"ramp_limit_up", "ramp_limit_down"},
    "links": _sized("p_nom") | _BRANCH | {"p_max_pu", "p_min_pu"},
    "lines": _PASSIVE,
    "transformers": _PASSIVE | {"model", "tap_ratio", "tap_side", "tap_position"},
}
_NO_EFFECT = ("carriers", "line_types", "transformer_types")
_MAY_VARY = {("loads", "p_set"), ("generators", "p_max_pu")}
UNLIMITED = 1e6  # in our units, in which demand is some hundreds


class Untranslatable(Exception):
    """The message says what the network has that the Benders solver cannot take."""


@dataclass(frozen=True)
class _Sum:
    """One of our series, from the network's."""

    constant: float
    terms: dict[str, float]

    def of(self, sample: Sample) -> np.ndarray:
        parts = (factor * sample.values[name] for name, factor in self.terms.items())
        return sum(parts, np.full(sample.steps, self.constant))


class Translation:
    """`network` is scaled by powers of ten, to numbers like those of a network file."""

    def __init__(self, tables: Tables, source: Sample) -> None:
        _require_understood(tables)
        _require_no_loops(tables)
        self._tables = tables
        self._series: dict[str, _Sum] = {}
        self.capacity_units: dict[tuple[str, str], float] = {}  # PyPSA's capacity in one of ours
        self.power = 1.0
        demand = sum((d.of(source) for d in self._demands().values()), np.zeros(source.steps))
        self.power = _power_of_ten([np.abs(demand).mean() / 200])
        prices = [
            row["marginal_cost"] / row["sign"] for row in tables.rows("generators").values()
        ] + [c / HOURS_PER_YEAR for costs in tables.yearly_cost.values() for c in costs.values()]
        self.price = 100 * _power_of_ten(prices)
        stated: dict[str, dict[str, Any]] = {"buses": {bus: {} for bus in tables.rows("buses")}}
        for bus, loads in self._demands().items():
            stated["buses"][bus]["demand"] = self._named(f"demand at {bus}", loads)
        stated |= {"generators": {}, "lines": {}}
        for (kind, name), label in tables.labels.items():
            if kind == "generators":
                stated["generators"][label] = self._generator(name, source.step_hours)
            else:
                stated["lines"][label] = self._line(kind, name)
        try:
            self.network = yamlfile.validate(Network, stated, "as a network file")
        except BadInput as error:
            raise Untranslatable(str(error)) from None

    def sample(self, sample: Sample) -> Sample:
        values = {name: series.of(sample) for name, series in self._series.items()}
        return Sample(values, sample.step_hours, sample.start)

    def takes(self, sample: Sample) -> bool:
        """Benders needs steps of one weight, and capacity that never asks for negative output."""
        shares = (
            self._series[g.availability] for g in self.network.generators.values() if g.availability
        )
        is_even = (self._tables.shares(sample) == 1).all()
        return bool(is_even) and all(each.of(sample).min() >= 0 for each in shares)

    def figures(self, outputs: dict[str, float]) -> Figures:
        figures: Figures = {}
        for (kind, name), label in self._tables.labels.items():
            unit, row = self.capacity_units[kind, name], self._tables.rows(kind)[name]
            capacity = figures["cap", kind, name] = unit * outputs[f"cap_{label}"]
            figures["cost", kind, name] = self._tables.yearly_cost[kind].get(name, 0.0) * capacity
            if kind == "generators":
                energy = figures["gen", kind, name] = unit * outputs[f"gen_{label}"]
                figures["cost", kind, name] += row["marginal_cost"] * energy
                figures["fuel", kind, name] = energy / row["efficiency"]
        return figures

    def _named(self, name: str, series: _Sum) -> str:
        self._series[name] = series
        return name

    def _demands(self) -> dict[str, _Sum]:
        constants: dict[str, float] = defaultdict(float)
        terms: dict[str, dict[str, float]] = defaultdict(dict)
        for name, load in self._tables.rows("loads").items():
            factor, series = (
                -load["sign"] / self.power,
                self._tables.series_in("loads", name, "p_set"),
            )
            constants[load["bus"]] += 0.0 if series else factor * load["p_set"]
            if series:
                terms[load["bus"]][series] = factor
        return {bus: _Sum(constant, terms[bus]) for bus, constant in constants.items()}

    def _size(self, kind: str, name: str, usable: float) -> dict[str, float]:
        """`usable` is the power at the bus from one unit of PyPSA's capacity."""
        unit = self.capacity_units[kind, name] = self.power / usable
        least, most = (limit / unit for limit in self._tables.limits(kind, name))
        if name not in self._tables.yearly_cost[kind]:
            return {"capacity": UNLIMITED if math.isinf(most) else most}
        cost = self._tables.yearly_cost[kind][name] / usable / self.price
        size = {"install_cost": cost, "min_capacity": least}
        return size if math.isinf(most) else size | {"max_capacity": most}

    def _generator(self, name: str, step_hours: float) -> dict[str, Any]:
        row = self._tables.rows("generators")[name]
        stated: dict[str, Any] = {"bus": row["bus"], **self._size("generators", name, row["sign"])}
        stated["generation_cost"] = row["marginal_cost"] / row["sign"] / self.price
        if row["carrier"]:  # it shows only in warnings; a network file reserves these two
            is_reserved = row["carrier"] in ("unmet", "transmission")
            stated["technology"] = row["carrier"] + "_generators" * is_reserved
        if series := self._tables.series_in("generators", name, "p_max_pu"):
            stated["availability"] = self._named(f"share of {name}", _Sum(0.0, {series: 1.0}))
        elif row["p_max_pu"] != 1:
            stated["availability"] = self._named(f"share of {name}", _Sum(row["p_max_pu"], {}))
        if row["p_nom_mod"] and row["p_nom_extendable"]:
            stated["unit_size"] = row["p_nom_mod"] / self.capacity_units["generators", name]
        up, down = row["ramp_limit_up"], row["ramp_limit_down"]
        if up == down:
            stated["ramp_limit"] = up / step_hours  # PyPSA's is per snapshot
        elif not (math.isnan(up) and math.isnan(down)):
            raise Untranslatable(f"'{name}' has different ramp limits up and down")
        return stated

    def _line(self, kind: str, name: str) -> dict[str, Any]:
        row = self._tables.rows(kind)[name]
        usable = row[NOMINAL[kind].replace("nom", "max_pu")]
        if usable <= 0 or row.get("p_min_pu", -usable) != -usable:
            raise Untranslatable(f"'{name}' in {kind} does not carry power equally both ways")
        return {"buses": (row["bus0"], row["bus1"]), **self._size(kind, name, usable)}


def _power_of_ten(values: list[float]) -> float:
    positive = [value for value in values if value > 0]
    return 10.0 ** round(math.log10(np.median(positive))) if positive else 1.0


def _require_understood(tables: Tables) -> None:
    for kind, components in tables.stated.items():
        if kind in _NO_EFFECT:
            continue
        if kind not in _UNDERSTOOD:
            raise Untranslatable(f"it has {kind}")
        for name, attributes in components.items():
            if others := sorted(attributes - _UNDERSTOOD[kind]):
                raise Untranslatable(f"'{name}' in {kind} sets {', '.join(others)}")
    for kind, name, attribute in tables.slots.values():
        if (kind, attribute) not in _MAY_VARY:
            raise Untranslatable(f"the {attribute} of '{name}' in {kind} varies in time")
    for name, row in tables.rows("generators").items():
        if row["sign"] <= 0 or row["efficiency"] == 0:
            raise Untranslatable(f"'{name}' in generators has no positive sign, or no efficiency")
    # Benders began stores of format 1 with the wrong size. This keeps those from being resumed.
    for name, row in tables.rows("transformers").items():
        if not row["s_nom_extendable"] and tables.limits("transformers", name)[0] != row["s_nom"]:
            raise Untranslatable(f"the type of '{name}' overrules its s_nom")
    buses = tables.rows("buses")
    for name, row in tables.rows("links").items():
        if buses[row["bus0"]]["carrier"] != buses[row["bus1"]]["carrier"]:
            raise Untranslatable(f"'{name}' in links joins different carriers")


def _require_no_loops(tables: Tables) -> None:
    """Round a loop of lines, flow follows the impedances. Without one, a line is like a link."""
    joined = DisjointSet(tables.rows("buses"))
    for kind in ("lines", "transformers"):
        for name, row in tables.rows(kind).items():
            if not joined.merge(row["bus0"], row["bus1"]):
                raise Untranslatable(f"'{name}' in {kind} closes a loop, which has a voltage law")
