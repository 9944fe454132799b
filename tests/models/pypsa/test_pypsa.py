"""PyPSA networks as models, against PyPSA itself."""

import dataclasses
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from framework_checks import as_sample, ready, steps_of, twice

import buq_dask as buq
from buq_dask.errors import BadInput, Infeasible, TimeLimit
from buq_dask.models import load_model
from buq_dask.models.framework.calling import highs_options

pypsa = pytest.importorskip("pypsa")
from pypsa_examples import two_towns  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def with_hydrogen(hours=3, weight=40.0):
    """Everything that PyPSA states per horizon, with every limit binding."""
    n = two_towns(16, hours, weight)
    years = 16 * weight / 8760
    n.generators.loc["ccgt", ["p_nom", "fom_cost"]] = 100, 9e3 * years
    n.generators.loc["turbines", ["overnight_cost", "discount_rate", "lifetime"]] = 1.9e6, 0.06, 25
    n.add("Carrier", ["hydrogen", "electrolysis", "fuel cell", "battery", "biogas", "hydro"])
    limited = {"bus": "south", "p_nom": 200}
    n.add(
        "Generator", "digester", carrier="biogas", marginal_cost=5, e_sum_max=3e5 * years, **limited
    )
    n.add("Generator", "dam", carrier="hydro", marginal_cost=3, **limited)
    n.add("Bus", "h2", carrier="hydrogen", unit="MWh_LHV")
    n.add(
        "Store", "cavern", bus="h2", e_nom_extendable=True, e_cyclic=True, capital_cost=6e3 * years
    )
    n.add(
        "Link",
        ["electrolyser", "cell"],
        bus0=["north", "h2"],
        bus1=["h2", "south"],
        carrier=["electrolysis", "fuel cell"],
        efficiency=[0.7, 0.55],
        marginal_cost=[0.3, 0.7],
        p_nom_extendable=True,
        capital_cost=[21e3 * years, 17e3 * years],
    )
    battery = {"p_nom": 50, "max_hours": 4, "efficiency_store": 0.9, "marginal_cost": 0.2}
    n.add(
        "StorageUnit",
        "cells",
        bus="south",
        carrier="battery",
        cyclic_state_of_charge=True,
        **battery,
    )
    n.add("GlobalConstraint", "co2", sense="<=", constant=1e5 * years)
    water = {"type": "operational_limit", "carrier_attribute": "hydro", "sense": "<="}
    n.add("GlobalConstraint", "water", constant=2e5 * years, **water)
    return n


@pytest.fixture(scope="module")
def hydrogen():
    model, source = ready(with_hydrogen())
    return model, source, model.solve(source)


@pytest.mark.slow
def test_outputs_are_pypsas_own_figures_for_a_year(hydrogen):
    n = with_hydrogen()
    n.optimize(solver_options=highs_options(None), include_objective_constant=True)
    per_year = 8760 / n.snapshot_weightings.objective.sum()
    each = {"groupby": False, "drop_zero": False, "round": 9}
    supply, curtailed = n.statistics.supply(**each), n.statistics.curtailment(**each)
    running = n.statistics.opex(**each)
    expected = {
        "cost_total": (n.objective + n.objective_constant) * per_year,
        "cost_ccgt": running["Generator", "ccgt"] * per_year
        + 89e3 * n.generators.p_nom_opt["ccgt"],
        "cap_turbines": n.generators.p_nom_opt["turbines"],
        "cap_wind_total": n.generators.p_nom_opt["turbines"],
        "cap_electrolyser": n.links.p_nom_opt["electrolyser"],
        "energy_cap_cavern": n.stores.e_nom_opt["cavern"],
        "gen_gas_total": supply["Generator", "ccgt"] * per_year,
        "gen_cell": supply["Link", "cell"] * per_year,
        "gen_cells": n.storage_units_t.p_dispatch["cells"].mean() * 8760,
        "curtailment_total": curtailed["Generator", "turbines"] * per_year,
        "demand_town": n.loads_t.p_set["town"].mean() * 8760,
        "emissions_total": 1e5,
        "gen_digester": 3e5,
        "gen_dam": 2e5,
    }
    assert min(expected.values()) > 1
    outputs = hydrogen[2].outputs
    assert {name: outputs[name] for name in expected} == pytest.approx(expected, rel=1e-6)


