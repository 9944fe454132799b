"""Leaving years out, and studies with no samples. Mean demand has closed forms to check by."""

import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from small_studies import daily_series, mean_and_peak

import buq_dask as buq
from buq_dask.engine.cluster.pool import Pool
from buq_dask.study.running import rehearse
from buq_dask.study.settings import Study

WHOLE_YEARS = {"samples": 0, "verify": True, "jackknife": True}


def mean_without(series, first, last):
    return series.demand.drop_sel(time=series.time.sel(time=slice(first, last))).mean().item()


def test_the_jackknife_of_a_mean_gives_students_interval(run, series):
    results = run(mean_and_peak, series, **WHOLE_YEARS)
    assert results.left_out.dims == ("output", "year")
    expected = [mean_without(series, str(year), str(year)) for year in range(2001, 2007)]
    np.testing.assert_allclose(results.left_out.sel(output="mean"), expected)
    best = buq.interval(results, kind="best").sel(output="mean")
    means = series.demand.groupby("time.year").mean().values
    ends = stats.t.interval(0.95, 5, means.mean(), stats.sem(means))
    np.testing.assert_allclose([best.low, best.high], ends)
    alone = buq.interval(results.drop_vars("yearly"), kind="best").sel(output="mean")
    np.testing.assert_allclose([alone.low, alone.high], ends)


def test_years_from_july_keep_winters_whole_and_share_an_axis_with_the_single_years(
    run, series, tmp_path
):
    def mean_and_month(sample):
        return {"mean": sample["demand"].mean(), "first month": sample.time.dt.month[0]}

    study = {"point_period": ("2002-07-01", "2005-12-31"), "first_month": 7, **WHOLE_YEARS}
    results = run(mean_and_month, series, store=tmp_path / "s", **study)
    point = series.sel(time=slice(*study["point_period"]))
    expected = [mean_without(point, f"{year}-07", f"{year + 1}-06") for year in (2002, 2003, 2004)]
    np.testing.assert_allclose(results.left_out[0], [np.nan, *expected, np.nan, np.nan])
    assert (results.left_out.sel(output="first month").dropna("year") == 7).all()
    assert results.yearly.notnull().all() and not results.attrs["partial"]
    (tmp_path / "s/buq_run/journal").unlink()
    xr.testing.assert_equal(buq.open_results(tmp_path / "s").left_out, results.left_out)


@pytest.mark.slow
def test_a_store_gains_the_jackknife_and_then_samples_and_solves_nothing_twice(
    run, series, tmp_path
):
    store = tmp_path / "s"
    first = run(mean_and_peak, series, samples=4, store=store)
    second = run(mean_and_peak, series, store=store, **WHOLE_YEARS)
    third = run(mean_and_peak, series, samples=6, store=store)
    assert [each.attrs["format_version"] for each in (first, second, third)] == [1, 2, 2]
    xr.testing.assert_equal(third.seconds[..., :4], first.seconds)
    xr.testing.assert_equal(third.left_out_seconds, second.left_out_seconds)
    assert not buq.open_results(store).attrs["partial"]
    with pytest.raises(buq.BadInput, match="first_month: 1 there, 7 here"):
        run(mean_and_peak, series, store=store, first_month=7, **WHOLE_YEARS)


def test_every_statistic_takes_results_without_samples(run, series, tmp_path):
    run(mean_and_peak, series, store=tmp_path / "s", **WHOLE_YEARS)
    results = buq.open_results(tmp_path / "s")
    assert xr.open_zarr(tmp_path / "s").sizes["sample"] == 0
    results = buq.derive(results, less=lambda o: -2 * o["mean"], one=lambda o: 0 * o["mean"] + 1)
    sigma = buq.interval(results, kind="best").sigma
    np.testing.assert_allclose(np.diag(buq.covariance(results)), sigma**2)
    assert buq.correlation(results).sel(output="mean", other="less") == pytest.approx(-1)
    assert buq.required_length(results, "mean", sigma=sigma[0].item() / 2) == pytest.approx(24)
    assert buq.diagnose(results).verdict.values.tolist() == ["unchecked"] * 3 + ["constant"]
    assert buq.verify(results).sigma_years[0] == pytest.approx(sigma[0].item() * 6**0.5)
    one = buq.interval(results.sel(output="mean"), kind="best")
    assert one.sigma.item() == sigma[0]
    assert buq.interval(results).identical(buq.interval(results, kind="best"))


def test_one_year_of_many_takes_the_spread_of_the_single_years(run, series):
    results = run(mean_and_peak, series, point_period=2006, **WHOLE_YEARS)
    best = buq.interval(results, kind="best")
    assert "left_out" not in results and best.attrs["advice"] == ""
    assert best.sigma[0] == pytest.approx(results.yearly[0].std(ddof=1).item())


