import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_results import results_of

import buq_dask as buq
from buq_dask.statistics.influence import whole_days_text

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")


def record(years=range(2001, 2011), freq="D"):
    """Noise about a seasonal cycle. Years may be missing."""
    times = pd.date_range(f"{min(years)}-01-01", f"{max(years)}-12-31 23:00", freq=freq)
    times = times[times.year.isin(years)]
    noise = np.random.default_rng(1).normal(size=len(times))
    return xr.DataArray(10 * np.cos(times.day_of_year / 58.1) + noise, {"time": times})


def in_month(series, year, month):
    return (series.time.dt.year == year) & (series.time.dt.month == month)


def sampled(series, outputs, scheme="months", length="1y", samples=1000, first_month=1):
    drawn = buq.draw(series, scheme, length, samples=samples, seed=3, first_month=first_month)
    results = results_of({(scheme, length): outputs(series.values[drawn])})
    study = json.dumps({"first_month": first_month})
    return results.assign_attrs(
        seed=3, source_days=whole_days_text(series.time.values), study=study
    )


def mean(drawn):
    return {"mean": drawn.mean(axis=1)}


def named(moved):
    marked = moved.significant.to_series()
    return list(marked[marked].index)


@pytest.mark.parametrize("length", ["1y", "3y"])
def test_a_months_influence_on_a_mean_is_its_share_of_its_anomaly(length):
    series = record([2001, 2004, 2005, 2008, 2009, 2012], "6h")
    moved = buq.influence(sampled(series, mean, length=length, samples=300)).sel(output="mean")
    values = series.to_series()
    values = values[(values.index.month != 2) | (values.index.day != 29)]
    sums = values.groupby([values.index.year, values.index.month]).sum().unstack() / (4 * 365)
    assert moved.dims == ("year", "month")
    assert list(moved.year) == list(sums.index)
    assert moved.values == pytest.approx((sums - sums.mean()).values, abs=1e-10)
    yearly = sums.sum(axis=1)
    assert moved.year_influence.values == pytest.approx((yearly - yearly.mean()).values)
    assert moved.error.max() < 1e-10


@pytest.mark.parametrize(
    ("scheme", "length", "samples"),
    [("months", "1y", 1000), ("months", "1y", 200), ("weeks", "24w", 1000)],
)
def test_a_planted_cold_month_is_named_as_the_cause_of_the_peak(scheme, length, samples):
    series = record()
    series = series + 30 * in_month(series, 2006, 2)
    results = sampled(series, lambda x: {"peak": x.max(axis=1)}, scheme, length, samples)
    moved = buq.influence(results).sel(output="peak")
    assert moved.to_series().idxmax() == (2006, 2)
    assert moved.year_influence.idxmax() == 2006
    assert (2006, 2) in named(moved)
    assert {month for _, month in named(moved)} <= {12, 1, 2}  # only a winter can hold the peak


def test_weeks_give_a_mean_the_influence_that_months_do():
    series = record()
    series = series + 30 * in_month(series, 2006, 1)
    moved = buq.influence(sampled(series, mean, "weeks", "12w", 3000)).sel(output="mean")
    assert moved.loc[2006, 1] == pytest.approx(0.9 * 30 * 31 / 365, rel=0.03)


NOISES = {
    "normal": lambda random, shape: random.normal(size=shape),
    "skewed": lambda random, shape: random.exponential(size=shape),
    "rare": lambda random, shape: random.exponential(size=shape) * (random.random(shape) < 0.03),
}


@pytest.mark.parametrize("samples", [200, 1000])
@pytest.mark.parametrize("noise", NOISES)
def test_noise_is_not_named_as_a_cause(noise, samples):
    values = NOISES[noise](np.random.default_rng(0), (600, samples))
    results = sampled(record(), lambda _: dict(enumerate(values)), samples=samples)
    moved = buq.influence(results)
    # 5%, and two standard errors of a share of 600 outputs.
    assert moved.significant.any(["year", "month"]).mean() < 0.068
    assert moved.year_significant.any("year").mean() < 0.068
    if noise == "normal":
        assert (moved / moved.error).std() == pytest.approx(1, abs=0.1)
        assert (moved.year_influence / moved.year_error).std() == pytest.approx(1, abs=0.1)


