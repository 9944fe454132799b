"""What our solvers must get right on PyPSA's matrices: verdicts, ties and the check by HiGHS."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("pypsa")

import pypsa
from pypsa_examples import two_towns, with_battery, yearly_cost
from pypsa_matrices import read_start

import buq_dask as buq
from buq_dask.models import load_model
from buq_dask.solvers import auto
from buq_dask.study.inputs import as_sample

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::buq_dask.BuqWarning")
GROWS = {"p_nom_extendable": True}


def town(steps, hours=1):
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2019-01-01", periods=steps, freq=f"{hours}h"))
    n.snapshot_weightings.loc[:, :] = float(hours)
    n.add("Bus", "town")
    return n


def prepared(n):
    model = load_model(n)
    sample = as_sample(model.own_series())
    return model.prepared(sample), sample


def test_gas_that_sells_at_a_profit_without_limit_is_named():
    n = town(24)
    n.add("Load", "town", bus="town", p_set=100.0 + np.arange(24))
    n.add("Generator", "gas", bus="town", capital_cost=137, marginal_cost=50, **GROWS)
    n.add("Generator", "oil", bus="town", capital_cost=10, marginal_cost=90, **GROWS)
    n.add("Generator", "export", bus="town", p_min_pu=-1, p_max_pu=0, marginal_cost=60, **GROWS)
    with pytest.raises(buq.SolveError, match=r"unbounded.* as 'gas', 'export' grow.*p_nom_max"):
        buq.solve(n)


@pytest.mark.slow
@pytest.mark.parametrize("small", [0.1, 1e-4])
def test_two_farms_beside_a_country_get_their_own_capacity(small):
    n, season = town(365, 24), np.cos(np.arange(365) / 58.1)
    n.add("Load", "country", bus="town", p_set=5e4 * (1 + 0.2 * season))
    for farm in ("a", "b"):
        n.add("Bus", farm)
        n.add("Load", farm, bus=farm, p_set=small * (1 + season**2))
        n.add("Link", farm, bus0="town", bus1=farm, efficiency=0.95, capital_cost=1e4, **GROWS)
    n.add("Generator", "solar", bus="town", capital_cost=5e4, p_max_pu=0.15 - 0.1 * season, **GROWS)
    n.add("Store", "cavern", bus="town", e_nom_extendable=True, e_cyclic=True, capital_cost=200)
    outputs = buq.solve(n)
    assert outputs.attrs["solver"] == "interior"
    assert outputs.sel(output="cap_a") == pytest.approx(2 * small / 0.95, rel=1e-6)
    assert outputs.sel(output="cost_total") == pytest.approx(yearly_cost(n), rel=1e-8)


def spare_wind(steps=48):
    """Only the battery can give the 2 MW that the river lacks in every second hour."""
    n = town(steps)
    n.add("Load", "town", bus="town", p_set=10.0)
    n.add("Generator", "wind", bus="town", p_nom=30, p_max_pu=np.resize([1.0, 0], steps))
    n.add("Generator", "river", bus="town", p_nom=8)
    n.add("Generator", "gas", bus="town", p_nom=20, marginal_cost=50)
    n.add("Bus", "city")
    n.add("Load", "city", bus="city", p_set=1.0)
    n.add("Generator", "oil", bus="city", p_nom=2, marginal_cost=90)
    return n


@pytest.mark.slow
@pytest.mark.parametrize("gap", [None, 1e-6])
@pytest.mark.parametrize("form", ["unit", "store"])
def test_a_battery_wastes_no_spare_energy(form, gap):
    n = spare_wind()
    if form == "unit":
        n.add("StorageUnit", "out", bus="town", p_nom=9, max_hours=4, efficiency_store=0.9)
    else:
        n.add("Bus", "cells", carrier="battery")
        n.add("Store", "cells", bus="cells", e_nom=36)
        n.add("Link", "in", bus0="town", bus1="cells", p_nom=9, efficiency=0.9)
        n.add("Link", "out", bus0="cells", bus1="town", p_nom=9, efficiency=0.9)
    outputs = buq.solve(n, gap=gap)
    assert outputs.attrs["solver"] == "interior"
    assert outputs.sel(output="gen_out") == pytest.approx(8760, rel=1e-4 if gap else 1e-7)


def test_model_energy_s_battery_gives_what_pypsa_reports(shared):
    outputs = buq.solve(shared / "data/networks/model_energy_3h.nc")
    assert outputs.attrs["solver"] == "interior" and outputs.attrs["iterations"] > 10
    assert max(outputs.attrs[key] for key in ("primal_residual", "dual_residual", "gap")) < 1e-7
    assert outputs.sel(output="gen_battery storage") == pytest.approx(8.8e6, rel=0.005)


def inverter_ratio(n, _):
    size = n.model["Link-p_nom"]
    for charger in n.links.index[n.links.index.str.endswith(" charger")]:
        discharger = charger.replace(" charger", " discharger")
        gain = n.links.efficiency[discharger]
        n.model.add_constraints(size.loc[charger] == gain * size.loc[discharger], name=charger)


@pytest.mark.slow
def test_kenya_s_year_is_solved_without_handing_over(shared, caplog):
    """Its workflow ties each charger to its discharger, and the file holds the cost with that."""
    caplog.set_level(logging.INFO, "buq_dask")
    path = shared / "data/networks/kenya_4_3h_solved.nc"
    held = read_start(path)
    free, tied = (
        buq.solve({"pypsa": path, "extra_functionality": f}) for f in (None, inverter_ratio)
    )
    assert free.attrs["solver"] == tied.attrs["solver"] == "interior"
    assert "Falling back" not in caplog.text
    cost = {"output": "cost_total"}
    assert tied.sel(cost) == pytest.approx(held.objective + held.objective_constant, rel=1e-8)
    assert free.sel(cost) < tied.sel(cost)


def tied_with_storage():
    n = spare_wind()
    for name in ("one", "twin"):
        n.add("StorageUnit", name, bus="town", p_nom=9, max_hours=4, efficiency_store=0.9)
    return n


@pytest.mark.slow
@pytest.mark.parametrize("network", [tied_with_storage, lambda: with_battery(two_towns(48))])
def test_highs_agrees_even_where_outputs_are_tied(network):
    model, sample = prepared(network())
    ours, checked = model.solve(sample), model.direct().solve(sample)
    assert (ours.solver, checked.solver) == ("interior", "direct")
    assert ours.outputs == pytest.approx(checked.outputs, rel=1e-6, abs=1e-6)


@pytest.mark.slow
def test_highs_shows_an_answer_that_is_feasible_but_dear(monkeypatch):
    def ignoring_gas_s_cost(solver, program, settings):
        cost = np.where(program.cost == program.cost[program.cost > 0].min(), -1, program.cost)
        return solve_with(
            solver, program if solver == "direct" else replace(program, cost=cost), settings
        )

    solve_with = auto.solve_with
    monkeypatch.setattr(auto, "solve_with", ignoring_gas_s_cost)
    model, sample = prepared(tied_with_storage())
    assert model.solve(sample).outputs["gen_gas"] > 8760
    assert model.direct().solve(sample).outputs["gen_gas"] == 0


@pytest.mark.slow
def test_a_study_compares_the_solvers_or_says_that_it_cannot(client):
    n = with_battery(two_towns(730, hours=24))
    keys = {"lengths": {"weeks": "4w"}, "samples": 2, "check_direct": 1, "progress": False}
    results = buq.run(n, client=client, **keys)
    assert (results.solver.values.max(), results.direct_solver.item()) == (4, 2)
    assert results.attrs["direct_difference"] < 1e-6
    with pytest.warns(buq.BuqWarning, match="check_direct: nothing is checked"):
        buq.run(lambda sample: {"one": 1}, buq.synthetic_series(years=5), client=client, **keys)
