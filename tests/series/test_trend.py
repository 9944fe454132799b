"""A planted trend inflates σ; removing it restores σ, and leaves the weather."""

import numpy as np
import pytest
import scipy.stats

from buq_dask import BadInput, BuqWarning, check_series, detrend, draw, synthetic_series
from buq_dask.series import warn_of_trend
from buq_dask.series.trend import fit_trend

DEMAND = "demand_region4"


@pytest.fixture(scope="module")
def level():
    """Twenty years of daily means, with a cold winter early in 1985."""
    hourly = synthetic_series(years=20, seed=1)[[DEMAND, "wind_region2"]]
    daily = hourly.coarsen(time=24, coord_func="min").mean()
    cold = (daily["time"].dt.year == 1985) & (daily["time"].dt.month <= 2)
    return daily.assign({DEMAND: daily[DEMAND] * (1 + 0.2 * cold)})


@pytest.fixture(scope="module")
def growing(level):
    return level.assign({DEMAND: level[DEMAND] * (1 + 0.02 * (level["time"].dt.year - 1999))})


def sigma_of_mean(series):
    return series[DEMAND].values[draw(series, "months", "1y", samples=2000)].mean(axis=1).std()


def winters(series):
    demand = series[DEMAND]
    return demand[demand["time"].dt.month <= 2].groupby("time.year").mean()


def test_a_trend_inflates_sigma_and_detrending_restores_it(level, growing):
    assert sigma_of_mean(growing) > 2 * sigma_of_mean(level)
    restored = detrend(growing, to_year=1999)
    assert sigma_of_mean(restored) == pytest.approx(sigma_of_mean(level), rel=0.05)
    assert restored["wind_region2"].equals(level["wind_region2"])


def test_cold_winters_stay_cold(level, growing):
    assert winters(growing).idxmax() != 1985
    restored = winters(detrend(growing, to_year=1999))
    assert restored.idxmax() == 1985
    np.testing.assert_allclose(
        restored / restored.mean(), winters(level) / winters(level).mean(), rtol=0.02
    )


@pytest.mark.parametrize(("year", "share"), [(1999, 1), (1989, 0.8)])
def test_demand_ends_at_the_level_of_the_chosen_year(level, growing, year, share):
    mean = detrend(growing, to_year=year)[DEMAND].values.mean()
    assert mean == pytest.approx(share * level[DEMAND].values.mean(), rel=0.02)


def test_many_trends_are_counted(growing):
    many = growing[[]].assign({f"load_{n}": growing[DEMAND] for n in range(8)})
    with pytest.warns(BuqWarning) as caught:
        warn_of_trend(many)
    assert len(caught) == 6 and "3 more series have a trend" in str(caught[-1].message)


def test_only_a_trend_is_warned_of(level, growing):
    with pytest.warns(BuqWarning, match=f"'{DEMAND}' has a trend of \\+2.*detrend: 1999"):
        warn_of_trend(growing)
    assert "has a trend" in check_series(growing).warnings[0]
    assert check_series(level).warnings == []
    assert check_series(detrend(growing, to_year=1990)).warnings == []


def test_the_fit_is_scipy_s_and_heeds_missing_years():
    years, means = np.array([2001, 2002, 2006, 2009, 2018]), np.array([50, 52, 51, 55, 56.0])
    expected = scipy.stats.linregress(years, means)
    # The winter of an unfinished last year must not count.
    found = fit_trend(
        np.r_[years.repeat(365), [2019] * 60], np.r_[means.repeat(365), [90] * 60], 24
    )
    assert (found.slope, found.p_value) == pytest.approx((expected.slope, expected.pvalue))


def test_what_cannot_be_detrended(growing):
    for series, options, message in [
        (growing.sel(time=slice("1998", None)), {}, "fewer than 3 whole years"),
        (growing[["wind_region2"]], {}, "no series .* is recognised as demand"),
        (growing, {"names": ["demand4"]}, f"Did you mean '{DEMAND}'"),
        (growing, {"to_year": "last"}, "not a year"),
    ]:
        with pytest.raises(BadInput, match=message):
            detrend(series, **{"to_year": 1999} | options)
