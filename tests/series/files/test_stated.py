"""A zone or a unit is used wherever the file states it."""

import pandas as pd
import pytest
from series_files import AUTUMN, SPRING, assert_holds, local, made_table, saved, with_times, write

from buq_dask import BadInput, BuqWarning, import_series, open_series

SUMMER = made_table("2019-07-13")
at_both_changes = pytest.mark.parametrize("table", [SPRING, AUTUMN], ids=["spring", "autumn"])


def ahead(hours):
    return SUMMER.shift(freq=pd.Timedelta(hours=hours))


@pytest.mark.parametrize(
    ("header", "hours"),
    [
        ("Time (MST)", -7),
        ("datetime_beginning_ept", -4),
        ("Date [AEST]", 10),
        ("Time (Pacific Standard Time)", -8),
        ("Time (Central Time)", -5),
        ("CET (UTC+1) / CEST (UTC+2)", 2),
        ("Time UTC+05:30", 5.5),
        ("Time (UTC + 3)", 3),
        ("Time (UTC−5)", -5),
        ("Time (UTC+9.5)", 9.5),
        ("Time (+03:00)", 3),
        ("time (europe/berlin)", 2),
        ("Time (Etc/GMT+5)", -5),
        ("Time (Eastern European Time)", 3),
    ],
)
def test_a_zone_in_the_header(file, header, hours):
    assert_holds(open_series(saved(ahead(hours).rename_axis(header), file)), SUMMER)


@pytest.mark.parametrize(
    ("notes", "hours"),
    [
        (["Site,Time Zone,Local Time Zone", "Hill,-6,-5"], -6),
        (["Time zone:,Europe/Berlin"], 2),
        (["# timezone: UTC+3"], 3),
        (["site,utc_offset_seconds", "Hill,19800"], 5.5),
        (["All times are in EST"], -5),
        (["Export time 2020-01-05 10:00 EST"], 0),
        (["Hourly wind in the west"], 0),
        (["Wind in WEST (NET)"], 0),
        (["Data in AEST"], 10),
        (["Times are UTC plus 2 hours"], 2),
        (["Zona horaria: Europe/Madrid"], 2),
        (["From 2019-07-13 00:00 to 2019-07-18 00:00 (CET)"], 2),
    ],
)
def test_a_zone_in_the_notes(file, notes, hours):
    assert_holds(open_series(write(file, *notes, ahead(hours).to_csv())), SUMMER)


def test_a_zone_below_the_data(file):
    assert_holds(open_series(write(file, ahead(9).to_csv(), "Times are JST")), SUMMER)


@at_both_changes
@pytest.mark.parametrize("form", ["{0} - {1} (CET/CEST)", "{0} - {1} ({2})", "{0} Europe/Berlin"])
def test_a_zone_in_the_cells(file, table, form):
    starts, ends = (local(t).strftime("%d.%m.%Y %H:%M") for t in (table, table.shift(freq="h")))
    cells = list(map(form.format, starts, ends, local(table).strftime("%Z")))
    assert_holds(open_series(with_times(table, file, time=cells)), table)


def test_cst_is_chicago_beside_cdt(file):
    table = made_table("2019-11-02")
    cells = local(table, "America/Chicago").strftime("%Y-%m-%d %H:%M %Z")
    assert_holds(open_series(with_times(table, file, time=cells)), table)


@at_both_changes
@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Time Zone", lambda time: time.tzname()),
        ("clock", lambda time: time.isoformat()[-6:]),
        ("utc_offset", lambda time: time.utcoffset().seconds // 3600),
        ("tz", lambda time: "Europe/Berlin"),
        ("tz_name", lambda time: "Europe/Berlin"),
        ("clock", lambda time: f"UTC+{time.utcoffset().seconds // 3600}"),
    ],
)
def test_a_zone_in_a_column_of_its_own(file, table, header, cell):
    times = local(table)
    with_times(table, file, time=times.tz_localize(None), **{header: list(map(cell, times))})
    assert_holds(open_series(file), table)


def test_each_place_of_a_long_table_has_its_own_zone(file):
    parts = [
        ahead(hours)[["wind"]].assign(site=zone[-5:], timezone=zone)
        for zone, hours in (("Europe/Paris", 2), ("Asia/Tokyo", 9))
    ]
    expected = SUMMER[["wind", "wind"]].set_axis(["wind_Paris", "wind_Tokyo"], axis=1)
    assert_holds(open_series(saved(pd.concat(parts), file)), expected)


