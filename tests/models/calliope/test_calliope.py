"""Calliope models as models, against Calliope itself and our own formulation."""

import copy
import dataclasses
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from framework_checks import as_sample, assert_balances_close, ready, steps_of, twice, weather
from ruamel.yaml import YAML

import buq_dask as buq
from buq_dask.errors import BadInput, BuqWarning, Infeasible
from buq_dask.lp.compare import differences
from buq_dask.lp.template import Filled
from buq_dask.models import load_model
from buq_dask.models.aggregation import aggregated
from buq_dask.models.base import Sample, Weights
from buq_dask.models.network.model import NetworkModel
from buq_dask.models.network.schema import Network

pytestmark = pytest.mark.calliope
calliope = pytest.importorskip("calliope")

STEPS, HOURS = 12, 2


def priced(**by_class):
    return {"data": list(by_class.values()), "index": list(by_class), "dims": "costs"}


SUPPLY = {"base_tech": "supply", "carrier_out": "power"}
BOTH_WAYS = {"carrier_in": "power", "carrier_out": "power"}
TOWNS = {
    "data_definitions": {
        "objective_cost_weights": priced(monetary=1, co2=0),
        "cost_depreciation_rate": priced(monetary=1, co2=1),
    },
    "data_tables": {
        "series": {
            "table": "series.csv",
            "rows": "timesteps",
            "columns": ["nodes", "techs", "inputs"],
        }
    },
    "techs": {
        "demand": {"base_tech": "demand", "carrier_in": "power"},
        "wind": SUPPLY
        | {"source_unit": "per_cap", "cost_flow_cap": priced(monetary=110e3)}
        | {"cost_flow_out": priced(monetary=0.1)},
        "gas": SUPPLY
        | {"cost_flow_cap": priced(monetary=80e3), "cost_flow_out": priced(monetary=60, co2=0.4)},
        "shed": SUPPLY | {"cost_flow_out": priced(monetary=400)},
        "battery": {"base_tech": "storage", **BOTH_WAYS, "flow_in_eff": 0.9}
        | {"cost_flow_cap": priced(monetary=21e3), "cost_storage_cap": priced(monetary=32e3)},
        "cable": {
            "base_tech": "transmission",
            **BOTH_WAYS,
            "link_from": "north",
            "link_to": "south",
        }
        | {"cost_flow_cap": priced(monetary=15e3)},
    },
    "nodes": {
        "north": {"techs": {"wind": None}},
        "south": {"techs": dict.fromkeys(["demand", "gas", "shed", "battery"])},
    },
}
# The same in our terms, where a GW stands for Calliope's MW.
TOWNS_AS_NETWORK = {
    "buses": {"north": {}, "south": {"demand": "demand", "unmet_cost": 400}},
    "generators": {
        "wind": {
            "bus": "north",
            "install_cost": 110e3,
            "generation_cost": 0.1,
            "availability": "wind",
        },
        "gas": {"bus": "south", "install_cost": 80e3, "generation_cost": 60, "emissions": 0.4},
    },
    "lines": {"cable": {"buses": ["north", "south"], "install_cost": 15e3}},
    "storage": {
        "battery": {
            "bus": "south",
            "install_cost": 21e3,
            "energy_cost": 32e3,
            "charge_efficiency": 0.9,
        }
    },
}


def write(folder, *, init=None, build=None, techs=None, limit=None, edit_table=None):
    """`limit` is an equation of the user's own."""
    stated = copy.deepcopy(TOWNS)
    stated["config"] = {"init": init or {}, "build": build or {}}
    stated["config"]["solve"] = {"solver": "cbc", "solver_options": {"threads": 4}}
    for tech, changes in (techs or {}).items():
        stated["techs"][tech] |= changes
    if limit:
        math = {"constraints": {"limit": {"equations": [{"expression": limit}]}}}
        math["parameters"] = {"is_evening": {"default": 0}}
        YAML().dump(math, folder / "limit.yaml")
        stated["config"]["init"] |= {"math_paths": {"own": "limit.yaml"}, "extra_math": ["own"]}
    demand, wind = weather(STEPS, HOURS)
    table = pd.DataFrame(
        {
            ("south", "demand", "sink_use_equals"): HOURS * demand,
            ("north", "wind", "source_use_max"): HOURS * wind,
        },
        pd.date_range("2019-01-01", periods=STEPS, freq=f"{HOURS}h", name="timesteps"),
    ).rename_axis(columns=["nodes", "techs", "inputs"])
    (edit_table(table) if edit_table else table).to_csv(folder / "series.csv")
    YAML().dump(stated, folder / "model.yaml")
    return {"calliope": folder / "model.yaml"}


