"""The working set against the whole program, by HiGHS and by PyPSA."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from generated_networks import COUPLING
from solver_checks import answers

from buq_dask.errors import Infeasible
from buq_dask.lp.problem import constraining
from buq_dask.lp.program import NO_STEP
from buq_dask.models.pypsa.linopy_model import read_model
from buq_dask.models.pypsa.ties import throughput_of
from buq_dask.solvers.auto import solve_with
from buq_dask.solvers.certificate import Certificate, shortfall
from buq_dask.solvers.interior import layout
from buq_dask.solvers.result import Settings, Ties
from buq_dask.solvers.working_set import choice, coarse
from buq_dask.solvers.working_set import solve as rounds

pypsa = pytest.importorskip("pypsa")


@pytest.fixture
def taken(monkeypatch):
    """Small programs get a working set too. Counts those that it proved, and those it gave up."""
    counts, solve = Counter(), rounds.solve_on_working_set

    def counted(program, settings):
        result = solve(program, settings)
        counts[result is not None] += 1
        return result

    monkeypatch.setattr(rounds, "solve_on_working_set", counted)
    monkeypatch.setattr(rounds, "_FEW_CAPACITIES", 1)
    monkeypatch.setattr(rounds, "_FEWEST_STEPS", 8)
    monkeypatch.setattr(choice, "_LARGEST_SHARE", 2)
    for name in ("_FEW_PLANTS", "_FEW_STORES", "_SPARE_STORES"):
        monkeypatch.setattr(choice, name, 1)
    return counts


def ring(seed, nodes=5, steps=72, sheds=True):
    """Wind, solar, gas, batteries and hydrogen at each bus, of which little is built."""
    random, n = np.random.default_rng(seed), pypsa.Network()
    n.set_snapshots(pd.date_range("2001", periods=steps, freq="3h"))
    n.snapshot_weightings.loc[:, :] = 3.0
    buses = pd.Index([f"b{i}" for i in range(nodes)])

    def add(kind, name, cost, **more):
        size = {"Store": "e_nom", "Line": "s_nom"}.get(kind, "p_nom")
        costs = cost * steps * random.uniform(0.7, 1.5, nodes)
        n.add(kind, buses + name, capital_cost=costs, **{f"{size}_extendable": True}, **more)

    def series(name, values):
        return pd.DataFrame(values, n.snapshots, buses + name)

    n.add("Bus", buses)
    n.add("Load", buses, bus=buses, p_set=series("", random.uniform(50, 100, (steps, nodes))))
    wind = (np.sin(np.arange(steps) / 6)[:, None] + random.random((steps, nodes))).clip(0, 1)
    sun = np.sin(np.arange(steps) * np.pi / 4).clip(0).round(6)[:, None] * np.ones(nodes)
    add("Generator", " wind", 30, bus=buses, p_max_pu=series(" wind", wind), p_nom_max=150)
    add("Generator", " sun", 12, bus=buses, p_max_pu=series(" sun", sun), p_nom_min=10)
    add("Generator", " gas", 20, bus=buses, marginal_cost=90 + np.arange(nodes))
    add("Line", " line", 1, bus0=buses, bus1=np.roll(buses, 1), x=0.1, s_nom_min=30)
    for name, energy, power, efficiency in (" battery", 2, 4, 0.95), (" H2", 0.03, 25, 0.6):
        own = buses + name
        n.add("Bus", own)
        add("Store", name, energy, bus=own, e_cyclic=True)
        add("Link", f"{name} in", power, bus0=buses, bus1=own, efficiency=efficiency)
        add("Link", f"{name} out", 0, bus0=own, bus1=buses, efficiency=efficiency)
    if sheds:
        n.add("Generator", buses + " shed", bus=buses, p_nom=1e3, marginal_cost=3e3)
    model = n.optimize.create_model(include_objective_constant=False)
    problem = read_model(model, model.matrices, "snapshot", n.snapshots)
    return constraining(problem), Ties([throughput_of(problem)[problem.columns.key]])


def assert_optimal(program, result, reference):
    assert result.cost == pytest.approx(reference.cost, rel=1e-9)
    checked = Certificate(program).check(result.primal, result.dual)
    assert shortfall(checked.residuals, 1e-9) <= 1


@pytest.fixture(scope="module")
def example():
    program, ties = ring(0)
    return program, ties, solve_with("direct", program, Settings())


@pytest.mark.parametrize(("seed", "sheds"), [(1, True), (2, False)])
def test_cost_and_throughput_are_those_of_the_whole_program(taken, seed, sheds):
    program, ties = ring(seed, sheds=sheds)
    found = solve_with("interior", program, Settings(ties=ties))
    assert taken == {True: 1}
    whole = solve_with("direct", program, Settings(ties=ties))
    assert_optimal(program, found, whole)
    assert ties.levels[0] @ abs(found.primal) == pytest.approx(ties.levels[0] @ abs(whole.primal))
    paid = (program.step == NO_STEP) & (program.cost > 0)
    assert found.primal[paid] == pytest.approx(whole.primal[paid], abs=1e-3)
    assert 0 < (found.primal[paid] == 0).sum() < paid.sum()


def test_generated_networks_with_ties_and_any_scale(taken):
    found = answers("interior", 20, [7, 40], COUPLING, but=["min_load", "units"])
    assert found["interior"] >= 17 and taken[True] >= 14


@pytest.mark.parametrize("value", [0.0, 50.0, 1e9])
def test_a_wrong_start_costs_only_time(taken, example, value):
    program, ties, reference = example
    start = np.full((program.step == NO_STEP).sum(), value)
    found = solve_with("interior", program, Settings(ties=ties, start=start))
    assert taken == {True: 1}
    assert_optimal(program, found, reference)


def test_pricing_that_overlooks_a_gain_is_caught_by_the_certificate(taken, example, monkeypatch):
    program, _, reference = example
    price = rounds.price

    def blind(*arguments):
        priced = price(*arguments)
        return priced._replace(loss=np.full(len(priced.loss), np.inf))

    monkeypatch.setattr(rounds, "price", blind)
    assert_optimal(program, solve_with("interior", program, Settings()), reference)
    assert taken == {False: 1}


def test_a_program_that_builds_most_capacities_is_solved_whole(taken, example, monkeypatch):
    program, _, reference = example
    monkeypatch.setattr(choice, "_LARGEST_SHARE", 0.1)
    assert_optimal(program, solve_with("interior", program, Settings()), reference)
    assert taken == {False: 1}


def test_a_target_for_capacity_is_met(taken, example):
    program, ties, reference = example
    unbuilt = np.flatnonzero(
        (program.step == NO_STEP) & (program.cost > 0) & (reference.primal == 0)
    )
    target = np.isin(np.arange(len(program.cost)), unbuilt[:3]).astype(float)
    program = program.with_rows(target, 20, np.inf)
    found = solve_with("interior", program, Settings(ties=ties))
    assert taken == {True: 1} and target @ found.primal == pytest.approx(20)
    assert_optimal(program, found, solve_with("direct", program, Settings()))


def test_an_infeasible_program_gets_a_ray_of_the_whole(taken):
    program, _ = ring(0, sheds=False)
    program = replace(program, upper=np.where(program.step == NO_STEP, 30, program.upper))
    with pytest.raises(Infeasible) as proof:
        solve_with("interior", program, Settings())
    assert Certificate(program).proves_infeasible(proof.value.ray)


def test_threads_give_the_same_optimum_and_repeat_exactly(taken, example, monkeypatch):
    program, ties, reference = example
    blocks, build = [], layout.BlockLayout.__init__

    def counted(self, program, structure, count=1):
        blocks.append(count)
        build(self, program, structure, count)

    monkeypatch.setattr(layout, "_BLOCK_CELLS", 10)
    monkeypatch.setattr(layout.BlockLayout, "__init__", counted)
    first, second = (solve_with("interior", program, Settings(ties=ties, threads=3)) for _ in "ab")
    assert max(blocks) == 3 and taken == {True: 2}
    assert_optimal(program, first, reference)
    assert np.array_equal(first.primal, second.primal)


def test_coarse_steps_keep_the_time_of_day_and_all_steps_keep_the_optimum():
    program, _ = ring(0, steps=24)
    whole = solve_with("direct", program, Settings()).cost
    turned = coarse.on_steps(program, np.arange(24))
    assert solve_with("direct", turned, Settings()).cost == pytest.approx(whole)
    chosen = coarse.spread_steps(2920, 160)
    assert len(chosen) == 160 and (np.diff(chosen) > 0).all()
    assert (np.diff(chosen[1:-1]) % 24 == 1).all()