def test_a_region_or_a_country_is_no_zone(file):
    table = SUMMER.assign(TZ=SUMMER["wind"])
    assert_holds(open_series(saved(table.assign(area="WEST", country="EST"), file)), table)


@pytest.mark.parametrize(
    "lines",
    [
        ["time (IST),demand,wind"],
        ["time (NZT),demand,wind"],
        ["Times are Japan Standard Time", "time,demand,wind"],
        ["Times: UTC+1 in winter and UTC+2 in summer", "time,demand,wind"],
    ],
)
def test_a_zone_that_is_unclear_is_not_guessed(file, lines):
    write(file, *lines, SUMMER.to_csv(header=False))
    with pytest.warns(BuqWarning, match="does not identify a time zone.*--timezone"):
        assert_holds(open_series(file), SUMMER)
    assert_holds(import_series(file, timezone="-01:00"), ahead(1))


def test_a_flag_that_disagrees_is_warned_of(file):
    saved(ahead(-4).rename_axis("Time (EST)"), file)
    with pytest.warns(BuqWarning, match="states EST, but is read in America/New_York"):
        assert_holds(import_series(file, timezone="America/New_York"), SUMMER)
    saved(SUMMER.tz_localize("UTC"), file)
    with pytest.warns(BuqWarning, match="zone Europe/Paris is not used"):
        assert_holds(import_series(file, timezone="Europe/Paris"), SUMMER)


def test_summer_time_under_the_name_of_a_fixed_zone_is_noticed(file):
    table = made_table("2019-03-09")
    with_times(table, file, **{"Time (EST)": local(table, "America/New_York").tz_localize(None)})
    with pytest.warns(BuqWarning) as caught:
        open_series(file)
    assert "look like local times" in str(caught[0].message)


IN_MW = SUMMER * [1000, 1]


@pytest.mark.parametrize(
    "lines",
    [
        ["Unit: MW", IN_MW.to_csv()],
        ["Units,MW", "", IN_MW.to_csv()],
        ["Unit: MW (hourly mean)", IN_MW.to_csv()],
        ['# {"unit": "MW"}', IN_MW.to_csv()],
        ["All values are in MW unless stated", IN_MW.to_csv()],
        ["Demand [MW] by hour", IN_MW.to_csv()],
        [IN_MW.assign(**{"Measurement Unit": "MW"}).to_csv()],
        ["Hourly demand (MW)", IN_MW.to_csv()],
        [IN_MW.to_csv(), "All values in MW"],
        [IN_MW.to_csv(), "demand: at the grid (MW)"],
        [IN_MW.assign(unit="MW").to_csv()],
        [IN_MW.rename(columns={"demand": "demandMWh"}).to_csv()],
        ["Capacity (MW)", "Turbine: rated in kW", SUMMER.to_csv()],
    ],
)
def test_a_unit_anywhere(file, lines):
    assert_holds(import_series(write(file, *lines)), SUMMER)


@pytest.mark.parametrize(
    "name", ["MW load", "load_mw_north", "Load (average MW)", "Load - MW, net"]
)
def test_a_unit_within_a_name_is_used_and_the_name_kept(file, name):
    names = {"demand": name}
    assert_holds(
        import_series(saved(IN_MW.rename(columns=names), file)), SUMMER.rename(columns=names)
    )


@pytest.mark.parametrize(
    "names", [["load_MW", "load_ZM"], ["load_TW", "load_JP"], ["ramp MW/min", "x (kg/MWh)"]]
)
def test_a_country_or_a_ratio_is_no_unit(file, names):
    table = SUMMER[["demand", "demand"]].set_axis(names, axis=1)
    series = import_series(saved(table, file))
    assert_holds(series, table.rename(columns=lambda name: name.replace("/", "_")))


def test_the_unit_of_a_table_spares_other_quantities(file):
    others = {"Temperature": SUMMER["demand"], "x (m/s)": SUMMER["demand"]}
    write(file, "Load in MW", IN_MW.assign(**others).to_csv())
    assert_holds(
        import_series(file, columns=["demand", "Temperature"]),
        SUMMER.assign(**others)[["demand", "Temperature"]],
    )
    assert import_series(file).max()["x (m_s)"] == SUMMER["demand"].max()


def test_one_series_in_two_units_is_refused(file):
    saved(SUMMER.assign(unit=["MW", "kW"] * 60), file)
    with pytest.raises(BadInput, match="the units MW and kW"):
        open_series(file)
