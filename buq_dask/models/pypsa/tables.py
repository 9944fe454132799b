"""A PyPSA network as plain tables of its inputs, which pickle and need no PyPSA to read."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask.errors import BadInput, suggest
from buq_dask.models.framework import as_demand, quiet, shortest_names
from buq_dask.timeaxis import HOURS_PER_YEAR

# For each kind of component that has a capacity, the attribute that holds it.
NOMINAL = {
    "generators": "p_nom",
    "storage_units": "p_nom",
    "stores": "e_nom",
    "links": "p_nom",
    "processes": "p_nom",
    "lines": "s_nom",
    "transformers": "s_nom",
}
_UNUSED_KINDS = ("shapes", "sub_networks")
_POWER_FLOW_ONLY = ("q_set", "v_mag_pu_set", "control")
_NEVER_MISSING = {
    *NOMINAL.values(),
    *("p_set", "p_max_pu", "p_min_pu", "s_max_pu", "e_max_pu", "e_min_pu", "inflow", "max_hours"),
    *("marginal_cost", "capital_cost", "efficiency", "efficiency_store", "efficiency_dispatch"),
    *("co2_emissions", "constant", "sign", "standing_loss"),
}
# Columns beyond a component's own attributes: further ports, and limits on a bus's capacities.
_READ_BY_PYPSA = re.compile(r"(bus|efficiency|rate|delay|cyclic_delay)\d+|nom_m(in|ax)_.+")


class Slot(NamedTuple):
    """Where a series goes in the network."""

    kind: str
    component: str
    attribute: str


@dataclass(frozen=True)
class Tables:
    origin: str
    static: dict[str, pd.DataFrame]  # by kind, such as "generators"; active components only
    stated: dict[str, dict[str, set[str]]]  # by kind and component: what is not at its default
    slots: dict[str, Slot]  # by the name of the series
    weights: dict[str, float]  # of every snapshot: objective, generators and stores
    snapshots: int
    yearly_cost: dict[str, dict[str, float]]  # of a unit of extendable capacity, by kind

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
        if component not in self.yearly_cost[kind]:
            return row[nominal], row[nominal]
        if not pd.isna(fixed := row.get(f"{nominal}_set", np.nan)):
            return fixed, fixed
        return row[f"{nominal}_min"], row[f"{nominal}_max"]

    def carrier(self, kind: str, component: str) -> str:
        """Where PyPSA would fill in the bus's carrier, so does this."""
        row = self.rows(kind)[component]
        if row.get("carrier") or kind not in ("stores", "links", "lines"):
            return str(row.get("carrier", ""))
        return str(self.rows("buses")[row.get("bus") or row["bus0"]]["carrier"])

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
        content = stated, sorted(self.slots.items()), sorted(self.weights.items()), self.snapshots
        return hashlib.sha256(repr(content).encode()).hexdigest()[:32]


def _plain(value: Any) -> float | str:
    return float(value) if isinstance(value, int | float | np.number) else str(value)


@contextmanager
def quiet_pypsa() -> Iterator[Any]:
    """The pypsa module, kept off the internet and out of the user's logging set-up."""
    try:
        import pypsa
    except ImportError as error:
        raise BadInput(f"This model needs PyPSA: pip install 'buq_dask[pypsa]' ({error})") from None
    with quiet("pypsa", "linopy"), pypsa.option_context("general.allow_network_requests", False):
        yield pypsa


def open_network(path: Path) -> Any:
    with quiet_pypsa() as pypsa:
        try:
            return pypsa.Network(path.resolve())
        except Exception as error:
            raise BadInput(
                f"{path}: PyPSA cannot read it ({error}). Save the network with export_to_netcdf."
            ) from error


def read_tables(network: Any, origin: str) -> tuple[Tables, xr.Dataset]:
    """The network's inputs and its series. The network is left as it is."""
    _refuse_other_axes(network, origin)
    years = float(network.snapshot_weightings["objective"].sum()) / HOURS_PER_YEAR
    weights = _uniform_weights(network, origin)
    static, stated, yearly_cost = {}, {}, {}
    columns: dict[Slot, np.ndarray] = {}
    for components in network.components.values():
        kind = components.list_name
        table = _inputs(network, components)
        if kind in _UNUSED_KINDS or table.empty:
            continue
        _refuse_piecewise(components, origin)
        columns |= _varying(network, components, table, origin)
        static[kind] = table
        stated[kind] = _stated(table, components.defaults, f"{origin}: {kind}")
        if kind in NOMINAL:
            extendable = table.index[table[f"{NOMINAL[kind]}_extendable"]]
            yearly_cost[kind] = (_horizon_cost(components, origin)[extendable] / years).to_dict()
    _refuse_unknown_buses(static, origin)
    names = shortest_names(_names(slot) for slot in columns)
    slots = dict(zip(names, columns, strict=True))
    series = xr.Dataset(
        {name: ("time", columns[slot]) for name, slot in slots.items()},
        {"time": network.snapshots.to_numpy().astype("datetime64[ns]")},
        {"source": origin},
    )
    snapshots = len(network.snapshots)
    return Tables(origin, static, stated, slots, weights, snapshots, yearly_cost), series


def _names(slot: Slot) -> tuple[str, str]:
    return as_demand(slot.component) if slot.kind == "loads" else slot.component, ".".join(slot)


