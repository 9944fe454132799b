"""Where a design's capacities, the demand and the load shedding are in PyPSA's problem."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np

from buq_dask.lp.problem import Key, Problem
from buq_dask.models.base import Sample, bad_design
from buq_dask.models.framework.operation import Adequacy, Balance
from buq_dask.models.framework.outputs import Shedding
from buq_dask.models.framework.series import watts_in
from buq_dask.models.pypsa.tables import NOMINAL, Tables, is_balance, variable
from buq_dask.timeaxis import HOURS_PER_YEAR

_RUNNING_COSTS = ("marginal_cost", "marginal_cost_quadratic")


def shedding_in(tables: Tables, stated: Collection[str] | None) -> Shedding:
    """The generators whose output is demand that goes unmet."""
    rows = tables.rows("generators")
    carriers = {
        name: row["carrier"]
        for name, row in rows.items()
        if row["sign"] > 0 and is_energy(tables, row["bus"])
    }
    free = {
        name
        for name in carriers
        if not any(rows[name][c] or tables.series_in("generators", name, c) for c in _RUNNING_COSTS)
    }
    return Shedding(carriers, stated, free)


def is_energy(tables: Tables, bus: str) -> bool:
    return watts_in(tables.bus_unit(bus) or "MW") is not None


def energy_unit(tables: Tables) -> str:
    """That of the first load."""
    buses = (load["bus"] for load in tables.rows("loads").values())
    units = (tables.units(bus)[1] for bus in buses if is_energy(tables, bus))
    return next(units, "MWh").partition("_")[0]


def _fixed_variables(tables: Tables, sizes: Mapping[tuple[str, str], float]) -> dict[Key, float]:
    fixed = {}
    for (kind, name), size in sizes.items():
        fixed[variable(kind, name, NOMINAL[kind])] = size
        module = tables.rows(kind)[name].get(f"{NOMINAL[kind]}_mod", 0)
        if module and name in tables.is_paid[kind]:
            fixed[variable(kind, name, "n_mod")] = size / module
    return fixed


def adequacy_of(
    tables: Tables,
    problem: Problem,
    sample: Sample,
    sizes: Mapping[tuple[str, str], float],
    shedding: Collection[str],
) -> Adequacy:
    """`sizes` is the design, by kind and component, in PyPSA's own terms."""
    demands = {bus: each for bus, each in tables.demands(sample).items() if is_energy(tables, bus)}
    generators = tables.rows("generators")
    balances = {key.labels[0][1]: key for key in problem.row_keys if is_balance(key)}
    if alone := [bus for bus, demand in demands.items() if demand.any() and bus not in balances]:
        raise bad_design(
            f"the bus '{alone[0]}' has demand, but nothing is connected to it. Connect a generator "
            "or a branch."
        )
    prices = [
        np.abs(tables.value(kind, name, "marginal_cost", sample)).max() / abs(row.get("sign", 1))
        for kind in NOMINAL
        for name, row in tables.rows(kind).items()
        if "marginal_cost" in row
    ]
    can_shed: dict[str, float] = defaultdict(float)
    for name in shedding:
        if name not in tables.is_paid["generators"]:
            share = np.min(tables.value("generators", name, "p_max_pu", sample))
            row = generators[name]
            can_shed[row["bus"]] += share and share * row["sign"] * row["p_nom"]
    return Adequacy(
        capacities=_fixed_variables(tables, sizes),
        balances=[
            Balance(problem.find_row(balances[bus]), 1.0, demand, can_shed[bus] >= demand.max())
            for bus, demand in demands.items()
            if demand.max() > 0
        ],
        shedding={variable("generators", n, "p"): generators[n]["sign"] for n in shedding},
        prices=[price * HOURS_PER_YEAR / sample.steps for price in prices if math.isfinite(price)],
        sample=sample,
    )
