"""Years that are copies of other years, in the ways that users make them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import buq_dask as buq
from buq_dask.statistics import warn_of_copies

TIMES = pd.date_range("2011-01-01", "2016-12-31 18:00", freq="6h", name="time")
LATER = np.asarray(TIMES.year - 2011)


def weather(seed=0):
    return np.random.default_rng(seed).normal(50, 3, len(TIMES))


def copied(where=True, seed=0):
    """With the values of 2011 on the same dates, and of 28 February on the 29th."""
    days = np.asarray(TIMES.day_of_year - 1 - (TIMES.is_leap_year & (TIMES.day_of_year >= 60)))
    return np.where(where, weather(seed)[4 * days + TIMES.hour // 6], weather(seed))


def said(**columns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_copies(pd.DataFrame(columns, TIMES).to_xarray())
    return [str(each.message) for each in caught]


ALL_COPIES = {
    "by date": copied(),
    "across leap days": np.resize(weather()[: 4 * 365], len(TIMES)),
    "by weekday": np.resize(weather()[: 4 * 364], len(TIMES)),
    "scaled and rounded": (copied() * 1.02**LATER).round(3),
    "offset": copied() + LATER,
    "one day": np.resize([40.0, 55, 60, 45], len(TIMES)),
}


@pytest.mark.parametrize("how", ALL_COPIES)
def test_one_year_repeated_is_found(how):
    (message,) = said(demand=ALL_COPIES[how], price=3.0)
    assert "in 60 of their 72 months: 2012, 2013, 2014, 2015, 2016. Copies add no" in message


@pytest.mark.parametrize(
    ("where", "named", "is_grave"),
    [
        (TIMES.year == 2014, "12 of their 72 months: 2014.", True),
        (TIMES.month == 1, "5 of their 72 months: January 2012, January 2013,", True),
        ((TIMES.year == 2014) & (TIMES.month < 3), "months: 2 months of 2014.", False),
    ],
)
def test_copies_of_a_part_are_named(where, named, is_grave):
    (message,) = said(demand=copied(where), wind=copied(where, seed=1))
    assert named in message
    assert ("too narrow" in message) == is_grave


def test_a_repeated_series_beside_real_weather_is_named_once():
    (message,) = said(demand=copied(), hydro=copied(seed=1), wind=weather(2))
    assert "earlier years: 'demand', 'hydro'. The" in message
    wide = xr.Dataset({"wind": (("time", "bus"), np.c_[weather(1), copied()])}, {"time": TIMES})
    with pytest.warns(buq.BuqWarning, match="columns of 'wind'"):
        warn_of_copies(wide)


def test_what_is_flat_smooth_or_sparse_is_no_copy():
    random = np.random.default_rng(0)
    assert not said(
        fixed=3.0,
        heating=weather() * ~TIMES.month.isin([5, 6, 7, 8]),
        growth=np.arange(len(TIMES)),
        price=random.normal(size=72)[12 * LATER + TIMES.month - 1],
        outage=random.random(len(TIMES)) < 0.003,
    )


@pytest.mark.filterwarnings("error")
def test_real_and_synthetic_years_are_no_copies(europe):
    warn_of_copies(europe)
    warn_of_copies(buq.synthetic_series(years=10))
