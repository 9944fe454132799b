"""CvxpySolver, held against CVXPY's own HiGHS."""

import importlib.util
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import buq_dask as buq
from buq_dask.optimizing import cvxpy_solver


def planning(seed, steps=20, *, integer=False, scale=1.0):
    """Storage and a cap, written in one of several ways. With its capacities and its two prices."""
    random, regions = np.random.default_rng(seed), 3
    demand, wind = (
        scale * random.uniform(5, 9, (steps, regions)),
        random.uniform(0, 1, (steps, regions)),
    )

    def hourly(**attributes):
        form = random.choice(["rows", "columns", "flat"])
        if form == "flat":
            return cp.reshape(
                cp.Variable(steps * regions, **attributes), (steps, regions), order="C"
            )
        shape = (steps, regions) if form == "rows" else (regions, steps)
        return (
            cp.Variable(shape, **attributes)
            if form == "rows"
            else cp.Variable(shape, **attributes).T
        )

    built = cp.Variable((3, regions), nonneg=True)
    green, gas, charge = (
        cp.Variable((steps, regions), nonneg=True),
        hourly(nonneg=True),
        hourly(nonneg=True),
    )
    discharge, level = hourly(bounds=[0, 4 * scale]), cp.Variable((steps + 1, regions), nonneg=True)
    balance = green + gas + discharge - charge == demand
    cap = cp.sum(gas) <= 0.25 * demand.sum()
    constraints = [
        *(balance, cap, level[0] == level[-1]),
        green <= cp.multiply(wind, built[0][None, :]),
        gas <= built[1][None, :],
        level[1:] <= built[2][None, :],
        level[1:] == 0.99 * level[:-1] + 0.9 * charge - discharge,
    ]
    if integer:
        constraints.append(built[1] == 2 * scale * cp.Variable(regions, integer=True))
    cost = cp.sum(cp.multiply(random.uniform(5, 15, (3, regions)), built)) + 7
    cost += cp.sum(cp.multiply(random.uniform(0.1, 0.2, (steps, regions)), gas))
    cost += 0.01 * cp.sum(cp.abs(cp.diff(gas, axis=0)))
    objective = cp.Maximize(-cost / scale) if seed % 2 else cp.Minimize(cost)
    return cp.Problem(objective, constraints), built, balance, cap


def answered(problem):
    return problem.solver_stats.extra_stats["solver"]


@pytest.mark.parametrize("seed", range(9))
def test_values_and_duals_are_those_of_highs(seed):
    problem, built, balance, cap = planning(seed, scale=[1, 1e-3, 1e4][seed % 3])

    def found(solver):
        value = problem.solve(solver=solver)
        return value, built.value, cap.dual_value, balance.dual_value.sum(axis=0)

    theirs, ours = found(cp.HIGHS), found(buq.CvxpySolver())
    assert (problem.status, answered(problem)) == (cp.OPTIMAL, "interior")
    assert problem.solver_stats.extra_stats["steps"] == 20 and problem.solver_stats.num_iters > 5
    assert ours[0] == pytest.approx(theirs[0], rel=1e-8) and ours[2] > 0
    for mine, other in zip(ours[1:], theirs[1:], strict=True):
        np.testing.assert_allclose(mine, other, rtol=1e-5, atol=1e-7 * np.abs(other).max())


def test_integer_capacities():
    problem, built, _, cap = planning(2, integer=True)
    expected = problem.solve(solver=cp.HIGHS, mip_rel_gap=0)
    assert problem.solve(solver=buq.CvxpySolver()) == pytest.approx(expected, rel=1e-8)
    assert answered(problem) == "interior" and cap.dual_value is None
    np.testing.assert_allclose(built.value[1] / 2, np.round(built.value[1] / 2), atol=1e-9)


def test_a_limit_that_does_not_bind_has_no_price():
    problem, built, *_ = planning(0)
    loose = cp.sum(built) <= 1e4
    cp.Problem(problem.objective, [*problem.constraints, loose]).solve(solver=buq.CvxpySolver())
    assert loose.dual_value == 0


@pytest.mark.parametrize("steps", [3, 21])
def test_a_wrong_axis_of_time_gives_the_same_optimum(steps):
    problem, *_ = planning(4)
    expected = problem.solve(solver=cp.HIGHS)
    assert problem.solve(solver=buq.CvxpySolver(steps)) == pytest.approx(expected, rel=1e-8)
    assert problem.solver_stats.extra_stats["steps"] == steps


