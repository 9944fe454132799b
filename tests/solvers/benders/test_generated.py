"""The Benders solver against the direct one, on generated networks."""

import pytest
from generated_networks import FEATURES
from hypothesis import Phase, event, given, settings
from hypothesis import strategies as st
from solver_checks import SCALES, SEEDS, compare, every_mix

WHOLE = {"units", "min_load"}


@every_mix(120, [1, 2, 7, 16], st.sets(st.sampled_from(FEATURES), max_size=8))
def test_small_networks_with_any_features(**case):
    solver = compare(**case)
    event(solver)
    assert solver in ("fast", "neither")


@pytest.mark.slow
@settings(max_examples=15, phases=[Phase.generate])  # shrinking one takes many minutes
@given(
    seed=SEEDS,
    buses=st.integers(10, 50),
    features=st.sets(st.sampled_from(sorted(set(FEATURES) - WHOLE)), max_size=6),
    money=SCALES,
    power=SCALES,
)
def test_large_networks(seed, buses, features, money, power):
    sizes = buses, 2 * buses, 3 * buses // 2
    assert compare(seed, sizes, 12, features, money, power, solver="fast") in ("fast", "neither")


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_alone(feature):
    assert compare(3, (4, 8, 5), 20, [feature]) == "fast"


def test_fifty_buses():
    assert compare(1, (50, 100, 75), 6, ["islands", "fixed", "losses"], solver="fast") == "fast"


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["must_meet", "repeated_steps"]], ids=["stall", "singular"])
def test_rounding_does_not_end_the_search_along_a_tie(more):
    features = ["carbon_price", "equal_costs", *more]
    assert compare(34414, (25, 50, 37), 12, features, power=1e-3, solver="fast") == "fast"


def test_rounding_does_not_let_a_free_capacity_grow_without_end():
    features = ["equal_costs", "free_capacity", "must_meet"]
    case = 48, (27, 54, 40), 12, features, 1e3, 1e3
    assert compare(*case, solver="fast", finds_ties=False) == "fast"
