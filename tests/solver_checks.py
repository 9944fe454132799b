"""Hold a solver against the direct one. Both obey the tie rule, so every output must agree."""

import pytest
from generated_networks import make_network, make_sample
from hypothesis import given, settings
from hypothesis import strategies as st
from network_checks import largest_difference

from buq_dask.errors import Infeasible
from buq_dask.models.network.model import NetworkModel
from buq_dask.solvers.auto import Choice

SEEDS = st.integers(0, 10**6)
SCALES = st.sampled_from([1.0, 1e-3, 1e3])


def every_mix(examples, steps, features):
    """Give a test the arguments of `compare`."""
    cases = given(
        seed=SEEDS,
        sizes=st.tuples(st.integers(1, 5), st.integers(1, 8), st.integers(0, 7)),
        steps=st.sampled_from(steps),
        features=features,
        money=SCALES,
        power=SCALES,
        step_hours=st.sampled_from([1.0, 0.25, 3.0]),
    )
    return lambda test: settings(max_examples=examples)(cases(test))


def starting_with(solver, model):
    """The model, with that solver first whatever its size."""
    model.solver_choice = lambda *_, **__: Choice((solver, "direct"), "a test asks for it")
    return model


def compare(
    seed, sizes, steps, features, money=1.0, power=1.0, step_hours=1.0, solver=None, finds_ties=True
):
    """Returns which solver gave the answer."""
    model = NetworkModel(make_network(seed, *sizes, features, money=money, power=power))
    sample = make_sample(seed, model.network, steps, features, power=power, step_hours=step_hours)
    direct, model = model.direct(), starting_with(solver, model) if solver else model
    try:
        expected = direct.solve(sample, hint={}).outputs
    except Infeasible:
        with pytest.raises(Infeasible):
            model.solve(sample)
        return "neither"
    solution = model.solve(sample, hint=None if finds_ties and seed % 2 == 0 else {})
    cost = expected.pop("cost_total")
    assert solution.outputs["cost_total"] == pytest.approx(cost, rel=1e-9, abs=1e-9 * money * power)
    difference, name = largest_difference(solution.outputs, expected, floor=power)
    assert difference <= 1e-6, name
    return solution.solver
