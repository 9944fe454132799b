"""Text files as people save them: the same series, or a message with the cause and the option."""

import re

import numpy as np
import pytest
from series_files import assert_holds, made_table, saved, write

from buq_dask import BadInput, BuqWarning, import_series, open_series
from buq_dask.series import check_for_model

TABLE = made_table()
HEADER, *ROWS = TABLE.to_csv().splitlines()


@pytest.mark.parametrize(
    "lines",
    [
        ["Load and wind", "", "Exported:,2020-01-05", "", HEADER, *ROWS],
        ['# a "comment, with a quote', HEADER, *ROWS[:5], "# another", *ROWS[5:]],
        [f"# {HEADER}", *ROWS],
        [HEADER, ",-,-", *ROWS],
        [HEADER, ",[GW],[-]", *ROWS],
        [",North,North", HEADER, *ROWS],
        [HEADER, "", *ROWS[:5], ",,", "  ", *ROWS[5:], "", ""],
        [HEADER, *ROWS[:50], HEADER, *ROWS[50:]],
        [HEADER, *ROWS, "Total,4800,60", "Source: the operator"],
        [HEADER, *ROWS, "* provisional", "(c) The operator, 2020", ",,see the licence"],
        [HEADER, *ROWS, "", "Revised,2020,1"],
        *([f"{line},A{mark}B" for line in (HEADER, *ROWS)] for mark in ";|\t"),
        [f"{line}," for line in (HEADER, *ROWS)],
        [line.replace(",", ", ") for line in (HEADER, *ROWS)],
        [f"{line},{'Area' if line == HEADER else 'CH'}" for line in (HEADER, *ROWS)],
        ["sep=;", *(line.replace(",", ";") for line in (HEADER, *ROWS))],
        TABLE.reset_index().to_csv().splitlines(),
        TABLE.rename_axis(None).to_csv().splitlines(),
    ],
    ids=lambda lines: " ".join(lines[:2])[:30],
)
def test_what_surrounds_the_data_is_passed_over(file, lines):
    series = open_series(write(file, *lines))
    assert_holds(check_for_model(series, {"demand": "demand", "wind": "availability"}), TABLE)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_accents_survive_each_encoding(file, encoding):
    table = TABLE.rename(columns={"wind": "Île-de-France"})
    assert_holds(open_series(saved(table, file, encoding=encoding)), table)


def test_another_code_page_is_warned_of_until_it_is_named(file):
    table = TABLE.rename(columns={"wind": "ветер"})
    saved(table, file, encoding="cp1251")
    with pytest.warns(BuqWarning, match="--encoding"):
        open_series(file)
    assert_holds(import_series(file, encoding="cp1251"), table)


def test_a_model_finds_headers_in_any_case_and_spacing(file):
    saved(TABLE.set_axis([" Demand Region2 [GW]", "WIND_REGION2"], axis=1), file)
    needs = {"demand_region2": "demand", "wind_region2": "availability"}
    assert_holds(check_for_model(open_series(file), needs), TABLE.set_axis(list(needs), axis=1))


@pytest.mark.parametrize("names", [["1", "2"], ["HR", "T"], ["SP", "index"], ["NO", "NA"]])
def test_no_series_is_lost_to_its_name(file, names):
    table = (TABLE * 100).round().astype(int).set_axis(names, axis=1)
    assert_holds(open_series(saved(table, file)), table)


def test_a_country_code_with_small_values_is_no_column_of_hours(file):
    table = TABLE.assign(HR=2, SP=0)
    assert_holds(open_series(saved(table, file)), table)


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        *(
            (f"x{each}", "MW")
            for each in (
                "_mw",
                " in MW",
                ", MW",
                " [MWh/h]",
                " (MWel)",
                "MW",
                " (MW, net)",
                " (megawatts)",
            )
        ),
        *(
            (f"x {each}", None)
            for each in (
                "EUR/MWh",
                "EUR / MWh",
                "eur_mwh",
                "kW per kW",
                "[-]",
                "EurPerMWh",
                "Below100MW",
                "BMW",
            )
        ),
    ],
)
def test_the_unit_that_a_header_states(file, header, unit):
    (series,) = open_series(saved(TABLE["demand"].rename(header), file)).values()
    assert series.attrs.get("units") == unit


