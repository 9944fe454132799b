"""Long tables, and tables with the hours across, give what the plain table holds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from series_files import AUTUMN, SPRING, assert_holds, local, made_table, saved

from buq_dask import BadInput, BuqWarning, import_series, open_series

TABLE = made_table()
LOAD = TABLE[["demand"]].set_axis(["load"], axis=1)


def long(table, **names):
    return table.melt(ignore_index=False, **names)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    table=st.sampled_from([made_table("2019-01-09 23:00"), SPRING, AUTUMN]),
    places=st.integers(1, 5),
    by_time=st.booleans(),
    periods=st.booleans(),
    order=st.permutations(range(4)),
)
def test_any_long_table_in_local_time(tmp_path_factory, table, places, by_time, periods, order):
    times = local(table)
    cells = {"time": times.tz_localize(None)}
    if periods:
        cells = {"day": times.date, "period": (times - times.normalize()) // pd.Timedelta("1h") + 1}
    parts, expected = [], {}
    for place in range(places):
        for kind in table:
            expected[f"{kind} p{place}"] = values = table[kind] / 2**place
            keys = {"kind": kind, "place": f"p{place}", "code": 700 + place}
            parts.append(pd.DataFrame({**cells, **keys, "value": values.to_numpy()}))
    rows = pd.concat(parts).sort_index(kind="stable") if by_time else pd.concat(parts)
    others = [["kind", "place", "code", "value"][n] for n in order]
    file = saved(rows[[*cells, *others]], tmp_path_factory.mktemp("long") / "a.csv", index=False)
    series = import_series(file, timezone="Europe/Berlin", columns="value")
    names = {
        name: " ".join(sorted(name.removeprefix("value_").split("_"), key=len)[::-1])
        for name in series
    }
    assert_holds(
        series.rename({n: new + " p0" * (places == 1) for n, new in names.items()}),
        pd.DataFrame(expected),
    )


def test_a_long_table_opens_from_a_file_or_a_frame(file):
    assert_holds(open_series(saved(long(TABLE), file)), TABLE)
    assert_holds(open_series(long(TABLE)), TABLE)


def test_the_series_of_a_long_table_have_their_own_times_and_units(file):
    quarters = made_table(steps=480, step="15min")[["demand"]]
    rows = long(quarters * 250).assign(unit="MWh"), long(TABLE[["wind"]] * 100).assign(unit="%")
    series = import_series(saved(pd.concat(rows), file))
    assert_holds(series, quarters.resample("h").mean().join(TABLE["wind"]))


def test_a_row_that_one_series_lacks_is_a_missing_value(file):
    series = open_series(saved(long(TABLE)[1:], file))
    assert_holds(series, TABLE.assign(demand=[np.nan, *TABLE["demand"][1:]]))


def test_columns_labels_and_capacities_of_a_long_table(file):
    sizes = {"east": 200, "west": 500}
    parts = [
        pd.DataFrame({"site": site, "output": TABLE["wind"] * size, "size": size})
        for site, size in sizes.items()
    ]
    saved(pd.concat(parts), file)
    assert list(import_series(file)) == ["output_east", "output_west"]
    both = TABLE[["wind", "wind"]].set_axis(["wind_east", "wind_west"], axis=1)
    assert_holds(import_series(file, columns={"wind": "output"}, capacity="size"), both)
    for wanted in ("west", "Output West"):
        assert_holds(
            import_series(file, columns={"wind": wanted}, capacity="size"), TABLE[["wind"]]
        )


def test_numbers_tell_series_apart_under_a_name_that_says_so(file):
    rows = long(TABLE.set_axis([7, 8], axis=1), var_name="node_id", value_name="x")
    assert_holds(open_series(saved(rows, file)), TABLE.set_axis(["x_7", "x_8"], axis=1))


def test_na_may_be_a_label(file):
    table = TABLE.set_axis(["NA", "ZA"], axis=1)
    assert_holds(open_series(saved(long(table), file)), table)


def test_a_flag_on_the_repeated_hour_makes_no_second_series(file):
    table = AUTUMN.set_axis(local(AUTUMN).tz_localize(None))
    saved(table.assign(flag=np.where(table.index.duplicated(), "Y", "N")), file)
    assert_holds(import_series(file, timezone="Europe/Berlin"), AUTUMN)


def test_a_repeat_within_one_series_is_refused_with_its_line(file):
    rows = long(TABLE)
    with pytest.raises(BadInput, match=r"line 242: .*repeated \(first on line 241\)"):
        open_series(saved(pd.concat([rows, rows[-1:]]), file))


def across(table, names):
    days = table.to_numpy().reshape(-1, len(names))
    return pd.DataFrame(days, pd.Index(np.unique(table.index.date), name="Date"), list(names))


@pytest.mark.parametrize(
    "names",
    [
        [f"Hour{hour:02}" for hour in range(1, 25)],
        [f"HE {hour}" for hour in range(1, 25)],
        [f"hr_{hour}" for hour in range(24)],
        [f"load_h{hour}" for hour in range(24)],
        [f"{hour:02}00" for hour in range(1, 25)],
        [f"{hour:02}-{hour + 1:02}" for hour in range(24)],
        [f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)],
        [f"{hour}:00" for hour in range(24)],
        [f"{hour}:00" for hour in range(1, 25)],
        [f"{hour % 24:02}:00" for hour in range(1, 25)],
        [f"{hour:02}:00-{(hour + 1) % 24:02}:00" for hour in range(24)],
        [f"{hour % 12 or 12} {'AP'[hour % 24 // 12]}M" for hour in range(1, 25)],
    ],
    ids=lambda names: names[0] + names[-1],
)
def test_hours_across(file, names):
    days = across(LOAD, names)
    assert_holds(open_series(saved(days.assign(Total=days.sum(axis=1)), file)), LOAD)


def test_half_hours_across_with_a_unit_and_a_row_for_each_place(file):
    table = made_table(steps=144, step="30min")
    names = [f"Period {n} (MWh)" for n in range(1, 49)]
    saved(pd.concat([across(table[name] * 500, names).assign(Zone=name) for name in table]), file)
    assert_holds(import_series(file), table)


@pytest.mark.parametrize("hole", [2, 23], ids=["by the clock", "counted"])
def test_days_of_23_and_25_hours_across(file, hole):
    spring, autumn = (table["demand"].to_numpy() for table in (SPRING, AUTUMN))
    days = [spring[:24], np.insert(spring[24:47], hole, np.nan), spring[47:]]
    days += np.split(autumn, [24, 49])
    dates = pd.Index(np.unique([*local(SPRING).date, *local(AUTUMN).date]), name="Date")
    rows = (
        pd.DataFrame(map(pd.Series, days), dates)
        .fillna({24: 0})
        .rename(columns=lambda n: f"Hour{n + 1}")
    )
    with pytest.warns(BuqWarning, match="1 gap|25th hour" if hole == 2 else "1 gap"):
        series = import_series(saved(rows, file), timezone="Europe/Berlin", name="demand")
    assert_holds(series, pd.concat([SPRING, AUTUMN])[["demand"]])


def test_year_month_and_day_before_numbered_hours(file):
    days = across(LOAD, range(1, 25))
    dates = pd.DatetimeIndex(days.index)
    index = pd.MultiIndex.from_arrays(
        [dates.year, dates.month, dates.day], names=["Year", "Month", "Day"]
    )
    assert_holds(open_series(saved(days.set_axis(index), file)), LOAD)


def test_hourly_series_named_by_number_stay_series(file):
    table = pd.DataFrame({str(bus): TABLE["wind"] for bus in range(1, 25)})
    assert_holds(open_series(saved(table, file)), table)


def test_a_bad_cell_among_the_hours_is_named_where_it_stands(file):
    days = across(LOAD, [f"Hour{hour}" for hour in range(1, 25)]).astype(object)
    days.iloc[2, 4] = "oops"
    with pytest.raises(BadInput, match=r"line 4, column 'Hour5', at 2019-01-12 04:00: 'oops'"):
        open_series(saved(days, file))


@pytest.mark.parametrize("header", ["climatic_year", "Weather Year", "year"])
def test_a_column_of_weather_years_dates_a_dummy_year(tmp_path, header):
    days = pd.date_range("1900-01-01", periods=365)
    years = [
        pd.DataFrame({header: year, "date": days, "heat": year + np.arange(365) / 1000})
        for year in (1984, 1983)
    ]
    pd.concat(years).to_csv(tmp_path / "eraa.csv", index=False, sep=";")
    series = import_series(tmp_path / "eraa.csv")
    assert list(series) == ["heat"]
    assert series.heat.sel(time="1984-03-01").values == pytest.approx(1984.059)
    assert series.heat.sel(time="1983-01-01").values == 1983


def test_time_across_the_columns_is_named(tmp_path):
    pd.DataFrame(np.random.default_rng(0).random((3, 8760))).to_csv(tmp_path / "wide.csv")
    with pytest.raises(BadInput, match="Transpose"):
        import_series(tmp_path / "wide.csv")
