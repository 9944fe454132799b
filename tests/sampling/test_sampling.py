import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from buq_dask import BadInput, BuqWarning, draw
from buq_dask.sampling import length_hours, make_sampler, whole_years

DAY = pd.Timedelta("1D")


def axis(first="2011", end="2017", step="6h", *, leap_days=True):
    times = pd.date_range(first, end, freq=step, inclusive="left")
    return times if leap_days else times[~is_leap_day(times)]


def is_leap_day(times):
    return (times.month == 2) & (times.day == 29)


def on(times):
    return xr.Dataset(coords={"time": times})


def clock(times):
    """The place of each time in its year."""
    return np.array([times.month, times.day, times.hour, times.minute])


@st.composite
def records(draw_):
    """Partial first and last years, a missing year, a short gap, and any step and offset."""
    step = pd.Timedelta(draw_(st.sampled_from(["15min", "1h", "90min", "3h", "8h", "24h"])))
    first = pd.Timestamp("2007") + step / 2 * draw_(st.integers(0, 600))
    times = axis(first, "2018-05-17", step, leap_days=draw_(st.booleans()))
    times = times[times.year != draw_(st.integers(2008, 2017))]
    gap = draw_(st.integers(0, len(times) - 10))
    return times.delete(slice(gap, gap + draw_(st.integers(1, 9)))), step