def test_a_leap_year_is_left_out_whole(run):
    times = pd.date_range("2003-01-01", "2005-12-31", freq="D")
    series = xr.Dataset({"demand": ("time", np.ones(len(times)))}, {"time": times})
    results = run(lambda s: {"days": s.sizes["time"]}, series, samples=0, jackknife=True)
    assert results.left_out.values.tolist() == [[731, 730, 731]]


def test_a_group_may_span_the_members_of_an_ensemble(run, tmp_path):
    times = pd.date_range("2003-01-01", "2005-12-31", freq="D")
    levels = np.array([[1.0, 2, 4], [8, 16, 32]])
    members = xr.Dataset({"demand": (("member", "time"), levels[:, times.year - 2003])})
    members.assign_coords(member=["a", "b"], time=times).to_netcdf(tmp_path / "members.nc")
    series = buq.import_series(tmp_path / "members.nc", unit="GW")
    results = run(mean_and_peak, series, samples=0, jackknife=3)
    assert results.left_out[0].dropna("year").values.tolist() == [60 / 4, 51 / 4, 15 / 4]
    assert buq.interval(results, kind="best").sigma[0] == pytest.approx(stats.sem([1.5, 6, 24]))


def test_a_failed_year_is_named(run, series):
    def fussy(sample):
        if sample.time.dt.year[0] == 2002 and sample.sizes["time"] > 365:
            raise RuntimeError("no")
        return mean_and_peak(sample)

    with pytest.warns(buq.BuqWarning, match="The point period without 2001: RuntimeError"):
        results = run(fussy, series, **WHOLE_YEARS)
    assert json.loads(results.attrs["failures"])[0]["kind"] == "left_out"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"samples": 0}, "Set `verify: true` and `jackknife: true`"),
        ({"jackknife": True, "point_period": 2003}, "2 or more whole years from 1 January"),
        ({**WHOLE_YEARS, "check_direct": 2}, "`check_direct` needs bootstrap samples"),
        ({**WHOLE_YEARS, "samples": {"max": 0, "relative_error": 0.1}}, "`max` of 2 or more"),
    ],
)
def test_a_study_that_can_give_no_error_bar_is_refused(keys, message):
    with pytest.raises(buq.BadInput, match=message):
        buq.run(mean_and_peak, daily_series(), **keys)


def test_no_more_years_are_left_out_at_once_than_fit_into_memory(
    run, series, monkeypatch, tmp_path
):
    def alone(sample):
        if sample.sizes["time"] == 5 * 365:
            (tmp_path / "busy").touch(exist_ok=False)
            time.sleep(0.05)
            (tmp_path / "busy").unlink()
        return mean_and_peak(sample)

    monkeypatch.setattr(Pool, "memory", 10**6)  # as of one job in a queue
    monkeypatch.setattr(Pool, "machine", (2, 2))
    assert run(alone, series, samples=0, jackknife=True).left_out.notnull().all()


def test_a_dry_run_counts_the_solves_and_names_the_cheaper_way(series):
    study = {"model": mean_and_peak, "series": series, "samples": 50, "verify": True}
    text = " ".join(rehearse(Study(**study, lengths={"weeks": ["12w"]}), Path()).split())
    assert "57 solves" in text and "1 6 years 2,190 ? ? point estimate" in text
    assert "50 12 weeks 84 ? ? samples (weeks)" in text
    assert (
        "`samples: 0` with `jackknife: true` gives the recommended interval from 13 solves" in text
    )
    text = rehearse(Study(**study | WHOLE_YEARS), Path())
    assert "13 solves, which add up to 42 years" in text and "samples" not in text


@pytest.mark.slow
def test_a_retried_failure_is_not_told_to_retry(run, series, tmp_path):
    def fussy(sample):
        return {"a": 1 / int(sample.time.dt.year[0] - 2003)}

    told = []
    for retry_failed in (False, True, False):
        with pytest.warns(buq.BuqWarning, match="1 solve failed") as caught:
            run(fussy, series, store=tmp_path / "s", retry_failed=retry_failed, **WHOLE_YEARS)
        told.append(any("--retry-failed" in str(each.message) for each in caught))
    assert told == [True, False, False]


def test_a_jackknife_that_was_asked_for_and_cannot_be_made_is_not_advised(run, series):
    one_calendar_year = ("2002-07-01", "2004-06-30")
    results = run(mean_and_peak, series, point_period=one_calendar_year, **WHOLE_YEARS)
    assert "left_out" not in results
    assert buq.interval(results, kind="best").attrs["advice"] == ""
