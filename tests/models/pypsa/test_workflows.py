"""Networks as workflows and older releases of PyPSA write them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from framework_checks import ready
from typer.testing import CliRunner

import buq_dask as buq
from buq_dask.cli import app
from buq_dask.errors import BadInput, BuqWarning
from buq_dask.models import load_model
from buq_dask.series import write_series

pytest.importorskip("pypsa")
import pypsa
from pypsa_examples import two_towns, year_from

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

OLD = Path(__file__).parent / "old_files"
OLD_COSTS = json.loads((OLD / "costs.json").read_text())


def cost_of(model):
    return buq.solve(model).sel(output="cost_total").item()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "named"),
    [
        ("power_flow_inputs.nc", "p_set of generators 'coal'.*'tank'.*'dam'.*'ab'.*phase_shift"),
        ("own_columns.nc", "e_sum_max.*active of generators 'coal'"),
        ("own_columns", "e_sum_max.*active of generators 'coal'"),
    ],
)
def test_an_old_file_costs_what_its_own_pypsa_found(file, named):
    with pytest.warns(BuqWarning, match=f"PyPSA 0.30.2, which ignored.*{named}"):
        assert cost_of(OLD / file) == pytest.approx(OLD_COSTS[Path(file).stem], rel=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_an_old_store_that_was_not_cyclic_stays_so():
    model = {"pypsa": OLD / "cycles.nc", "options": {"multi_investment_periods": True}}
    with pytest.warns(BuqWarning, match="e_cyclic_per_period of stores 'also full'"):
        assert cost_of(model) == pytest.approx(OLD_COSTS["cycles"], rel=1e-8)


def test_old_rules_that_cannot_be_restored_are_named():
    with pytest.warns(BuqWarning, match="0.30.2, which had other rules.*'rooftops'.*'leaky'"):
        load_model(OLD / "other_rules.nc")


def years_with(costs):
    networks = [year_from(year) for year in ("2013", "2014")]
    for n, cost in zip(networks, costs, strict=True):
        n.generators.loc["ccgt", "marginal_cost"] = cost
    return networks


def test_numbers_that_differ_a_little_take_their_mean():
    with pytest.warns(BuqWarning, match="at most 0.83% in 'marginal_cost'"):
        model = load_model(years_with([60, 60.5]))
    assert model.describe() == load_model(years_with([60.25, 60.25])).describe()


@pytest.mark.parametrize(("rule", "cost"), [("mean", 65), ("first", 70), ("min", 60)])
def test_numbers_that_differ_more_need_a_rule(rule, cost):
    with pytest.raises(BadInput, match=r"marginal_cost 60 against 70\n.*`static`"):
        load_model(years_with([70, 60]))
    model = load_model({"pypsa": years_with([70, 60]), "static": rule})
    assert model.describe() == load_model(years_with([cost, cost])).describe()


def test_years_that_are_dated_alike_take_the_year_in_their_name(tmp_path):
    for year in (2013, 2014):
        n = year_from("2030")
        n.loads_t.p_set["town"] += year - 2013
        n.export_to_netcdf(tmp_path / f"weather_{year}.nc")
    with pytest.warns(BuqWarning, match="dated in 2030"):
        demand = load_model({"pypsa": tmp_path / "*.nc"}).own_series().demand_town
    np.testing.assert_allclose(demand.sel(time="2014").values, demand.sel(time="2013").values + 1)


def test_a_port_with_no_efficiency_is_refused():
    n = two_towns()
    n.add("Bus", "heat")
    n.add("Link", "chp", bus0="north", bus1="south", bus2="heat", efficiency2=np.nan)
    n.links["efficiency2"] = np.nan
    with pytest.raises(BadInput, match="'chp' has a bus at that port but no efficiency2"):
        load_model(n)


def test_a_workflow_is_named_with_what_it_adds():
    n = two_towns()
    n.add("Bus", "cells")
    n.add("Link", "a battery discharger", bus0="cells", bus1="south", p_nom_extendable=True)
    with pytest.warns(BuqWarning, match="its workflow adds .the inverter ratio"):
        ready(n)  # an old file has no `meta`
    n.meta = {"cluster_options": {}, "wildcards": {"opts": "Co2L-CCL-3h"}}
    with pytest.warns(BuqWarning, match="PyPSA-Earth adds .the inverter ratio.*'CCL'"):
        ready(n)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_the_manuals_inverter_ratio_gives_the_objective_in_a_solved_file(shared):
    path = shared / "data/networks/kenya_4_3h_solved.nc"
    manual = (Path(__file__).parents[3] / "docs/workflows.md").read_text("utf-8")
    exec(re.search(r"```python\n(def inverter_ratio.*?)```", manual, re.S)[1], found := {})
    n = pypsa.Network(path)
    cost = cost_of({"pypsa": path, "extra_functionality": found["inverter_ratio"]})
    assert cost == pytest.approx(n.objective + n.objective_constant, rel=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_one_year_and_a_record_reach_a_report_in_two_commands(tmp_path, monkeypatch):
    def command(line):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == 0
        return result.output

    monkeypatch.chdir(tmp_path)
    year_from("2013").export_to_netcdf("towns.nc")
    record = buq.synthetic_series(years=5).rename(wind_region2="wind", demand_region2="demand")
    write_series(record[["wind", "demand"]], tmp_path / "record.nc")
    assert "modelled synthetic series" in command("data extend towns.nc record.nc --out made.zarr")
    assert "jackknife: true" in command("run towns.nc --series made.zarr --samples 0 --workers 1")
    results = buq.open_results("towns.zarr")
    flags = buq.interval(results, kind="best").flag
    assert flags.sel(output="cap_turbines") == "modelled" != flags.sel(output="cost_total")
    assert "analogue days" in Path("towns.html").read_text("utf-8")
    assert "As in towns.zarr" in command("run towns.nc --series made.zarr --workers 1")

    command("init towns.nc")
    assert "buq data extend" in " ".join(Path("towns.yaml").read_text().replace("#", "").split())
    assert "sample (weeks)" in command("run towns.yaml --dry-run").lower().replace(
        "samples", "sample"
    )
