"""The Benders solver against the direct one, on generated networks."""

import pytest
from generated_networks import FEATURES
from hypothesis import event, given, settings
from hypothesis import strategies as st
from solver_checks import SCALES, SEEDS, compare, every_mix

WHOLE = {"units", "min_load"}


@every_mix(120, [1, 2, 7, 16], st.sets(st.sampled_from(FEATURES), max_size=8))
def test_small_networks_with_any_features(**case):
    solver = compare(**case)
    event(solver)
    assert solver in ("fast", "neither")


@pytest.mark.slow
@settings(max_examples=15)
@given(
    seed=SEEDS,
    buses=st.integers(10, 50),
    features=st.sets(st.sampled_from(sorted(set(FEATURES) - WHOLE)), max_size=6),
    money=SCALES,
    power=SCALES,
)
def test_large_networks(seed, buses, features, money, power):
    sizes = buses, 2 * buses, 3 * buses // 2
    assert compare(seed, sizes, 12, features, money, power, solver="fast") != "direct"


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_alone(feature):
    assert compare(3, (4, 8, 5), 20, [feature]) == "fast"


def test_fifty_buses():
    assert compare(1, (50, 100, 75), 6, ["islands", "fixed", "losses"], solver="fast") == "fast"
