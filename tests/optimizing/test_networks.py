"""`buq.optimize(n)` leaves a network as `n.optimize()` does."""

import pickle

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("pypsa")

import pypsa
from optimize_checks import HIGHS, INTERIOR, LINOPY, OPTIMAL, PLAIN, assert_close, failed, solved_by
from pypsa_examples import two_towns, with_battery
from pypsa_matrices import read_start

import buq_dask as buq

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
STEPS = 400  # enough for the interior-point solver


def both(make, solver, *args, **kwargs):
    ours, theirs = make(), make()
    said = solved_by(solver, ours, *args, **kwargs)
    assert theirs.optimize(*args, **kwargs, solver_options=PLAIN, io_api="direct") == OPTIMAL
    total = abs(theirs.objective + theirs.objective_constant)
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-8 * total)
    assert ours.objective_constant == theirs.objective_constant
    return ours, theirs, said


def assert_same_tables(ours, theirs):
    for one, other in zip(ours.components.values(), theirs.components.values(), strict=True):
        tables = {"static": (one.static, other.static)}
        tables |= {
            key: (one.dynamic[key], other.dynamic[key]) for key in {*one.dynamic, *other.dynamic}
        }
        for key, pair in tables.items():
            assert pair[0].index.equals(pair[1].index) and pair[0].columns.equals(pair[1].columns)
            numbers = [each.select_dtypes(float).replace([np.inf, -np.inf], 0) for each in pair]
            assert_close(*numbers, what=f"{one.name} {key}")


@pytest.mark.slow
def test_every_table_is_as_pypsa_leaves_it():
    def make():
        n = two_towns(STEPS + 20)
        n.generators.loc["ccgt", ["p_nom", "p_nom_min"]] = 100
        n.add("GlobalConstraint", "co2", sense="<=", constant=4e4)
        return n

    seen = []

    def least_gas(n, snapshots):
        seen.append(list(snapshots))
        n.model.add_constraints(n.model["Generator-p_nom"].loc["ccgt"] >= 150, name="gas")

    snapshots = make().snapshots[:STEPS]
    options = {"extra_functionality": least_gas, "assign_all_duals": True}
    ours, theirs, _ = both(make, INTERIOR, snapshots, **options)
    assert seen == [list(snapshots)] * 2
    assert theirs.objective_constant > 0 > theirs.global_constraints.mu["co2"]
    assert len(theirs.generators_t.mu_upper.columns)
    assert_same_tables(ours, theirs)
    assert_close(ours.global_constraints.mu, theirs.global_constraints.mu)
    pd.testing.assert_frame_equal(ours.statistics(), theirs.statistics(), rtol=1e-6, atol=1)
    assert (ours.model.status, ours.model.termination_condition) == OPTIMAL


def test_storage_wastes_no_spare_energy():
    n = with_battery(two_towns(STEPS))
    n.generators.loc["turbines", ["marginal_cost", "p_nom_min"]] = 0, 1e4
    n.storage_units.loc["cells", ["marginal_cost", "p_nom_min"]] = 0, 100
    solved_by(INTERIOR, n)
    flows = n.storage_units_t
    assert flows.p_store.max().item() > 1
    assert np.minimum(flows.p_store, flows.p_dispatch).max().item() < 1e-3


