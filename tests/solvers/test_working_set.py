"""The working set against the whole program, by HiGHS and by PyPSA."""

from dataclasses import replace

import numpy as np
import pytest
from generated_networks import COUPLING
from solver_checks import answers

from buq_dask.errors import Infeasible
from buq_dask.lp.problem import constraining
from buq_dask.lp.program import NO_STEP
from buq_dask.models.pypsa.linopy_model import read_model
from buq_dask.models.pypsa.ties import throughput_of
from buq_dask.solvers.auto import solve_with
from buq_dask.solvers.certificate import Certificate, residual_ratio
from buq_dask.solvers.interior import layout
from buq_dask.solvers.result import Settings, Ties
from buq_dask.solvers.working_set import choice, coarse
from buq_dask.solvers.working_set import solve as rounds

pytest.importorskip("pypsa")
import pypsa_examples as examples


def ring(seed, **keys):
    n = examples.ring(seed, **keys)
    model = n.optimize.create_model(include_objective_constant=False)
    problem = read_model(model, model.matrices, "snapshot", n.snapshots)
    return constraining(problem), Ties([throughput_of(problem)[problem.columns.key]])


def assert_optimal(program, result, reference):
    assert result.cost == pytest.approx(reference.cost, rel=1e-9)
    checked = Certificate(program).check(result.primal, result.dual)
    assert residual_ratio(checked.residuals, 1e-9) <= 1


@pytest.fixture(scope="module")
def example():
    program, ties = ring(0)
    return program, ties, solve_with("direct", program, Settings())


@pytest.mark.parametrize(("seed", "sheds"), [(1, True), (2, False)])
def test_cost_and_throughput_are_those_of_the_whole_program(working_sets, seed, sheds):
    program, ties = ring(seed, sheds=sheds)
    found = solve_with("interior", program, Settings(ties=ties))
    assert working_sets == {True: 1}
    whole = solve_with("direct", program, Settings(ties=ties))
    assert_optimal(program, found, whole)
    assert ties.levels[0] @ abs(found.primal) == pytest.approx(ties.levels[0] @ abs(whole.primal))
    paid = (program.step == NO_STEP) & (program.cost > 0)
    assert found.primal[paid] == pytest.approx(whole.primal[paid], abs=1e-3)
    assert 0 < (found.primal[paid] == 0).sum() < paid.sum()


@pytest.mark.slow
def test_generated_networks_with_ties_and_any_scale(working_sets):
    found = answers("interior", 20, [7, 40], COUPLING, but=["min_load", "units"])
    assert found["interior"] >= 17 and working_sets[True] >= 14


@pytest.mark.slow
@pytest.mark.parametrize("value", [0.0, 50.0, 1e9])
def test_a_wrong_start_costs_only_time(working_sets, example, value):
    program, ties, reference = example
    start = np.full((program.step == NO_STEP).sum(), value)
    found = solve_with("interior", program, Settings(ties=ties, start=start))
    assert working_sets == {True: 1}
    assert_optimal(program, found, reference)


def test_pricing_that_overlooks_a_gain_fails_the_certificate(working_sets, example, monkeypatch):
    program, _, reference = example
    price = rounds.price

    def blind(*arguments):
        priced = price(*arguments)
        return priced._replace(loss=np.full(len(priced.loss), np.inf))

    monkeypatch.setattr(rounds, "price", blind)
    assert_optimal(program, solve_with("interior", program, Settings()), reference)
    assert working_sets == {False: 1}


def test_a_program_that_builds_most_capacities_is_solved_whole(working_sets, example, monkeypatch):
    program, _, reference = example
    monkeypatch.setattr(choice, "_LARGEST_SHARE", 0.1)
    assert_optimal(program, solve_with("interior", program, Settings()), reference)
    assert working_sets == {False: 1}


def test_a_target_for_capacity_is_met(working_sets, example):
    program, ties, reference = example
    unbuilt = np.flatnonzero(
        (program.step == NO_STEP) & (program.cost > 0) & (reference.primal == 0)
    )
    target = np.isin(np.arange(len(program.cost)), unbuilt[:3]).astype(float)
    program = program.with_rows(target, 20, np.inf)
    found = solve_with("interior", program, Settings(ties=ties))
    assert working_sets == {True: 1} and target @ found.primal == pytest.approx(20)
    assert_optimal(program, found, solve_with("direct", program, Settings()))


@pytest.mark.slow
def test_an_infeasible_program_gets_a_ray_of_the_whole(working_sets):
    program, _ = ring(0, sheds=False)
    program = replace(program, upper=np.where(program.step == NO_STEP, 30, program.upper))
    with pytest.raises(Infeasible) as proof:
        solve_with("interior", program, Settings())
    assert Certificate(program).proves_infeasible(proof.value.ray)


@pytest.mark.slow
def test_threads_give_the_same_optimum_and_repeat_exactly(working_sets, example, monkeypatch):
    program, ties, reference = example
    blocks, build = [], layout.BlockLayout.__init__

    def counted(self, program, structure, count=1):
        blocks.append(count)
        build(self, program, structure, count)

    monkeypatch.setattr(layout, "_BLOCK_CELLS", 10)
    monkeypatch.setattr(layout.BlockLayout, "__init__", counted)
    first, second = (solve_with("interior", program, Settings(ties=ties, threads=3)) for _ in "ab")
    assert max(blocks) == 3 and working_sets == {True: 2}
    assert_optimal(program, first, reference)
    assert np.array_equal(first.primal, second.primal)


@pytest.mark.slow
def test_coarse_steps_keep_the_time_of_day_and_all_steps_keep_the_optimum():
    program, _ = ring(0, steps=24)
    whole = solve_with("direct", program, Settings()).cost
    turned = coarse.on_steps(program, np.arange(24))
    assert solve_with("direct", turned, Settings()).cost == pytest.approx(whole)
    chosen = coarse.spread_steps(2920, 160)
    assert len(chosen) == 160 and (np.diff(chosen) > 0).all()
    assert (np.diff(chosen[1:-1]) % 24 == 1).all()
