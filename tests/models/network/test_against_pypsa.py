"""What real networks have, in our formulation and in PyPSA's, to 1e-6."""

import copy
import functools

import numpy as np
import pytest

from buq_dask.models.base import Sample
from buq_dask.models.network.model import NetworkModel
from buq_dask.models.network.schema import Network

pytest.importorskip("pypsa")
from pypsa_twin import solve_twin

# Every cost differs, so that the optimum is unique.
BASE = {
    "buses": {
        "north": {"demand": "north", "unmet_cost": 0.9},
        "south": {"demand": "south", "unmet_cost": 1.1},
        "coast": {},
    },
    "generators": {
        "wind": {
            "bus": "coast",
            "install_cost": 61,
            "generation_cost": 1e-4,
            "availability": "wind",
        },
        "solar": {
            "bus": "south",
            "install_cost": 33,
            "generation_cost": 2e-4,
            "availability": "sun",
        },
        "gas": {"bus": "north", "install_cost": 97, "generation_cost": 0.052, "emissions": 400},
        "peaker": {"bus": "south", "install_cost": 47, "generation_cost": 0.11, "emissions": 800},
    },
    "lines": {
        "shore": {"buses": ["coast", "north"], "install_cost": 13},
        "spine": {"buses": ["north", "south"], "install_cost": 17},
    },
}
BATTERY = {"bus": "south", "install_cost": 11, "energy_cost": 3.7, "generation_cost": 3e-4}
LOSSY = {"charge_efficiency": 0.93, "discharge_efficiency": 0.81, "standing_loss": 0.004}

# Each case is a list of changes, and every one of them must move the cost.
CASES = {
    "capacity limits": [
        ("generators.wind.max_capacity", 21),
        ("generators.peaker.min_capacity", 44),
        ("lines.spine.max_capacity", 6),
        ("lines.shore.min_capacity", 29),
    ],
    "existing capacity": [
        ("generators.wind.existing_capacity", 12),  # is extended
        ("generators.gas.existing_capacity", 90),  # is more than is wanted
        ("lines.spine.existing_capacity", 4),
    ],
    "existing capacity under a limit, in whole units": [
        ("generators.gas.unit_size", 7),
        ("generators.gas.existing_capacity", 7),
        ("generators.wind.existing_capacity", 12),
        ("generators.wind.max_capacity", 19),
    ],
    "line losses": [("lines.spine.loss", 0.07), ("lines.shore.loss", 0.02)],
    "losses on a fixed line": [("lines.spine.capacity", 9), ("lines.spine.loss", 0.07)],
    "carbon price": [("carbon_price", 85)],
    "emissions cap": [("emissions_cap", 2.0e7)],
    "emissions cap beside a price": [("carbon_price", 20), ("emissions_cap", 1.5e7)],
    "storage with power and energy costs": [
        ("storage.battery", BATTERY),
        *((f"storage.battery.{key}", value) for key, value in LOSSY.items()),
    ],
    "storage of a fixed duration": [
        ("storage.battery", BATTERY | LOSSY),
        ("storage.battery.duration", 3),
        ("storage.battery.existing_capacity", 2),
        ("storage.battery.max_capacity", 5),
    ],
    "storage of a fixed size": [
        ("storage.battery", BATTERY | LOSSY),
        ("storage.battery.energy_capacity", 30),
        ("storage.battery.capacity", 4),
    ],
    "all at once": [
        ("storage.battery", BATTERY | LOSSY | {"energy_cost": 9}),
        ("storage.battery.existing_capacity", 2),
        (
            "storage.pumped",
            {"bus": "north", "capacity": 3, "duration": 8, "generation_cost": 7e-4} | LOSSY,
        ),
        ("lines.spine.loss", 0.07),
        ("generators.solar.max_capacity", 25),
        ("carbon_price", 20),
        ("emissions_cap", 1.0e7),
    ],
}
QUICK = ["capacity limits", "line losses", "all at once"]
each_case = pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[] if case in QUICK else pytest.mark.slow) for case in CASES]
)


def sample():
    """Steps of two hours show any slip between power and energy."""
    hours = np.arange(0, 96, 2)
    noise = np.random.default_rng(3).uniform(0.9, 1.1, (4, len(hours)))
    daily = np.sin((hours - 7) * np.pi / 12)
    shapes = [30 + 6 * daily, 24 - 5 * daily, 0.45 + 0.4 * np.sin(hours / 9), 0.8 * daily.clip(0)]
    values = dict(zip(["north", "south", "wind", "sun"], shapes * noise, strict=True))
    return Sample(values, 2.0, np.datetime64("2001-01-01"))


def network(changes):
    stated = copy.deepcopy(BASE)
    for key, value in changes:
        *path, last = key.split(".")
        section = functools.reduce(lambda outer, name: outer.setdefault(name, {}), path, stated)
        section[last] = copy.copy(value)
    return Network.model_validate(stated)


@each_case
def test_both_solvers_match_pypsa(case):
    stated, series = network(CASES[case]), sample()
    expected = solve_twin(stated, series)
    for solver in ["direct"] if stated.ties_hours else ["direct", "auto"]:
        solution = NetworkModel(stated, solver=solver).solve(series)
        assert solution.solver == {"direct": "direct", "auto": "fast"}[solver]
        found = {name: solution.outputs[name] for name in expected}
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-6), solver


@each_case
def test_every_change_in_a_case_matters(case):
    """Otherwise the solvers could agree with PyPSA while they ignored it."""
    networks = [network(CASES[case][:count]) for count in range(len(CASES[case]) + 1)]
    solutions = [NetworkModel(each, solver="direct").solve(sample()) for each in networks]
    costs = np.array([solution.outputs["cost_total"] for solution in solutions])
    assert (np.abs(np.diff(costs)) > 1e-4 * costs[1:]).all(), costs
