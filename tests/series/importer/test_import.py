"""Units, steps, many files, gaps, and the store that an import leaves."""

import logging
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from series_files import assert_holds, made_table, saved, write

from buq_dask import BadInput, BuqWarning, import_series, open_series
from buq_dask.series import store
from buq_dask.series.files import table

TABLE = made_table()
DEMAND = TABLE[["demand"]]


@pytest.mark.parametrize(
    ("unit", "per_gw"),
    [("kW", 1e6), ("MW", 1e3), ("GW", 1), ("kWh", 250_000), ("mwh", 250), ("GWh", 0.25)],
)
def test_power_and_energy_a_step_become_gw(file, unit, per_gw):
    quarters = made_table(step="15min")[["demand"]]
    series = import_series(saved(quarters * per_gw, file), unit=unit)
    assert_holds(series, quarters)
    assert series["demand"].attrs["units"] == "GW"
    saved((quarters * per_gw).add_suffix(f" ({unit})"), file)
    assert_holds(import_series(file), quarters)


def test_a_unit_that_contradicts_the_header_is_warned_of(file):
    with pytest.warns(BuqWarning, match="states the unit MW, but is read as GW"):
        assert_holds(import_series(saved(DEMAND.add_suffix(" [MW]"), file), unit="GW"), DEMAND)


@pytest.mark.parametrize(
    ("factors", "options"),
    [
        ([1000, 1], {"unit": "MW"}),
        ([-1, 1], {"scale": -1}),
        ([1, 100], {"unit": "%"}),
        ([1000, 2000], {"unit": "MW", "capacity": "2 GW"}),
    ],
)
def test_options_for_a_whole_file_spare_the_columns_they_cannot_mean(file, factors, options):
    assert_holds(import_series(saved(TABLE * factors, file), **options), TABLE)


def test_a_capacity_may_be_a_column(file):
    installed = np.arange(1000, 1120)
    saved(TABLE.assign(output=TABLE["wind"] * installed, installed=installed), file)
    series = import_series(file, columns={"wind": "output"}, capacity="installed")
    assert_holds(series, TABLE[["wind"]])


def test_energy_over_a_capacity(file):
    wind = made_table(step="15min")[["wind"]]
    assert_holds(import_series(saved(wind * 500, file), unit="MWh", capacity=2000), wind)


def test_a_capacity_in_the_comments_is_used(file):
    notes = "# Units: time in UTC, wind in kW", '# {"params": {"capacity": "2000"}}'
    write(file, *notes, (TABLE[["wind"]] * 2000).to_csv())
    assert_holds(import_series(file), TABLE[["wind"]])


def test_too_small_a_capacity_is_refused(file):
    with pytest.raises(BadInput, match=r"'wind' over the capacity 0.5 .* at 2019-01-1.*0 to 1"):
        import_series(saved(TABLE, file), columns="wind", capacity=0.5)


def test_capacity_factors_are_clipped_only_on_request_and_counted(file):
    table = TABLE.copy()
    table.iloc[[3, 4], 1] = -0.01, 1.02
    with pytest.raises(BadInput, match="--clip"):
        import_series(saved(table, file), unit=1)
    with pytest.warns(BuqWarning, match=r"1\.02 at 2019-01-10 04:00, the furthest of 2 value"):
        series = import_series(file, unit=1, clip=True)
    assert_holds(series, table.assign(wind=table["wind"].clip(0, 1)))


@pytest.mark.parametrize(("factor", "cure"), [(1000, "--unit MW"), (-1, "--scale -1")])
def test_odd_demand_is_warned_of(file, factor, cure):
    with pytest.warns(BuqWarning, match=cure):
        import_series(saved(DEMAND * factor, file))


def test_an_import_file_joins_years_zones_units_and_steps(tmp_path, caplog):
    quarters = made_table("2018-12-30", 96 * 4, "15min")[["demand"]]
    in_berlin = (quarters * 250).shift(freq="h").set_axis(["Netzlast [MWh]"], axis=1)
    for year, part in in_berlin.groupby(in_berlin.index.year):
        saved(part, tmp_path / f"load_{year}.csv", sep=";", decimal=",")
    wind = made_table("2018-12-31", 240)[["wind"]]
    saved(wind * 300, tmp_path / "wind.csv")
    plan = write(
        tmp_path / "import.yaml",
        "series:",
        "  demand_DE: {files: load_*.csv, column: netzlast, timezone: Europe/Berlin}",
        "  NO: {files: [wind.csv], capacity: 300, timezone: UTC}",
    )
    with caplog.at_level(logging.INFO, "buq_dask"):
        series = import_series(plan, tmp_path / "s.zarr")
    expected = quarters.resample("h").mean().join(wind, how="inner")
    assert_holds(series, expected.set_axis(["demand_DE", "NO"], axis=1))
    for said in ("MWh a step, converted to GW", "averaged from 15 min to 1 h", "72 steps of 1 h"):
        assert said in caplog.text


