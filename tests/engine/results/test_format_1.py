"""Stores that the first release wrote, which every later one must read and extend."""

import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import buq_dask as buq
from buq_dask.series import series_hash

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")

RECORDS = ("status", "seconds", "solver", "gap")
VARIABLES = {
    *("replicates", *RECORDS, "requested", "parameter_values", "source_ratio", "source_p"),
    *("sigma_S", "sigma", "sigma_error"),
    *("sigma_weather", "sigma_parameters", "sigma_parameters_error", "sigma_total"),
    *(
        "_".join([kind, *record])
        for kind in ("point", "yearly", "direct", "paired1", "paired2")
        for record in [(), *zip(RECORDS)]
    ),
}


@pytest.fixture
def old(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "old")
    for archive in folder.glob("*.zip"):
        shutil.unpack_archive(archive, folder / archive.stem if ".zarr" in archive.name else folder)
    return folder


def test_the_series_store_opens_whole(old):
    series = buq.open_series(old / "series.zarr").load()
    assert dict(series.sizes) == {"time": 5 * 365} and series.attrs["synthetic"] == 1
    assert list(series) == ["demand_region2", "wind_region2"]
    assert series.demand_region2.attrs["units"] == "GW"
    assert series_hash(series) == "ea4dc65962624e79cf7d5a5018f4111f077bbb7b6d091ad6569b4ea4ecc2279e"


def test_the_results_store_opens_whole(old):
    with warnings.catch_warnings(action="error"):
        results = buq.open_results(old / "results.zarr")
        plain = xr.open_zarr(old / "results.zarr").load()
    assert set(plain) == VARIABLES
    for name, stored in plain.variables.items():
        xr.testing.assert_allclose(results.variables[name], stored, rtol=1e-12)
    kinds = results.kind.sel(output=["cap_g", "cost_total"]).values.tolist()
    assert kinds == ["capacity", "cost_total"]
    assert plain.attrs.items() <= results.attrs.items()
    assert (results.attrs["format_version"], results.attrs["synthetic"]) == (1, 1)
    assert json.loads(results.attrs["study"])["seed"] == 7
    demand = xr.open_zarr(old / "series.zarr").demand_region2
    peaks = demand.groupby("time.year").max().values
    np.testing.assert_allclose(results.yearly.sel(output="cap_g"), peaks)
    assert results.point.sel(output="cost_total") == pytest.approx(5 * peaks[-1])


@pytest.mark.parametrize("lost", ["buq_run/journal", "replicates/0.0.0.0"])
def test_either_copy_in_it_is_enough(old, lost):
    whole = buq.open_results(old / "results.zarr")
    (old / "results.zarr" / lost).unlink()
    xr.testing.assert_equal(buq.open_results(old / "results.zarr"), whole)


@pytest.mark.slow
def test_it_is_extended_with_the_samples_that_a_new_run_draws(old, client):
    before = buq.open_results(old / "results.zarr")
    options = {"samples": 5, "client": client, "progress": False}
    after = buq.run_study(old / "study.yaml", store=old / "results.zarr", **options)
    xr.testing.assert_equal(after.seconds.isel(sample=slice(4)), before.seconds)
    fresh = buq.run_study(old / "study.yaml", **options)
    names = ["replicates", "paired1", "paired2", "sigma"]
    xr.testing.assert_allclose(after[names], fresh[names], rtol=1e-6, atol=1e-6)


ON_ITS_PYTHON = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="written on Python 3.11")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param("function", marks=ON_ITS_PYTHON), "pypsa", "pypsa_storage", "storage"]
)
def test_each_kind_of_model_resumes_with_the_same_numbers(old, client, name):
    study, store = old / f"{name}.yaml", old / f"{name}.zarr"
    before = buq.open_results(store)
    options = {"samples": 5, "client": client, "progress": False}
    after = buq.run_study(study, store=store, **options)
    xr.testing.assert_equal(after.seconds.isel(sample=slice(4)), before.seconds)
    assert after.replicates.notnull().all() and after.sizes["sample"] == 5
    fresh = buq.run_study(study, **options).sel(output=after.output)  # a store keeps its own list
    for variable in ("point", "replicates"):
        xr.testing.assert_allclose(after[variable], fresh[variable], rtol=1e-6, atol=1e-6)
    assert after.attrs["model"] == fresh.attrs["model"]


@ON_ITS_PYTHON
def test_an_edited_function_does_not_resume_its_old_store(old, client):
    file = old / "function.py"
    file.write_text(file.read_text("utf-8").replace("3.5", "3.6"), "utf-8")
    with pytest.raises(buq.BadInput, match="has been edited"):
        buq.run_study(old / "function.yaml", store=old / "function.zarr", client=client)
