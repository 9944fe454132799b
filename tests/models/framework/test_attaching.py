"""From a PyPSA network to other series for it: inspect, extract, attach."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import buq_dask
from buq_dask.errors import BadInput, BuqWarning
from buq_dask.models import load_model
from buq_dask.study import inputs
from buq_dask.study.inspection import inspect_model

pytest.importorskip("pypsa")
from pypsa_examples import sector_coupled, two_towns

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def as_read(n, series):
    """The series as each sample's problem gets them."""
    model = load_model(n, solver="direct")
    source = inputs.as_sample(inputs.for_model(inputs.series_for(model, series), model.needs()))
    return model.prepared(source).use.read(source).values


def test_one_error_names_all_that_is_missing():
    series = load_model(sector_coupled(1)).own_series()[["wind"]]
    with pytest.raises(BadInput, match="does not have 3 series") as refusal:
        as_read(sector_coupled(1), series)
    assert all(name in str(refusal.value) for name in ("demand_homes", "demand_radiators", "pump"))


def test_a_series_that_is_not_used_is_named():
    series = load_model(two_towns()).own_series()
    with pytest.warns(BuqWarning, match="does not use 'ccgt'"):
        as_read(two_towns(), series.assign(ccgt=series.turbines))


def test_finer_series_are_averaged_over_whole_steps():
    fine = load_model(two_towns(26)).own_series().isel(time=slice(1, None))
    fine["demand_town"].attrs["units"] = "MWh"
    read = as_read(two_towns(8, hours=3), fine)
    for name in fine:
        np.testing.assert_allclose(read[name], fine[name].values[2:23].reshape(-1, 3).mean(axis=1))


@pytest.mark.parametrize(("unit", "factor"), [("MW", 1), ("GW", 1000), ("kW", 1e-3)])
def test_stated_units_are_taken_at_their_word_whatever_the_size(unit, factor):
    n = two_towns()
    n.buses["unit"] = "MW"
    times = pd.date_range("2020", periods=24, freq="h")
    given = {"demand_town": ("time", np.full(24, 4e4 / factor), {"units": unit})}
    series = xr.Dataset(given | {"turbines": ("time", np.full(24, 0.3))}, {"time": times})
    with pytest.warns(BuqWarning, match="both assumed to be correct"):
        np.testing.assert_allclose(as_read(n, series)["demand_town"], 4e4)


def test_the_cure_for_gigawatts_beside_capacity_factors(tmp_path):
    own = load_model(two_towns()).own_series()
    own.assign(demand_town=own.demand_town / 1000).to_dataframe().to_csv(tmp_path / "mixed.csv")
    with pytest.raises(BadInput, match="its own `unit` in an import file"):
        as_read(two_towns(), tmp_path / "mixed.csv")
    (tmp_path / "import.yaml").write_text(
        "series:\n"
        "  demand_town: {files: mixed.csv, column: demand_town, unit: GW}\n"
        "  turbines: {files: mixed.csv, column: turbines}\n"
    )
    read = as_read(
        two_towns(), buq_dask.import_series(tmp_path / "import.yaml", tmp_path / "s.zarr")
    )
    for name in own:
        np.testing.assert_allclose(read[name], own[name])


@pytest.mark.slow
def test_inspection_says_what_only_the_horizon_allows():
    n = two_towns()
    n.add("Store", "tank", bus="south", e_nom=9, e_initial=5)
    found = inspect_model(n)
    assert [(each.name, each.unit) for each in found.series] == [
        ("turbines", "1"),
        ("demand_town", "MW"),
    ]
    assert "interior-point" in found.solver and "it has stores" in found.solver
    assert "'tank' is not cyclic" in found.unsupported[0]


def test_other_models_can_be_inspected():
    found = inspect_model("lp_planning")
    assert "Benders" in found.solver and found.outputs["cap_wind_total"].unit == "GW"
    assert {each.name for each in found.series} == set(load_model("lp_planning").needs())


@pytest.mark.slow
def test_the_extracted_template_is_what_the_network_takes(buq, tmp_path):
    n = two_towns(48)
    sun = n.generators_t.p_max_pu["turbines"] / 2
    n.add("Generator", "DE0 1/solar", bus="south", p_nom=100, p_max_pu=sun)
    n.export_to_netcdf(tmp_path / "towns.nc")
    listed = buq("inspect", "towns.nc").stdout
    assert "loads_t.p_set['town']" in listed and "cost_total" in listed
    assert buq("data", "extract", "towns.nc", "--out", "template.csv").returncode == 0
    solved = buq("solve", "towns.nc", "template.csv", "--json")
    assert solved.returncode == 0, solved.stderr
    expected = buq_dask.solve(tmp_path / "towns.nc").to_series().to_dict()
    assert json.loads(solved.stdout) == pytest.approx(expected, rel=1e-6)
