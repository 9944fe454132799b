"""A small network, written as a PyPSA user would write it."""

import functools
import pickle

import pandas as pd
import pypsa
from framework_checks import weather

pypsa.options.general.allow_network_requests = False


def two_towns(steps=24, hours=1, weight=None):
    return pickle.loads(_pickled(steps, hours, weight))  # far quicker than adding components


@functools.cache
def _pickled(steps, hours, weight):
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2019-01-01", periods=steps, freq=f"{hours}h"))
    n.snapshot_weightings.loc[:, :] = float(hours)
    if weight is not None:
        n.snapshot_weightings[["objective", "generators"]] = weight
    years = n.snapshot_weightings.objective.sum() / 8760
    demand, wind = (pd.Series(each, n.snapshots) for each in weather(steps, hours))
    n.add("Carrier", ["AC", "wind", "gas", "shedding"], co2_emissions=[0, 0, 0.2, 0])
    n.add("Bus", ["north", "south"])
    n.add("Load", "town", bus="south", p_set=demand)
    n.add(
        "Generator",
        ["turbines", "ccgt"],
        bus=["north", "south"],
        carrier=["wind", "gas"],
        p_nom_extendable=True,
        capital_cost=[110e3 * years, 80e3 * years],
        marginal_cost=[0.1, 60],
        efficiency=[1, 0.5],
    )
    n.generators_t.p_max_pu["turbines"] = wind
    n.add("Generator", "shed", bus="south", carrier="shedding", p_nom=1e6, marginal_cost=400)
    cable = {"p_nom_extendable": True, "capital_cost": 15e3 * years, "p_min_pu": -1}
    n.add("Link", "cable", bus0="north", bus1="south", **cable)
    return pickle.dumps(n)
