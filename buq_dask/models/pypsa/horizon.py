"""What a network states for its whole horizon, and whether that is valid at another length."""

import math
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from buq_dask.errors import BadInput, some, suggest, warn
from buq_dask.models.base import Sample
from buq_dask.models.framework.series import LARGER_IF_SHORT
from buq_dask.models.pypsa.ports import CONVERTERS, Port, ports_of
from buq_dask.models.pypsa.tables import IS_SET, NOMINAL, PER_HORIZON, STORAGE, Tables
from buq_dask.timeaxis import HOURS_PER_YEAR

_LIMITS_PER_HORIZON = ["primary_energy", "operational_limit", "transmission_expansion_cost_limit"]
_LIMITS_ON_CAPACITY = ["tech_capacity_expansion_limit", "transmission_volume_expansion_limit"]
_PYPSA_EUR_LIMIT = "co2_atmosphere"  # per horizon too, but its extra_functionality applies it
_AMOUNTS = ["e_initial", "e_nom", "e_nom_min", "e_nom_max", "e_nom_set"]
_AT_THE_START = ("start_up_cost", "shut_down_cost", "min_up_time", "min_down_time", "p_init")


def check_network(tables: Tables, step_hours: float, *, has_extra: bool) -> None:
    """Refuse what is wrong at any length."""
    known = _LIMITS_PER_HORIZON + _LIMITS_ON_CAPACITY
    for name, limit in tables.rows("global_constraints").items():
        place = f"{tables.origin}: the global constraint '{name}'"
        if limit["type"] not in known and not has_extra:
            raise BadInput(
                f"{place} has the type '{limit['type']}', which PyPSA would ignore. Give the "
                f"`extra_functionality` that applies it, or another type. "
                + suggest(limit["type"], known)
            )
        if not pd.isna(limit["investment_period"]) and not tables.period:
            raise BadInput(f"{place} has an investment_period, but the network has none. Unset it.")
    if names := [n for kind, n in tables.labels if tables.rows(kind)[n].get("maintainable")]:
        raise BadInput(
            f"{tables.origin}: {some(names)} is maintainable, which is not supported, because "
            "maintenance events cannot be scaled to a sample. Lower its p_max_pu instead."
        )
    _check_weights(tables, step_hours)


def _check_weights(tables: Tables, step: float) -> None:
    """Weights say how long the horizon is, and so what a capital cost is for a year."""
    weights, hours = tables.weights, tables.weights["objective"] * tables.snapshots
    cure = f"If each snapshot is one time step, set n.snapshot_weightings.loc[:, :] = {step:g}."
    has_totals = any(slot.attribute in PER_HORIZON for slot in tables.stated_slots())
    if weights["objective"] == 1 != step and (has_totals or tables.rows("global_constraints")):
        raise BadInput(
            f"{tables.origin}: its snapshots are {step:g} h apart, but have PyPSA's default weight "
            f"of 1. Its capital costs and limits would then apply to {hours:,.0f} h, and not to "
            f"{step * tables.snapshots:,.0f} h. {cure}"
        )
    # Snapshots that are weighted up to whole years represent those on purpose.
    years = hours / HOURS_PER_YEAR
    meant = [step, weights["objective"]][: 1 + (years > 0.5 and abs(years - round(years)) < 0.01)]
    odd = [column for column, weight in weights.items() if not np.isclose(weight, meant).any()]
    if not np.isclose(weights["generators"], weights["objective"]):
        odd = ["objective", "generators", *odd]
    if odd := [c for c in dict.fromkeys(odd) if c != "stores" or STORAGE.keys() & tables.static]:
        listed = ", ".join(f"{column} {weights[column]:g}" for column in odd)
        warn(
            f"{tables.origin}: its snapshots are {step:g} h apart, but their weights are {listed}. "
            f"So its capital costs apply to {hours:,.0f} h, and its energy limits apply to "
            f"{weights['generators'] * tables.snapshots:,.0f} h. {cure}"
        )


def looks_far_back(tables: Tables) -> bool:
    """Whether a step may depend on one long before it, which a short period would not show."""
    return any(s.attribute.startswith(("committable", "delay")) for s in tables.stated_slots())


def is_per_horizon(limit_type: str) -> bool:
    return limit_type in (*_LIMITS_PER_HORIZON, _PYPSA_EUR_LIMIT)


def scaled(kind: str, table: pd.DataFrame, share: float, stocks: Collection[str]) -> pd.DataFrame:
    """The table for a period that is `share` of the horizon."""
    table = table.copy()
    if kind == "global_constraints":
        is_total = table["type"].map(is_per_horizon)
        table["constant"] *= np.where(is_total, share, 1.0)
    elif kind in NOMINAL:
        table[table.columns.intersection(PER_HORIZON)] *= share
    if kind == "stores":  # a stock's size grows with the period, so its price by size does not
        is_stock = table.index.isin(stocks)
        table.loc[is_stock, table.columns.intersection(_AMOUNTS)] *= share
        table.loc[is_stock, table.columns.intersection([*PER_HORIZON, "overnight_cost"])] /= share
    return table


