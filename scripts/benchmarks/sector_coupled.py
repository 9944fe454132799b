"""A synthetic sector-coupled network in the style of PyPSA-Eur, of any size.

Its map, weather and demand are made up, and its costs are round numbers of the usual size. It is a
workload for benchmarks, and says nothing about any real place. Units are MW, MWh, tonnes and euros.
"""

from typing import Any

import numpy as np
import pandas as pd
import pypsa
from scipy.signal import lfilter
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import distance_matrix

GAS_CO2 = 0.2  # t for each MWh of gas
CAPTURED = 0.9
# Tonnes that may be emitted, and sequestered, for each MWh of mean electricity demand. Meeting all
# demand from gas would emit about 0.7.
CO2_LIMIT, SEQUESTRATION_LIMIT = 0.04, 0.03
NODE_SPACING_KM = 300
WEATHER_REACH_KM = 600
ATMOSPHERE, STORED, SEQUESTERED, GAS = "co2 atmosphere", "co2 stored", "co2 sequestered", "gas"


def sector_coupled(nodes: int, days: int, step_hours: int = 3, seed: int = 0) -> pypsa.Network:
    """A synthetic network of electricity, heat, hydrogen, gas and CO2, from 1 January 2001.

    Capital costs and the limits on CO2 are for all the snapshots together, as PyPSA states them.
    The `seed` changes only the weather. A shorter horizon has the first days of a longer one.
    """
    names = pd.Index([f"node{i:02}" for i in range(nodes)])
    rng = np.random.default_rng(nodes)
    places = rng.uniform(0, NODE_SPACING_KM * nodes**0.5, (nodes, 2))
    mean_demand = pd.Series(8000 * rng.lognormal(0, 0.5, nodes), names)
    series = _series(places, names, days, step_hours, seed)

    n = pypsa.Network(name=f"synthetic sector-coupled network of {nodes} nodes")
    n.set_snapshots(series["wind"].index)
    n.snapshot_weightings.loc[:, :] = float(step_hours)
    n.add("Bus", names, carrier="AC", v_nom=380.0)
    for carrier in ("battery", "heat", "water tank", "H2"):
        n.add("Bus", names + f" {carrier}", carrier=carrier)
    _add_carbon(n, mean_demand.sum() * 24 * days)
    _add_demand(n, mean_demand, series)
    _add_electricity(n, mean_demand, series)
    _add_heat(n, names, series)
    _add_hydrogen(n, names)
    _add_grids(n, names, places)

    tables = n.generators, n.links, n.lines, n.stores
    for table in tables:
        table["capital_cost"] *= days / 365
    carriers = {carrier for table in (n.buses, n.loads, *tables) for carrier in table.carrier}
    n.add("Carrier", sorted(carriers))
    # The limit counts a store's fall in level as fuel that is burnt, so a rise takes this sign.
    n.carriers.loc[ATMOSPHERE, "co2_emissions"] = -1.0
    return n


def _series(
    places: np.ndarray, names: pd.Index, days: int, step_hours: int, seed: int
) -> dict[str, pd.DataFrame]:
    """Capacity factors, the heat pumps' COP, and demands whose mean over a year is about 1."""
    times = pd.date_range("2001-01-01", periods=24 * days, freq="h")
    day, hour = times.dayofyear.to_numpy()[:, None], times.hour.to_numpy()[:, None] + 0.5
    north = places[:, 1] / places[:, 1].max()
    winter = np.cos(2 * np.pi * (day - 15) / 365)
    mixing = np.linalg.cholesky(np.exp(-distance_matrix(places, places) / WEATHER_REACH_KM))

    def anomaly(stream: int, memory_hours: float) -> np.ndarray:
        """Standard normal, and alike at near times and near nodes."""
        kept = np.exp(-1 / memory_hours)
        shocks = np.random.default_rng([seed, stream]).normal(size=(len(times), len(names)))
        shocks[1:] *= np.sqrt(1 - kept**2)
        return lfilter([1], [1, -kept], shocks @ mixing.T, axis=0)

    speed = (6.3 + 1.5 * north) * (1 + 0.15 * winter) * np.exp(0.4 * anomaly(0, 36))
    latitude = np.radians(40 + 16 * north)
    declination = np.radians(-23.4) * np.cos(2 * np.pi * (day + 10) / 365)
    noon = np.cos(2 * np.pi * (hour - 12) / 24)
    sun = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * noon
    celsius = 14 - 6 * north - 9 * winter + 3 * noon + 3.5 * anomaly(1, 96)
    lift = 55 - celsius
    hourly = {
        "wind": ((speed**3 - 3**3) / (12**3 - 3**3)).clip(0, 0.95),
        "solar": sun.clip(0) * (0.58 + 0.2 * anomaly(2, 24)).clip(0.1, 0.9),
        "cop": 6.81 - 0.121 * lift + 0.00063 * lift**2,
        "electricity": 1 + 0.08 * winter + 0.15 * noon + 0.03 * anomaly(3, 12),
        "heat": 0.2 + 0.14 * (15 - celsius).clip(0),
    }
    frames = {name: pd.DataFrame(values, times, names) for name, values in hourly.items()}
    means = {name: each.resample(f"{step_hours}h").mean().round(4) for name, each in frames.items()}
    return {name: each.where(each >= 0.01, 0.0) for name, each in means.items()}