def test_as_many_header_rows_as_it_takes_name_the_columns(file):
    table = TABLE.assign(more=TABLE["demand"] + 1)
    rows = "node,a,a,b", "tech,load,wind,load", "unit,GW,p.u.,GW", "kind,in,in,in", "time,,,"
    write(file, *rows, table.to_csv(header=False))
    series = open_series(file)
    assert_holds(series, table.set_axis(["a load in", "a wind in", "b load in"], axis=1))
    assert [each.attrs["units"] for each in series.values()] == ["GW", "1", "GW"]


def test_a_row_of_units_names_no_column(file):
    series = open_series(write(file, HEADER, "TS,GW,p.u.", ",Avg,Avg", *ROWS))
    assert_holds(series, TABLE.add_suffix(" Avg"))
    assert [each.attrs["units"] for each in series.values()] == ["GW", "1"]


def with_cells(file, cells, separator=";"):
    rows = (f"2019-01-10 {hour:02}:00{separator}{cell}" for hour, cell in enumerate(cells))
    return write(file, f"time{separator}x", *rows)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["12.103,00", "9,5", "1.000"], [12103, 9.5, 1000]),
        (["12,103.00", "9.5", "1,000"], [12103, 9.5, 1000]),
        (["12 103,5", "1\xa0000", "2\u202f000"], [12103.5, 1000, 2000]),
        (["12'103.5", "1’000", "−2"], [12103.5, 1000, -2]),
        (["0,125", "1,250", "1E-03"], [0.125, 1.25, 0.001]),
        (["1.234.567", "1.000", "7"], [1234567, 1000, 7]),
        (["50%", "12,5 %", "-"], [0.5, 0.125, np.nan]),
        (["MISSING", "No Data", "3"], [np.nan, np.nan, 3]),
        (["n/e", "#N/A", "3"], [np.nan, np.nan, 3]),
    ],
)
def test_spellings_of_numbers(file, cells, values):
    np.testing.assert_array_equal(open_series(with_cells(file, cells))["x"], values)


@pytest.mark.parametrize(("mark", "first"), [(".", 1.234), (",", 1234)])
def test_a_number_that_reads_two_ways_needs_the_option(file, mark, first):
    with_cells(file, ["1.234", "2.345", "3.456"])
    with pytest.raises(BadInput, match=r"line 2.*'1\.234'.*--decimal"):
        open_series(file)
    assert import_series(file, decimal=mark)["x"][0] == first


@pytest.mark.parametrize("cell", ["abc", "#REF!", "12 MW", "1.2.3", "inf", "1e999", "3,5", "5%"])
def test_a_bad_cell_is_refused_with_its_place(file, cell):
    with_cells(file, ["1.5", "2.5", cell, "4.5"])
    with pytest.raises(BadInput, match=r"load.csv, line [24], column 'x', at 2019-01-10 0[02]:00"):
        open_series(file)


def test_a_placeholder_for_a_missing_value_is_warned_of(file):
    with pytest.warns(BuqWarning, match=r"line 3.*-999"):
        open_series(with_cells(file, ["1.5", "-999", "4.5"]))


@pytest.mark.parametrize("at", [0, 1, 60, 119])
@pytest.mark.parametrize(
    "spoilt", ["2019-01-10 00:00 x", "2019-²³-10", "2019-13-45 00:00", "#REF!", "", "soon"]
)
def test_a_row_with_a_spoilt_time_is_never_dropped(file, spoilt, at):
    rows = [*ROWS[:at], f"{spoilt},30,0.5", *ROWS[at + 1 :]]
    with pytest.raises(BadInput, match=f"line {at + 2}"):
        open_series(write(file, HEADER, *rows))


@pytest.mark.parametrize("row", ["2019-01-10 05:00:00,30,5,0.5", "2019-01-10 05:00:00,0.5"])
def test_cells_never_slip_into_another_column(file, row):
    with pytest.raises(BadInput, match=r"line 7 has [24] cells"):
        open_series(write(file, HEADER, *ROWS[:5], row, *ROWS[6:]))