class OpenStorage(NamedTuple):
    """The storage that is not cyclic, by what another length does to it."""

    stocks: list[str]  # stores of which only the last level counts, so that amounts can be scaled
    sinks: list[str]  # stores without limit that gather a by-product, and start empty
    buffers: list[str]  # they serve demand, and start empty
    budgets: list[str]  # right for the horizon alone


def open_storage(tables: Tables, source: Sample) -> OpenStorage:
    """A stock only fills or only empties, or else it has no limit either way."""
    found = OpenStorage([], [], [], [])
    opened = [(k, name) for k in STORAGE for name in tables.rows(k) if tables.is_open(k, name)]
    if not opened:
        return found
    ports = defaultdict(list)
    for port in ports_of(tables, source):
        ports[port.bus].append(port)
    serving = _serving_demand(tables, ports)
    for kind, name in opened:
        row = tables.rows(kind)[name]
        others = [port for port in ports[row["bus"]] if port.owner != (kind, name)]
        initial, most = row[STORAGE[kind].initial], tables.limits(kind, name)[1]
        is_free = not tables.is_paid[kind].get(name)
        is_unlimited = kind == "stores" and is_free and math.isinf(most)
        has_demand = any(port.owner[0] == "loads" and port.draws for port in others)
        is_by_product = row["bus"] not in serving or (
            any(port.is_side and port.feeds for port in others) and not has_demand
        )
        if kind == "stores" and _is_plain(tables, name):
            fills, empties = any(p.feeds for p in others), any(p.draws for p in others)
            floor = row["e_min_pu"] * most if row["e_min_pu"] else 0.0
            holds_start = floor <= initial <= row["e_max_pu"] * most
            is_one_way = not empties or (not fills and is_free)
            if (is_one_way and holds_start) or (is_unlimited and row["e_min_pu"] < 0):
                found.stocks.append(name)
                continue
        if initial != 0 or (is_by_product and not is_unlimited):
            found.budgets.append(name)
        else:
            (found.sinks if is_by_product else found.buffers).append(name)
    return found


def _is_plain(tables: Tables, store: str) -> bool:
    """Whether nothing but its flows and its size bear on a store's level."""
    on_level = {"standing_loss", "marginal_cost_storage", "e_set", "e_nom_mod"}
    varies = any(tables.series_in("stores", store, a) for a in (*on_level, "e_min_pu", "e_max_pu"))
    return not (varies or tables.stated["stores"][store] & on_level)


def _serving_demand(tables: Tables, ports: dict[str, list[Port]]) -> set[str]:
    """The buses from which main ports lead to a load."""
    serving = {b for b, at in ports.items() if any(p.owner[0] == "loads" and p.draws for p in at)}
    drawn = defaultdict(list)
    for bus, at in ports.items():
        for port in (port for port in at if port.draws and not port.is_side):
            drawn[port.owner].append(bus)
    waiting = list(serving)
    while waiting:
        for port in (port for port in ports[waiting.pop()] if port.feeds and not port.is_side):
            waiting += [bus for bus in drawn[port.owner] if bus not in serving]
            serving.update(drawn[port.owner])
    return serving


def check_other_length(tables: Tables, storage: OpenStorage, mismatch: str) -> None:
    """Refuse budgets that cannot be scaled, and name the starting states."""
    if storage.budgets:
        raise BadInput(
            f"{tables.origin}: {some(storage.budgets)} is not cyclic, and has an initial stock "
            "(e_initial or state_of_charge_initial) or a budget (its size). This cannot be scaled "
            f"to another length, because its level matters at every time step. {mismatch}. Or make "
            "it cyclic. For a budget, you can also remove its limits (e_nom = inf, e_min_pu = -1) "
            "and add a global constraint."
        )
    if empty := storage.buffers + storage.sinks:
        warn(
            f"{tables.origin}: {some(empty)} starts every sample empty and may end it full. "
            f"{LARGER_IF_SHORT} Set e_cyclic or cyclic_state_of_charge."
        )
    committed = [
        name
        for kind, name in tables.labels
        if ("p_init" in tables.stated[kind][name] or tables.rows(kind)[name].get("committable"))
        and tables.has(kind, name, *_AT_THE_START)
    ]
    if committed:
        warn(
            f"{tables.origin}: {some(committed)} starts every sample in the state that "
            "up_time_before, down_time_before or p_init sets, which may force a start-up or a "
            f"shut-down. {LARGER_IF_SHORT} Use samples as long as the point period, or set the "
            "initial state to its usual state."
        )
    slots = (slot for slot in tables.stated_slots() if slot.attribute.startswith("cyclic_delay"))
    if delayed := dict.fromkeys(slot.component for slot in slots if slot.kind in CONVERTERS):
        warn(
            f"{tables.origin}: {some(delayed)} starts every sample with no energy in transit. "
            f"{LARGER_IF_SHORT} Set cyclic_delay."
        )
    levels = {f"{each.level}_set{IS_SET}" for each in STORAGE.values()}
    if set_levels := [slot.component for slot in tables.slots.values() if slot.attribute in levels]:
        warn(
            f"{tables.origin}: the level of {some(set_levels)} is set at some snapshots. A sample "
            "has this set point each time that it draws one of them, which may be never. If the "
            "set point is for the start or the end, make the storage cyclic instead."
        )