def _at_nodes(n: pypsa.Network, kind: str, names: pd.Index, carrier: str, **given: Any) -> None:
    """One component at each node. It is extendable if it has a capital cost, which is per year."""
    if "capital_cost" in given:
        given["e_nom_extendable" if kind == "Store" else "p_nom_extendable"] = True
    n.add(kind, names, suffix=f" {carrier}", carrier=carrier, **given)


def _add_carbon(n: pypsa.Network, demand_mwh: float) -> None:
    buses = [ATMOSPHERE, STORED, SEQUESTERED, GAS]
    n.add("Bus", buses, carrier=buses)
    n.add("Generator", GAS, bus=GAS, carrier=GAS, p_nom=1e7, marginal_cost=30.0)
    n.add("Store", ATMOSPHERE, bus=ATMOSPHERE, carrier=ATMOSPHERE, e_nom=np.inf, e_min_pu=-1.0)
    for bus, cost in ((GAS, 2.0), (STORED, 250.0)):
        tank = {"e_nom_extendable": True, "e_cyclic": True, "capital_cost": cost}
        n.add("Store", f"{bus} tank", bus=bus, carrier=bus, **tank)
    room = SEQUESTRATION_LIMIT * demand_mwh
    n.add("Store", SEQUESTERED, bus=SEQUESTERED, carrier=SEQUESTERED, e_nom=room)
    well = {"bus0": STORED, "bus1": SEQUESTERED, "p_nom": 1e6, "marginal_cost": 10.0}
    n.add("Link", "co2 sequestration", carrier=SEQUESTERED, **well)
    limit = {"carrier_attribute": "co2_emissions", "constant": CO2_LIMIT * demand_mwh}
    n.add("GlobalConstraint", "CO2Limit", type="primary_energy", sense="<=", **limit)


def _add_demand(n: pypsa.Network, mean: pd.Series, series: dict[str, pd.DataFrame]) -> None:
    names = mean.index
    for carrier, buses, demand in (
        ("electricity", names, series["electricity"] * mean),
        ("heat", names + " heat", 0.9 * series["heat"] * mean),
        ("H2", names + " H2", 0.2 * mean),
    ):
        _at_nodes(n, "Load", names, carrier, bus=buses, p_set=demand.round(1))
        shedding = {"carrier": "load", "p_nom": 1e6, "marginal_cost": 1e4}
        n.add("Generator", buses + " load", bus=buses, **shedding)


def _add_electricity(n: pypsa.Network, mean: pd.Series, series: dict[str, pd.DataFrame]) -> None:
    names, battery = mean.index, mean.index + " battery"
    for carrier, cost, running in (("wind", 110e3, 1.5), ("solar", 40e3, 0.01)):
        plant = {"p_max_pu": series[carrier], "p_nom_max": 10 * mean, "marginal_cost": running}
        _at_nodes(n, "Generator", names, carrier, bus=names, capital_cost=cost, **plant)
    _at_nodes(n, "Store", names, "battery", bus=battery, e_cyclic=True, capital_cost=12e3)
    inverter = {"efficiency": 0.96, "capital_cost": 10e3, "marginal_cost": 0.01}
    _at_nodes(n, "Link", names, "battery charger", bus0=names, bus1=battery, **inverter)
    _at_nodes(n, "Link", names, "battery discharger", bus0=battery, bus1=names, **inverter)
    turbine = _ports(GAS, (names, 0.41), (ATMOSPHERE, GAS_CO2))
    _at_nodes(n, "Link", names, "OCGT", capital_cost=20e3, marginal_cost=2.0, **turbine)


