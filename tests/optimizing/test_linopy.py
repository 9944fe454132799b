"""`buq.optimize(m)` leaves a linopy model as `m.solve()` does."""

import inspect

import numpy as np
import pandas as pd
import pytest
import xarray as xr

pytest.importorskip("linopy")

import linopy
from optimize_checks import HIGHS, INTERIOR, LINOPY, OPTIMAL, PLAIN, assert_close, failed, solved_by

import buq_dask as buq
from buq_dask.optimizing import solving
from buq_dask.optimizing.solving import time_of
from buq_dask.solvers.auto import choose


def plan(time="time", steps=600, sense="min", is_integer=False, scaled=False):
    """Capacities and dispatch. Imports, which come first, are possible only at some steps."""
    random, m = np.random.default_rng(0), linopy.Model()
    times, techs = pd.RangeIndex(steps, name=time), pd.Index(["base", "mid", "peak"], name="tech")

    def scaling(factor):
        return {"scaling": factor} if scaled else {}

    demand = xr.DataArray(random.uniform(50, 100, steps), [times])
    is_open = xr.DataArray(random.random(steps) < 0.5, [times])
    limits = xr.DataArray(random.uniform(0, 19, steps), [times])
    bought = m.add_variables(0, 5, [times], name="bought", mask=is_open)
    size = m.add_variables(0, coords=[techs], name="size", integer=is_integer)
    made = m.add_variables(0, coords=[times, techs], name="made", **scaling(10.0))
    m.add_constraints(made - size <= 0, name="limit")
    m.add_constraints(
        made.sum("tech") + (1 * bought).fillna(0) == demand, name="demand", **scaling(0.5)
    )
    m.add_constraints(1 * made.loc[:, "mid"] <= xr.where(is_open, np.inf, limits), name="partly")
    running, fixed = xr.DataArray([1, 3.1, 9], [techs]), xr.DataArray([3.03, 1.31, 0.21], [techs])
    cost = (running * made).sum() + (steps * fixed * size).sum() + 2.2 * bought.sum()
    m.add_objective(cost if sense == "min" else -cost, sense=sense, **scaling(0.01))
    return m


def both(solver, make, **options):
    ours, theirs = make(), make()
    said = solved_by(solver, ours, **options)
    assert theirs.solve("highs", reformulate_sos="auto", **PLAIN) == OPTIMAL
    assert ours.objective.value == pytest.approx(theirs.objective.value, rel=1e-8)
    for name in theirs.variables:
        assert_close(ours[name].solution, theirs[name].solution, what=name)
    return ours, theirs, said


@pytest.mark.parametrize(
    "options", [{}, {"sense": "max"}, {"time": "slice"}, {"scaled": True}], ids=str
)
def test_solution_and_duals(options):
    if (
        "scaled" in options
        and "scaling" not in inspect.signature(linopy.Model.add_variables).parameters
    ):
        pytest.skip("this linopy does not scale")
    ours, theirs, _ = both(INTERIOR, lambda: plan(**options))
    for name in theirs.constraints:
        assert_close(ours.constraints[name].dual, theirs.constraints[name].dual, what=name)
    assert ours["bought"].solution.isnull().any()


def test_time_is_told_by_its_dates_or_name_before_its_length():
    for times in (pd.RangeIndex(2, name="Hour"), pd.date_range("2020", periods=2, name="when")):
        m = linopy.Model()
        m.add_variables(coords=[pd.RangeIndex(9, name="node"), times])
        assert time_of(m)[0] == times.name


def test_a_wrong_guess_of_time_costs_only_speed(monkeypatch):
    monkeypatch.setattr(solving, "time_of", lambda m: ("tech", m["size"].indexes["tech"]))
    monkeypatch.setattr(solving, "choose", lambda program, **_: choose(program))  # at any size
    both(INTERIOR, lambda: plan(steps=30))


