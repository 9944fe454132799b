"""`buq data`, as a user runs it."""

import xarray as xr
from series_files import assert_holds, made_table, saved

from buq_dask import open_series, synthetic_series


def test_import_then_check(buq, file, tmp_path):
    table = made_table()[["demand"]]
    saved((table * 1000).shift(freq="h").set_axis(["Total Load"], axis=1), file, sep=";")
    options = "--column", "demand=total load", "--unit", "MW", "--timezone", "Europe/Paris"
    done = buq("data", "import", "load.csv", "--out", "s.zarr", *options)
    assert (done.returncode, done.stdout) == (0, "Wrote s.zarr: 1 series, 120 steps.\n")
    assert "MW, converted to GW" in done.stderr
    assert_holds(xr.open_zarr(tmp_path / "s.zarr"), table)
    assert "120 steps of 1 h, 2019-01-10 00:00" in buq("data", "check", "s.zarr").stdout


def test_synthetic_series_stay_labelled_in_a_csv(buq, tmp_path):
    done = buq(
        "data", "synthetic", "--years", 1, "--first-year", 2001, "--seed", 3, "--out", "s.csv"
    )
    assert "9 synthetic series" in done.stdout
    series = open_series(tmp_path / "s.csv")
    assert series.attrs["synthetic"]
    assert series.equals(synthetic_series(years=1, first_year=2001, seed=3))