@settings(max_examples=12)
@given(records(), st.sampled_from([("months", 1), ("years", 1), ("years", 3), ("years", 7)]))
def test_months_and_years_follow_the_calendar_without_gaps(record, choice):
    (times, step), (scheme, first_month) = record, choice
    offset = (times[0] - times[0].normalize()) % step
    first = pd.Timestamp(2001, first_month, 1) + offset
    expected = pd.date_range(first, periods=2 * 365 * DAY // step, freq=step)
    for positions in draw(on(times), scheme, "2y", samples=6, seed=1, first_month=first_month):
        sample = times[positions]
        np.testing.assert_array_equal(clock(sample), clock(expected))
        months = np.diff(sample.year * 12 + sample.month)
        begins = np.diff(sample.month) != 0
        if scheme == "years":
            inside = begins & (sample.month[1:] != first_month)
            assert (months[inside] == 1).all()
        assert (months[~begins] == 0).all()
    assert make_sampler(times.values, scheme, 8760, 0, first_month=first_month).start == first


@settings(max_examples=10)
@given(records())
def test_weeks_are_every_whole_week_inside_each_season_in_turn(record):
    times, step = record
    steps = 7 * DAY // step
    sampler = make_sampler(times.values, "weeks", 8 * 168, 0)
    season = times.month.values % 12 // 3
    firsts = np.arange(len(times) - steps + 1)
    lasts = firsts + steps - 1
    is_week = (times[lasts] - times[firsts] == 7 * DAY - step) & (season[firsts] == season[lasts])
    is_week &= times[firsts] - times[firsts].normalize() < step
    starts = sampler.block_starts(np.arange(10_000))
    for slot in range(4):
        expected = firsts[is_week & (season[firsts] == slot)]
        np.testing.assert_array_equal(np.unique(starts[:, slot::4]), expected)
    weeks = sampler.positions(starts[0]).reshape(8, steps)
    np.testing.assert_array_equal(weeks, starts[0][:, None] + np.arange(steps))


def test_months_are_drawn_evenly_and_independently():
    times = axis(step="24h")
    starts = make_sampler(times.values, "months", 2 * 8760, 0).block_starts(np.arange(6000))
    years = times.year.values[starts] - 2011
    shares = (years[..., None] == np.arange(6)).mean(axis=0)
    np.testing.assert_allclose(shares, 1 / 6, atol=0.02)
    np.testing.assert_allclose(np.corrcoef(years.T), np.eye(24), atol=0.05)


def test_a_month_with_a_gap_is_left_out_and_its_neighbours_are_kept():
    times = axis().drop(pd.Timestamp("2013-03-31 18:00"))
    years = times.year.values[draw(on(times), "months", "1y", samples=200)]
    assert set(years[:, 4 * 60]) == {2011, 2012, 2014, 2015, 2016}
    assert 2013 in set(years[:, 4 * 58]) & set(years[:, 4 * 90])


@pytest.mark.parametrize(("scheme", "hours"), [("months", 8760), ("weeks", 672), ("years", 87600)])
def test_a_sample_depends_on_its_number_and_not_on_the_others(scheme, hours):
    sampler = make_sampler(axis().values, scheme, hours, 3)
    every = sampler.block_starts(np.arange(50))
    some = np.array([49, 7, 8, 9, 0, 7])
    copy = pickle.loads(pickle.dumps(sampler))
    np.testing.assert_array_equal(copy.block_starts(some), every[some])
    assert sampler.block_starts(np.array([], int)).shape == (0, every.shape[1])
    reseeded = make_sampler(axis().values, scheme, hours, 4).block_starts(np.arange(50))
    for other in (reseeded, sampler.block_starts(np.arange(50), stream=1)):
        assert (other == every).mean() < 0.25


def test_a_seed_keeps_its_samples():
    """Stored runs are resumed and extended by later releases."""
    times = axis(step="24h")
    years = times.year.values[make_sampler(times.values, "months", 8760, 0).block_starts([5])]
    words = np.random.PCG64(np.random.SeedSequence(0, spawn_key=(0, 8760, 0))).random_raw(72)
    np.testing.assert_array_equal(years[0], 2011 + words[60:] % 6)


@pytest.mark.parametrize(
    ("scheme", "length", "first_month", "every", "second"),
    [
        (
            "months",
            "1y",
            1,
            31,
            [1096, 1127, 62, 459, 1951, 886, 2013, 1678, 2075, 279, 2137, 1437],
        ),
        ("weeks", "8w", 1, 7, [769, 1938, 581, 1423, 2168, 1175, 602, 2153]),
        ("years", "3y", 1, 365, [1461, 365, 1096]),
        ("years", "2y", 7, 365, [547, 181]),
    ],
)
def test_draws_are_those_of_the_first_release(scheme, length, first_month, every, second):
    days = xr.Dataset(coords={"time": pd.date_range("2011", "2016-12-31", freq="24h")})
    positions = draw(days, scheme, length, samples=2, seed=2020, first_month=first_month)
    assert positions[1, ::every].tolist() == second


def test_whole_years_keep_a_leap_day_and_drop_years_with_gaps():
    times = axis("2010-06-01", "2017-02-01").drop(pd.Timestamp("2014-12-31 18:00"))
    years = whole_years(times.values)
    assert list(years) == [2011, 2012, 2013, 2015, 2016]
    for year, where in years.items():
        assert times[where].equals(times[times.year == year])
    assert list(whole_years(axis(leap_days=False).values)) == list(range(2011, 2017))
    assert whole_years(axis("2011", "2011-01-01 13:00").values) == {}


def test_times_before_1970_and_after_2262():
    for first in (1895, 2395):
        times = np.arange(f"{first}", f"{first + 10}", dtype="datetime64[D]").astype("M8[s]")
        assert list(whole_years(times)) == list(range(first, first + 10))
        sample = pd.DatetimeIndex(times[draw(on(times), "months", "1y", samples=1)[0]])
        np.testing.assert_array_equal(clock(sample), clock(axis("2001", "2002", "24h")))


@pytest.mark.parametrize(
    ("scheme", "length", "options", "message"),
    [
        ("month", "1y", {}, "Did you mean 'months'"),
        ("months", "52w", {}, "whole years, not 52w. Try 1y"),
        ("weeks", "1y", {}, "multiple of 4 weeks.*Try 52w"),
        ("weeks", "6w", {}, "multiple of 4 weeks"),
        ("months", "0y", {}, "not a sample length"),
        ("months", "1.5y", {}, "not a sample length"),
        ("months", 8760, {}, "such as 12w or 1y"),
        ("months", "201y", {}, "The limit is 200y"),
        ("months", "200y", {"samples": 10**6}, "Draw fewer"),
        ("months", "1y", {"samples": 0}, "samples must be"),
        ("months", "1y", {"seed": -1}, "seed must be"),
        ("months", "1y", {"first_month": 7}, "for the years scheme"),
        ("years", "1y", {"first_month": 13}, "from 1 to 12"),
    ],
)
def test_bad_requests_are_refused(scheme, length, options, message):
    with pytest.raises(BadInput, match=message):
        draw(on(axis()), scheme, length, **{"samples": 2, **options})


@pytest.mark.parametrize(
    ("times", "scheme", "message"),
    [
        (axis("2011", "2012"), "months", "January only once"),
        (axis("2011", "2012-07-01"), "months", "July only once"),
        (axis("2011", "2011-02-01"), "months", "February nowhere"),
        (axis("2011", "2012-12-31"), "years", "only once"),
        (axis("2011", "2011-09-10"), "weeks", "weeks in Sep-Nov"),
        (axis("2011", "2011-01-01 13:00"), "weeks", "weeks in Dec-Feb"),
        (axis(step="5h"), "weeks", "step of 5 hours"),
        (axis()[::-1], "weeks", "out of order"),
    ],
)
def test_sources_that_cannot_give_a_sigma_are_refused(times, scheme, message):
    with pytest.raises(BadInput, match=message):
        draw(on(times), scheme, "4w" if scheme == "weeks" else "1y", samples=2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("scheme", "length"), [("months", "1y"), ("years", "1y"), ("weeks", "4w")])
def test_under_five_source_years_warn(scheme, length):
    with pytest.warns(BuqWarning, match="only 4 times.*(13% too small|weeks scheme)"):
        make_sampler(axis("2011", "2015").values, scheme, length_hours(length), 0)
    make_sampler(axis("2011", "2016").values, scheme, length_hours(length), 0)