def test_a_shorter_step_holds_each_value(file):
    series = import_series(saved(TABLE, file), step="30min")
    np.testing.assert_array_equal(series["wind"], TABLE["wind"].repeat(2))


def test_a_file_may_change_from_hours_to_quarter_hours(file):
    hours, quarters = made_table(steps=48), made_table("2019-01-12", 192, "15min")
    saved(pd.concat([hours * 1000, quarters * 250])[["demand"]], file)
    expected = pd.concat([hours, quarters.resample("h").mean()])[["demand"]]
    assert_holds(import_series(file, unit="MWh"), expected)


@pytest.mark.parametrize("label", ["start", "end"])
def test_each_column_has_its_own_step(file, label):
    quarters, hours = made_table(steps=96, step="15min")["demand"], made_table(steps=24)["wind"]
    late = label == "end"
    parts = (quarters * 250).shift(late * 1, freq="15min"), (hours * 9000).shift(late * 1, freq="h")
    saved(pd.concat(parts, axis=1, sort=True), file)
    expected = pd.concat([quarters.resample("h").mean(), hours * 9], axis=1)
    assert_holds(import_series(file, unit="MWh", label=label), expected)


def test_empty_nights_are_no_longer_step(file):
    table = TABLE[["wind"]][TABLE.index.hour > 11]
    with pytest.warns(BuqWarning, match="4 gap"):
        assert_holds(import_series(saved(table.reindex(TABLE.index), file)), table)


@pytest.mark.parametrize("extra", ["04:00:14", "04:12:41", "04:30:00"])
def test_a_stray_row_is_left_out(file, extra):
    write(file, TABLE.to_csv(), f"2019-01-10 {extra},1,1")
    with pytest.warns(BuqWarning, match="1 row.* between two regular time steps.* 2019-01-10 04:"):
        assert_holds(import_series(file), TABLE)


def test_a_brief_shorter_step_is_not_thinned(file):
    saved(pd.concat([TABLE, made_table("2019-01-11 00:15", 3, "15min")]), file)
    with pytest.raises(BadInput, match="lasts at least 24 rows"):
        import_series(file)


@pytest.mark.parametrize(
    ("lost", "named"), [(10, r"[^ ]*a.csv"), (90, r"[^ ]*b.csv"), (60, ".*a.csv and .*b.csv")]
)
def test_a_gap_names_the_file_that_has_it(tmp_path, lost, named):
    parts = {"a.csv": DEMAND[:60], "b.csv": DEMAND[60:]}
    for name, part in parts.items():
        saved(part.drop(DEMAND.index[lost], errors="ignore"), tmp_path / name)
    with pytest.warns(BuqWarning, match=rf"'demand' \({named}\) has 1 gap"):
        import_series(str(tmp_path / "*.csv"))


def test_a_fault_names_the_file_that_has_it(tmp_path):
    files = [saved(DEMAND[:100], tmp_path / "a.csv"), saved(-DEMAND[100:], tmp_path / "b.csv")]
    with pytest.warns(BuqWarning, match=r"b.csv: 'demand' changes sign.* 2019-01-14 04:00"):
        import_series(files)


def test_an_hour_that_lacks_a_quarter_is_not_averaged(file):
    quarters = made_table(step="15min")[["demand"]]
    with pytest.warns(BuqWarning, match="1 h from 2019-01-10 01:00"):
        series = import_series(saved(quarters.drop(quarters.index[5]), file), step="1h")
    assert_holds(series, quarters.resample("h").mean().drop(quarters.index[4]))


def test_files_that_overlap_must_agree(tmp_path):
    files = [saved(TABLE[:70], tmp_path / "a.csv"), saved(TABLE[60:], tmp_path / "b.csv")]
    assert_holds(import_series(files), TABLE)
    saved(TABLE[60:] / 2, files[1])
    with pytest.raises(BadInput, match=r"a.csv and .*b.csv .* at 2019-01-12 12:00"):
        import_series(files)


