"""Among equal costs the least throughput, and who finds it."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from generated_networks import make_network, make_sample
from network_checks import largest_difference, model_of, sample_of
from solver_checks import starting_with, two_plants

import buq_dask as buq
from buq_dask.errors import SolveError
from buq_dask.lp.program import LinearProgram
from buq_dask.models.base import Solving
from buq_dask.models.network.model import NetworkModel
from buq_dask.solvers import ties
from buq_dask.solvers.certificate import Certificate
from buq_dask.solvers.deadline import Deadline
from buq_dask.study.extending import open_record

FREE = {"bus": "town", "generation_cost": 0}
SPARE_WIND = {
    "buses": {"town": {"demand": "demand"}},
    "generators": {
        "wind": FREE | {"capacity": 30, "availability": "wind"},
        "river": FREE | {"capacity": 8},
    },
    "storage": {"battery": {"bus": "town", "capacity": 9, "duration": 4, "charge_efficiency": 0.9}},
}


@pytest.mark.parametrize("solver", ["interior", "piqp", "direct"])
def test_storage_gives_only_what_no_free_plant_can(solver):
    sample = sample_of({"demand": [10] * 8, "wind": [1, 0] * 4})
    solution = starting_with(solver, model_of(SPARE_WIND)).solve(sample)
    assert solution.solver == solver
    assert solution.outputs["gen_battery"] == pytest.approx((10 - 8) / 2 * 8760)


@pytest.mark.parametrize("solver", ["fast", "interior", "direct"])
def test_a_lossy_line_carries_only_what_no_free_plant_can(solver):
    network = {
        "buses": {"town": {"demand": "demand"}, "coast": {}},
        "generators": {
            "wind": FREE | {"bus": "coast", "capacity": 30},
            "river": FREE | {"capacity": 8},
        },
        "lines": {"cable": {"buses": ["coast", "town"], "capacity": 20, "loss": 0.05}},
    }
    solution = starting_with(solver, model_of(network)).solve(sample_of({"demand": [10, 9]}))
    assert solution.solver == solver and solution.outputs["gen_river"] == pytest.approx(8 * 8760)


@pytest.mark.parametrize("gap", [1e-9, 1e-6])
def test_large_parts_go_to_the_interior_method_and_end_at_the_corner_of_highs(monkeypatch, gap):
    model = NetworkModel(make_network(2, 2, 4, 1, ["equal_stores"]))
    sample = make_sample(2, model.network, 150)
    expected = model.direct().solve(sample, hint={}).outputs
    assert expected["cap_twin"] > 0.1 and expected["cap_other_twin"] == 0
    monkeypatch.setattr(ties, "_LARGEST_TABLEAU", 2000)
    monkeypatch.setattr(ties, "Highs", None)
    solution = starting_with("interior", model.with_solving(Solving(gap))).solve(sample, hint={})
    assert solution.solver == "interior"
    if gap == 1e-9:
        assert largest_difference(solution.outputs, expected)[0] <= 1e-6
    assert solution.outputs["cap_other_twin"] < np.sqrt(gap)
    assert solution.outputs["cost_total"] == pytest.approx(expected["cost_total"], rel=gap)


@pytest.mark.parametrize(("steps", "is_undone"), [(2000, True), (20, False)])
def test_a_step_that_ties_leave_unproved_keeps_its_first_solution_if_it_is_one_of_many(
    steps, is_undone
):
    program = two_plants([4.0] * steps)
    centre, chosen = np.tile([2.0, 2.0], steps), np.tile([0.0, 4.0], steps)
    chosen[3] += 1e-5
    values = ties._with_few_undone(Certificate(program), chosen.copy(), centre)
    assert (values[2:4] == 2).all() == is_undone
    assert np.array_equal(np.delete(values, [2, 3]), np.delete(chosen, [2, 3]))


def test_a_huge_program_whose_ties_cannot_be_broken_warns_and_is_not_handed_over(monkeypatch):
    def fail(*_):
        raise SolveError("It does not converge.")

    monkeypatch.setattr(ties._Breaker, "broken", fail)
    model = starting_with("interior", model_of(SPARE_WIND))
    sample = sample_of({"demand": [10] * 8, "wind": [1, 0] * 4})
    monkeypatch.setattr(ties, "_MOST_FOR_OTHERS", 1)
    solution = model.solve(sample, hint={})
    assert solution.solver == "interior" and "could not choose" in " ".join(solution.warnings)


def test_a_row_that_is_slightly_off_is_repaired_within_its_step():
    # In each of two steps, a cheap and a dear plant meet a demand of 10. The cheap one is full.
    program = LinearProgram(
        cost=np.tile([1.0, 2.0], 2),
        matrix=sp.csr_array(np.kron(np.eye(2), [1.0, 1.0])),
        row_lower=np.full(2, 10.0),
        row_upper=np.full(2, 10.0),
        lower=np.zeros(4),
        upper=np.tile([6.0, np.inf], 2),
        is_integer=np.zeros(4, bool),
        step=np.array([0, 0, 1, 1]),
    )
    certificate, values = Certificate(program), np.array([6, 4 - 1e-4, 6, 4 - 1e-9])
    assert certificate.is_violated(values).tolist() == [True, False]
    repaired = ties._repaired(certificate, values, Deadline(None))
    np.testing.assert_allclose(repaired, [6, 4, 6, 4 - 1e-9], rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
@pytest.mark.parametrize(("year", "aggregate"), [(1985, {"step": "3h"}), (1994, None)])
def test_real_years_whose_near_ties_stall_the_method_are_not_handed_over(
    year, aggregate, monkeypatch, shared
):
    folder = shared / "data/four_countries_20y"
    monkeypatch.setattr(
        "buq_dask.solvers.auto.in_turn", lambda solvers, attempt: attempt(solvers[0])
    )
    model = Path(__file__).parents[2] / "scripts/four_countries.yaml"
    found = buq.solve(model, open_record(folder), period=year, aggregate=aggregate)
    assert (found.attrs["solver"], found.attrs["primal_residual"] <= 1e-7) == ("interior", True)
