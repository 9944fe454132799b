"""Whatever a formulation states reaches the solver: the cost is that of CVXPY's own solve."""

from dataclasses import replace

import cvxpy as cp
import pytest
from network_checks import sample_of

import buq_dask as buq
from buq_dask.models.network.formulation import state
from buq_dask.models.network.inputs import InputRows
from buq_dask.models.network.model import NetworkModel
from buq_dask.models.network.schema import Network

NETWORK = Network.model_validate(
    {
        "buses": {"a": {"demand": "demand_region2"}},
        "generators": {
            "base": {"bus": "a", "install_cost": 100, "generation_cost": 0.005},
            "peak": {"bus": "a", "install_cost": 50, "generation_cost": 0.1},
        },
    }
)


def with_rows(rows):
    def stated(network, inputs, step_hours):
        plain = state(network, inputs, step_hours)
        more = rows(plain.capacities["new base"], plain.hourly["generation"][0], inputs)
        problem = cp.Problem(plain.problem.objective, [*plain.problem.constraints, more])
        return replace(plain, problem=problem)

    return stated


def with_own_bounds(network, inputs, step_hours):
    plain = state(network, inputs, step_hours)
    capped = cp.Variable(1, bounds=[0, 30])
    constraints = [*plain.problem.constraints, plain.capacities["new base"] <= capped]
    problem = cp.Problem(plain.problem.objective, constraints)
    return replace(plain, problem=problem, capacities={**plain.capacities, "capped": capped})


FORMULATIONS = {
    "bounds of a variable": with_own_bounds,
    "only capacities": with_rows(lambda capacity, output, inputs: 2 * capacity <= 60),
    "only the first step": with_rows(lambda capacity, output, inputs: output[0] <= 1),
    "the last step's input": with_rows(
        lambda capacity, output, inputs: capacity <= inputs[0, -1] / 2
    ),
}


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("case", FORMULATIONS)
def test_no_row_or_bound_is_dropped(case, solver):
    class Extended(NetworkModel):
        _state = staticmethod(FORMULATIONS[case])

    sample = sample_of(buq.synthetic_series(years=1).isel(time=slice(48)))
    inputs = InputRows(NETWORK).read(sample)
    plain, expected = (
        each(NETWORK, inputs, 1.0).problem.solve("HIGHS", threads=1)
        for each in (state, FORMULATIONS[case])
    )
    assert expected > 1.001 * plain
    model = Extended(NETWORK, name="extended", solver=solver)
    assert model.solve(sample).outputs["cost_total"] == pytest.approx(expected, rel=1e-7)
