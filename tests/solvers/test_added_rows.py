"""A row that is added to the formulation binds, whichever solver the model gets."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from network_checks import sample_of

from buq_dask.models.network.model import NetworkModel
from buq_dask.models.network.schema import Network

NETWORK = {
    "buses": {"town": {"demand": "demand", "unmet_cost": 6}},
    "generators": {
        "coal": {"bus": "town", "install_cost": 100, "generation_cost": 0.02, "emissions": 900},
        "gas": {"bus": "town", "install_cost": 50, "generation_cost": 0.1},
    },
}
STORAGE = {"store": {"bus": "town", "install_cost": 10, "energy_cost": 2, "charge_efficiency": 0.9}}


# Each takes coal's output, the capacities and the demand.
ROWS = {
    "capacities alone": lambda coal, built, demand: built["new coal"] <= 2 * built["new gas"],
    "the first step": lambda coal, built, demand: coal[0] <= 1,
    "the last step": lambda coal, built, demand: coal[-1] <= 1,
    "the step before's input": lambda coal, built, demand: coal[1:] <= 0.8 * demand[:-1],
    "the last input": lambda coal, built, demand: built["new coal"] <= demand[-1] / 2,
    "two steps back": lambda coal, built, demand: coal[2:] - coal[:-2] <= 0.1,
    "every other step": lambda coal, built, demand: coal[::2] <= 5,
    "a sum": lambda coal, built, demand: cp.sum(coal) <= 0.5 * cp.sum(demand),
    "a sum against a constant": lambda coal, built, demand: cp.sum(coal) <= 1000,
    "a lower bound": lambda coal, built, demand: coal >= 0.99 * built["new coal"],
}


def with_row(row):
    class Added(NetworkModel):
        @staticmethod
        def _state(network, inputs, *more):
            statement = NetworkModel._state(network, inputs, *more)
            added = row(statement.hourly["generation"][0], statement.capacities, inputs[0])
            problem = cp.Problem(
                statement.problem.objective, [*statement.problem.constraints, added]
            )
            return replace(statement, problem=problem)

    return Added


class Bounded(NetworkModel):
    """Coal's output equals a variable that has bounds of its own."""

    @staticmethod
    def _state(network, inputs, *more):
        statement = NetworkModel._state(network, inputs, *more)
        twin = cp.Variable((1, inputs.shape[1]), bounds=[0, 7])
        same = twin[0] == statement.hourly["generation"][0]
        problem = cp.Problem(statement.problem.objective, [*statement.problem.constraints, same])
        return replace(statement, problem=problem, hourly={**statement.hourly, "twin": twin})


@pytest.fixture(scope="module")
def sample():
    hours = np.arange(400)
    return sample_of({"demand": 10 + 3 * np.sin(hours / 4) + np.sin(hours / 31)})


@pytest.mark.parametrize("storage", [{}, STORAGE], ids=["no storage", "storage"])
@pytest.mark.parametrize("kind", [*map(with_row, ROWS.values()), Bounded], ids=[*ROWS, "bounds"])
def test_no_row_is_dropped(kind, storage, sample):
    network = Network.model_validate(NETWORK | {"storage": storage})
    model = kind(network)
    problem = model._state(network, model._rows.read(sample), 1.0, False).problem
    expected = problem.solve(solver="HIGHS")
    assert expected > 1.0001 * NetworkModel(network).solve(sample).outputs["cost_total"]
    assert model.solve(sample).outputs["cost_total"] == pytest.approx(expected, rel=1e-8)
