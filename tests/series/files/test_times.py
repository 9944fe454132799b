"""Each row's step starts when it should, through clock changes too."""

import numpy as np
import pandas as pd
import pytest
from series_files import AUTUMN, SPRING, assert_holds, local, made_table, saved, with_times, write

from buq_dask import BadInput, BuqWarning, import_series, open_series

at_both_changes = pytest.mark.parametrize("table", [SPRING, AUTUMN], ids=["spring", "autumn"])
HOUR = pd.Timedelta("1h")


@at_both_changes
def test_local_times_need_their_zone(file, table):
    saved(table.set_axis(local(table).tz_localize(None)), file)
    with pytest.raises(BadInput, match="--timezone"):
        open_series(file)
    assert_holds(import_series(file, timezone="Europe/Berlin"), table)


@at_both_changes
@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M%z", "%d.%m.%Y %H:%M (%Z)"])
def test_offsets_settle_rows_in_any_order(file, table, spelling):
    shuffled = table.set_axis(local(table)).sample(frac=1, random_state=0)
    assert_holds(open_series(saved(shuffled, file, date_format=spelling)), table)


def test_a_doubled_hour_out_of_order_is_warned_of(file):
    saved(AUTUMN.set_axis(local(AUTUMN).tz_localize(None)).sample(frac=1, random_state=0), file)
    with pytest.warns(BuqWarning, match="may be swapped"):
        import_series(file, timezone="Europe/Berlin")


@at_both_changes
@pytest.mark.parametrize("spelling", ["%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M:%S (%Z)"])
def test_ranges_in_the_zone_that_the_header_states(file, table, spelling):
    starts, ends = (local(each).strftime(spelling) for each in (table, table.shift(freq="h")))
    with_times(table, file, **{"MTU (CET/CEST)": starts + " - " + ends})
    assert_holds(open_series(file), table)


@at_both_changes
def test_date_and_range_of_hours_in_two_columns(file, table):
    times = local(table)
    hours = [f"{hour:02}:00-{(hour + 1) % 24:02}:00" for hour in times.hour]
    with_times(table, file, Datum=times.strftime("%d.%m.%Y"), Uhrzeit=hours)
    assert_holds(import_series(file, timezone="Europe/Berlin"), table)


@at_both_changes
def test_a_time_that_marks_the_end_of_its_step(file, table):
    ends = (local(table) + HOUR).tz_localize(None)
    assert_holds(import_series(with_times(table, file, IntervalEnd=ends), timezone="CET"), table)
    with_times(table, file, time=ends)
    assert_holds(import_series(file, timezone="CET", label="end"), table)


def test_ends_of_steps_that_change_their_length(file):
    hours, quarters = made_table(steps=48), made_table("2019-01-12", 96, "15min")
    saved(pd.concat([hours.shift(freq="h"), quarters.shift(freq="15min")]), file)
    assert_holds(
        import_series(file, label="end"), pd.concat([hours, quarters.resample("h").mean()])
    )


def test_the_notes_may_say_that_times_mark_ends(file):
    table = made_table()
    write(file, "Each time is the end of its hour", table.shift(freq="h").to_csv())
    assert_holds(open_series(file), table)


@pytest.mark.parametrize(
    ("spelling", "first", "second"),
    [
        ("%Y-%m-%d %H:%M", "02:00", "02:00 DST"),
        ("%Y-%m-%d %H:%M", "02:00", "02:00*"),
        ("%Y-%m-%d %H:%M", "02:00a", "02:00b"),
        ("%Y-%m-%d %H:%M", "02:00", "02:00 (2)"),
        ("%d.%m.%Y %H:%M", "2A:00", "2B:00"),
        ("%Y%m%d%H%M%S", "020000SZ", "020000WZ"),
    ],
)
def test_marks_on_the_hour_that_comes_twice(file, spelling, first, second):
    cells = list(local(AUTUMN).strftime(spelling))
    day = cells[26].removesuffix("02:00").removesuffix("020000")
    cells[26:28] = day + first, day + second
    with_times(AUTUMN, file, time=cells)
    assert_holds(import_series(file, timezone="Europe/Berlin"), AUTUMN)
    with pytest.raises(BadInput, match="--timezone"):
        open_series(file)