def with_periods():
    n = two_towns(STEPS // 2)
    n.set_investment_periods([2030, 2040])
    n.investment_period_weightings["objective"] = [10.0, 6.0]
    n.add("Generator", "new", bus="south", p_nom=200, marginal_cost=20, build_year=2040)
    return n


def with_scenarios():
    n = two_towns(STEPS // 2)
    n.set_scenarios({"cheap": 0.7, "dear": 0.3})
    n.generators.loc[("dear", "ccgt"), "marginal_cost"] = 150
    return n


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options"), [(with_periods, {"multi_investment_periods": True}), (with_scenarios, {})]
)
def test_periods_and_scenarios(make, options):
    ours, theirs, _ = both(make, INTERIOR, **options)
    assert_close(ours.generators.p_nom_opt, theirs.generators.p_nom_opt)
    # Periods and scenarios have the same weather here, so they can share a peak's price at will.
    assert_duals_prove_the_cost(ours.model, theirs.objective, theirs.objective)
    assert ours.buses_t.marginal_price.shape == theirs.buses_t.marginal_price.shape


@pytest.mark.slow
def test_commitment_goes_to_highs_and_has_prices():
    def make():
        n = two_towns(8)
        plant = {"p_nom": 500, "p_min_pu": 0.5, "marginal_cost": 20, "start_up_cost": 900}
        n.add("Generator", "coal", bus="south", committable=True, **plant)
        return n

    ours, theirs, said = both(make, HIGHS)
    assert "commitment" in said
    assert ours.generators_t.status.equals(theirs.generators_t.status)
    assert ours.buses_t.marginal_price.to_numpy().max() >= 20


def test_quadratic_costs_go_through_linopy():
    def make():
        n = two_towns(4)
        n.generators.loc["ccgt", "marginal_cost_quadratic"] = 0.01
        return n

    ours, theirs, said = both(make, LINOPY)
    assert "quadratic" in said
    assert_close(ours.buses_t.marginal_price, theirs.buses_t.marginal_price)


def test_pypsas_options_and_another_solvers_settings(tmp_path):
    n = two_towns(4)
    n.generators.loc["ccgt", "p_nom"] = 100
    stated = {"solver_name": "gurobi", "include_objective_constant": False}
    stated |= {"solver_options": {"BarConvTol": 1e-5}, "model_kwargs": {"solver_dir": tmp_path}}
    pairs = [each for key, value in stated.items() for each in (f"params.optimize.{key}", value)]
    with pypsa.option_context(*pairs):
        said = solved_by(HIGHS, n, crossover=0)
    assert "not used for this model: 'gurobi', 'BarConvTol', 'crossover'" in said
    assert "objective_constant" not in n.model.variables and n.model.solver_dir == tmp_path
    ours = n.objective
    assert n.optimize.solve_model(solver_options=PLAIN | {"threads": 2}) == OPTIMAL
    assert n.objective == pytest.approx(ours, rel=1e-9)
    solved_by(HIGHS, n.model)  # after HiGHS has had more threads
    assert "those of an earlier solve" in failed(n, time_limit=1e-6)[1]


def infeasible(n):
    n.generators.loc[["turbines", "ccgt"], "p_nom_max"] = 1
    n.generators.loc["shed", "p_nom"] = 1


def unbounded(n):
    n.generators.loc["turbines", "capital_cost"] = -1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "options", "ending", "words"),
    [
        (infeasible, {"compute_infeasibilities": True}, "infeasible", "Bus-nodal_balance[south]"),
        (unbounded, {}, "unbounded", "as 'turbines' grow"),
        (id, {"solver_options": {"TimeLimit": 1e-6}}, "time_limit", "within 1e-06 s"),
    ],
)
def test_a_failed_solve_says_why_and_leaves_no_numbers(spoil, options, ending, words):
    n = two_towns(STEPS)
    spoil(n)
    ended, said = failed(n, **options)
    assert ended == ("ok" if ending == "time_limit" else "warning", ending)
    assert words in said and "earlier" not in said
    assert n.model.termination_condition == ending
    assert not n.is_solved and n.generators_t.p.empty and n.buses_t.marginal_price.empty


def test_pypsas_strict_checks_are_made():
    n = two_towns(4)
    n.loads.loc["town", "bus"] = "nowhere"
    with pytest.raises(pypsa.consistency.ConsistencyError, match="not defined"):
        buq.optimize(n)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"transmision_losses": 2}, "Did you mean 'transmission_losses'"),
        ({"gap": 0.5}, "gap: give"),
        ({"time_limit": -1}, "time_limit: give"),
        ({"time_limit": "soon"}, "time_limit: give"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(buq.BadInput, match=words):
        buq.optimize(two_towns(4), **options)


def test_a_path_is_refused():
    with pytest.raises(buq.BadInput, match=r"pypsa.Network\(path\)"):
        buq.optimize("network.nc")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "hours", "options"),
    [
        ("model_energy_3h", 600, {}),
        ("italy_5_hourly", 48, {"transmission_losses": 2}),
        ("france_50_daily", 72, {}),
        ("sweden_modular_3h", 1200, {}),
        ("kenya_4_3h_solved", 168, {}),
        ("morocco_14_3h", 48, {}),
        ("pypsa_eur_100_27_days", 4, {}),
        ("europe_61_weekly", 336, {}),
        ("europe_37_100_sampled_hours", 450, {}),
        ("land_transport_2030", 168, {}),
    ],
)
def test_real_networks(shared, name, hours, options):
    saved = pickle.dumps(read_start(shared / f"data/networks/{name}.nc", hours))
    ours, theirs, _ = both(lambda: pickle.loads(saved), INTERIOR, **options)
    # Dispatch and prices may be tied, but not what the statistics say that all of it costs.
    spent = [
        each.statistics.capex().sum() + each.statistics.opex().sum() for each in (ours, theirs)
    ]
    assert spent[0] == pytest.approx(spent[1], rel=1e-7)
    assert ours.buses_t.marginal_price.columns.equals(theirs.buses_t.marginal_price.columns)
    if ours.model.type == "LP":  # PyPSA has no prices beside integer variables
        assert_duals_prove_the_cost(ours.model, theirs.objective, spent[1])


def assert_duals_prove_the_cost(model, cost, size):
    matrices = model.matrices
    # Not `matrices.dual`, which misplaces those of masked constraints in linopy 0.8.
    held = [each for _, each in model.constraints.items()]
    dual = np.concatenate([each.dual.values.ravel() for each in held])
    labels = np.concatenate([each.labels.values.ravel() for each in held])
    dual = dual[np.isin(labels, matrices.clabels)]
    reduced = matrices.c - matrices.A.T @ dual
    bound = np.where(reduced > 0, matrices.lb, matrices.ub)
    is_free = np.isinf(bound)
    assert np.abs(reduced[is_free]).max() <= 1e-7 * np.abs(matrices.c).max()
    proved = dual @ matrices.b + reduced[~is_free] @ bound[~is_free]
    assert proved == pytest.approx(cost, abs=1e-7 * size)
