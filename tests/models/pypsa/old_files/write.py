"""Write the synthetic networks of this folder, and their costs. Run it with PyPSA 0.30.2."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

HOURS = np.arange(24)


def ring():
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=len(HOURS), freq="h"))
    for bus in "abc":
        n.add("Bus", bus, v_nom=100)
    n.add("Load", "town", bus="c", p_set=pd.Series(300.0 + 100 * (HOURS > 16), n.snapshots))
    n.add("Generator", "coal", bus="a", p_nom=350, marginal_cost=20)
    n.add("Generator", "gas", bus="c", p_nom=500, marginal_cost=90)
    n.add("Line", "ab", bus0="a", bus1="b", x=10, s_nom=200)
    n.add("Line", "bc", bus0="b", bus1="c", x=10, s_nom=200)
    n.add("Transformer", "ac", bus0="a", bus1="c", x=0.2, s_nom=200)
    return n


def power_flow_inputs(n):
    n.generators.loc["coal", "p_set"] = 10.0
    n.lines.loc["ab", "v_ang_max"] = 1.0
    n.transformers.loc["ac", "phase_shift"] = 10.0
    at_rest = pd.Series(1.0, n.snapshots)
    n.add("Store", "tank", bus="c", e_nom=300, e_cyclic=True, p_set=at_rest)
    n.add("StorageUnit", "dam", bus="c", p_nom=20, max_hours=4, p_set=at_rest)


def own_columns(n):
    n.generators["active"] = [False, True]
    n.generators["e_sum_max"] = 1000.0


def cycles(n):
    n.set_investment_periods([2030])
    n.add("Store", "full", bus="c", e_nom=900, e_initial=900, e_cyclic_per_period=False)
    n.add("Store", "also full", bus="c", e_nom=900, e_initial=900)


def other_rules(n):
    n.add("Load", "rooftops", bus="c", p_set=20.0, sign=1)
    n.add("Store", "leaky", bus="c", e_nom=900, e_initial=900, standing_loss=0.2)


if __name__ == "__main__":
    folder, costs = Path(sys.argv[1]), {}
    for change in (power_flow_inputs, own_columns, cycles, other_rules):
        change(n := ring())
        n.export_to_netcdf(folder / f"{change.__name__}.nc")
        if change is own_columns:
            n.export_to_csv_folder(folder / "own_columns")
        n.optimize(solver_name="highs", multi_investment_periods=change is cycles)
        costs[change.__name__] = n.objective * 8760 / len(HOURS)
    (folder / "costs.json").write_text(json.dumps(costs, indent=1) + "\n")