def in_calliope(spec):
    model = calliope.read_yaml(spec["calliope"])
    model.build(backend="highs")
    model.solve(solver_options={"threads": 1, "output_flag": False})
    return model.results


@pytest.fixture(scope="module")
def towns(tmp_path_factory):
    folder = tmp_path_factory.mktemp("towns")
    model, source = ready(write(folder), once=False)
    shutil.rmtree(folder)  # as on a worker that cannot see the files
    model = pickle.loads(pickle.dumps(model))
    return model, source, model.solve(source)


def test_outputs_are_those_of_the_same_network_in_our_formulation(towns):
    demand, wind = weather(STEPS, HOURS)
    sample = Sample({"demand": demand, "wind": wind}, HOURS, np.datetime64("2019-01-01"))
    ours = NetworkModel(Network.model_validate(TOWNS_AS_NETWORK)).solve(sample).outputs
    expected = {name: ours[name] for name in ours if name.endswith("total") and "unmet" not in name}
    expected |= {
        "cap_wind_north": ours["cap_wind"],
        "cap_cable": ours["cap_cable"],
        "cost_cable": 15e3 * ours["cap_cable"],
        "energy_cap_battery_south": ours["energy_cap_battery"],
        "emissions_gas_south": ours["emissions_total"],
        "curtailment_wind_north": 8760 * wind.mean() * ours["cap_wind"] - ours["gen_wind"],
    }
    assert min(expected.values()) > 1
    outputs = towns[2].outputs
    assert {name: outputs[name] for name in expected} == pytest.approx(expected, rel=1e-6)
    assert "cap_shed_south" not in outputs  # it is free, and so means nothing
    assert set(towns[2].storage_cycle_hours) == {"battery_south"}


def test_outputs_have_units(towns):
    units = {"cap_cable": "power", "gen_gas_total": "energy/yr"}
    units |= {"cost_total": "monetary/yr", "emissions_total": "co2/yr"}
    assert {name: towns[0].output(name).unit for name in units} == units


def test_a_period_twice_gives_the_same_yearly_figures(towns):
    model, source, once = towns
    assert model.solve(twice(source)).outputs == pytest.approx(once.outputs, rel=1e-6, abs=1e-6)


def test_what_a_sample_does_not_build_is_zero_there(towns):
    model, source, windy = towns
    calm = dataclasses.replace(source, values=source.values | {"wind_north": np.full(STEPS, 0.01)})
    still = model.solve(calm).outputs
    assert list(still) == list(windy.outputs)
    assert still["cap_wind_north"] == still["gen_wind_total"] == still["cap_cable"] == 0


@pytest.mark.parametrize(
    "limit",
    [
        "sum(cost[costs=co2], over=[nodes, techs]) <= 500",
        "sum(flow_out[techs=gas] * timestep_weights, over=[nodes, carriers, timesteps]) <= 1250",
    ],
)
def test_a_binding_co2_limit_scales_with_the_sample(tmp_path, towns, limit):
    model, source = ready(write(tmp_path, limit=limit))
    once, doubled = model.solve(source).outputs, model.solve(twice(source)).outputs
    assert once["emissions_total"] == pytest.approx(500 * 365)
    assert once["emissions_total"] < 0.9 * towns[2].outputs["emissions_total"]
    assert doubled == pytest.approx(once, rel=1e-6, abs=1e-6)


def test_weights_other_than_one_scale_a_limit(tmp_path):
    spec = write(tmp_path, limit="sum(cost[costs=co2], over=[nodes, techs]) <= 5000")
    weighted = calliope.read_yaml(spec["calliope"])
    weighted.inputs["timestep_weights"] *= 10
    model, source = ready(weighted)
    assert model.solve(twice(source)).outputs["emissions_total"] == pytest.approx(500 * 365)


