"""Networks whose optimum is known by hand, on both solvers."""

import dataclasses

import numpy as np
import pytest
from network_checks import model_of, sample_of

from buq_dask.errors import Infeasible, SolveError
from buq_dask.models.network.audit import audit
from buq_dask.models.network.outputs import Dispatch

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["auto", "direct"])
def solve(request):
    def call(network, step_hours=1.0, **series):
        return model_of(network, request.param).solve(sample_of(series, step_hours))

    return call


def one_bus(unmet_cost=None, **generators):
    return {
        "buses": {"a": {"demand": "load", "unmet_cost": unmet_cost}},
        "generators": {name: {"bus": "a", **keys} for name, keys in generators.items()},
    }


def test_screening_curves(solve):
    """A plant is built up to the load that lasts as long as it takes to pay for itself."""
    load = np.random.default_rng(0).permutation(np.arange(1.0, 101))
    base = {"install_cost": 300, "generation_cost": 0.005, "emissions": 10}
    peak = {"install_cost": 50, "generation_cost": 0.1}
    outputs = solve(one_bus(0.2, base=base, peak=peak), load=load).outputs
    # 250 / 0.095 hours are 30.04% of a year, and 50 / 0.1 hours are 5.7%.
    assert outputs["cap_base"] == pytest.approx(70)
    assert outputs["cap_peak"] == pytest.approx(25)
    assert outputs["peak_unmet_a"] == pytest.approx(5)
    assert outputs["gen_unmet_total"] == pytest.approx(15 * 87.6)
    assert outputs["emissions_total"] == pytest.approx(10 * np.minimum(load, 70).sum() * 87.6)


@pytest.mark.parametrize("step_hours", [0.25, 1, 24])
def test_energies_and_ramps_scale_to_the_step(solve, step_hours):
    slow = {"capacity": 100, "generation_cost": 0.01, "ramp_limit": 0.02}
    outputs = solve(one_bus(1, slow=slow), step_hours, load=[0, 100]).outputs
    assert outputs["gen_slow"] == pytest.approx(2 * step_hours * 8760 / 2)
    assert outputs["demand_total"] == pytest.approx(50 * 8760)


def test_the_last_step_is_not_tied_to_the_first(solve):
    slow = {"capacity": 10, "ramp_limit": 0.1}
    assert solve(one_bus(1, slow=slow), load=[1, 2, 3, 4]).outputs["gen_unmet_a"] == 0


def test_whole_units_are_chosen_and_not_rounded(solve):
    units = {"install_cost": 100, "unit_size": 10}
    assert solve(one_bus(1, units=units), load=[21]).outputs["cap_units"] == 30
    assert solve(one_bus(0.012, units=units), load=[29]).outputs["cap_units"] == 20


@pytest.mark.parametrize(("unit_size", "served"), [(None, [0, 0, 12]), (4, [0, 4, 12])])
def test_minimum_load(solve, unit_size, served):
    plant = {"capacity": 12, "min_load": 0.75, "unit_size": unit_size}
    outputs = solve(one_bus(1, plant=plant), load=[2, 5, 13]).outputs
    assert outputs["gen_plant"] == pytest.approx(np.mean(served) * 8760)


def test_flow_takes_the_fewest_lines(solve):
    lines = {ends: {"buses": list(ends), "capacity": 7} for ends in ("ab", "bc", "ca")}
    network = {
        "buses": {"a": {"demand": "load"}, "b": {}, "c": {}},
        "generators": {"plant": {"bus": "b", "install_cost": 1}},
        "lines": lines,
    }
    outputs = solve(network, load=[10]).outputs
    assert [outputs[f"flow_{name}"] / 8760 for name in lines] == pytest.approx([7, 3, 3])


def test_unmet_demand_is_no_generator_for_another_bus(solve):
    network = {
        "buses": {"a": {"demand": "load", "unmet_cost": 1}, "b": {"demand": "load"}},
        "generators": {"plant": {"bus": "b", "capacity": 4}},
        "lines": {"ab": {"buses": ["a", "b"], "capacity": 100}},
    }
    with pytest.raises(Infeasible, match=r"is infeasible.*unmet_cost"):
        solve(network, load=[5])


def test_tied_capacities_follow_the_rule_and_are_named(solve):
    twin = {"install_cost": 100, "generation_cost": 0.03, "technology": "gas"}
    solution = solve(one_bus(first=twin, second=twin), load=[3, 8])
    assert (solution.outputs["cap_first"], solution.outputs["cap_second"]) == pytest.approx((8, 0))
    [warning] = solution.warnings
    assert "cap_first, cap_second, gen_first, gen_second." in warning


def test_tied_dispatch_follows_the_rule_and_is_named(solve):
    twin = {"capacity": 5, "generation_cost": 0.03, "technology": "gas"}
    solution = solve(one_bus(first=twin, second=twin), load=[3, 8])
    assert solution.outputs["gen_first"] == pytest.approx(4 * 8760)
    assert "sets gen_first, gen_second." in solution.warnings[0]


@pytest.mark.parametrize("count", [2, 4, 6])
def test_the_first_of_equal_leaky_stores_charges_early(solve, count):
    store = {"bus": "a", "capacity": 1, "duration": 10, "standing_loss": 0.1}
    network = one_bus(wind={"capacity": count - 0.5, "availability": "wind"})
    network["storage"] = {f"s{n}": store for n in range(count)}
    outputs = solve(network, load=[0, 0, count], wind=[1, 1, 0]).outputs
    late = [0.5] + [1] * (count - 1)
    for n, energy in enumerate(late):
        early = (1 - 0.9 * energy) / 0.9**2
        assert outputs[f"charge_s{n}"] == pytest.approx((early + energy) * 8760 / 3)


def test_free_capacity_is_the_least_that_serves(solve):
    assert solve(one_bus(plant={}), load=[3, 8]).outputs["cap_plant"] == pytest.approx(8)


def test_costs_that_differ_slightly_are_no_tie(solve):
    dearer = {"install_cost": 100.000001}
    solution = solve(one_bus(first=dearer, second={"install_cost": 100}), load=[3, 8])
    assert solution.outputs["cap_second"] == pytest.approx(8)
    assert not solution.warnings


@pytest.mark.parametrize(
    ("change", "cost", "fault"),
    [
        ({"generation": np.array([[3.0, 7.9]])}, 800, "the balance at a"),
        ({"capacity": {"plant": 7.9}}, 790, "the capacity of plant"),
        ({"generation": np.array([[3.0, np.nan]])}, 800, "is violated by nan"),
        ({}, 799, "it costs 800, not 799"),
    ],
)
def test_the_audit_catches_a_wrong_solution(change, cost, fault):
    network, sample = model_of(one_bus(plant={"install_cost": 100})).network, {"load": [3, 8]}
    right = Dispatch.of(network, {"new plant": [8], "generation": np.array([[3.0, 8.0]])}, 2)
    audit(network, right, sample_of(sample), 800)
    with pytest.raises(SolveError, match=fault):
        audit(network, dataclasses.replace(right, **change), sample_of(sample), cost)
