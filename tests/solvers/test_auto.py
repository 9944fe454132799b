"""Which solver a model gets, when it is handed over, and what every solver promises."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from generated_networks import make_network, make_sample
from network_checks import largest_difference, model_of, sample_of, with_ramp_limit
from solver_checks import starting_with, two_plants

import buq_dask as buq
from buq_dask.errors import Infeasible, TimeLimit
from buq_dask.lp.program import NO_STEP
from buq_dask.models.base import Solving
from buq_dask.models.network.model import NetworkModel
from buq_dask.solvers import piqp
from buq_dask.solvers.auto import Shape, choose, solve_program, solve_with
from buq_dask.solvers.interior import iteration
from buq_dask.solvers.interior.solve import solve_interior
from buq_dask.solvers.result import Settings

GENERAL = ["interior", "piqp", "direct"]


@pytest.fixture(scope="module")
def days():
    return sample_of(buq.synthetic_series(years=1).isel(time=slice(72)))


@pytest.fixture(scope="module")
def expected(days):
    return model_of("storage_planning", "direct").solve(days, hint={}).outputs


@pytest.mark.parametrize(
    ("shape", "solvers"),
    [
        (Shape(70, 1000, 10**5, False, False, True), ("interior", "fast", "piqp", "direct")),
        (Shape(70, 8760, 10**6, False, False, True), ("fast", "interior", "piqp", "direct")),
        (Shape(20, 1000, 10**5, False, False, True), ("fast", "interior", "piqp", "direct")),
        (Shape(20, 1000, 10**5, False, False), ("interior", "piqp", "direct")),
        (Shape(20, 1000, 10**5, True, False), ("interior", "direct")),
        (Shape(20, 1000, 10**5, True, True), ("direct",)),
        (Shape(5000, 1000, 10**5, False, False), ("piqp", "direct")),
        (Shape(20, 5, 100, False, False), ("direct",)),
    ],
)
def test_the_shape_chooses(shape, solvers):
    assert choose(shape, is_rule_complete=True).solvers == solvers


def test_without_a_tie_rule_short_and_long_samples_get_the_same_solver():
    assert choose(Shape(20, 5, 100, False, False)) == choose(Shape(20, 1000, 10**5, False, False))


def test_the_log_says_which_solver_and_why(days, caplog):
    with caplog.at_level(logging.INFO, "buq_dask"):
        model_of("storage_planning").prepared(days)
    assert "the interior-point solver, because only neighbouring time steps" in caplog.text


def test_binding_ramps_go_from_benders_to_the_interior_method():
    model = with_ramp_limit("lp_planning", 0.002).with_parameters(
        {"generators.ccgt_region3.ramp_limit": 0.01}
    )
    sample = sample_of(buq.synthetic_series(years=1).isel(time=slice(168)))
    solution = model.solve(sample, hint={})
    assert solution.solver == "interior"
    assert largest_difference(solution.outputs, model.direct().solve(sample).outputs)[0] <= 1e-6


def test_what_is_not_proven_goes_down_the_line(days, expected, monkeypatch, caplog):
    def solved_by():
        solution = model_of("storage_planning").solve(days, hint={})
        assert largest_difference(solution.outputs, expected)[0] <= 1e-6
        return solution.solver

    caplog.set_level(logging.INFO, "buq_dask")
    assert solved_by() == "interior"
    monkeypatch.setattr(iteration, "_MOST_ITERATIONS", 3)
    assert solved_by() == "piqp"
    assert "from the interior-point solver to PIQP. It does not converge." in caplog.text
    monkeypatch.setattr(piqp, "_run", lambda program: (program.cost * np.nan, program.row_lower, 0))
    assert solved_by() == "direct"


def test_an_answer_that_fails_the_audit_is_handed_over(days, monkeypatch):
    def wrong(*arguments):
        result = solve_interior(*arguments)
        return replace(result, primal=1.01 * result.primal)

    monkeypatch.setattr("buq_dask.solvers.interior.solve.solve_interior", wrong)
    assert model_of("storage_planning").solve(days, hint={}).solver == "piqp"


@pytest.mark.parametrize("solver", ["interior", "direct"])
def test_a_cap_that_cannot_be_met_is_proven_infeasible(solver, days):
    network = model_of("storage_planning").network.model_dump()
    for bus in network["buses"].values():
        bus["unmet_cost"] = None
    for generator in network["generators"].values():
        generator["emissions"] = 100
    model = model_of(network | {"emissions_cap": 1e6})
    program = model.problem(days).program
    with pytest.raises(Infeasible):
        solve_with(solver, program, Settings())


@pytest.mark.parametrize("solver", GENERAL)
def test_a_time_limit_ends_the_solve_and_is_not_handed_over(solver, days, caplog):
    caplog.set_level(logging.INFO, "buq_dask")
    with pytest.raises(TimeLimit):
        starting_with(solver, model_of("storage_planning")).solve(days, time_limit=1e-9)
    assert "Falling back" not in caplog.text


@pytest.mark.parametrize("solver", GENERAL)
@pytest.mark.parametrize("penalties", [[1e10] * 3, [1e12, 1e13, 1e14]])
def test_a_big_m_does_not_drown_the_real_costs(solver, penalties):
    answer = solve_with(solver, two_plants([3, 7, 4, 9], penalties), Settings())
    assert answer.solver == solver and answer.cost == pytest.approx(
        3 + (5 + 4) + 4 + (5 + 8), rel=1e-9
    )


@pytest.mark.parametrize("solver", ["interior", "direct"])
def test_costs_that_rise_by_stages_to_a_big_m_are_rescaled(solver):
    program = two_plants([3, 7, 4, 9], [1e5, *[1e10] * 4])
    answer = solve_with(solver, program, Settings())
    assert answer.solver == solver and answer.cost == pytest.approx(29, rel=1e-9)


def test_a_program_with_no_steps_goes_to_the_library():
    program = replace(two_plants([3, 7]), step=np.full(4, NO_STEP))
    assert choose(program).solvers[0] == "piqp"
    assert solve_with("piqp", program, Settings()).cost == pytest.approx(12, rel=1e-9)


def test_whole_units_beside_storage_are_branched_on():
    model = NetworkModel(make_network(1, 3, 8, 3, ["stores", "units", "cap"]))
    sample = make_sample(1, model.network, 60)
    expected = model.direct().solve(sample).outputs
    solution = starting_with("interior", model).solve(sample)
    assert solution.solver == "interior"
    assert largest_difference(solution.outputs, expected)[0] <= 1e-6


@pytest.mark.slow
def test_a_design_on_its_own_year_is_proven_though_its_cap_binds_to_the_last_digit(europe):
    year = sample_of(europe.sel(time="2014"))
    model = model_of("storage_planning").with_parameters({"emissions_cap": 2e7})
    plan = model.solve(year, hint={})
    operated = model.with_design(plan.outputs).solve(year, hint={})
    assert plan.solver == operated.solver == "interior"
    assert operated.outputs["cost_total"] == pytest.approx(plan.outputs["cost_total"], rel=1e-7)


@pytest.mark.parametrize("features", [[], ["stores"]])
def test_a_bus_with_nothing_at_it_slows_nothing(features):
    network = make_network(1, 1, 2, 0, features).model_dump()
    model = model_of(network | {"buses": network["buses"] | {"empty": {}}})
    assert model.solver_choice().solvers[0] == ("interior" if features else "fast")
    assert model._template(1.0) is not None


@pytest.fixture(scope="module")
def week():
    return sample_of(buq.synthetic_series(years=1).isel(time=slice(168)))


def test_a_wider_gap_ends_sooner_and_keeps_its_word(week):
    exact = model_of("storage_planning").solve(week, hint={})
    loose = model_of("storage_planning").with_solving(Solving(gap=1e-4)).solve(week, hint={})
    assert loose.solver == "interior" and loose.iterations < exact.iterations
    dearer = loose.outputs["cost_total"] / exact.outputs["cost_total"] - 1
    assert 1e-9 < loose.gap <= 1e-4 and -1e-5 < dearer <= loose.gap


@pytest.mark.parametrize("gap", [0, -1e-6, 0.5, "1e-6", float("nan"), True])
def test_a_gap_that_makes_no_sense_is_refused(gap):
    with pytest.raises(buq.BadInput, match="gap: give a share of the cost"):
        buq.solve("lp_planning", gap=gap)


def test_a_function_takes_no_gap():
    with pytest.raises(buq.BadInput, match="calls its own solver"):
        buq.solve(lambda sample: {"one": 1}, gap=1e-6)


@pytest.mark.parametrize(("large", "solver"), [(1000, "interior"), (10**6, "piqp")])
def test_only_a_large_solve_is_kept_when_it_stalls(week, monkeypatch, large, solver):
    iterate = iteration.iterate

    def stalling(*arguments):
        for now in iterate(*arguments):
            yield now._replace(idle=5)
            if (
                now.gap < 1e-7
                and max(now.progress.primal_residual, now.progress.dual_residual) < 5e-8
            ):
                return

    model = model_of("storage_planning")
    program = model.problem(week).program
    exact = solve_program(program, Settings())
    monkeypatch.setattr("buq_dask.solvers.interior.iteration.iterate", stalling)
    monkeypatch.setattr("buq_dask.solvers.result.LARGE", large)
    result = solve_program(program, Settings(gap=1e-11))
    assert result.solver == solver or (solver, result.solver) == ("piqp", "direct")
    if solver == "interior":
        assert result.status == "stalled" and "could not reach the gap" in result.warnings[0]
        assert result.cost / exact.cost - 1 <= result.gap and 1e-11 < result.gap <= 1e-6
