"""Our interior-point method and PIQP against the direct solver, on generated networks."""

import pytest
from generated_networks import COUPLING, FEATURES
from hypothesis import event
from hypothesis import strategies as st
from solver_checks import compare, every_mix


def coupled(*but):
    others = st.sets(st.sampled_from([each for each in FEATURES if each not in but]), max_size=5)
    return st.builds(set.union, st.sets(st.sampled_from(COUPLING), min_size=1, max_size=3), others)


@every_mix(40, [1, 2, 7, 30], coupled("min_load"))
def test_small_networks_with_any_features(**case):
    event(compare(**case, solver="interior"))


@every_mix(12, [7, 30], coupled("min_load", "units"))
def test_piqp_on_small_networks(**case):
    event(compare(**case, solver="piqp"))


@pytest.mark.slow
@every_mix(40, [3, 49, 170], coupled("min_load"))
def test_longer_samples(**case):
    event(compare(**case, solver="interior"))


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