@pytest.mark.parametrize("second", ["03X", "25"])
def test_a_mark_on_a_numbered_hour(file, second):
    hours = [f"{hour + 1:02}" for hour in local(AUTUMN).hour]
    hours[27] = second
    with_times(AUTUMN, file, Date=local(AUTUMN).date, Hour=hours)
    assert_holds(import_series(file, timezone="Europe/Berlin"), AUTUMN)


def test_an_hour_25_that_is_sorted_last_is_told_of(file, caplog):
    hours = (local(AUTUMN).hour + 1).to_list()
    hours[27] = 25
    rows = AUTUMN.assign(Date=local(AUTUMN).date, Hour=hours)
    saved(rows.sort_values(["Date", "Hour"]), file, index=False)
    with caplog.at_level("INFO", "buq_dask"):
        series = import_series(file, timezone="Europe/Berlin")
    assert "line 50, column 'Hour': the 25th hour is read as the last" in caplog.text
    assert series["demand"].values[48] == AUTUMN["demand"].iloc[27]

    caplog.clear()
    with caplog.at_level("INFO", "buq_dask"):
        series = import_series(saved(rows, file, index=False), timezone="Europe/Berlin")
    assert "25th hour" not in caplog.text
    assert_holds(series, AUTUMN)


def test_an_hour_25_among_hours_numbered_by_the_clock_is_warned_of(file):
    times = local(table := made_table("2019-03-29 23:00", 24 * 214))
    hours = np.where(times.tz_localize(None).duplicated(), 25, times.hour + 1)
    saved(
        table.assign(Date=times.date, Hour=hours).sort_values(["Date", "Hour"]), file, index=False
    )
    with pytest.warns(BuqWarning, match="25th hour.*directly after the hour that it repeats"):
        import_series(file, timezone="Europe/Berlin")


@pytest.mark.parametrize("filler", [0, SPRING.iloc[25], SPRING.iloc[26]], ids=["0", "last", "next"])
def test_a_filler_in_the_skipped_hour_is_left_out(file, filler):
    table = SPRING.set_axis(local(SPRING).tz_localize(None))
    table.loc[pd.Timestamp("2019-03-31 02:00")] = filler
    saved(table.sort_index(), file)
    with pytest.warns(BuqWarning, match="2019-03-31 02:00.*only zeros or copies"):
        assert_holds(import_series(file, timezone="Europe/Berlin"), SPRING)


def test_the_last_day_that_can_be_written(file):
    write(file, "time,x", "9999-12-31 22:00,1", "9999-12-31 23:00,2")
    series = import_series(file, timezone="America/New_York", to_timezone="America/New_York")
    assert series["time"].values[0] == np.datetime64("9999-12-31T22:00")


def test_a_dark_night_is_no_filler(file):
    table = SPRING[["wind"]].shift(freq="h")
    saved(table.mul(table.index.hour > 5, axis=0), file)
    with pytest.raises(BadInput, match="clocks skip it"):
        import_series(file, timezone="Europe/Berlin")


def test_the_column_with_hours_in_utc_is_preferred_to_a_bare_date(file):
    ends = AUTUMN.shift(freq="h")
    columns = {"Local End": local(ends).tz_localize(None), "UTC End": ends.index}
    with_times(AUTUMN, file, Date=local(AUTUMN).date, **columns)
    assert_holds(open_series(file), AUTUMN)


@pytest.mark.parametrize("halves", [("a.m.", "p.m."), ("a. m.", "p. m."), ("am", "pm")])
@pytest.mark.parametrize("minutes", ["", ":00"])
def test_spellings_of_morning_and_afternoon(file, halves, minutes):
    table = made_table()
    clocks = [f"{(hour - 1) % 12 + 1}{minutes} {halves[hour // 12]}" for hour in table.index.hour]
    assert_holds(open_series(with_times(table, file, day=table.index.date, time=clocks)), table)
    cells = table.index.strftime("%m/%d/%Y ") + clocks + " UTC"
    assert_holds(open_series(with_times(table, file, time=cells)), table)