def test_a_scalar_for_each_step_finds_its_step():
    output, built = cp.Variable(400, nonneg=True), cp.Variable(nonneg=True)
    short = sum(cp.pos(5 + np.sin(t) - output[t]) for t in range(400))
    problem = cp.Problem(cp.Minimize(100 * built + short), [output <= built])
    data = problem.get_problem_data(buq.CvxpySolver())[0]
    assert (buq.CvxpySolver()._program(data)[0].step == -1).sum() == 1


def test_parameters_are_compiled_once_and_no_solve_depends_on_the_last():
    demand, output, built = cp.Parameter(5), cp.Variable(5), cp.Variable()
    problem = cp.Problem(cp.Minimize(built + cp.sum(output)), [output <= built, output >= demand])
    compiled = set()
    for values in ([1, 2, 3, 4, 5], [2, 2, 2, 2, 9]):
        demand.value = np.array(values, float)
        assert problem.solve(solver=buq.CvxpySolver()) == pytest.approx(max(values) + sum(values))
        compiled.add(problem._cache.param_prog)
    assert len(compiled) == 1 and pickle.loads(pickle.dumps(buq.CvxpySolver(5))) == buq.CvxpySolver(
        5
    )


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_no_optimum_is_a_status_as_with_highs(sense):
    x, built = cp.Variable(6, nonneg=True), cp.Variable(nonneg=True)
    gain = (1 if sense is cp.Maximize else -1) * (cp.sum(x) - 2 * built)
    for status, more in ((cp.UNBOUNDED, []), (cp.INFEASIBLE, [built <= 1, cp.sum(x) >= 7])):
        problem = cp.Problem(sense(gain), [x <= built, *more])
        expected = problem.solve(solver=cp.HIGHS)
        assert problem.solve(solver=buq.CvxpySolver()) == expected
        assert problem.status == status and x.value is None


def test_what_does_not_suit_the_fast_solver_is_said_once_with_the_cure(monkeypatch):
    monkeypatch.setattr(cvxpy_solver, "_said", set())
    on, output = cp.Variable(800, boolean=True), cp.Variable(800)
    problem = cp.Problem(cp.Minimize(cp.sum(on + output)), [output <= 5 * on, output >= 1])
    with pytest.warns(buq.BuqWarning, match="uses HiGHS.*integer variables.*relax"):
        assert problem.solve(solver=buq.CvxpySolver()) == pytest.approx(1600)
    with warnings.catch_warnings(action="error", category=buq.BuqWarning):
        problem.solve(solver=buq.CvxpySolver())
    assert answered(problem) == "direct"


def test_a_problem_with_no_time_is_solved():
    x, y = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Maximize(x + 2 * y + 1), [x + y <= 4, y <= 3, x >= 0])
    assert problem.solve(solver=buq.CvxpySolver()) == pytest.approx(8)
    assert cp.Problem(cp.Minimize(cp.Variable(bounds=[2, 3]))).solve(solver=buq.CvxpySolver()) == 2


def test_a_time_limit_is_an_error_and_leaves_no_zeros():
    problem, built, *_ = planning(0)
    with pytest.raises(buq.SolveError, match="Raise the time limit"):
        problem.solve(solver=buq.CvxpySolver(), time_limit=1e-9)
    assert built.value is None


@pytest.mark.parametrize(
    ("steps", "options", "said"),
    [
        (1, {}, "2 or more"),
        (50, {}, "no variable has an axis"),
        (None, {"timelimit": 1}, "time_limit"),
    ],
)
def test_a_slip_is_refused(steps, options, said):
    with pytest.raises(buq.BadInput, match=said):
        planning(0)[0].solve(solver=buq.CvxpySolver(steps), **options)


@pytest.mark.parametrize("name", ["matrices", "atoms", "loops"])
def test_models_as_others_write_them(shared, name):
    spec = importlib.util.spec_from_file_location("models", shared / "cvxpy_models.py")
    spec.loader.exec_module(models := importlib.util.module_from_spec(spec))
    problem, _, cap = getattr(models, name)(pd.read_csv(shared / "data/europe_11y.csv", nrows=96))
    expected, price = problem.solve(solver=cp.HIGHS), cap.dual_value
    assert problem.solve(solver=buq.CvxpySolver()) == pytest.approx(expected, rel=1e-8)
    assert answered(problem) == "interior" and cap.dual_value == pytest.approx(price, rel=1e-5)
