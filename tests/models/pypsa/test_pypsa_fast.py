"""PyPSA networks on the Benders solver: taken where nothing is lost, and only there."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from framework_checks import ready, steps_of, twice

import buq_dask as buq
from buq_dask.lp.problem import Key
from buq_dask.models import load_model
from buq_dask.models.base import Solving
from buq_dask.models.framework.calling import highs_options
from buq_dask.solvers.auto import solve
from buq_dask.solvers.result import Settings

pytest.importorskip("pypsa")
from pypsa_examples import two_towns, yearly_cost
from pypsa_twin import to_pypsa

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def with_all_that_benders_takes(seed, scale):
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


@pytest.mark.slow
def test_the_fast_solver_gives_what_pypsa_does():
    outputs = check_against_pypsa(with_all_that_benders_takes(0, 1.0))
    for name in ("cap_reactor", "cap_lines_east", "gen_generators_east", "gen_old", "gen_turbines"):
        assert outputs[name] > 0, name


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "scale"), [(1, 1e-3), (2, 1e3)])
def test_it_does_so_in_kilowatts_and_gigawatts(seed, scale):
    check_against_pypsa(with_all_that_benders_takes(seed, scale))


@pytest.fixture(scope="module")
def towns():
    return ready(two_towns(weight=5.0))


@pytest.mark.slow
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
    "has a p_min_pu": setting("generators", "ccgt", p_min_pu=0.2),
    "is committable": setting("generators", "ccgt", committable=True),
    "the sum over all steps": setting("generators", "ccgt", e_sum_max=100),
    "it has quadratic costs": setting("generators", "ccgt", marginal_cost_quadratic=0.1),
    "different ramp limits": setting("generators", "ccgt", ramp_limit_up=0.1),
    "the link 'cable' is not a lossless link": setting("links", "cable", efficiency=0.97),
    "its costs or its limits differ": varying_price,
    "as in a loop of lines": lambda n: n.add(
        "Line", ["a", "b"], bus0="north", bus1="south", x=[1, 2], s_nom=9
    ),
    "it has stores": lambda n: n.add("Store", "tank", bus="south", e_nom=5, e_cyclic=True),
    "global constraints": lambda n: n.add("GlobalConstraint", "co2", sense="<=", constant=9),
}


@pytest.mark.slow
@pytest.mark.parametrize("reason", NOT_FOR_BENDERS)
def test_anything_else_goes_to_another_solver_with_the_reason(reason):
    n = two_towns()
    NOT_FOR_BENDERS[reason](n)
    route = ready(n)[0].route()
    assert "the Benders solver" not in route and reason in route


@pytest.mark.slow
def test_benders_gives_the_prices_that_pypsa_does():
    n = with_all_that_benders_takes(0, 1.0)
    n.generators.loc["reactor", "p_nom_mod"] = 0  # PyPSA has no prices with integer variables
    model, source = ready(n)
    problem = model._problem(model.use.read(source))
    result = solve(problem, Settings(ties=model._complete_rule(problem)))
    yearly_cost(n)
    rows = problem.rows.find(Key("Bus-nodal_balance", (("name", "south"),)))
    assert result.solver == "fast"
    assert result.dual[rows].sum() / 8760 == pytest.approx(n.buses_t.marginal_price.south.mean())


@pytest.mark.slow
def test_a_typed_transformer_has_the_size_of_its_type():
    n = two_towns()
    n.remove("Link", "cable")
    n.add("Transformer", "step", bus0="north", bus1="south", type="160 MVA 380/110 kV", s_nom=900)
    model, source = ready(n)
    solution = model.solve(source)
    assert solution.outputs["cap_step"] == 160
    assert solution.outputs["cost_total"] == pytest.approx(yearly_cost(n), rel=1e-8)
    with pytest.raises(buq.BadInput, match="type of 'step' overrides its s_nom"):
        model.with_solving(Solving(least_throughput=False)).resuming("fast")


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