def test_days_that_run_to_24_00_mark_ends(file):
    table = made_table()
    hours = [f"{hour + 1}:00" for hour in table.index.hour]
    assert_holds(open_series(with_times(table, file, date=table.index.date, time=hours)), table)


@pytest.mark.parametrize(("start", "last"), [("2010-03-27", 46), ("2010-10-29 23:00", 50)])
@pytest.mark.parametrize("spelling", ["{}", "{:.0E}", "{:.1f}"])
def test_settlement_periods_count_from_local_midnight(file, start, last, spelling):
    table = made_table(start, 96 + last, "30min")
    periods = [*range(1, 49), *range(1, last + 1), *range(1, 49)]
    cells = [spelling.format(each) if each < 10 else each for each in periods]
    dates = local(table, "Europe/London").strftime("%d-%b-%Y").str.upper()
    with_times(table, file, SETTLEMENT_DATE=dates, SETTLEMENT_PERIOD=cells)
    assert_holds(import_series(file, timezone="Europe/London"), table)
    with pytest.raises(BadInput, match="--timezone"):
        open_series(file)


@pytest.mark.parametrize("first", [0, 1])
def test_year_month_day_and_hour_in_columns(file, first):
    table = made_table()
    times = table.index
    with_times(
        table, file, Year=times.year, Month=times.month, Day=times.day, Hour=times.hour + first
    )
    assert_holds(open_series(file), table)


def test_the_time_columns_can_be_named(file):
    table = made_table()
    with_times(table, file, issued=table.index - 30 * HOUR, valid=table.index)
    assert_holds(import_series(file, time="valid"), table)
    with_times(table, file, day=table.index.date, slot=table.index.hour + 1)
    assert_holds(import_series(file, time=["day", "slot"]), table)


def test_values_in_a_skipped_hour_show_a_fixed_offset(file):
    saved(SPRING.shift(freq="h"), file)
    with pytest.raises(BadInput, match=r"2019-03-31 02:00 has values.*UTC\+01:00"):
        import_series(file, timezone="Europe/Berlin")
    assert_holds(import_series(file, timezone="UTC+01:00"), SPRING)


def test_a_stated_zone_outranks_the_option(file):
    saved(SPRING.rename_axis("utc_timestamp"), file)
    with pytest.warns(BuqWarning, match="--to-timezone"):
        assert_holds(import_series(file, timezone="Europe/Berlin"), SPRING)


@at_both_changes
def test_a_store_keeps_standard_time_all_year(file, table):
    series = import_series(saved(table, file), timezone="UTC", to_timezone="Europe/Berlin")
    assert_holds(series, table.shift(freq="h"))
    assert series.attrs["clock"] == "UTC+01:00"


YEARS = pd.DataFrame(
    np.random.default_rng(0).uniform(size=(8760, 3)).round(3), columns=[2015, 2016, 2017]
)


@pytest.mark.parametrize("index", ["dummy year", "no year", "hour", "none", "none, no header"])
def test_one_column_for_each_weather_year(file, index):
    dummy = pd.date_range("2050", periods=8760, freq="h")
    labels = {"dummy year": dummy, "no year": dummy.strftime("%d.%m. %H:%M")}
    table = YEARS.set_axis(labels.get(index, range(1, 8761))).rename_axis("Hour")
    saved(table, file, index=not index.startswith("none"), header="header" not in index)
    if "header" in index:
        with pytest.raises(BadInput, match="--first-year"):
            open_series(file)
    series = import_series(file, name="wind", first_year=2015 if "header" in index else None)
    times = pd.date_range("2015", "2017-12-31 23:00", freq="h")
    times = times[(times.month != 2) | (times.day != 29)]
    assert_holds(series, pd.DataFrame({"wind": YEARS.to_numpy().T.ravel()}, times))


DAYS = YEARS[:365]