def test_calliopes_urban_example_gives_calliopes_own_figures():
    urban = calliope.examples.urban_scale()
    model, source = ready(urban)
    outputs = model.solve(source).outputs
    urban.build(backend="highs")
    urban.solve(solver_options={"threads": 1})
    results, per_year = urban.results, 8760 / 48
    chp = results.sel(techs="chp", nodes="X1")
    expected = {
        "cost_total": results.cost.sum() * per_year,
        "cap_chp_X1_electricity": chp.flow_cap.sel(carriers="electricity"),
        "gen_chp_heat_total": chp.flow_out.sel(carriers="heat").sum() * per_year,
        "cap_pv_total": results.flow_cap.sel(techs="pv").sum(),
        "demand_heat_total": results.flow_in.sel(techs="demand_heat").sum() * per_year,
        "gen_unmet_total": results.unmet_demand.sum() * per_year,
    }
    expected = {name: float(value) for name, value in expected.items()}
    assert {name: outputs[name] for name in expected} == pytest.approx(expected, rel=1e-6)


def with_gap(table):
    later = pd.to_timedelta((np.arange(STEPS) >= 6) * 48, "h")
    return table.set_axis((table.index + later).rename("timesteps"))


def test_a_gap_in_the_times_is_no_long_step(tmp_path, towns):
    model, source = ready(write(tmp_path, edit_table=with_gap))
    assert model.solve(source).outputs == pytest.approx(towns[2].outputs, rel=1e-6, abs=1e-6)


def test_resampling_across_a_gap_adds_no_steps(tmp_path):
    spec = write(tmp_path, init={"resample": {"timesteps": "4h"}}, edit_table=with_gap)
    demand = load_model(spec).own_series().demand_south
    np.testing.assert_allclose(demand, HOURS * weather(STEPS, HOURS)[0].reshape(-1, 2).sum(axis=1))


def test_power_and_capacity_factors_become_energy_in_a_step(tmp_path, towns):
    model = load_model(write(tmp_path))
    series = model.own_series() / HOURS
    series["demand_south"] = (series.demand_south / 1000).assign_attrs(units="GW")
    with pytest.warns(BuqWarning, match="'wind_north' .* read as energy per time step of 2 h"):
        model.prepared(as_sample(series))
    series["wind_north"].attrs["units"] = "1"
    outputs = model.prepared(as_sample(series)).solve(as_sample(series)).outputs
    assert outputs == pytest.approx(towns[2].outputs, rel=1e-6, abs=1e-6)


def test_an_infeasible_sample_is_an_error(tmp_path):
    model, source = ready(
        write(tmp_path, techs={t: {"flow_cap_max": 1} for t in ("gas", "shed", "wind")})
    )
    with pytest.raises(Infeasible):
        model.solve(source)


def test_a_saved_model_solves_alike_and_an_edited_one_is_another(tmp_path, towns):
    calliope.read_yaml(write(tmp_path)["calliope"]).to_netcdf(tmp_path / "saved.nc")
    saved, source = ready({"calliope": tmp_path / "saved.nc"})
    assert saved.solve(source).outputs == pytest.approx(towns[2].outputs, rel=1e-6, abs=1e-6)
    assert load_model(write(tmp_path)).describe() == towns[0].describe()
    edited = load_model(write(tmp_path, techs={"battery": {"flow_in_eff": 0.91}}))
    assert edited.describe() != towns[0].describe()


def with_a_hole(table):
    return table.mask(table == table.iloc[3, 0])