def _refuse_other_axes(network: Any, origin: str) -> None:
    if isinstance(network.snapshots, pd.MultiIndex):
        raise BadInput(
            f"{origin} has investment periods, which are not supported: a sample is one period. "
            "Make a network with plain snapshots for the period that you want."
        )
    if network.has_scenarios:
        raise BadInput(
            f"{origin} has stochastic scenarios, which are not supported. "
            "Take one with get_scenario."
        )
    if not isinstance(network.snapshots, pd.DatetimeIndex) or len(network.snapshots) < 2:
        raise BadInput(
            f"{origin}: its snapshots must be two or more dates and times, since blocks are "
            "drawn by month and season. Give set_snapshots a pandas.DatetimeIndex."
        )


def _refuse_unknown_buses(static: dict[str, pd.DataFrame], origin: str) -> None:
    buses = static["buses"].index if "buses" in static else []
    for kind in [kind for kind in [*NOMINAL, "loads"] if kind in static]:
        for port, named in static[kind].filter(regex=r"^bus\d*$").items():
            for name, bus in named[~named.isin(buses)].items():
                if port in ("bus", "bus0", "bus1") or (isinstance(bus, str) and bus):
                    raise BadInput(
                        f"{origin}: {kind}: '{name}' has the unknown {port} '{bus}'. "
                        + suggest(bus, buses)
                    )


def _uniform_weights(network: Any, origin: str) -> dict[str, float]:
    for column, weights in network.snapshot_weightings.items():
        if not (weights.iloc[0] > 0 and np.allclose(weights, weights.iloc[0], rtol=1e-9, atol=0)):
            raise BadInput(
                f"{origin}: snapshot_weightings.{column} runs from {weights.min():g} to "
                f"{weights.max():g}, but snapshots can be resampled only if all have one positive "
                "weight. Use the network as it was before its time was clustered or segmented."
            )
    return {column: float(w.iloc[0]) for column, w in network.snapshot_weightings.items()}


def _refuse_piecewise(components: Any, origin: str) -> None:
    for attribute, curves in getattr(components, "piecewise", {}).items():
        if not curves.empty:
            raise BadInput(
                f"{origin}: {components.list_name} have a piecewise {attribute}, which is not "
                "supported. Split each into one component for each segment."
            )


def _horizon_cost(components: Any, origin: str) -> pd.Series:
    """Capital, annuitised overnight and fixed running cost together, as PyPSA reckons them."""
    if not hasattr(components, "periodized_cost"):  # PyPSA 1.0 has only capital_cost
        return components.static["capital_cost"]
    try:
        return components.periodized_cost.to_series()
    except ValueError as error:
        raise BadInput(f"{origin}: {components.list_name}: {error}") from None


def _inputs(network: Any, components: Any) -> pd.DataFrame:
    defaults, table = components.defaults, components.static
    results = defaults.index[defaults["status"] == "Output"]
    table = table.drop(columns=[*results, *_POWER_FLOW_ONLY], errors="ignore")
    if components.list_name != "carriers":  # a global constraint may name any column of these
        table = table[[c for c in table if c in defaults.index or _READ_BY_PYPSA.fullmatch(c)]]
    if components.list_name.endswith("_types"):
        users = network.components[components.list_name.removesuffix("_types") + "s"].static
        return table[table.index.isin(users["type"])].copy()
    return (table[table["active"]] if "active" in table else table).copy()


def _varying(
    network: Any, components: Any, table: pd.DataFrame, origin: str
) -> dict[Slot, np.ndarray]:
    """The time-varying inputs. A column that sets nothing also unsets the value in `table`."""
    kind, defaults = components.list_name, components.defaults
    inputs = set(defaults.index[defaults["status"] != "Output"]) - set(_POWER_FLOW_ONLY)
    found = {}
    for attribute, frame in sorted(components.dynamic.items()):
        if frame.columns.empty or not (attribute in inputs or _READ_BY_PYPSA.fullmatch(attribute)):
            continue
        place = f"{origin}: {kind}_t.{attribute}"
        if not frame.index.equals(network.snapshots):
            raise BadInput(f"{place} is not indexed by the snapshots. Give it the same index.")
        is_optional = pd.isna(defaults["default"].get(attribute, 0))
        for name in table.index.intersection(frame.columns):
            values = frame[name].to_numpy(float, copy=True)
            if is_optional and np.isnan(values).all():
                table.loc[name, attribute] = np.nan
            elif is_optional and np.isnan(values).any():
                raise BadInput(
                    f"{place} sets '{name}' at some snapshots only, which a sample may leave out "
                    "or repeat. Set it at all of them or at none."
                )
            else:
                found[Slot(kind, name, attribute)] = values
    return found


def _stated(table: pd.DataFrame, defaults: pd.DataFrame, place: str) -> dict[str, set[str]]:
    stated: dict[str, set[str]] = {name: set() for name in table.index}
    for attribute, values in table.items():
        default = defaults["default"].get(attribute, np.nan)
        is_number = isinstance(default, float) and not np.isnan(default)
        if is_number and values.isna().any() and str(attribute) in _NEVER_MISSING:
            raise BadInput(
                f"{place}: '{values.index[values.isna()][0]}' has no {attribute} (NaN), which "
                "PyPSA would leave out without a word. Give it a number."
            )
        differs = values.notna() if pd.isna(default) else values != default
        for name in values.index[differs]:
            stated[name].add(str(attribute))
    return stated