def test_outputs_have_units(hydrogen):
    units = {
        "cap_ccgt": "MW",
        "cap_cell": "MW_LHV",
        "energy_cap_cavern": "MWh_LHV",
        "gen_electrolyser": "MWh_LHV/yr",
        "curtailment_wind_total": "MWh/yr",
        "emissions_ccgt": "t/yr",
        "cost_total": "currency/yr",
    }
    assert {name: hydrogen[0].output(name).unit for name in units} == units


def test_a_period_twice_gives_the_same_yearly_figures(hydrogen):
    model, source, once = hydrogen
    doubled = pickle.loads(pickle.dumps(model)).solve(twice(source))
    assert doubled.outputs == pytest.approx(once.outputs, rel=1e-6, abs=1e-6)


def test_storage_cycles_are_measured(hydrogen):
    cycles = hydrogen[2].storage_cycle_hours
    assert set(cycles) == {"cells", "cavern"}
    assert all(6 <= hours <= 48 for hours in cycles.values())


@pytest.mark.slow
def test_what_a_sample_does_not_build_is_zero_there():
    model, source = ready(two_towns(), "direct")
    calm = dataclasses.replace(source, values=source.values | {"turbines": np.full(24, 0.01)})
    windy, still = model.solve(source).outputs, model.solve(calm).outputs
    assert list(still) == list(windy)
    for name in ("cap_turbines", "cap_wind_total", "gen_wind_total", "cost_turbines", "cap_cable"):
        assert still[name] == 0 < windy[name]


@pytest.mark.slow
def test_committed_units_and_meshed_lines_cost_what_pypsa_says():
    n = two_towns(12)
    n.add("Bus", "east")
    ends = {"bus0": ["north", "south", "east"], "bus1": ["south", "east", "north"]}
    n.add("Line", ["a", "b", "c"], x=[1, 2, 3], r=0.1, s_nom=100, **ends)
    unit = {"committable": True, "p_min_pu": 0.5, "start_up_cost": 70, "stand_by_cost": 9}
    n.add("Generator", "coal", bus="east", p_nom=150, marginal_cost=30, up_time_before=0, **unit)
    n.generators_t.marginal_cost["ccgt"] = pd.Series(np.linspace(50, 70, 12), n.snapshots)
    n.add("Generator", "retired", bus="south", p_nom=900, active=False)
    model, source = ready(n)
    outputs = model.solve(source).outputs
    n.optimize(solver_options=highs_options(None), include_objective_constant=False)
    assert n.generators_t.start_up["coal"].sum() >= 1
    assert outputs["cost_total"] == pytest.approx(n.objective * 8760 / 12, rel=1e-8)
    assert "gen_retired" not in outputs


@pytest.mark.slow
def test_emissions_that_a_link_puts_into_an_atmosphere_are_counted_and_limited():
    n = two_towns(12)
    n.remove("Generator", "ccgt")
    n.add("Carrier", ["methane", "co2"], co2_emissions=[0, -1])
    n.add("Bus", ["well", "air"], carrier=["methane", "co2"], unit=["MWh_th", "t_co2"])
    n.add("Generator", "import", bus="well", p_nom=np.inf, marginal_cost=25)
    n.add("Store", "sky", bus="air", e_nom_extendable=True)
    ports = {"bus0": "well", "bus1": "south", "bus2": "air", "efficiency": 0.5, "efficiency2": 0.2}
    n.add("Link", "plant", p_nom=2000, **ports)
    n.add("GlobalConstraint", "co2", sense="<=", constant=20)
    model, source = ready(n)
    once, doubled = model.solve(source), model.solve(twice(source))
    assert once.outputs["emissions_total"] == pytest.approx(20 * 730)
    assert once.outputs["gen_plant"] == pytest.approx(20 * 730 / 0.2 * 0.5)
    assert doubled.outputs == pytest.approx(once.outputs, rel=1e-6, abs=1e-6)
    assert not once.storage_cycle_hours  # it is an account, and no seasonal store


def test_a_file_is_the_same_model_as_its_network_which_is_left_alone(tmp_path):
    n = two_towns()
    n.generators["owner"] = "someone"
    before = n.copy()
    n.export_to_netcdf(tmp_path / "towns.nc")
    from_file = load_model({"pypsa": "towns.nc"}, folder=tmp_path)
    assert from_file.describe() == load_model(n).describe()
    assert from_file.own_series().equals(load_model(n).own_series())
    assert from_file.needs() == {"demand_town": "other", "turbines": "availability"}
    assert n.equals(before)
    n.carriers.loc["gas", "co2_emissions"] = 0.21
    assert from_file.describe() != load_model(n).describe()