REFUSED = {
    "mode is 'operate'": {"init": {"mode": "operate"}},
    "'battery' starts with storage_initial": {
        "techs": {"battery": {"cyclic_storage": False, "storage_initial": 0.5}}
    },
    "sink_use_equals.demand.south varies, but is not a finite": {"edit_table": with_a_hole},
    "'limit' in its math sums over timesteps": {
        "limit": "sum(flow_out[techs=gas], over=[nodes, carriers, timesteps]) <= 1250"
    },
    "Calliope 0.7 cannot read it": {"techs": {"gas": {"base_tech": "plant"}}},
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_supported_is_refused_before_any_solve(tmp_path, message):
    with pytest.raises(BadInput, match=message):
        ready(write(tmp_path, **REFUSED[message]))[0].check_lengths([48])


def test_a_limit_on_some_hours_is_found_though_the_first_steps_have_none(tmp_path):
    def with_evenings(table):
        table["south", "gas", "is_evening"] = (table.index.hour >= 20).astype(float)
        return table

    limit = "sum(flow_out * is_evening, over=[nodes, techs, carriers, timesteps]) <= 9000"
    spec = write(tmp_path, limit=limit, edit_table=with_evenings)
    with pytest.raises(BadInput, match="'limit' in its math sums over timesteps"):
        ready(spec)[0].check_lengths([48])


def test_a_stock_is_taken_for_the_models_own_horizon(tmp_path):
    spec = write(tmp_path, **REFUSED["'battery' starts with storage_initial"])
    model, source = ready(spec)
    expected = in_calliope(spec).cost.sel(costs="monetary").sum().item() * 365
    assert model.solve(source).outputs["cost_total"] == pytest.approx(expected, rel=1e-8)


def test_the_template_gives_what_calliope_solves_afresh(tmp_path, towns):
    model, source, _ = towns
    plain = ready(write(tmp_path), "direct")[0]
    for positions in np.random.default_rng(2).integers(STEPS, size=(2, STEPS)):
        ours, theirs = (each.solve(steps_of(source, positions)) for each in (model, plain))
        assert (ours.solver, theirs.solver) == ("interior", "external")
        assert ours.outputs == pytest.approx(theirs.outputs, rel=1e-6, abs=1e-3)


PLAN = {"wind": 700, "gas": 500, "cable": 450, "battery": 40}


def designed(spec):
    plan = {f"cap_{tech}_{'north' if tech == 'wind' else 'south'}": PLAN[tech] for tech in PLAN}
    plan |= {"cap_cable": plan.pop("cap_cable_south"), "energy_cap_battery_south": 90}
    model = load_model(spec).with_design(plan)
    source = as_sample(model.own_series())
    return model.prepared(source).solve(source)


def test_a_design_gives_what_calliope_does_with_fixed_capacities(tmp_path):
    priced_loss = designed(write(tmp_path))
    unpriced = designed(write(tmp_path, techs={"shed": {"active": False}}))
    fixed = {tech: {"flow_cap_min": size, "flow_cap_max": size} for tech, size in PLAN.items()}
    fixed["battery"] |= {"storage_cap_min": 90, "storage_cap_max": 90}
    results = in_calliope(write(tmp_path, techs=fixed))
    cost = results.cost.sel(costs="monetary").sum().item() * 365
    shed = results.flow_out.sel(techs="shed").sum().item() * 365
    for solution, price in ((priced_loss, 0), (unpriced, 400)):
        assert solution.outputs["cost_total"] == pytest.approx(cost - price * shed, rel=1e-7)
        assert solution.outputs["gen_unmet_total"] == pytest.approx(shed, rel=1e-6)
        assert 0 < solution.outputs["loss_of_load_hours"] < 8760
        assert len(solution.warnings) == bool(price)


@pytest.mark.parametrize("follows", [True, False])
def test_an_investment_that_a_design_leaves_open_is_named(tmp_path, follows):
    wind = {"source_unit": "per_area", "cost_area_use": priced(monetary=5e4)}
    wind |= {"area_use_per_flow_cap": 1} if follows else {"area_use_max": 1e4}
    warnings = designed(write(tmp_path, techs={"wind": wind})).warnings
    assert any("does not fix 'area_use" in each for each in warnings) != follows


def test_outputs_have_labels_and_load_shedding_can_be_stated(tmp_path):
    model = load_model(write(tmp_path))
    wind = model.output("cap_wind_north")
    assert (wind.kind, wind.carrier, wind.bus) == ("capacity", "wind", "north")
    assert model.output("gen_shed_total").kind == "unmet_energy_total"
    stated = load_model(write(tmp_path) | {"load_shedding": ["gas"]})
    kinds = [stated.output(f"gen_{tech}_total").kind for tech in ("gas", "shed")]
    assert kinds == ["unmet_energy_total", "generation_total"]


def test_the_template_needs_no_calliope_and_highs_agrees_with_it(towns, monkeypatch):
    model, source, _ = towns
    sample = steps_of(source, np.r_[4:12, 0:9])
    checked = model.direct().solve(sample)
    monkeypatch.delattr(calliope, "Model")
    solution = model.solve(sample)
    assert (solution.solver, checked.solver) == ("interior", "direct")
    assert solution.outputs == pytest.approx(checked.outputs, rel=1e-6, abs=1e-6)


def test_a_battery_wastes_no_spare_wind(tmp_path):
    """The wind is free, and always more than the demand."""
    fixed = {"flow_cap_min": 9e4, "flow_cap_max": 9e4}
    techs = {"wind": fixed | {"cost_flow_out": priced(monetary=0)}, "cable": fixed}
    techs["battery"] = fixed | {"storage_cap_min": 9e4, "storage_cap_max": 9e4}
    model, source = ready(write(tmp_path, techs=techs))
    solution = model.solve(source)
    assert solution.solver == "interior" and solution.outputs["gen_battery_south"] == 0


@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_prices_and_flows_are_those_of_the_same_network_in_our_formulation(tmp_path, solver):
    limit = "sum(cost[costs=co2], over=[nodes, techs]) <= 500"
    spec = write(tmp_path, limit=limit, techs={"cable": {"flow_out_eff": 0.95}})
    outputs = buq.solve(spec, solver=solver, prices=True)
    assert assert_balances_close(outputs) == {"power"}
    stated = copy.deepcopy(TOWNS_AS_NETWORK) | {"emissions_cap": 500 * 8760 / (STEPS * HOURS)}
    stated["lines"]["cable"]["loss"] = 0.05
    values = dict(zip(["demand", "wind"], weather(STEPS, HOURS), strict=True))
    model = load_model(NetworkModel(Network.model_validate(stated)), prices=True)
    right = model.solve(Sample(values, HOURS, np.datetime64("2019-01-01"))).outputs
    right["shadow_price_limit"] = right["shadow_price_emissions_cap"] / 1e6
    names = ["price_north", "price_south", "demand_price_south", "market_value_wind_total"]
    names += ["shadow_price_limit", "flow_cable", "loss_cable"]
    assert min(right[name] for name in names) > 1
    assert outputs.sel(output=names).values == pytest.approx([right[n] for n in names], rel=1e-5)


def test_what_is_changed_in_the_backend_reaches_a_period_of_another_length(tmp_path):
    from calliope.schemas.math_schema import Constraint

    model = calliope.read_yaml(write(tmp_path)["calliope"])
    model.build(backend="highs")
    model.backend.update_input("cost_flow_out", 2 * model.inputs["cost_flow_out"])
    burnt = "sum(flow_out[techs=gas] * timestep_weights, over=[nodes, carriers, timesteps]) <= 50"
    model.backend.add_constraint("gas_limit", Constraint(equations=[{"expression": burnt}]))
    model.solve(solver_options={"threads": 1, "output_flag": False})
    cost = model.results["cost"].sel(costs="monetary").sum().item() * 8760 / (STEPS * HOURS)
    ours, source = ready(model)
    assert ours.solve(twice(source)).outputs["cost_total"] == pytest.approx(cost, rel=1e-7)


@pytest.mark.parametrize(
    ("aggregate", "positions"),
    [
        ({"step": "4h"}, np.repeat(np.arange(STEPS), 2)),
        ({"segments": 2190}, np.repeat(np.arange(STEPS), np.resize([1, 3], STEPS))),
        ({"days": 183}, np.tile(np.arange(STEPS), 2)),
    ],
)
def test_an_aggregation_that_loses_nothing_changes_nothing(tmp_path, aggregate, positions):
    pytest.importorskip("tsam")
    spec = write(tmp_path, techs={"battery": {"flow_cap_per_storage_cap_min": 0.05}})
    model = load_model(spec, aggregate=aggregate, prices=True)
    source = as_sample(model.own_series())
    model, whole = model.prepared(source), steps_of(source, positions)
    short = aggregated(whole, model.solving.aggregate, model.needs())
    assert short.steps == STEPS
    assert short.cycle or isinstance(model._problem(short), Filled)
    ours, full = model.solve(short).outputs, model.solve(whole).outputs
    for name in full:
        if name.startswith(("cost", "cap", "energy_cap", "demand", "emissions", "curt", "gen_gas")):
            assert ours[name] == pytest.approx(full[name], rel=1e-5, abs=1e-2), name


def test_the_template_states_what_calliope_does_for_any_weights(tmp_path):
    spec = write(tmp_path, techs={"battery": {"storage_loss": 0.01}, "gas": {"flow_ramping": 0.2}})
    with pytest.raises(BadInput, match="'battery' can store energy for more than a day"):
        load_model(spec, aggregate={"days": 30})
    model = load_model(spec, aggregate={"segments": 1000})
    source = as_sample(model.own_series())
    model, weights = model.prepared(source), np.random.default_rng(0).uniform(1, 30, (2, STEPS))
    sample = dataclasses.replace(model.use.read(source), weights=Weights(*weights))
    assert isinstance(filled := model._problem(sample), Filled)
    assert not differences(model._build(sample), filled)
