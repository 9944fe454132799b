"""A zone or a multiple of a unit that stands by a series is never passed over in silence."""

import re

import pytest
from series_files import assert_holds, made_table, saved, write

from buq_dask import BadInput, BuqWarning, import_series, open_series

UTC = made_table("2019-07-13")[["demand"]]


def under(*headers, hours=0):
    return UTC[["demand"] * len(headers)].set_axis(headers, axis=1).shift(hours, freq="h")


def first_time(series):
    return series.indexes["time"][0]


@pytest.mark.parametrize(
    ("header", "hours"),
    [
        ("load (GW) CET", 2),
        ("load [GW, CET/CEST]", 2),
        ("load (cet) [GW]", 2),
        ("Wind [UTC+4]", 4),
        ("Wind (UTC - 5)", -5),
        ("Wind (+03:00)", 3),
        ("load in AEST", 10),
        ("load (America/New_York)", -4),
        ("load (Central European Time)", 2),
    ],
)
def test_a_zone_in_a_series_header_is_used(file, header, hours):
    saved(under(header, "other", hours=hours), file)
    assert_holds(import_series(file, columns={"demand": header}), UTC)
    assert first_time(open_series(file)) == UTC.index[0]


def test_a_zone_in_the_row_of_units_is_used(file):
    write(file, "time,demand", ",(UTC+3)", UTC.shift(3, freq="h").to_csv(header=False))
    assert_holds(open_series(file), UTC)


@pytest.mark.parametrize(
    "name", ["load_CET_zone", "load_utc", "CET Sud", "load (EST)", "load MSK", "run of 12:00 UTC"]
)
def test_what_may_be_a_name_is_warned_of_and_not_used(file, name):
    saved(under(name), file)
    with pytest.warns(BuqWarning, match="in the header.*stay as written.*--timezone"):
        assert first_time(open_series(file)) == UTC.index[0]
    assert_holds(import_series(file, columns={"demand": name}, timezone="UTC"), UTC)


def test_a_place_in_a_header_is_no_zone(file):
    table = under("load_EST", "EST", "Wind (WEST)", "Wind West", "inflow_wet", "load (AT)", "bus Z")
    assert_holds(open_series(saved(table, file)), table)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (under("load CET").to_csv(), {"timezone": "UTC"}),
        (under("load CET").rename_axis("time (UTC)").to_csv(), {}),
        (under("load CET").tz_localize("UTC").to_csv(), {}),
        ("Times are in UTC\n" + under("load CET").to_csv(), {}),
    ],
    ids=["flag", "header of times", "cells", "notes"],
)
def test_a_header_gives_way_to_other_statements_with_a_warning(file, text, options):
    with pytest.warns(BuqWarning, match="CET in the header 'load CET', but .* read in UTC"):
        assert_holds(import_series(write(file, text), **options), under("load CET"))


def test_a_header_that_agrees_draws_no_warning(file):
    table = under("load CET")
    saved(table.tz_localize("UTC").tz_convert("Europe/Paris"), file)
    assert_holds(import_series(file, timezone="Europe/Berlin"), table)


def test_headers_that_disagree_are_refused_until_each_has_its_zone(file):
    saved(under("a (UTC+1)", "b (UTC+2)"), file)
    with pytest.raises(BadInput, match=r"UTC\+1 in .* and UTC\+2 in .*`timezone`"):
        import_series(file)
    specs = {
        name: {"files": file, "column": f"{name} ({zone})", "timezone": zone}
        for name, zone in (("a", "UTC+1"), ("b", "UTC+2"))
    }
    with pytest.warns(BuqWarning, match="in the header"):
        series = import_series({"series": specs})
    assert series["a"].values[0] == UTC["demand"].iloc[0]
    assert series["b"].values[0] == UTC["demand"].iloc[1]


def test_what_was_imported_is_not_moved_again(file, tmp_path):
    saved(under("load CET", hours=2), file)
    import_series(file, tmp_path / "s.zarr")
    with pytest.warns(BuqWarning, match="read in UTC"):
        assert_holds(import_series(tmp_path / "s.zarr"), under("load CET"))
    with pytest.raises(BadInput, match="--column NAME=COLUMN"):
        import_series(file, tmp_path / "s.csv")
    assert_holds(import_series(file, tmp_path / "s.csv", columns={"demand": "load CET"}), UTC)


@pytest.mark.parametrize(
    ("lines", "in_gw"),
    [
        (["time,load (10 MW)"], 0.01),
        (["time,load [1000 kW]"], 0.001),
        (['time,"load (1,000 MWh)"'], 1),
        (["time,load ('000 kW)"], 0.001),
        (["time,load (0.1 GW)"], 0.1),
        (["time,load (10^4 kW)"], 0.01),
        (["time,load (万kW)"], 0.01),
        (["time,load x100 MW"], 0.1),
        (["time,load (MW x 100)"], 0.1),
        (["time,load (MW) ×10"], 0.01),
        (["time,load in 100 MW"], 0.1),
        (["time,load (thousand MWh)"], 1),
        (["time,load_10MW"], 0.01),
        (["time,load", ",10 MW"], 0.01),
        (["Unit: 10 MW", "time,load"], 0.01),
        (["All values in 1000 kW", "time,load"], 0.001),
    ],
)
def test_a_multiple_is_refused_with_a_cure_that_works(file, lines, in_gw):
    write(file, *lines, UTC.to_csv(header=False))
    with pytest.warns(BuqWarning, match="--scale"):
        open_series(file)
    with pytest.raises(BadInput, match=r"load\.csv") as refusal:
        import_series(file)
    unit, scale = re.search(r"--unit (\w+) --scale ([\d.]+)", str(refusal.value)).groups()
    assert_holds(import_series(file, name="demand", unit=unit, scale=float(scale)), UTC * in_gw)
    with pytest.warns(BuqWarning, match="times 1, as asked"):
        import_series(file, unit=unit)


def test_a_multiple_in_a_column_of_units_is_refused(file):
    with pytest.raises(BadInput, match="--unit MW --scale 10`"):
        import_series(saved(UTC.assign(unit="10 MW"), file))


@pytest.mark.parametrize(
    "header", ["bus_10_MW", "Farm 2,000 MW", "Farm (100 MW) [MW]", "Plant, 2 x 100 MW (MW)"]
)
def test_a_number_in_a_name_is_no_multiple(file, header):
    assert_holds(import_series(saved(under(header) * 1000, file), name="demand"), UTC)


def test_the_size_of_a_plant_spares_its_capacity_factors(file):
    table = under("Farm (100 MW)")
    assert_holds(import_series(saved(table / 100, file)), table / 100)
    assert_holds(import_series(saved(table, file), capacity="100"), table / 100)


@pytest.mark.parametrize(("output", "size"), [("10 MW", "MW"), ("MW", "10 MW")])
def test_a_capacity_in_another_multiple_is_refused(file, output, size):
    saved(under(f"wind ({output})").assign(**{f"size ({size})": 100}), file)
    options = {"columns": {"demand": f"wind ({output})"}}
    with pytest.raises(BadInput, match="capacity as a number"):
        import_series(file, capacity=f"size ({size})", **options)
    assert_holds(import_series(file, capacity="100", **options), UTC / 100)
