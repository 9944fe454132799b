"""Decades at every bus from one year there."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import buq_dask as buq
from buq_dask.errors import BadInput, BuqWarning
from buq_dask.series import write_series

WINDS = ["wind_region2", "wind_region5", "wind_region6"]
LIKE = {"wind": "wind_*"}


@pytest.fixture(scope="module")
def true():
    return buq.synthetic_series(years=5)[[*WINDS, "solar_region2"]].load()


def national(series):
    return series[WINDS].to_array().mean("variable")


def extended(true, record=None, year="1981", **keys):
    record = national(true) if record is None else record
    own = true[WINDS].sel(time=year)
    return buq.extend_series(own, record.to_dataset(name="wind"), **({"like": LIKE} | keys))


def test_the_own_year_comes_back_and_the_others_follow_the_record(true):
    made = extended(true)
    np.testing.assert_array_equal(made.time, true.time)
    for name in WINDS:
        np.testing.assert_allclose(
            made[name].sel(time="1981"), true[name].sel(time="1981"), atol=1e-9
        )
        assert 0 <= made[name].min() <= made[name].max() <= 1
    means = [national(each).groupby("time.year").mean() for each in (made, true)]
    np.testing.assert_allclose(*means, rtol=0.02)
    assert xr.corr(national(made), national(true)) > 0.99


def test_a_record_is_brought_to_the_own_level_and_spread(true):
    made, plain = extended(true, 5000 * national(true) ** 1.5), extended(true)
    assert national(made).mean() == pytest.approx(float(national(plain).mean()), rel=0.005)
    assert national(made).std() == pytest.approx(float(national(plain).std()), rel=0.005)


def test_a_year_that_only_shares_its_dates_with_the_record_is_not_matched_to_it(true):
    own = true[WINDS].sel(time="1982").assign_coords(time=true.time.sel(time="1981"))
    with pytest.warns(BuqWarning, match="no year of the same weather"):
        buq.extend_series(own, national(true).to_dataset(name="wind"), like=LIKE)


@pytest.mark.parametrize(("ours", "theirs"), [(3, 1), (1, 24)])
def test_the_result_has_the_own_step(true, ours, theirs):
    made = extended(
        true.coarsen(time=ours, coord_func="min").mean(),
        national(true).coarsen(time=theirs, coord_func="min").mean(),
    )
    assert made.time[1] - made.time[0] == pd.Timedelta(hours=ours)
    assert national(made).mean() == pytest.approx(float(national(true).mean()), rel=0.02)


def test_a_series_with_no_column_is_refused_or_repeated(true):
    with_leap_days = pd.date_range("1980", "1985", freq="h", inclusive="left")
    record = national(true).reindex(time=with_leap_days, method="ffill").to_dataset(name="wind")
    own = true.sel(time="1981")
    with pytest.raises(BadInput, match="'solar_region2' follows no column"):
        buq.extend_series(own, record, like=LIKE)
    solar = buq.extend_series(own, record, like=LIKE, repeat="solar*").solar_region2
    np.testing.assert_array_equal(solar.sel(time="1983"), own.solar_region2)
    np.testing.assert_array_equal(
        solar.sel(time="1984-02-29"), own.solar_region2.sel(time="1981-02-28")
    )


def test_a_record_in_another_time_zone_is_warned_of(true):
    record = true.solar_region2.roll(time=3).to_dataset(name="sun")
    with pytest.warns(BuqWarning, match=r"solar peak is shifted by \+3"):
        made = buq.extend_series(
            true[["solar_region2"]].sel(time="1981"), record, like={"sun": "*"}
        )
    assert "For 'sun', the daily solar peak is shifted by +3" in made.attrs["modelled"]


def test_half_a_year_is_refused(true):
    with pytest.raises(BadInput, match="Give one whole year"):
        extended(true, year=slice("1981-01", "1981-06"))


@pytest.mark.parametrize("suffix", ["zarr", "nc", "csv"])
def test_a_file_keeps_the_label(true, tmp_path, suffix):
    write_series(extended(true).isel(time=slice(48)), tmp_path / f"made.{suffix}")
    assert "analogue days" in buq.open_series(tmp_path / f"made.{suffix}").attrs["modelled"]