def test_unsolved_samples_keep_the_others_with_their_own_blocks():
    results = sampled(record(), mean)
    holed = results.assign(replicates=results.replicates.where(results["sample"] % 3 > 0))
    assert buq.influence(holed).values == pytest.approx(buq.influence(results).values, abs=1e-10)
    assert buq.influence(holed).attrs["samples"] == 666


def test_a_month_that_the_record_lacks_has_no_influence():
    series = record().sel(time=slice("2001-03-10", None))
    moved = buq.influence(sampled(series, mean)).sel(output="mean")
    assert list(moved.sel(year=2001).isnull()) == [True] * 3 + [False] * 9
    assert moved.year_influence.isnull().values.tolist() == [True] + [False] * 9


def test_the_years_scheme_tells_whole_winters_apart():
    series = record()
    series = series + 365 / 31 * in_month(series, 2006, 1)
    moved = buq.influence(sampled(series, mean, "years", "2y", 200, first_month=7))
    assert moved.isnull().all()
    assert list(moved.year) == list(range(2001, 2010))
    assert moved.year_influence.loc["mean", 2005] == pytest.approx(8 / 9, abs=0.1)


def test_too_few_samples_are_refused_unless_single_years_can_answer():
    results = sampled(record(), mean, samples=30)
    with pytest.raises(buq.BadInput, match="Run with more samples"):
        buq.influence(results)
    yearly = xr.DataArray([[1.0, 2.0, 6.0]], {"output": ["mean"], "year": [2001, 2002, 2003]})
    moved = buq.influence(results.assign(yearly=yearly))
    assert moved.year_influence.values.tolist() == [[-2, -1, 3]]
    assert moved.isnull().all()


def test_results_that_lack_their_days_are_read_only_if_the_source_has_no_gap():
    results = sampled(record(), mean)
    older = results.copy().assign_attrs(source_period="2001-01-01T00:00:00/2010-12-31T00:00:00")
    del older.attrs["source_days"]
    assert buq.influence(older.assign_attrs(n_source=3652 * 24)).equals(buq.influence(results))
    with pytest.raises(buq.BadInput, match="Run their study again"):
        buq.influence(older.assign_attrs(n_source=3287 * 24))


@pytest.mark.slow
def test_on_real_years_peaking_capacity_follows_the_hours_of_highest_net_demand(europe, client):
    """By screening curves, OCGT serves net demand that lasts between 8.5 and 770 hours a year."""
    options = {"point_period": 2018, "samples": 400, "client": client, "progress": False}
    results = buq.run("lp_planning", europe, **options)
    moved = buq.influence(results).sel(output="cap_ocgt_total")
    plan = results.replicates.mean("sample").squeeze().to_series()
    net = sum(europe[f"demand_region{n}"] for n in (2, 4, 5)).to_series()
    net -= sum(plan[f"cap_wind_region{n}"] * europe[f"wind_region{n}"].values for n in (2, 5, 6))
    by_month = [np.stack([each for _, each in own.groupby(own.index.year)]) for _, own in
                net.groupby(net.index.month)]  # fmt: skip
    picks = np.random.default_rng(0).integers(11, size=(3000, 12))
    years = np.hstack([hours[pick] for hours, pick in zip(by_month, picks.T, strict=True)])
    peaking = np.subtract(*np.quantile(years, [1 - 8.5 / 8760, 1 - 770 / 8760], axis=1))
    drawn = picks[:, None, :] == np.arange(11)[:, None]
    expected = np.einsum("k,kym->ym", peaking - peaking.mean(), drawn) / drawn.sum(axis=0)
    assert moved.to_series().idxmax() == (2012, 2)
    assert moved.max() == pytest.approx(expected[moved.year == 2012, 1].item(), rel=0.3)
    assert np.corrcoef(moved.values.ravel(), expected.ravel())[0, 1] > 0.7
