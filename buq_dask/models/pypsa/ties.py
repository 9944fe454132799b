"""Which of a PyPSA network's equally cheap solutions is taken."""

from collections.abc import Sequence

import numpy as np

from buq_dask.lp.problem import Key, Problem
from buq_dask.models.framework.operation import ADDED_SHEDDING
from buq_dask.models.pypsa.tables import NOMINAL, STORAGE, Tables, is_balance, variable
from buq_dask.models.ties import capacity_weights, flow_weights, has_equals, rising
from buq_dask.solvers.result import Ties

_STORAGE = ("StorageUnit-p_dispatch", "StorageUnit-p_store", "Store-p")
_ALWAYS = (*_STORAGE, "Line-loss", "Transformer-loss")
_IF_LOSSY = ("Link-p", "Process-p")


def throughput_of(problem: Problem) -> np.ndarray:
    """By key. A link is lossy if its ports do not give out just what it takes in."""
    pairs = zip(problem.keys, problem.is_unbalanced(is_balance), strict=True)
    return np.array([k.name in _ALWAYS or (k.name in _IF_LOSSY and n) for k, n in pairs], float)


def unlike_a_network_file(tables: Tables) -> str | None:
    """Why the complete rule is not for this network, whatever its equations are."""
    if others := sorted(tables.static.keys() & {*STORAGE, "processes"}):
        return f"it has {others[0]}"
    for name, link in tables.rows("links").items():
        is_line = link["efficiency"] == 1 and link["p_min_pu"] == -link["p_max_pu"] < 0
        is_line &= not (link["marginal_cost"] or link.get("bus2") or link.get("p_nom_mod"))
        if not is_line or tables.bus_carrier(link["bus0"]) != tables.bus_carrier(link["bus1"]):
            return f"the link '{name}' is not a lossless link that carries power in both directions"
    for name, plant in tables.rows("generators").items():
        if plant["committable"] or plant["sign"] <= 0 or plant["p_min_pu"]:
            return f"'{name}' is committable, draws power, or has a p_min_pu"
        if not np.array_equal(plant["ramp_limit_up"], plant["ramp_limit_down"], equal_nan=True):
            return f"'{name}' has different ramp limits up and down"
    return "it has global constraints" if tables.rows("global_constraints") else None


def complete_rule(tables: Tables, keys: Sequence[Key]) -> Ties:
    """That of a network file, in which lines follow the generators. Weights are for power."""
    plants = tables.rows("generators")
    lines = [each for each in tables.labels if each[0] != "generators"]
    shed = [key for key in keys if key.name == ADDED_SHEDDING]
    assets = [*(("generators", name) for name in plants), *lines]

    def usable(kind: str, name: str) -> float:
        row = tables.rows(kind)[name]
        return row.get("sign") or row[NOMINAL[kind].replace("nom", "max_pu")]

    def levels(is_rival: bool) -> list[np.ndarray]:
        has_cost = (bool(tables.is_paid[kind].get(name)) for kind, name in assets)
        built = zip(assets, capacity_weights(has_cost, is_rival), strict=True)
        sources = rising(len(plants) + len(shed))[:: -1 if is_rival else 1]
        signs = [*(row["sign"] for row in plants.values()), *np.ones(len(shed))]
        outputs = [*(variable("generators", name, "p") for name in plants), *shed]
        flows = zip(lines, flow_weights(len(lines), len(tables.rows("buses"))), strict=True)
        weights = (
            {variable(*each, NOMINAL[each[0]]): w * usable(*each) for each, w in built},
            dict(zip(outputs, sources * signs, strict=True)),
            {variable(*each, NOMINAL[each[0]][0]): w for each, w in flows},
        )
        return [np.array([level.get(key, 0.0) for key in keys]) for level in weights]

    costs = [row["marginal_cost"] / row["sign"] for row in plants.values()]
    return Ties(levels(False), True, levels(True), has_equals(costs) or len(shed) > 1)
