"""Small networks, written as a PyPSA user would write them. Their series are synthetic."""

import functools
import pickle

import numpy as np
import pandas as pd
import pypsa
from framework_checks import weather

from buq_dask.models.framework.calling import highs_options

pypsa.options.general.allow_network_requests = False

# For each real network, its year and what a plain n.optimize() makes of 1 to 14 January, a year.
REAL_COSTS = {
    "model_energy_3h": (2019, 5_245_030_075),
    "italy_5_hourly": (2019, 14_491_277_911),
    "france_50_daily": (2013, 16_159_551_340),
    "sweden_modular_3h": (2023, 4_775_873_841),
}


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


def yearly_cost(n, **options):
    """PyPSA's own optimum, for 8,760 hours. The network keeps its solution."""
    options = {"solver_options": highs_options(None), "include_objective_constant": True} | options
    assert n.optimize(**options) == ("ok", "optimal")
    return (n.objective + n.objective_constant) * 8760 / n.snapshot_weightings.objective.sum()


def with_battery(n):
    years = n.snapshot_weightings.objective.sum() / 8760
    size = {"p_nom_extendable": True, "capital_cost": 60e3 * years, "max_hours": 4}
    losses = {"efficiency_store": 0.9, "marginal_cost": 0.2, "cyclic_state_of_charge": True}
    n.add("StorageUnit", "cells", bus="south", **size, **losses)
    return n


def sector_coupled(days):
    """Power, heat, hydrogen and CO2, in PyPSA-Eur's manner. All days are alike."""
    return pickle.loads(_pickled_sectors(days))


@functools.cache
def _pickled_sectors(days):
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2019-01-01", periods=8 * days, freq="3h"))
    n.snapshot_weightings.loc[:, :] = 3.0
    demand, wind = (pd.Series(np.tile(each, days), n.snapshots) for each in weather(8, 3))

    def sized(cost, nominal="p_nom"):
        return {f"{nominal}_extendable": True, "capital_cost": cost * days / 365}

    def link(name, *ports, cost, **more):
        stated = {f"bus{number}": bus for number, (bus, _) in enumerate(ports)}
        gains = zip(["", "2", "3"], ports[1:], strict=False)
        stated |= {f"efficiency{number}": gain for number, (_, gain) in gains}
        n.add("Link", name, **stated, **sized(cost), **more)

    buses = ["power", "heat", "hydrogen", "gas", "wood", "air", "ground"]
    n.add("Carrier", buses, co2_emissions=[-1.0 * (bus == "air") for bus in buses])
    n.add("Bus", buses, carrier=buses, unit=["MWh"] * 5 + ["t_co2"] * 2)
    n.add("Load", "homes", bus="power", p_set=demand)
    n.add("Load", "radiators", bus="heat", p_set=1500 - demand)
    n.add("Load", "steel", bus="hydrogen", p_set=150)
    n.add("Generator", "wind", bus="power", p_max_pu=wind, marginal_cost=0.1, **sized(260e3))
    n.add("Generator", "well", bus="gas", p_nom=1e4, marginal_cost=30)
    link("chp", ("gas", 1), ("power", 0.42), ("heat", 0.3), ("air", 0.2), cost=35e3)
    link("stove", ("wood", 1), ("heat", 0.8), cost=9e3, p_nom=20)
    link("pump", ("power", 1), ("heat", 2 + demand / 1000), cost=150e3)
    link("electrolysis", ("power", 1), ("hydrogen", 0.65), ("heat", 0.15), cost=50e3)
    link("capture", ("air", 1), ("ground", 1), ("power", -0.5), cost=90e3)
    n.add("Store", "cavern", bus="hydrogen", e_cyclic=True, **sized(900, "e_nom"))
    n.add("Store", "tank", bus="heat", e_cyclic=True, standing_loss=0.01, **sized(1500, "e_nom"))
    n.add("Store", "forest", bus="wood", e_nom=2000 * days, e_initial=2000 * days, marginal_cost=9)
    n.add("Store", "sky", bus="air", e_nom_extendable=True, e_min_pu=-1)
    aquifer = {"e_nom_extendable": True, "e_nom_max": 500 * days, "capital_cost": 10}
    n.add("Store", "aquifer", bus="ground", **aquifer)
    n.add("GlobalConstraint", "co2", sense="<=", constant=400 * days)
    return pickle.dumps(n)


def ring(seed, nodes=5, steps=72, sheds=True):
    """Wind, solar, gas, batteries and hydrogen at each bus, of which little is built."""
    random, n = np.random.default_rng(seed), pypsa.Network()
    n.set_snapshots(pd.date_range("2001", periods=steps, freq="3h"))
    n.snapshot_weightings.loc[:, :] = 3.0
    buses = pd.Index([f"b{i}" for i in range(nodes)])

    def add(kind, name, cost, **more):
        size = {"Store": "e_nom", "Line": "s_nom"}.get(kind, "p_nom")
        costs = cost * steps * random.uniform(0.7, 1.5, nodes)
        n.add(kind, buses + name, capital_cost=costs, **{f"{size}_extendable": True}, **more)

    def series(name, values):
        return pd.DataFrame(values, n.snapshots, buses + name)

    n.add("Bus", buses)
    n.add("Load", buses, bus=buses, p_set=series("", random.uniform(50, 100, (steps, nodes))))
    wind = (np.sin(np.arange(steps) / 6)[:, None] + random.random((steps, nodes))).clip(0, 1)
    sun = np.sin(np.arange(steps) * np.pi / 4).clip(0).round(6)[:, None] * np.ones(nodes)
    add("Generator", " wind", 30, bus=buses, p_max_pu=series(" wind", wind), p_nom_max=150)
    add("Generator", " sun", 12, bus=buses, p_max_pu=series(" sun", sun), p_nom_min=10)
    add("Generator", " gas", 20, bus=buses, marginal_cost=90 + np.arange(nodes))
    add("Line", " line", 1, bus0=buses, bus1=np.roll(buses, 1), x=0.1, s_nom_min=30)
    for name, energy, power, efficiency in (" battery", 2, 4, 0.95), (" H2", 0.03, 25, 0.6):
        own = buses + name
        n.add("Bus", own)
        add("Store", name, energy, bus=own, e_cyclic=True)
        add("Link", f"{name} in", power, bus0=buses, bus1=own, efficiency=efficiency)
        add("Link", f"{name} out", 0, bus0=own, bus1=buses, efficiency=efficiency)
    if sheds:
        n.add("Generator", buses + " shed", bus=buses, p_nom=1e3, marginal_cost=3e3)
    return n


def year_from(start, hours=24):
    """With capital costs for its own length, and weather of its own."""
    first = pd.Timestamp(start)
    times = pd.date_range(first, first + pd.DateOffset(years=1), freq=f"{hours}h")[:-1]
    n = two_towns(len(times), hours)
    demand, wind = n.loads_t.p_set["town"].values, n.generators_t.p_max_pu["turbines"].values
    n.set_snapshots(times)
    n.snapshot_weightings.loc[:, :] = float(hours)
    n.loads_t.p_set["town"] = demand * (1 + first.year % 5 / 50)
    n.generators_t.p_max_pu["turbines"] = np.roll(wind, first.year)
    return n
