"""A design for a PyPSA network, against PyPSA with the capacities fixed."""

import dataclasses

import numpy as np
import pytest
from framework_checks import as_sample, steps_of

import buq_dask as buq
from buq_dask.errors import BadInput
from buq_dask.models import load_model

pytest.importorskip("pypsa")
from pypsa_examples import sector_coupled, two_towns, with_battery, yearly_cost

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

PLAN = {"cap_turbines": 700.0, "cap_ccgt": 550.0, "cap_cable": 450.0}


def operated(n, plan, solver="auto"):
    model = load_model(n, solver=solver).with_design(plan)
    source = as_sample(model.own_series())
    return model.prepared(source), source


def in_pypsa(n, plan):
    """Its cost for a year, with that of the capacities, and the load that it sheds at each step."""
    install = 0.0
    for table in (n.generators, n.links, n.storage_units):
        for name in table.index[table.p_nom_extendable]:
            table.loc[name, ["p_nom", "p_nom_extendable"]] = plan[f"cap_{name}"], False
            install += plan[f"cap_{name}"] * table.capital_cost[name] / n.nyears
    return install + yearly_cost(n), n.generators_t.p["shed"].values


def lossy():
    n = two_towns()
    n.links.loc["cable", ["efficiency", "p_min_pu"]] = 0.95, 0.0
    return n


@pytest.mark.parametrize(
    ("network", "solver", "used"),
    [
        (two_towns, "auto", "fast"),
        (lossy, "auto", "interior"),
        pytest.param(two_towns, "direct", "direct", marks=pytest.mark.slow),
    ],
)
def test_cost_and_lost_load_are_pypsas(network, solver, used):
    model, source = operated(network(), PLAN, solver)
    solution = model.solve(source)
    cost, shed = in_pypsa(network(), PLAN)
    assert solution.solver == used and 0 < (shed > 0).mean() < 1
    expected = PLAN | {"cost_total": cost, "gen_unmet_total": 8760 * shed.mean()}
    expected["loss_of_load_hours"] = 8760 * (shed > 0).mean()
    assert {name: solution.outputs[name] for name in expected} == pytest.approx(expected, rel=1e-7)
    assert model.output("gen_unmet_total").unit == "MWh/yr"


@pytest.mark.slow
def test_with_storage_too_and_the_hours_do_not_depend_on_the_solver():
    plan = PLAN | {"cap_cells": 60.0}
    cost, shed = in_pypsa(with_battery(two_towns(480)), plan)
    hours = []
    for solver in ("auto", "direct"):
        model, source = operated(with_battery(two_towns(480)), plan, solver)
        outputs = model.solve(source).outputs
        assert outputs["cost_total"] == pytest.approx(cost, rel=1e-8)
        assert outputs["gen_unmet_total"] == pytest.approx(8760 * shed.mean(), rel=1e-6)
        hours.append(outputs["loss_of_load_hours"])
    assert hours[0] == hours[1] >= 8760 * (shed > 1e-3).mean()


@pytest.mark.slow
@pytest.mark.parametrize("network", [two_towns, lossy])
def test_demand_with_no_price_goes_unmet_and_is_reported(network):
    n = network()
    n.remove("Generator", "shed")
    model, source = operated(n, PLAN)
    solution = model.solve(source)
    cost, shed = in_pypsa(network(), PLAN)
    assert solution.outputs["gen_unmet_total"] == pytest.approx(8760 * shed.mean())
    assert solution.outputs["cost_total"] == pytest.approx(cost - 400 * 8760 * shed.mean())
    assert any("no unmet cost" in each for each in solution.warnings)


@pytest.mark.slow
def test_a_sector_coupled_plan_has_no_regret_in_its_own_weather_and_fails_in_a_calm():
    plan = buq.solve(sector_coupled(days=2)).to_series().to_dict()
    model, source = operated(sector_coupled(days=2), plan)
    day = steps_of(source, np.arange(8))
    own = model.solve(day).outputs
    assert own["cost_total"] == pytest.approx(plan["cost_total"], rel=1e-7)
    assert own["loss_of_load_hours"] == 0
    calm = dataclasses.replace(day, values=day.values | {"wind": day.values["wind"] / 2})
    assert model.solve(calm).outputs["loss_of_load_hours"] > 0


def test_a_design_must_fit_the_network():
    model = load_model(two_towns())
    with pytest.raises(BadInput, match="no value for 'cap_cable'"):
        model.with_design({"cap_turbines": 1.0, "cap_ccgt": 1.0})
    assert model.with_design(PLAN).describe() != model.describe()
