"""PyPSA networks on the Benders solver: taken where nothing is lost, and only there."""

import logging
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from framework_checks import ready, steps_of, twice

import buq_dask as buq
from buq_dask.models import load_model
from buq_dask.models.framework.calling import highs_options
from buq_dask.models.pypsa import translate

pytest.importorskip("pypsa")
from pypsa_examples import two_towns, yearly_cost
from pypsa_twin import to_pypsa

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def with_all_that_translates(seed, scale):
    """`scale` is the network's unit of power, in MW."""
    n = two_towns(72, 2, weight=31.0)
    years, random = 72 * 31 / 8760, np.random.default_rng(seed)

    def near(value):
        return value * random.uniform(0.7, 1.3)

    def extendable(cost, nominal="p_nom"):
        return {f"{nominal}_extendable": True, "capital_cost": near(cost) * years}

    n.add("Bus", ["east", "yard"])
    n.add("Load", "works", bus="south", p_set=near(120))
    n.add("Load", "rooftops", bus="south", sign=1, p_set=n.generators_t.p_max_pu["turbines"] * 50)
    n.add("Load", "port", bus="east", p_set=pd.Series(random.uniform(50, 300, 72), n.snapshots))
    n.add("Line", "east", bus0="south", bus1="east", x=1, s_max_pu=0.7, **extendable(9e3, "s_nom"))
    n.add("Transformer", "step", bus0="yard", bus1="east", x=0.1, s_nom=near(400))
    ramps = dict.fromkeys(["ramp_limit_up", "ramp_limit_down"], near(0.1))
    nuclear = {"p_nom_mod": 110, "p_max_pu": 0.9, "marginal_cost": near(8), **ramps}
    n.add("Generator", "reactor", bus="yard", **nuclear, **extendable(2.0e5))
    n.add("Generator", "east", bus="east", sign=1e-3, p_nom=np.inf, marginal_cost=near(0.11))
    n.add("Generator", "old", bus="east", carrier="gas", p_nom=near(90), marginal_cost=near(80))
    n.generators.loc["ccgt", ["p_nom", "p_nom_min", "fom_cost"]] = 50, near(500), 4e3 * years
    n.generators.loc["turbines", ["p_nom_max", "overnight_cost"]] = near(900), near(1.2e6)
    n.generators.loc["turbines", ["discount_rate", "lifetime"]] = 0.05, 25
    n.links.loc["cable", ["p_max_pu", "p_min_pu"]] = 0.9, -0.9
    n.loads_t.p_set /= scale
    for table in (n.loads, n.generators, n.links, n.lines, n.transformers):
        table[table.filter(regex="^(p_set|[ps]_nom(_m..)?)$").columns] /= scale
        if table is not n.loads:
            table[table.filter(regex="^(marginal|capital|overnight|fom)_cost$").columns] *= scale
    return n


def check_against_pypsa(n):
    (fast, source), (slow, _) = ready(n), ready(n, "direct")
    sample = steps_of(source, np.r_[40:72, 0:30])  # not the one that the model checked itself
    solution, expected = fast.solve(sample), slow.solve(sample)
    assert (solution.solver, expected.solver) == ("fast", "external")
    assert solution.outputs == pytest.approx(expected.outputs, rel=1e-6, abs=1e-6)
    return solution.outputs


def test_the_fast_solver_gives_what_pypsa_does():
    outputs = check_against_pypsa(with_all_that_translates(0, 1.0))
    for name in ("cap_reactor", "cap_lines_east", "gen_generators_east", "gen_old", "gen_turbines"):
        assert outputs[name] > 0, name


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "scale"), [(1, 1e-3), (2, 1e3)])
def test_it_does_so_in_kilowatts_and_gigawatts(seed, scale):
    check_against_pypsa(with_all_that_translates(seed, scale))


@pytest.fixture(scope="module")
def towns():
    return ready(two_towns(weight=5.0))


def test_a_period_twice_gives_the_same_yearly_figures(towns):
    model, source = towns
    once, doubled = model.solve(source), model.solve(twice(source))
    assert doubled.solver == "fast"
    assert doubled.outputs == pytest.approx(once.outputs, rel=1e-6, abs=1e-6)


def test_our_direct_solver_can_check_the_fast_one(towns):
    model, source = towns
    checked = model.direct().solve(source)
    assert checked.solver == "direct"
    assert checked.outputs == pytest.approx(model.solve(source).outputs, rel=1e-6, abs=1e-6)


@pytest.mark.slow
def test_a_worker_needs_no_pypsa(towns):
    code = (
        "import pickle, sys; sys.modules['pypsa'] = None; "
        "model, sample = pickle.load(sys.stdin.buffer); "
        "print(model.solve(sample).outputs['cost_total'])"
    )
    worker = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(towns), capture_output=True
    )
    assert worker.returncode == 0, worker.stderr
    assert float(worker.stdout) == pytest.approx(towns[0].solve(towns[1]).outputs["cost_total"])


@pytest.mark.slow
def test_a_solved_network_with_tied_costs_is_still_fast():
    n = two_towns()
    n.add("Bus", "east")
    n.add("Line", "spur", bus0="north", bus1="east", x=1, r=0.1, s_nom=500)
    n.add("Generator", "river", bus="east", p_nom=400, marginal_cost=0.1)
    n.optimize(solver_options=highs_options(None), include_objective_constant=False)
    model, source = ready(n)
    solution = model.solve(source)
    assert solution.solver == "fast"
    assert solution.outputs["cost_total"] == pytest.approx(n.objective * 365, rel=1e-8)
    assert "gen_river" in solution.warnings[0]


