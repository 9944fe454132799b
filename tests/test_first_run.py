"""`buq run` and `buq init` on PyPSA networks, with no study file."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import buq_dask as buq
from buq_dask.cli import app

pypsa = pytest.importorskip("pypsa")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")]
YEARS = range(2001, 2007)


@pytest.fixture(autouse=True)
def networks(tmp_path, monkeypatch, client):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "networks").mkdir()
    for year in YEARS:
        random, n = np.random.default_rng(year), pypsa.Network()
        n.set_snapshots(pd.date_range(f"{year}", f"{year + 1}", freq="D", inclusive="left"))
        n.snapshot_weightings.loc[:, :] = 24
        wind, demand = random.uniform([0, 50], [1, 100], (len(n.snapshots), 2)).T
        n.add("Bus", "town")
        n.add("Load", "homes", bus="town", p_set=demand)
        plant = {"bus": "town", "p_nom_extendable": True}
        n.add("Generator", "farm", carrier="wind", capital_cost=1e5, p_max_pu=wind, **plant)
        n.add("Generator", "plant", carrier="gas", capital_cost=5e4, marginal_cost=60, **plant)
        n.add("Generator", "shedding", bus="town", carrier="load", p_nom=1e3, marginal_cost=1e3)
        n.export_to_netcdf(tmp_path / f"networks/base_{year}.nc")
    with client.as_current():
        yield


def command(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_yearly_networks_give_intervals_to_publish_and_a_report(tmp_path):
    ran = command("run", "networks/*.nc", "--samples", "0")
    assert all(f"{key}: true" in ran.stderr for key in ("prices", "verify", "jackknife"))
    assert ran.stdout.startswith("base_2001.nc and 5 more\n")
    rows = {line.split()[0]: line for line in ran.stdout.splitlines() if "  " in line.strip()}
    assert rows["cost_total"].endswith("no warning")
    assert {"gen_load_total", "cap_farm"} <= rows.keys()
    assert not {"cap_wind_total", "cap_load_total", "gen_shedding"} & rows.keys()
    results = buq.open_results("networks.zarr")
    assert results.left_out.notnull().all("output").sum() == len(YEARS)
    assert "price_town" in results.output
    assert "6 single years" in (tmp_path / "networks.html").read_text("utf-8")
    again = command("run", "networks/*.nc")
    assert "As in networks.zarr" in again.stderr and again.stdout == ran.stdout


def test_one_year_is_flagged_and_the_user_is_told_how_to_get_more():
    ran = command("run", "networks/base_2001.nc", "--samples", "20")
    assert "buq data extend" in ran.stderr
    best = buq.interval(buq.open_results("base_2001.zarr"), kind="best")
    assert best.flag.sel(output="cost_total") == "narrow"


def test_init_writes_the_same_settings_with_a_comment_on_each(tmp_path):
    command("init", "networks/*.nc")
    lines = (tmp_path / "networks.yaml").read_text("utf-8").splitlines()
    keys = [i for i, line in enumerate(lines) if not line.startswith("#")]
    assert all(lines[i - 1].startswith("# ") for i in keys)
    assert {"prices: true", "verify: true", "jackknife: true"} <= set(lines)
    assert "The study is valid" in command("run", "networks.yaml", "--dry-run").stdout
