"""Climate models' files: members, calendars, and records in parts."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from series_files import assert_holds, made_table, saved

from buq_dask import BadInput, BuqWarning, check_series, import_series, open_series


def without_leap_days(start, end, step="D"):
    times = pd.date_range(start, end, freq=step, inclusive="left")
    return times[(times.month != 2) | (times.day != 29)]


def ensemble(times, dim="member", count=3):
    values = np.random.default_rng(0).uniform(size=(len(times), count))
    return xr.DataArray(values, {"time": times, dim: np.arange(count) + 1}, name="wind")


TWO_YEARS = ensemble(pd.date_range("2019", "2020-12-31"))
STACKED = pd.DataFrame(
    {"wind": TWO_YEARS.drop_sel(time="2020-02-29").values.T.ravel()},
    without_leap_days("2019", "2025"),
)


@pytest.mark.parametrize("dim", ["member", "number", "realization", "ensemble_member"])
def test_members_become_further_years(tmp_path, dim):
    TWO_YEARS.rename(member=dim).to_netcdf(path := tmp_path / "a.nc")
    series = import_series(path, tmp_path / "s.zarr")
    assert_holds(series, STACKED)
    assert "'3' from 2023" in series.attrs["ensemble"]
    assert check_series(series).schemes["years"]


def test_another_dimension_is_of_members_only_on_request(tmp_path):
    TWO_YEARS.rename(member="draw").to_netcdf(path := tmp_path / "a.nc")
    assert list(import_series(path)) == ["wind_1", "wind_2", "wind_3"]
    assert_holds(import_series(path, members="draw", columns="wind"), STACKED)
    with pytest.raises(BadInput, match="Did you mean 'draw'"):
        import_series(path, members="drew")
    TWO_YEARS.to_netcdf(path)
    assert list(import_series(path, members="none")) == ["wind_1", "wind_2", "wind_3"]


@pytest.mark.parametrize("split", ["time.year", "member"])
def test_an_ensemble_in_several_files(tmp_path, split):
    for label, part in TWO_YEARS.groupby(split):
        part.squeeze().to_netcdf(tmp_path / f"{label}.nc")
    assert_holds(import_series(str(tmp_path / "*.nc")), STACKED)


def test_members_down_a_long_table(file):
    saved(TWO_YEARS.to_dataframe(), file)
    assert_holds(import_series(file, name="wind"), STACKED)


def test_places_stay_series_and_a_series_without_members_is_repeated(tmp_path):
    wind = xr.concat([TWO_YEARS, TWO_YEARS / 2], pd.Index(["a", "b"], name="bus"))
    demand = 40 + TWO_YEARS.isel(member=0, drop=True)
    xr.Dataset({"wind": wind, "demand": demand}).to_netcdf(path := tmp_path / "a.nc")
    with pytest.warns(BuqWarning, match="'demand' has no ensemble members, so it is repeated"):
        series = import_series(path)
    own = STACKED["wind"]
    repeated = np.tile(40 + own[:730], 3)
    assert_holds(series, pd.DataFrame({"wind_a": own, "wind_b": own / 2, "demand": repeated}))


def test_a_change_of_zone_adds_no_year_to_a_member(tmp_path):
    members = ensemble(without_leap_days("2019", "2020", "h"))
    members.to_netcdf(path := tmp_path / "a.nc")
    series = import_series(path, to_timezone="+02:00")
    np.testing.assert_array_equal(series["wind"], members.values.T.ravel())
    assert series["time"][-1] == np.datetime64("2022-01-01T01:00")


def test_no_year_mixes_two_members(tmp_path):
    ensemble(pd.date_range("2018-12", "2019-11-30"), count=2).to_netcdf(path := tmp_path / "a.nc")
    months = import_series(path)["time"].values.astype("datetime64[M]")
    assert list(np.unique(months).astype(str)[11:13]) == ["2019-11", "2020-12"]


def in_calendar(calendar, days, a_day=1):
    times = xr.date_range("2019", periods=days * a_day, freq=f"{24 // a_day}h", calendar=calendar)
    return xr.Dataset({"x": ("time", np.arange(len(times), dtype=float))}, {"time": times})


@pytest.mark.parametrize("read", [open_series, import_series])
def test_360_days_are_stretched_by_using_five_twice(tmp_path, read):
    in_calendar("360_day", 720, 4).to_netcdf(path := tmp_path / "a.nc")
    with pytest.warns(BuqWarning, match="360 days"):
        series = read(path)
    twice = [(2, 7), (4, 19), (7, 1), (9, 13), (11, 25)]
    year = np.sort([*range(360), *(30 * (month - 1) + day - 1 for month, day in twice)])
    steps = (np.r_[year, year + 360][:, None] * 4 + np.arange(4)).ravel()
    assert_holds(series, pd.DataFrame({"x": steps}, without_leap_days("2019", "2021", "6h")))


def test_a_29_february_that_never_was_is_left_out():
    with pytest.warns(BuqWarning, match="29 February is left out"):
        series = open_series(in_calendar("all_leap", 732))
    expected = np.delete(np.arange(732), 59)
    assert_holds(series, pd.DataFrame({"x": expected}, pd.date_range("2019", "2020-12-31")))


@pytest.mark.parametrize("dim", ["expver", "scenario"])
def test_a_record_split_along_a_dimension_is_joined(tmp_path, dim):
    table = made_table()[["wind"]]
    parts = [table[:100].to_xarray(), table[100:].to_xarray()]
    xr.concat(parts, pd.Index([1, 5], name=dim), join="outer").to_netcdf(path := tmp_path / "a.nc")
    assert_holds(open_series(path), table)
    assert_holds(import_series(path), table)
