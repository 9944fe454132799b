"""Format 2 holds left-out years, or no samples. A store has it only once it needs it."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from ruamel.yaml import YAML

import buq_dask as buq
from buq_dask.engine.results import journal
from buq_dask.models import load_model
from buq_dask.models.base import Solving

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")


@pytest.fixture
def old(tmp_path):
    for version in ("format_1", "format_2"):
        shutil.copytree(Path(__file__).parent / version, tmp_path, dirs_exist_ok=True)
    shutil.unpack_archive(tmp_path / "tied_pypsa.nc.zip", tmp_path)
    for name in ("series", "whole_years", "tied", "tied_pypsa"):
        shutil.unpack_archive(tmp_path / f"{name}.zarr.zip", tmp_path / f"{name}.zarr")
    return tmp_path


@pytest.mark.parametrize("lost", [None, "buq_run/journal", "left_out/0.0"])
def test_it_opens_whole_from_either_copy(old, lost):
    if lost:
        (old / "whole_years.zarr" / lost).unlink()
    results = buq.open_results(old / "whole_years.zarr")
    assert (results.attrs["format_version"], results.sizes["sample"]) == (2, 0)
    demand = xr.open_zarr(old / "series.zarr").demand_region2.sel(time=slice("1981", "1984")).load()
    winter = demand.time.dt.year - (demand.time.dt.month < 7)
    peaks = [np.nan, *(demand[winter != year].max() for year in (1981, 1982, 1983)), np.nan]
    np.testing.assert_allclose(results.left_out.sel(output="cap_g"), peaks)


@pytest.mark.slow
def test_it_is_extended_with_samples(old, client):
    before = buq.open_results(old / "whole_years.zarr")
    options = {"samples": 3, "client": client, "progress": False}
    after = buq.run_study(old / "whole_years.yaml", store=old / "whole_years.zarr", **options)
    xr.testing.assert_equal(after.left_out_seconds, before.left_out_seconds)
    assert after.replicates.notnull().all() and after.sizes["sample"] == 3


def test_its_years_cannot_be_put_into_groups(old, client):
    options = {"store": old / "whole_years.zarr", "client": client, "progress": False}
    with pytest.raises(buq.BadInput, match="jackknife_groups: not set there, 2 here"):
        buq.run_study(old / "whole_years.yaml", jackknife=2, **options)


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="written on Python 3.11")
def test_a_store_of_format_1_gains_the_jackknife_and_then_says_so_where_old_readers_look(
    old, client
):
    store = old / "function.zarr"
    shutil.unpack_archive(old / "function.zarr.zip", store)
    before = buq.open_results(store)
    options = {"jackknife": True, "client": client, "progress": False}
    after = buq.run_study(old / "function.yaml", store=store, **options)
    xr.testing.assert_equal(after[["replicates", "seconds"]], before[["replicates", "seconds"]])
    assert after.left_out.notnull().all()
    headers = list(journal.records(store / "buq_run/journal", "header"))
    assert (headers[0]["format_version"], headers[-1]["format_version"]) == (1, 2)
    assert xr.open_zarr(store).attrs["format_version"] == 2


@pytest.mark.slow
@pytest.mark.parametrize(("name", "within"), [("tied", 1e-6), ("tied_pypsa", 1e-2)])
def test_a_store_goes_on_with_the_rule_for_ties_that_it_began_with(old, client, name, within):
    study, store = old / f"{name}.yaml", old / f"{name}.zarr"
    options = {"client": client, "progress": False}
    before = buq.open_results(store).replicates
    after = buq.run_study(study, store=store, samples=4, **options)
    assert after.attrs["format_version"] == 2
    released = by_the_released_rule(study, options).sel(output=before.output)
    np.testing.assert_allclose(released.isel(sample=slice(3)), before, rtol=within, atol=1e-6)
    np.testing.assert_allclose(after.replicates[..., 3], released[..., 3], rtol=1e-9, atol=1e-6)
    fresh = buq.run_study(study, samples=4, **options)
    assert fresh.attrs["format_version"] == 3
    battery, cost = ({"output": each} for each in ("gen_battery", "cost_total"))
    assert (fresh.replicates.sel(battery) < 0.8 * after.replicates.sel(battery)).all()
    np.testing.assert_allclose(fresh.replicates.sel(cost), after.replicates.sel(cost), rtol=1e-8)


def by_the_released_rule(study, options):
    """The replicates of a new run under the rule that the release had."""
    stated = YAML(typ="safe").load(study)
    model = load_model(stated["model"], folder=study.parent)
    model = model.with_solving(Solving(least_throughput=False))
    return buq.run_study(study, model=model, samples=4, **options).replicates


def test_a_store_that_states_no_gap_refuses_another(old, client):
    options = {"store": old / "tied.zarr", "client": client, "progress": False}
    with pytest.raises(buq.BadInput, match="gap: 1e-09 there, 1e-06 here"):
        buq.run_study(old / "tied.yaml", gap=1e-6, **options)
    assert buq.run_study(old / "tied.yaml", gap=1e-9, **options).attrs["format_version"] == 2
