"""Hold a solver against the direct one. Both obey the tie rule, so every output must agree."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from generated_networks import FEATURES, make_network, make_sample
from hypothesis import given, settings
from hypothesis import strategies as st
from network_checks import largest_difference

from buq_dask.errors import Infeasible
from buq_dask.lp.program import LinearProgram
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


def answers(solver, count, steps, features, but=()):
    """How many of so many seeded networks each solver answered, all held against the direct one."""
    others, found = sorted(set(FEATURES) - set(but)), Counter()
    for seed in range(count):
        random = np.random.default_rng([seed, *steps])
        own = [*random.choice(features, random.integers(1, 4)), *random.choice(others, seed % 6)]
        sizes, scales = random.integers([1, 1, 0], [6, 9, 8]), random.choice([1, 1e-3, 1e3], 2)
        case = seed, sizes, random.choice(steps), own, *scales, random.choice([1, 0.25, 3])
        found[compare(*case, solver=solver)] += 1
    return found


def two_plants(demand, penalties=()):
    """Plants that run at 2 and at 1, up to 5 each, and unlimited ones at the penalties."""
    steps, width = len(demand), 2 + len(penalties)
    return LinearProgram(
        cost=np.tile([2.0, 1, *penalties], steps),
        matrix=sp.csr_array(sp.kron(sp.eye_array(steps), np.ones((1, width)))),
        row_lower=np.array(demand, float),
        row_upper=np.array(demand, float),
        lower=np.zeros(steps * width),
        upper=np.tile([5.0, 5, *[np.inf] * len(penalties)], steps),
        is_integer=np.zeros(steps * width, bool),
        step=np.repeat(np.arange(steps), width),
    )


def program_for(network, sample):
    model = NetworkModel(network)
    return model.problem(sample).program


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
