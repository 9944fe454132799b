"""Budgets, stocks, starting states and weights: right at another length, or else named."""

import numpy as np
import pandas as pd
import pytest
from framework_checks import ready, steps_of

import buq_dask as buq
from buq_dask.errors import BadInput, BuqWarning
from buq_dask.models import load_model

pytest.importorskip("pypsa")
from pypsa_examples import REAL_COSTS, sector_coupled, two_towns, with_battery, yearly_cost

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


@pytest.mark.slow
def test_a_sector_coupled_day_gives_pypsas_figures_for_all_days():
    n = sector_coupled(days=4)
    model, source = ready(n)
    expected = {"cost_total": yearly_cost(n)}
    expected |= {f"cap_{name}": size for name, size in n.links.p_nom_opt.items()}
    expected |= {"gen_stove": 0.8 * 2000 * 365, "emissions_total": 400 * 365}
    expected |= {"energy_cap_aquifer": 4 * 500, "cost_aquifer": 10 * 500 * 365}
    assert min(expected.values()) > 1
    for days in (1, 4, 6):
        solution = model.solve(steps_of(source, np.arange(8 * days) % 8))
        assert solution.solver == "interior"
        assert {name: solution.outputs[name] for name in expected} == pytest.approx(expected, 1e-6)
    assert set(solution.storage_cycle_hours) <= {"cavern", "tank"}


def budget_as_a_size(n):
    n.remove("GlobalConstraint", "co2")
    n.stores.loc["sky", ["e_nom_extendable", "e_nom"]] = False, 800


def change(store, **values):
    def changed(n):
        n.stores.loc[store, list(values)] = list(values.values())

    return changed


ONLY_FOR_THE_HORIZON = {
    "sky": budget_as_a_size,
    "forest": change("forest", standing_loss=0.001),
    "cavern": change("cavern", e_cyclic=False, e_initial=3000.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("store", ONLY_FOR_THE_HORIZON)
def test_what_cannot_be_scaled_holds_for_the_horizon_and_is_refused_for_less(store):
    n = sector_coupled(days=2)
    ONLY_FOR_THE_HORIZON[store](n)
    model, source = ready(n)
    assert model.solve(source).outputs["cost_total"] == pytest.approx(yearly_cost(n), rel=1e-8)
    with pytest.raises(BadInput, match=rf"'{store}' is not cyclic.* for 48 h, but a period of 24"):
        model.solve(steps_of(source, np.arange(8)))


STARTS = {
    "'cells' starts every sample empty": ("StorageUnit", "cells", {}),
    "'coal' starts every sample in the state": (
        "Generator",
        "coal",
        {"committable": True, "start_up_cost": 5e3, "up_time_before": 0},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("message", STARTS)
def test_a_starting_state_is_named_for_another_length(message):
    n = two_towns()
    kind, name, stated = STARTS[message]
    n.add(kind, name, bus="south", p_nom=10, **stated)
    model, _ = ready(n)
    with pytest.warns(BuqWarning, match=message):
        model.check_lengths([12])


def test_default_weights_on_longer_steps_are_named_or_refused():
    n = two_towns(8, hours=3)
    n.snapshot_weightings.loc[:, :] = 1.0
    n.add("GlobalConstraint", "co2", sense="<=", constant=9)
    with pytest.raises(BadInput, match="3 h apart, but have PyPSA's default weight"):
        load_model(n)
    n.snapshot_weightings *= 1.5
    with pytest.warns(BuqWarning, match="apply to 12 h"):
        load_model(n)


def short_last_step(n):
    n.snapshot_weightings.iloc[-1] /= 3


def some_set_points(n):
    n.generators_t.p_set["ccgt"] = pd.Series(777.0, n.snapshots[[2, 5]]).reindex(n.snapshots)
    level = pd.Series(0.0, n.snapshots[[3]]).reindex(n.snapshots)
    n.storage_units_t.state_of_charge_set["cells"] = level


def losses_and_a_loop(n):
    n.buses["v_nom"] = 220
    n.add("Line", ["a", "b"], bus0="north", bus1="south", x=[40, 70], r=[9, 20], s_nom=300)


@pytest.mark.slow
@pytest.mark.parametrize("ordinary", [short_last_step, some_set_points, losses_and_a_loop])
def test_what_is_ordinary_costs_what_pypsa_says(ordinary):
    n = with_battery(two_towns(16, hours=3))
    ordinary(n)
    cost = buq.solve(n).sel(output="cost_total")
    assert cost == pytest.approx(yearly_cost(n), rel=1e-8)


@pytest.mark.slow
def test_a_single_investment_period_counts_what_stands_in_it():
    n = with_battery(two_towns())
    plain = yearly_cost(n.copy())
    n.set_investment_periods([2030])
    n.investment_period_weightings.loc[2030] = 7.5, 10
    n.add("Generator", "retired", bus="south", p_nom=500, build_year=1980, lifetime=40)
    cost = buq.solve(n).sel(output="cost_total")
    assert cost == pytest.approx(yearly_cost(n, multi_investment_periods=True) / 7.5, rel=1e-8)
    assert cost == pytest.approx(plain, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL_COSTS)
def test_real_networks_cost_what_pypsa_says_with_few_warnings(shared, name):
    year, expected = REAL_COSTS[name]
    with pytest.warns(BuqWarning) as said:
        period = f"{year}-01-01", f"{year}-01-14"
        outputs = buq.solve(shared / f"data/networks/{name}.nc", period=period)
    assert outputs.sel(output="cost_total") == pytest.approx(expected, rel=1e-7)
    assert outputs.attrs["solver"] in ("interior", "piqp")
    assert sum(issubclass(each.category, BuqWarning) for each in said) <= 3
