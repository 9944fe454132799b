"""Networks and synthetic series made from a seed, for the solvers' tests and the benchmark."""

import numpy as np

from buq_dask.models.base import Sample
from buq_dask.models.network.schema import Network

# Install cost, running cost and emissions, near those of the built-in models.
TECHNOLOGIES = {
    "nuclear": (300, 0.005, 200),
    "ccgt": (100, 0.035, 400),
    "ocgt": (50, 0.1, 800),
    "wind": (90, 0.00001, 0),
}
FEATURES = (
    "units",
    "ramps",
    "min_load",
    "fixed",
    "all_fixed",
    "limits",
    "must_meet",
    "islands",
    "losses",
    "carbon_price",
    "equal_costs",
    "free_capacity",
    "negative_cost",
    "zero_line",
    "zero_demand",
    "negative_demand",
    "no_wind",
    "repeated_steps",
)
# These tie the steps together. They draw their own numbers, so they change nothing else.
COUPLING = (
    "stores",
    "equal_stores",
    "idle_store",
    "seasonal_store",
    "cap",
    "zero_cap",
    "wide_costs",
)


def make_network(seed, buses, generators, lines, features=(), *, money=1.0, power=1.0):
    """`money` and `power` scale every cost and every size."""
    random = np.random.default_rng(seed)

    def has(feature, chance=0.4):
        return feature in features and random.random() < chance

    def cost(usual):
        return money * usual * (1 if "equal_costs" in features else random.uniform(0.8, 1.2))

    def size(install_cost, unit=None):
        capacity = power * random.uniform(5, 60) if unit is None else unit * random.integers(1, 12)
        if has("all_fixed", 1) or has("fixed"):
            return {"capacity": float(capacity)}
        keys = {"install_cost": 0 if has("free_capacity", 0.25) else cost(install_cost)}
        if has("limits"):
            keys[random.choice(["existing_capacity", "min_capacity"])] = float(capacity)
        if has("limits"):
            keys["max_capacity"] = float(2 * capacity)
        return keys

    network = {"buses": {}, "generators": {}, "lines": {}}
    for bus in range(buses):
        keys = {"demand": f"demand{bus}"} if bus == 0 or random.random() < 0.7 else {}
        if keys and not has("must_meet", 0.6):
            keys["unmet_cost"] = cost(6)
        network["buses"][f"b{bus}"] = keys
    for number in range(generators):
        technology = list(TECHNOLOGIES)[(number + 1) % 4]
        install, running, emissions = TECHNOLOGIES[technology]
        bus = random.integers(buses)
        keys = {"bus": f"b{bus}", "technology": technology, "emissions": emissions}
        keys["generation_cost"] = cost(running) * (-1 if has("negative_cost", 0.2) else 1)
        if has("units"):
            keys["unit_size"] = power * random.choice([1.5, 3, 8])
        keys |= size(install, keys.get("unit_size"))
        if keys["generation_cost"] < 0 and "capacity" not in keys:
            keys.setdefault("max_capacity", power * 240)
        if technology == "wind":
            keys["availability"] = f"wind{bus}"
        if has("ramps"):
            keys["ramp_limit"] = random.choice([0.05, 0.2, 0.5])
        if has("min_load", 0.3):
            keys["min_load"] = random.choice([0.1, 0.5, 1.0])
            if "losses" in features and "capacity" not in keys:
                keys.setdefault("max_capacity", power * 240)
        network["generators"][f"g{number}"] = keys
    for number in range(lines if buses > 1 else 0):
        ends = random.choice(buses, 2, replace=False)
        if number < buses - 1 and not has("islands"):
            ends = [number + 1, random.integers(number + 1)]
        keys = {"capacity": 0} if has("zero_line", 0.3) else size(40)
        if has("losses", 0.7):
            keys["loss"] = random.uniform(0.01, 0.1)
        network["lines"][f"l{number}"] = {"buses": [f"b{end}" for end in ends], **keys}
    if has("carbon_price", 1):
        network["carbon_price"] = money * 50
    _couple(network, np.random.default_rng([seed, 2]), features, money, power)
    return Network.model_validate(network)


def _couple(network, random, features, money, power):
    def store(install=12, energy=2, efficiency=0.92):
        keys = {"bus": f"b{random.integers(len(network['buses']))}"}
        keys |= {"install_cost": money * install * random.uniform(0.8, 1.2)}
        keys |= {"energy_cost": money * energy * random.uniform(0.8, 1.2)}
        keys["charge_efficiency"] = random.choice([efficiency, 1])
        keys["discharge_efficiency"] = efficiency
        keys["standing_loss"] = random.choice([0, 1e-4, 0.01])
        keys["generation_cost"] = money * random.choice([0, 1e-4])
        if random.random() < 0.3:
            keys["duration"] = 4
        if "all_fixed" in features or ("fixed" in features and random.random() < 0.4):
            keys["capacity"] = power * random.uniform(1, 10)
        return keys

    storage = network["storage"] = {}
    if "stores" in features:
        storage |= {f"s{number}": store() for number in range(random.integers(1, 4))}
    if "equal_stores" in features:
        storage |= dict.fromkeys(["twin", "other_twin"], store())
    if "idle_store" in features:
        storage["idle"] = store(install=1e4)
    if "seasonal_store" in features:
        storage["seasonal"] = store(install=30, energy=0.02, efficiency=0.6)
    if {"cap", "zero_cap"} & set(features):
        share = 0 if "zero_cap" in features else random.uniform(0.05, 0.7)
        network["emissions_cap"] = share * power * 400 * 8760 * 15 * len(network["buses"])
    if "wide_costs" in features:
        for keys in [*network["generators"].values(), *network["buses"].values()]:
            for key in sorted({"generation_cost", "install_cost", "unmet_cost"} & keys.keys()):
                keys[key] *= 10.0 ** random.integers(-3, 4)


def make_sample(seed, network, steps, features=(), *, power=1.0, step_hours=1.0):
    random = np.random.default_rng([seed, 1])
    day = np.sin(2 * np.pi * np.arange(steps) * step_hours / 24)
    values = {}
    for name, role in network.needs().items():
        weather = np.convolve(random.normal(size=steps + 11), np.ones(12) / 12**0.5, "valid")
        if role == "availability":
            series = np.clip(0.35 + 0.25 * weather, 0, 1)
            is_zero = "no_wind" in features
        else:
            series = power * random.uniform(5, 40) * (1 + 0.2 * day + 0.1 * weather)
            if "negative_demand" in features and name != "demand0" and random.random() < 0.3:
                series -= 1.05 * series.min()
            is_zero = "zero_demand" in features
        values[name] = series * (not is_zero or random.random() < 0.4)
        if "repeated_steps" in features:
            values[name] = np.resize(values[name][: 1 + steps // 3], steps)
    return Sample(values, step_hours, np.datetime64("2001"))


def spread_over(network, series):
    """Series for every bus from three real ones of each kind, shifted by days and rescaled."""
    random = np.random.default_rng(0)
    values = {}
    for number, (name, role) in enumerate(network.needs().items()):
        kind, scale = (
            ("wind", 1.0) if role == "availability" else ("demand", random.uniform(0.1, 0.6))
        )
        real = series[f"{kind}_region{((2, 5, 6) if kind == 'wind' else (2, 4, 5))[number % 3]}"]
        values[name] = scale * np.roll(np.asarray(real), 24 * random.integers(-3, 4))
    return values