def setting(table, name, **values):
    def change(n):
        for attribute, value in values.items():
            getattr(n, table).loc[name, attribute] = value

    return change


def varying_price(n):
    n.generators_t.marginal_cost["ccgt"] = pd.Series(np.arange(24.0), n.snapshots)


NOT_FOR_BENDERS = {
    "sets p_min_pu": setting("generators", "ccgt", p_min_pu=0.2),
    "sets committable": setting("generators", "ccgt", committable=True),
    "sets e_sum_max": setting("generators", "ccgt", e_sum_max=100),
    "sets marginal_cost_quadratic": setting("generators", "ccgt", marginal_cost_quadratic=0.1),
    "different ramp limits": setting("generators", "ccgt", ramp_limit_up=0.1),
    "no positive sign": setting("generators", "ccgt", sign=-1),
    "install_cost": setting("generators", "ccgt", capital_cost=-1),
    "sets efficiency": setting("links", "cable", efficiency=0.97),
    "equally both ways": setting("links", "cable", p_min_pu=0),
    "sets nom_max_wind": setting("buses", "north", nom_max_wind=5.0),
    "marginal_cost of 'ccgt' in generators varies": varying_price,
    "closes a loop": lambda n: n.add("Line", ["a", "b"], bus0="north", bus1="south", x=[1, 2]),
    "it has stores": lambda n: n.add("Store", "tank", bus="south", e_nom=5, e_cyclic=True),
    "it has global_constraints": lambda n: n.add("GlobalConstraint", "co2", sense="<=", constant=9),
}


@pytest.mark.parametrize("reason", NOT_FOR_BENDERS)
def test_anything_else_keeps_pypsas_matrices_with_the_reason(reason, caplog):
    n = two_towns()
    NOT_FOR_BENDERS[reason](n)
    with caplog.at_level(logging.INFO, "buq_dask"):
        model, _ = ready(n)
    assert not model.route().startswith("Benders")
    assert "PyPSA's own matrices" in caplog.text
    assert reason in caplog.text


UNNOTICED = {
    "Generator-p[ccgt]": setting("generators", "ccgt", p_min_pu=1e-6),
    "Generator-p[shed]": setting("generators", "shed", e_sum_max=1e9),
    "Link-p[cable]": setting("links", "cable", marginal_cost=1e-6),
    "Generator-p_nom[turbines]": setting("buses", "north", nom_max_wind=1e9),
}


@pytest.mark.slow
@pytest.mark.parametrize("variable", UNNOTICED)
def test_the_proof_finds_what_a_translation_loses_even_if_it_never_binds(variable, monkeypatch):
    monkeypatch.setattr(translate, "_require_understood", lambda tables: None)
    n = two_towns()
    UNNOTICED[variable](n)
    model, _ = ready(n)
    assert not model.route().startswith("Benders")
    assert variable in model.route()


def test_a_typed_transformer_has_the_size_of_its_type():
    n = two_towns()
    n.remove("Link", "cable")
    n.add("Transformer", "step", bus0="north", bus1="south", type="160 MVA 380/110 kV", s_nom=900)
    model, source = ready(n)
    solution = model.solve(source)
    assert solution.outputs["cap_step"] == 160
    assert solution.outputs["cost_total"] == pytest.approx(yearly_cost(n), rel=1e-8)
    with pytest.raises(buq.BadInput, match="type of 'step' overrules its s_nom"):
        model.resuming("fast")


@pytest.mark.slow
def test_a_negative_capacity_factor_builds_nothing_as_in_pypsa():
    n = two_towns()
    n.generators_t.p_max_pu.iloc[5] = -0.002
    with pytest.warns(buq.BuqWarning, match="'turbines' is below 0"):
        model, source = ready(n)
    outputs = model.solve(source).outputs
    assert outputs["cap_turbines"] == 0
    assert outputs["cost_total"] == pytest.approx(yearly_cost(n), rel=1e-8)


@pytest.mark.slow
def test_the_six_bus_network_gives_the_replicates_of_lp_planning(europe, tmp_path, client):
    series = europe.isel(time=slice(-5 * 8760, None))
    to_pypsa(load_model("lp_planning").network, series).export_to_netcdf(tmp_path / "six.nc")
    study = {"client": client, "progress": False}
    study |= {"point_period": (2018, 2018), "lengths": {"weeks": ["4w"]}, "samples": 20, "seed": 7}
    ours = buq.run("lp_planning", series, **study)
    theirs = buq.run({"pypsa": tmp_path / "six.nc"}, **study)
    shared = [name for name in theirs.output.values if name in ours.output]
    assert len(shared) > 40
    factor = {"GW": 1e3, "GWh/yr": 1e3, "£m/yr": 1e6, "t/yr": 1}
    for name in shared:
        expected = ours.sel(output=name)
        for variable in ("point", "replicates"):
            found = theirs[variable].sel(output=name) / factor[expected.unit.item()]
            np.testing.assert_allclose(found, expected[variable], 1e-6, 1e-6, err_msg=name)