def test_capacity_that_means_nothing_is_no_output():
    n = two_towns()
    n.generators.loc["shed", "p_nom"] = np.inf
    n.links.loc["cable", "capital_cost"] = 0
    model = load_model(n)
    assert model.output("gen_shed").unit == "MWh/yr"
    for name in ("cap_shed", "cap_shedding_total", "cap_cable"):
        assert name not in model.outputs


@pytest.mark.slow
def test_equal_running_costs_are_pointed_out():
    n = two_towns(6)
    n.add("Generator", "hydro", bus="north", p_nom=10, marginal_cost=0.1)
    model, source = ready(n, "direct")
    assert "'turbines', 'hydro' have equal marginal costs" in model.solve(source).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_an_infeasible_sample_is_an_error(solver):
    n = two_towns()
    n.remove("Generator", "shed")
    n.generators["p_nom_max"] = 1500.0
    model, source = ready(n, solver)
    with pytest.raises(Infeasible):
        model.solve(
            dataclasses.replace(source, values=source.values | {"demand_town": np.full(24, 4e3)})
        )


@pytest.mark.slow
def test_a_time_limit_is_an_error_and_not_zeros():
    model, source = ready(two_towns(), "direct")
    with pytest.raises(TimeLimit):
        model.solve(steps_of(source, np.arange(2400) % 24), time_limit=1e-6)


def test_other_series_must_fit_the_network():
    model = load_model(two_towns(), solver="direct")
    series = model.own_series()
    series = series.assign(demand_town=series.demand_town / 1000)
    with pytest.raises(BadInput, match=r"'demand_town' averages 0\.896, but 896"):
        model.prepared(as_sample(series))
    with pytest.raises(BadInput, match="steps of 1 h, but the series have steps of 2 h"):
        model.prepared(as_sample(series.isel(time=slice(None, None, 2))))
    with pytest.raises(BadInput, match="needs the series 'demand_town'"):
        model.prepared(as_sample(series.rename(demand_town="city")))


@pytest.mark.slow
def test_series_that_state_a_unit_of_power_are_converted():
    series = load_model(two_towns()).own_series()
    series["demand_town"] = (series.demand_town / 1000).assign_attrs(units="GW")
    demand = buq.solve(two_towns(), series, solver="direct").sel(output="demand_total")
    assert demand == pytest.approx(float(series.demand_town.mean()) * 1000 * 8760)


def set_value(table, row, column, value):
    def change(n):
        frame = (
            getattr(n, table)
            if "." not in table
            else getattr(n, table.split(".")[0])[table.split(".")[1]]
        )
        frame.loc[n.snapshots[row] if isinstance(row, int) else row, column] = value

    return change


def skip_an_hour(n):
    n.set_snapshots(n.snapshots.delete(3))


REFUSED = {
    "investment periods": lambda n: n.set_investment_periods([2030, 2040]),
    "stochastic scenarios": lambda n: n.set_scenarios({"low": 0.5, "high": 0.5}),
    "two or more dates": lambda n: n.set_snapshots(range(24)),
    "generators is not in proportion": set_value("snapshot_weightings", 2, "objective", 5),
    "lasts 2 h": skip_an_hour,
    "'demand_town' must have one finite number": set_value("loads_t.p_set", 3, "town", np.nan),
    "'ccgt' has no capital_cost": set_value("generators", "ccgt", "capital_cost", np.nan),
    "unknown bus 'soth'. Did you mean 'south'": set_value("loads", "town", "bus", "soth"),
    "'ccgt' is maintainable": set_value("generators", "ccgt", "maintainable", True),
    "type 'co2_atmosphere'": lambda n: n.add("GlobalConstraint", "co2", type="co2_atmosphere"),
    "unknown type 'thick'": lambda n: n.add("Line", "a", bus0="north", bus1="south", type="thick"),
    "two outputs would be called 'cap_wind_total'": lambda n: n.add(
        "Generator", "wind_total", bus="south"
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_supported_is_refused_before_any_solve(message):
    n = two_towns()
    if "maintainable" in message and "maintainable" not in n.generators:
        pytest.skip("This version of PyPSA has no maintenance.")
    with warnings.catch_warnings(action="ignore"):
        REFUSED[message](n)
    with pytest.raises(BadInput, match=message):
        ready(n, "direct")


def test_a_file_that_is_no_network_is_refused(tmp_path):
    (tmp_path / "notes.nc").write_text("not netCDF")
    with pytest.raises(BadInput, match=r"notes\.nc: PyPSA cannot read it"):
        load_model({"pypsa": tmp_path / "notes.nc"})
