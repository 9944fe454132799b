"""Our interior-point method and PIQP against the direct solver, on generated networks."""

import pytest
from generated_networks import COUPLING, FEATURES
from solver_checks import answers, compare


def test_small_networks_with_any_features():
    found = answers("interior", 40, [1, 2, 7, 30], COUPLING, but=["min_load"])
    assert found["interior"] >= 35 and found["direct"] <= 2  # it hands over tied integers


@pytest.mark.slow
def test_piqp_on_small_networks():
    found = answers("piqp", 12, [7, 30], COUPLING, but=["min_load", "units"])
    assert found["piqp"] >= 10 and found["direct"] <= 1


@pytest.mark.slow
@pytest.mark.parametrize("count", [8, pytest.param(40, marks=pytest.mark.long)])
def test_longer_samples(count):
    found = answers("interior", count, [3, 49, 170], COUPLING, but=["min_load"])
    assert found["interior"] >= count * 7 / 8 and found["direct"] <= count / 20


@pytest.mark.parametrize("solver", ["interior", "piqp"])
@pytest.mark.parametrize("feature", COUPLING)
def test_each_coupling_is_solved_without_handing_over(feature, solver):
    assert compare(3, (3, 6, 3), 50, ["stores", feature], solver=solver) == solver


@pytest.mark.parametrize("feature", sorted(set(FEATURES) - {"min_load"}))
def test_each_feature_beside_storage(feature):
    assert compare(3, (4, 8, 5), 21, ["stores", feature], solver="interior") == "interior"


def test_an_equal_store_that_is_not_built_generates_nothing():
    features = ["equal_stores", "free_capacity"]
    assert compare(97, (1, 1, 0), 96, features, 1, 1e-3, 3, solver="interior") == "interior"


def test_a_tiny_store_loses_no_output_to_the_steps_that_are_nearly_tied():
    assert (
        compare(1767, (1, 5, 0), 49, ["stores"], step_hours=0.25, solver="interior") == "interior"
    )