def _add_heat(n: pypsa.Network, names: pd.Index, series: dict[str, pd.DataFrame]) -> None:
    heat, tank = names + " heat", names + " water tank"
    capture = (ATMOSPHERE, (1 - CAPTURED) * GAS_CO2), (STORED, CAPTURED * GAS_CO2)
    for carrier, cost, ports in (
        ("heat pump", 240e3, _ports(names, (heat, series["cop"]))),
        ("resistive heater", 9e3, _ports(names, (heat, 0.95))),
        ("gas boiler", 20e3, _ports(GAS, (heat, 0.95), (ATMOSPHERE, GAS_CO2))),
        ("CHP", 28e3, _ports(GAS, (names, 0.41), (heat, 0.41), (ATMOSPHERE, GAS_CO2))),
        ("CHP CC", 85e3, _ports(GAS, (names, 0.37), (heat, 0.39), *capture)),
        ("water tank charger", 500.0, _ports(heat, (tank, 0.95))),
        ("water tank discharger", 500.0, _ports(tank, (heat, 0.95))),
    ):
        _at_nodes(n, "Link", names, carrier, capital_cost=cost, marginal_cost=0.1, **ports)
    water = {"e_cyclic": True, "standing_loss": 5e-4, "capital_cost": 250.0}
    _at_nodes(n, "Store", names, "water tank", bus=tank, **water)


def _add_hydrogen(n: pypsa.Network, names: pd.Index) -> None:
    hydrogen, heat = names + " H2", names + " heat"
    for carrier, cost, ports in (
        ("electrolysis", 70e3, _ports(names, (hydrogen, 0.68))),
        ("fuel cell", 60e3, _ports(hydrogen, (names, 0.5))),
        ("SMR", 50e3, _ports(GAS, (hydrogen, 0.76), (ATMOSPHERE, GAS_CO2))),
        ("methanation", 60e3, _ports(hydrogen, (GAS, 0.8), (STORED, -0.8 * GAS_CO2))),
        ("DAC", 800e3, _ports(ATMOSPHERE, (STORED, 1.0), (names, -0.5), (heat, -1.5))),
    ):
        _at_nodes(n, "Link", names, carrier, capital_cost=cost, marginal_cost=0.1, **ports)
    _at_nodes(n, "Store", names, "H2 cavern", bus=hydrogen, e_cyclic=True, capital_cost=150.0)


def _ports(source: Any, *outputs: tuple[Any, Any]) -> dict[str, Any]:
    """A link's buses and efficiencies, from its input and each (bus, efficiency)."""
    ports = {"bus0": source}
    for number, (bus, efficiency) in enumerate(outputs, 1):
        ports |= {f"bus{number}": bus, f"efficiency{number if number > 1 else ''}": efficiency}
    return ports


def _add_grids(n: pypsa.Network, names: pd.Index, places: np.ndarray) -> None:
    """Each node is joined to its three nearest, and all are connected. The longest ways are DC."""
    km = distance_matrix(places, places)
    joined = (minimum_spanning_tree(km).toarray() > 0) | (km.argsort().argsort() <= 3)
    starts, ends = np.nonzero(np.triu(joined | joined.T, 1))
    first, second, length = names[starts], names[ends], 1.25 * km[starts, ends].round()
    ways = first + "-" + second
    is_dc = length > np.quantile(length, 0.85)
    ac, dc = ~is_dc, is_dc
    line = {"s_nom_extendable": True, "s_nom_min": 2000.0, "s_max_pu": 0.7, "carrier": "AC"}
    line |= {"x": 0.25 * length[ac], "r": 0.03 * length[ac], "capital_cost": 45 * length[ac]}
    n.add("Line", ways[ac], bus0=first[ac], bus1=second[ac], **line)
    cable = {"bus0": first[dc], "bus1": second[dc], "capital_cost": 15e3 + 45 * length[dc]}
    _at_nodes(n, "Link", ways[dc], "DC", p_min_pu=-1.0, **cable)
    pipe = {"bus0": first + " H2", "bus1": second + " H2", "capital_cost": 25 * length}
    _at_nodes(n, "Link", ways, "H2 pipeline", p_min_pu=-1.0, **pipe)
