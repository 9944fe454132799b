"""Solve a sample in PyPSA itself, with all that is stated per horizon scaled to the sample."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from buq_dask.errors import BadInput, SolveError, suggest, warn
from buq_dask.models.base import Sample
from buq_dask.models.framework import highs_options, require_optimal
from buq_dask.models.pypsa.tables import NOMINAL, Tables, quiet_pypsa
from buq_dask.models.storage_cycles import used_store_cycles
from buq_dask.timeaxis import HOURS_PER_YEAR

# overnight_cost is not here, because PyPSA scales it by the snapshots' weights.
_PER_HORIZON = ["capital_cost", "fom_cost", "e_sum_min", "e_sum_max"]
_LIMITS_PER_HORIZON = ["primary_energy", "operational_limit", "transmission_expansion_cost_limit"]
_LIMITS_ON_CAPACITY = ["tech_capacity_expansion_limit", "transmission_volume_expansion_limit"]

# For each kind of storage: the attributes that make it cyclic, fill it, and hold its level.
STORAGE = {
    "storage_units": ("cyclic_state_of_charge", "state_of_charge_initial", "state_of_charge"),
    "stores": ("e_cyclic", "e_initial", "e"),
}
DISPATCH = {
    "generators": "p",
    "storage_units": "p_dispatch",
    "stores": "p",
    "links": "p0",
    "processes": "p",
}

# Yearly, by (quantity, kind, component): "cap", "gen", "fuel", and "cost" without capacity's.
Figures = dict[Hashable, float]


def check_horizon(tables: Tables) -> None:
    """Refuse what means something else on a sample of another length, and cannot be scaled."""
    known = _LIMITS_PER_HORIZON + _LIMITS_ON_CAPACITY
    for name, limit in tables.rows("global_constraints").items():
        place = f"{tables.origin}: the global constraint '{name}'"
        if limit["type"] not in known:
            raise BadInput(
                f"{place} has the type '{limit['type']}', which PyPSA would ignore. "
                + suggest(limit["type"], known)
            )
        if not pd.isna(limit["investment_period"]):
            raise BadInput(f"{place} names an investment period, but there are none. Unset it.")
    for kind in NOMINAL:
        for name, row in tables.rows(kind).items():
            if row.get("maintainable"):
                raise BadInput(
                    f"{tables.origin}: '{name}' is maintainable, which is not supported: its "
                    "events cannot be scaled to a sample. Lower its p_max_pu instead."
                )
    for kind, (cyclic, initial, _) in STORAGE.items():
        for name, row in tables.rows(kind).items():
            if not row[cyclic]:
                _check_open_storage(tables, kind, name, row, cyclic, initial)


def _check_open_storage(
    tables: Tables, kind: str, name: str, row: dict[str, Any], cyclic: str, initial: str
) -> None:
    place = f"{tables.origin}: '{name}' in {kind}"
    if row[initial] != 0:
        raise BadInput(
            f"{place} starts with {initial} = {row[initial]:g}, which a short sample would spend "
            f"faster than a long one. Set {cyclic}, or state a stock of fuel as a generator "
            "with e_sum_max."
        )
    is_free = not tables.yearly_cost[kind].get(name)
    if kind == "stores" and is_free and math.isinf(tables.limits(kind, name)[1]):
        return  # an account, such as the atmosphere
    takers = [each["bus"] for each in tables.rows("loads").values()]
    for branches in ("links", "processes", "lines", "transformers"):
        for each in tables.rows(branches).values():
            is_one_way = branches == "links" and each["p_min_pu"] >= 0
            takers += [each["bus0"]] if is_one_way else [each["bus0"], each["bus1"]]
    if row["bus"] not in takers:
        raise BadInput(
            f"{place} only fills, so its size is a limit that a short sample would never reach. "
            "State the limit as a global constraint, and make the store extendable at no cost."
        )
    warn(f"{place} starts every sample empty, which weighs more on short ones. Set {cyclic}.")


def build(pypsa: Any, tables: Tables, sample: Sample) -> Any:
    """A new network, since `set_snapshots` on an old one resets its series and weights."""
    network = pypsa.Network()
    step = pd.Timedelta(hours=sample.step_hours)
    network.set_snapshots(pd.date_range(sample.start, periods=sample.steps, freq=step))
    for column, weight in tables.weights.items():
        network.snapshot_weightings[column] = weight
    for kind, table in tables.static.items():
        scaled = _scaled(kind, table, sample.steps / tables.snapshots)
        network.add(network.components[kind].name, scaled.index, overwrite=True, **scaled)
    frames: dict[tuple[str, str], dict[str, np.ndarray]] = defaultdict(dict)
    for name, slot in tables.slots.items():
        frames[slot.kind, slot.attribute][slot.component] = sample.values[name]
    for (kind, attribute), columns in frames.items():
        frame = pd.DataFrame(columns, network.snapshots, dtype=float).rename_axis(columns="name")
        network.components[kind].dynamic[attribute] = frame
    return network


def _scaled(kind: str, table: pd.DataFrame, share: float) -> pd.DataFrame:
    scaled = table.copy()
    if kind == "global_constraints":
        scaled["constant"] *= np.where(table["type"].isin(_LIMITS_PER_HORIZON), share, 1.0)
    elif kind in NOMINAL:
        scaled[table.columns.intersection(_PER_HORIZON)] *= share
    return scaled


def solve_in_pypsa(
    tables: Tables, sample: Sample, time_limit: float | None
) -> tuple[Figures, dict[str, float]]:
    """The figures, and the longest cycle of each store that is used, in hours."""
    with quiet_pypsa() as pypsa:
        network = build(pypsa, tables, sample)
        _, condition = network.optimize(
            solver_name="highs", solver_options=highs_options(time_limit), io_api="direct"
        )
        require_optimal("PyPSA", condition)
        figures: Figures = {}
        for kind in NOMINAL.keys() & tables.static.keys():
            for quantity, values in _figures(network, tables, kind).items():
                figures |= {(quantity, kind, name): float(v) for name, v in values.items()}
        _check_cost(network, tables, figures)
        levels = {}
        for kind, (cyclic, _, attribute) in STORAGE.items():
            for name, level in network.components[kind].dynamic[attribute].items():
                if tables.rows(kind)[name][cyclic] or level.diff().min() < 0:
                    levels[tables.labels[kind, name]] = level.to_numpy()
    return figures, used_store_cycles(levels, sample.step_hours)


def _figures(network: Any, tables: Tables, kind: str) -> dict[str, pd.Series]:
    components = network.components[kind]
    static = components.static
    years = network.snapshot_weightings.sum() / HOURS_PER_YEAR

    def given(attribute: str) -> pd.DataFrame:
        return network.get_switchable_as_dense(components.name, attribute)

    def solved(attribute: str) -> pd.DataFrame:
        return components.dynamic[attribute].reindex(columns=static.index, fill_value=0.0)

    def yearly(rates: pd.DataFrame) -> pd.Series:
        return rates.mean(skipna=False) * HOURS_PER_YEAR

    figures = {"cap": static[f"{NOMINAL[kind]}_opt"], "cost": pd.Series(0.0, static.index)}
    if kind not in DISPATCH:
        return figures
    power = solved(DISPATCH[kind])
    hourly = {"marginal_cost": power, "marginal_cost_quadratic": power**2}
    if kind in STORAGE:
        hourly["marginal_cost_storage"] = solved(STORAGE[kind][2])
    if kind == "storage_units":
        hourly["spill_cost"] = solved("spill")
    if "committable" in static and static["committable"].any():
        hourly["stand_by_cost"] = solved("status") * static["committable"]
        for event in ("start_up", "shut_down"):  # PyPSA gives these no weight
            costs = solved(event) * static["committable"] * given(f"{event}_cost")
            figures["cost"] += costs.sum() / years["objective"]
    figures["cost"] += sum(yearly(given(price) * amount) for price, amount in hourly.items())
    figures["gen"] = yearly(-solved("p1") if "bus1" in static else power)
    if kind == "generators":
        figures["fuel"] = yearly(power / given("efficiency"))
    elif kind in STORAGE:
        figures["fuel"] = -solved(STORAGE[kind][2]).iloc[-1] / years["generators"]
    return figures


def _check_cost(network: Any, tables: Tables, figures: Figures) -> None:
    """Our costs by component must add up to the objective, whatever terms a new PyPSA adds."""
    years = network.snapshot_weightings["objective"].sum() / HOURS_PER_YEAR
    objective = (network.objective + network.objective_constant) / years
    parts = [
        figures["cost", kind, name] + costs[name] * figures["cap", kind, name]
        if name in costs
        else figures["cost", kind, name]
        for kind, costs in tables.yearly_cost.items()
        for name in tables.rows(kind)
    ]
    if not abs(sum(parts) - objective) <= 1e-6 * sum(map(abs, parts)) + 1e-6:
        raise SolveError(
            f"PyPSA's objective is {objective:.9g} a year, but the costs of the components add up "
            f"to {sum(parts):.9g}. {tables.origin} has a kind of cost that is not supported."
        )