def test_a_repeated_header_name_is_refused(file):
    with pytest.raises(BadInput, match="columns 2 and 3"):
        open_series(write(file, "time,wind,wind", *ROWS))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.000", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%y %H:%M", "%b %d, %Y %H:%M"),
        *(
            "%A %d %B %Y %H:%M",
            "%Y%m%d%H",
            "%Y%m%d:%H%M",
            "%Y%m%dT%H%M%S",
            "%Y-%m-%dT%H",
            "%d.%m.%Y %H",
            "%d/%m/%y %Hh%M",
            "%b %d %Y at %I:%M %p",
            "%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)",
        ),
    ],
)
def test_spellings_of_dates(file, spelling):
    assert_holds(open_series(saved(TABLE, file, date_format=spelling)), TABLE)


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("Date,Hour", lambda t: f"{t:%F},H{t.hour + 1}"),
        ("Date,HE", lambda t: f"{t:%F},HE{t.hour + 1:02}"),
        ("Date,Hr_End", lambda t: f"{t:%F},{t.hour + 1}"),
        ("Date,Hour", lambda t: f"{t:%F},{t.hour}-{t.hour + 1}"),
        ("Date,Hour", lambda t: f"{t:%F},{t:%H:%M}-{t.hour + 1:02}:00"),
        ("Date,Time", lambda t: f"{t:%F,%H%M}"),
        ("Date,HHMM", lambda t: f"{t:%F},{100 * t.hour + 100}"),
        ("Date,Time,Half", lambda t: f"{t:%F,%I:%M,%p}"),
        ("time", lambda t: f"{t:%F %I:%M}{'ap'[t.hour // 12]}"),
        ("Data,Godzina", lambda t: f"{t:%Y%m%d},{t.hour + 1}"),
        ("MESS_DATUM", lambda t: f"{t:%Y%m%d%H}"),
        ("YEAR,MO,DY,HR", lambda t: f"{t:%Y,%m,%d,%H}"),
        ("Year,DOY,Hour", lambda t: f"{t:%Y,%j,%H}"),
        ("Published,Start", lambda t: f"{t + np.timedelta64(2, 'h')},{t}"),
        ("time,updated_at", lambda t: f"{t},{t + np.timedelta64(2, 'h')}Z"),
    ],
)
def test_the_columns_that_give_the_times(file, names, cells):
    rows = (f"{cells(time)},{demand},{wind}" for time, demand, wind in TABLE.itertuples())
    assert_holds(open_series(write(file, f"{names},demand,wind", *rows)), TABLE)


def test_tables_side_by_side_do_not_share_their_times(file):
    table = TABLE.assign(later=TABLE.index.shift(48))[["demand", "later", "wind"]]
    with pytest.raises(BadInput, match=r"columns 1 and 3 contain different times.*--time"):
        open_series(saved(table, file))
    series = import_series(file, time="later", columns="wind")
    assert_holds(series, TABLE[["wind"]].shift(48, "h"))
    for harmless in (table.index, "2020-05-05 10:00:00"):
        assert_holds(open_series(saved(table.assign(later=harmless), file)), TABLE)


def test_times_as_numbers(file):
    seconds = TABLE.index.astype("int64")
    for numbers in (seconds, seconds * 1000, np.round(seconds / 86400 + 25569, 5)):
        assert_holds(open_series(saved(TABLE.set_axis(numbers).rename_axis("time"), file)), TABLE)


@pytest.mark.parametrize(("order", "day"), [("dmy", "2019-02-01"), ("mdy", "2019-01-02")])
def test_a_date_that_reads_two_ways_needs_the_option(file, order, day):
    saved(made_table("2019-02-01", 24), file, date_format="%d/%m/%Y %H:%M")
    with pytest.raises(BadInput, match=re.escape("'01/02/2019'") + ".*--date-order"):
        open_series(file)
    assert import_series(file, date_order=order)["time"][0] == np.datetime64(day)
