"""The commands, on a store that the engine wrote."""

import csv
import io
import warnings

import pytest
import xarray as xr
from typer.testing import CliRunner

import buq_dask
from buq_dask.cli import app


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """A study with uncertain parameters, in which the samples with the least demand fail."""
    series = buq_dask.synthetic_series(years=6)[["demand_region2"]]
    least = float(series.demand_region2.mean()) * 0.99

    @buq_dask.model(units={"=mean": "GW", "<b>cost</b>": "$/h$", "fixed": "GW"})
    def model(sample, price=2.0):
        mean = float(sample.demand_region2.values.mean())
        if sample.sizes["time"] == 672 and mean < least:
            raise RuntimeError("too warm")
        return {"=mean": mean, "<b>cost</b>": price * mean, "fixed": 3.0}

    path = tmp_path_factory.mktemp("results") / "study.zarr"
    with warnings.catch_warnings(action="ignore", category=buq_dask.BuqWarning):
        buq_dask.run(
            model,
            series,
            lengths={"weeks": ["4w", "12w"], "months": ["1y"]},
            samples=40,
            parameters={"price": {"distribution": "normal", "mean": 2.0, "sd": 0.1}},
            verify=True,
            cluster={"workers": 1},
            store=path,
            progress=False,
        )
    return path


def stdout_of(*arguments):
    with pytest.warns(buq_dask.BuqWarning) as caught:
        result = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0
    assert any("too warm" in str(each.message) for each in caught)
    return result.stdout


@pytest.mark.slow
def test_show_prints_the_table_and_warns_apart(store, buq):
    done = buq("show", store)
    text = " ".join(done.stdout.split())
    failed = int((xr.open_zarr(store).status > 1).sum())
    assert done.returncode == 0
    assert f"Failed: {failed} of 40 samples of 4 weeks" in text
    assert "Synthetic series" in text
    assert "fixed 3 ± 0 GW constant" in text
    assert "output weather parameters total unit" in text
    assert "too warm" in done.stderr


def test_the_csv_gives_the_sigma_of_the_stored_replicates(store):
    rows = {r["output"]: r for r in csv.DictReader(io.StringIO(stdout_of("show", store, "--csv")))}
    replicates = xr.open_zarr(store).replicates.sel(output="=mean", scheme="months", n_S=8760)
    assert float(rows["'=mean"]["sigma"]) == pytest.approx(replicates.values.std(ddof=1) / 6**0.5)
    assert float(rows["<b>cost</b>"]["sigma_parameters"]) > 0


def test_half_the_sigma_takes_four_times_the_six_years(store):
    target = (
        float(buq_dask.interval(buq_dask.open_results(store), kind="best").sigma.loc["=mean"]) / 2
    )
    # Its σ over the draws of the parameters, which do not move it, is another estimate of the same.
    own = xr.open_zarr(store).sel(output="=mean", scheme="months", n_S=8760)
    target *= float(own.sigma_weather / own.sigma)
    text = stdout_of("length", store, "--output", "=mean", "--sigma", target)
    assert text.startswith("=mean: 24 years for σ")
    assert "no length" in stdout_of("length", store, "--output", "<b>cost</b>", "--relative", 0.01)


def test_diagnose_has_a_row_for_each_output(store):
    rows = [line.split() for line in stdout_of("diagnose", store).splitlines()]
    assert ["fixed", "n/a", "n/a", "constant", "constant"] in rows
    assert {"=mean", "<b>cost</b>"} <= {row[0] for row in rows if "±" in row}


def test_report_writes_beside_the_store_unless_told_where(store, tmp_path):
    CliRunner().invoke(app, ["report", str(store)], catch_exceptions=False)
    CliRunner().invoke(app, ["report", str(store), "--out", str(tmp_path / "page.html")])
    page = store.with_suffix(".html").read_text("utf-8")
    assert page == (tmp_path / "page.html").read_text("utf-8")
    assert page.count("<img") == 2
    assert "too warm" in page
    assert buq_dask.open_results(store).attrs["series_hash"] in page


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        (["--output", "mean", "--sigma", "1"], "Did you mean '=mean'"),
        (["--output", "=mean"], "Give one target"),
        (["--output", "=mean", "--sigma", "nan"], "must be a number above 0"),
    ],
)
def test_a_bad_target_is_refused(store, options, cure):
    with pytest.raises(buq_dask.BadInput, match=cure):
        CliRunner().invoke(app, ["length", str(store), *options], catch_exceptions=False)


def test_a_folder_that_is_no_store_is_refused(buq):
    done = buq("diagnose", ".")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("error: . is not a results folder")