def test_void_constraints_are_dropped_even_after_the_matrices_were_read():
    m = plan(steps=5)
    m.add_constraints(0 * m["size"] >= 1, name="void")
    m.add_constraints(m["size"].loc["peak"] >= 200, name="last")
    assert len(m.matrices.clabels) == 29
    solved_by(HIGHS, m)
    assert m.constraints["last"].dual.item() == pytest.approx(5 * 0.21)
    assert m.solve("highs", io_api="direct", **PLAIN) == OPTIMAL
    assert m.constraints["last"].dual.item() == pytest.approx(5 * 0.21)


def test_integer_variables():
    ours, _, _ = both(HIGHS, lambda: plan(steps=30, is_integer=True))
    assert (ours["size"].solution % 1 == 0).all()


def small(kind=None):
    m = linopy.Model()
    is_semi = kind == "semi-continuous"
    ends = {"lower": 2, "semi_continuous": True} if is_semi else {"lower": 0}
    x = m.add_variables(upper=4, coords=[pd.RangeIndex(3, name="i")], name="x", **ends)
    if kind != "no constraints":
        m.add_constraints(x.sum() >= (1 if is_semi else 5), name="need")
    if kind == "special ordered sets":
        m.add_sos_constraints(x, sos_type=2, sos_dim="i")
    cost = (xr.DataArray([1.0, 3, 2], x.coords) * x).sum()
    m.add_objective(cost + (x * x).sum() if kind == "quadratic" else cost)
    return m


@pytest.mark.parametrize(
    "kind", ["quadratic", "semi-continuous", "special ordered sets", "no constraints"]
)
def test_what_we_cannot_take_goes_through_linopy(kind):
    assert kind in both(LINOPY, lambda: small(kind))[2]


def test_a_model_without_dimensions():
    m = linopy.Model()
    x, y = m.add_variables(0, name="x"), m.add_variables(0, 1, name="y")
    limit = m.add_constraints(x + 2 * y <= 4)
    m.add_objective(x + 3 * y, sense="max")
    solved_by(HIGHS, m)
    assert (m.objective.value, x.solution.item(), limit.dual.item()) == pytest.approx((5, 2, 1))


def test_a_missing_solver_is_replaced_by_highs():
    with pytest.warns(buq.BuqWarning, match="'other' is not installed"):
        solved_by(LINOPY, small("quadratic"), solver_name="other", Method=2)


def test_if_our_solvers_fail_linopy_is_asked(monkeypatch):
    def fail(*_, **__):
        raise buq.SolveError("No proof.")

    monkeypatch.setattr(solving, "solve_program", fail)
    with pytest.warns(buq.BuqWarning, match="not checked. No proof"):
        both(LINOPY, small)


@pytest.mark.parametrize(
    ("options", "is_integer", "gap"),
    [
        ({"gap": 1e-5, "MIPGap": 1e-3}, True, 1e-5),
        ({"mip_rel_gap": 1e-3}, True, 1e-3),
        ({"mip_rel_gap": 1e-3}, False, 1e-9),
    ],
)
def test_the_gap_reaches_the_solver(monkeypatch, options, is_integer, gap):
    seen, solve = [], solving.solve_program

    def watched(program, settings, solvers):
        seen.append(settings.gap)
        return solve(program, settings, solvers)

    monkeypatch.setattr(solving, "solve_program", watched)
    solved_by(HIGHS, plan(steps=5, is_integer=is_integer), **options)
    assert seen == [gap]


def test_an_unbounded_model_names_its_variables_and_loses_its_old_solution():
    m = plan(steps=5)
    solved_by(HIGHS, m)
    m.objective = -1 * m["size"].loc["mid"]
    ended, said = failed(m)
    assert ended == ("warning", "unbounded") and "'size[mid]'" in said
    assert np.isnan(m.objective.value) and "solution" not in m["made"].data


def test_a_time_limit_in_linopy_leaves_no_solution():
    m = plan()
    m.objective = m.objective.expression + (m["size"] * m["size"]).sum()
    assert failed(m, time_limit=1e-6)[0] == ("ok", "time_limit")
    assert "solution" not in m["made"].data