def test_demand_and_wind_of_different_years_are_refused(tmp_path):
    # In their two zones, the years share one hour.
    demand = saved(made_table("2019", 120)[["demand"]], tmp_path / "a.csv")
    wind = saved(made_table("2018-12-27", 120)[["wind"]], tmp_path / "b.csv")
    plan = {
        "demand": {"files": demand, "timezone": "CET"},
        "wind": {"files": wind, "timezone": "UTC"},
    }
    with pytest.raises(BadInput, match="no period in common"):
        import_series({"series": plan})
    del plan["wind"]["timezone"]
    saved(made_table("2019", 120)[["wind"]], wind)
    with pytest.warns(BuqWarning, match="'wind' states no time zone"):
        import_series({"series": plan})


def test_gaps_are_filled_only_on_request_and_counted(file):
    holed = DEMAND.copy()
    holed.iloc[[10, 11, 50, 51, 52]] = np.nan
    with pytest.warns(BuqWarning, match="2 gap"):
        assert_holds(import_series(saved(holed, file)), holed.dropna())
    with pytest.warns(BuqWarning, match="1 gap"):
        series = import_series(file, fill_gaps="2h")
    assert_holds(series, holed.interpolate().drop(holed.index[50:53]))
    assert series["demand"].attrs["interpolated_values"] == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "demnd"}, "no column 'demnd'. Did you mean 'demand'"),
        ({"unit": "MJ"}, "unknown unit 'MJ'"),
        ({"timezone": "Berlin"}, "Did you mean 'Europe/Berlin'"),
        ({"time_zone": "UTC"}, "Did you mean 'timezone'"),
        ({"step": "7h"}, "does not divide a day"),
        ({"fill_gaps": "3"}, "Write it as"),
        ({"scale": 0}, "erase"),
        ({"columns": "wind", "capacity": -1}, "above zero"),
        ({"columns": "wind", "capacity": "-."}, "no column '-.'"),
        ({"name": "x"}, "Give the `column`"),
        ({"columns": {"time": "wind"}}, "'time' is already in use"),
    ],
)
def test_bad_options(file, options, message):
    with pytest.raises(BadInput, match=message):
        import_series(saved(TABLE, file), **options)


def test_cells_on_disk_give_what_cells_in_memory_do(file, monkeypatch):
    monkeypatch.setattr(table, "IN_MEMORY_BYTES", 100)
    monkeypatch.setattr("buq_dask.series.files.formats.delimited.BLOCK_CHARACTERS", 999)
    long = made_table(steps=600)
    assert_holds(import_series(saved(long, file)), long)


def test_plain_xarray_reads_the_store_without_warnings(file, tmp_path):
    import_series(saved(TABLE.rename(columns={"wind": "a/b"}), file), tmp_path / "s.zarr")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_holds(xr.open_zarr(tmp_path / "s.zarr"), TABLE.rename(columns={"wind": "a_b"}))


def test_a_failed_import_leaves_the_store_as_it_was(file, tmp_path, monkeypatch):
    import_series(saved(TABLE / 2, file), out := tmp_path / "s.zarr")
    import_series(saved(TABLE, file), out)
    with pytest.raises(BadInput, match="no column"):
        import_series(file, out, columns="sun")

    def fill_the_disk(series, path):
        path.mkdir()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(store, "_write", fill_the_disk)
    with pytest.raises(BadInput, match="No space left"):
        import_series(saved(TABLE / 2, file), out)
    assert_holds(open_series(out), TABLE)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["load.csv", "s.zarr"]


def test_nothing_but_our_own_store_is_overwritten(file, tmp_path):
    import_series(saved(TABLE, file), ours := tmp_path / "ours.zarr")
    write(ours / "notes.txt", "mine")
    TABLE.to_xarray().to_zarr(theirs := tmp_path / "theirs.zarr", zarr_format=2)
    before = sorted(tmp_path.rglob("*"))
    for out in (ours, theirs, file, tmp_path):
        with pytest.raises(BadInput, match="another path"):
            import_series(file, out)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_csv_holds_no_formula(file, tmp_path):
    named = TABLE.rename(columns={"wind": "=1+1"})
    assert_holds(import_series(saved(named, file), tmp_path / "out.csv"), named)
    assert (tmp_path / "out.csv").read_text().startswith("time,demand,'=1+1\n")