@pytest.mark.parametrize(
    ("names", "years"),
    [
        (["run_a", "run_b", "run_c"], [1997, 1998, 1999]),
        (["scenario 9", "scenario 10", "scenario 11"], [1997, 1998, 1999]),
        (["wind_1997", "wind_1999", "wind_2003"], [1997, 1999, 2003]),
        ([1997, 1999, 2003], [1997, 1999, 2003]),
    ],
)
def test_a_first_year_counts_only_the_columns_that_are_years(file, names, years, caplog):
    table = DAYS.set_axis(names, axis=1).assign(Mean=0.5).set_axis(range(1, 366))
    with caplog.at_level("INFO", "buq_dask"):
        series = import_series(saved(table.rename_axis("row"), file), first_year=1997)
    times = np.concatenate([pd.date_range(str(year), periods=365) for year in years])
    assert_holds(series, pd.DataFrame({"load": DAYS.to_numpy().T.ravel()}, times))
    assert f"'{names[2]}' as {years[2]}" in caplog.text


def test_a_named_series_takes_no_other_column_for_a_year(file):
    table = DAYS.set_axis(["run1", "run2", "run3"], axis=1)
    table.insert(0, "week", np.arange(365) // 7)
    series = import_series(saved(table, file, index=False), first_year=2013, name="x")
    assert_holds(
        series, pd.DataFrame({"x": DAYS.to_numpy().T.ravel()}, pd.date_range("2013", "2015-12-31"))
    )


@pytest.mark.parametrize(
    "names", [["coast", "hill", "sun"], ["wind_2", "wind_5", "wind_6"], ["bus1", "bus2", "bus3"]]
)
def test_different_series_are_not_stacked_as_years(file, names):
    table = DAYS.set_axis(names, axis=1)
    with pytest.warns(BuqWarning, match="a separate series for 2015"):
        series = import_series(saved(table.rename_axis("Index_No"), file), first_year=2015)
    assert_holds(series, table.set_axis(pd.date_range("2015", periods=365)))


def test_weather_years_of_different_lengths(file):
    columns = {2015: pd.Series(np.arange(8760.0)), 2016: pd.Series(np.arange(8784.0))}
    series = import_series(saved(pd.DataFrame(columns), file, index=False), name="x")
    times = pd.date_range("2015", "2016-12-31 23:00", freq="h")
    assert_holds(series, pd.DataFrame({"x": np.r_[0:8760, 0:8784]}, times))


@pytest.mark.parametrize("step", ["15min", "30min", "3h", "1D"])
def test_any_regular_step(file, step):
    table = made_table(step=step)
    assert_holds(open_series(saved(table, file)), table)


def test_missing_years_and_leap_days_are_no_cause_for_warning(file):
    table = made_table("2016", 4 * 365 + 1, "D")
    table = table[table.index.year != 2017].drop(pd.Timestamp("2016-02-29"))
    assert_holds(open_series(saved(table, file)), table)


def test_a_gap_is_warned_of(file):
    table = made_table().drop(pd.Timestamp("2019-01-11 12:00"))
    with pytest.warns(BuqWarning, match="1 h from 2019-01-11 12:00"):
        assert_holds(open_series(saved(table, file)), table)


@pytest.mark.parametrize(
    ("clocks", "message"),
    [
        ("0:00 1:00 1:00 2:00", "line 4: the time 2019-01-10 01:00 is repeated"),
        ("0:00 1:00 2:00 3:20 4:00 5:00", "irregular step: 2019-01-10 03:20"),
        ("0:00 1:00 2:00 3:00 4:00 6:00 8:00 10:00", "irregular step: 2019-01-10 06:00"),
        ("0:00 1:00 25:00", "line 4.*not a time of day"),
        ("0:00", "fewer than two times"),
    ],
)
def test_bad_time_axes(file, clocks, message):
    write(file, "time,x", *(f"2019-01-10 {clock},1.5" for clock in clocks.split()))
    with pytest.raises(BadInput, match=f"load.csv.*{message}"):
        open_series(file)
