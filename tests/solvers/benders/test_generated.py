"""The fast solver against the direct one, on generated networks."""

import pytest
from generated_networks import FEATURES, make_network, make_sample
from hypothesis import event, given, settings
from hypothesis import strategies as st
from network_checks import largest_difference

from buq_dask.errors import Infeasible
from buq_dask.models.network.model import NetworkModel

SEEDS = st.integers(0, 10**6)
SCALES = st.sampled_from([1.0, 1e-3, 1e3])
WHOLE = {"units", "min_load"}


def compare(seed, sizes, steps, features, money=1.0, power=1.0, step_hours=1.0):
    """Returns which solver `auto` used. Both obey the tie rule, so every output must agree."""
    model = NetworkModel(make_network(seed, *sizes, features, money=money, power=power))
    sample = make_sample(seed, model.network, steps, features, power=power, step_hours=step_hours)
    try:
        expected = model.direct().solve(sample, hint={}).outputs
    except Infeasible:
        with pytest.raises(Infeasible):
            model.solve(sample)
        return "neither"
    solution = model.solve(sample, hint={} if seed % 2 else None)
    cost = expected.pop("cost_total")
    assert solution.outputs["cost_total"] == pytest.approx(cost, rel=1e-9, abs=1e-9 * money * power)
    difference, name = largest_difference(solution.outputs, expected, floor=power)
    assert difference <= 1e-6, name
    return solution.solver


def every_mix(examples):
    def decorate(test):
        return settings(max_examples=examples)(
            given(
                seed=SEEDS,
                sizes=st.tuples(st.integers(1, 5), st.integers(1, 8), st.integers(0, 7)),
                steps=st.sampled_from([1, 2, 7, 16]),
                features=st.sets(st.sampled_from(FEATURES), max_size=8),
                money=SCALES,
                power=SCALES,
                step_hours=st.sampled_from([1.0, 0.25, 3.0]),
            )(test)
        )

    return decorate


@every_mix(120)
def test_small_networks_with_any_features(**case):
    solver = compare(**case)
    event(solver)
    assert solver != "direct"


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
    assert compare(seed, (buses, 2 * buses, 3 * buses // 2), 12, features, money, power) != "direct"


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_alone(feature):
    assert compare(3, (4, 8, 5), 20, [feature]) == "fast"


def test_fifty_buses():
    assert compare(1, (50, 100, 75), 6, ["islands", "fixed", "losses"]) == "fast"
