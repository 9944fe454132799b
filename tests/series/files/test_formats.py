"""Every container gives the series that the clean table holds."""

import gzip
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from series_files import assert_holds, made_table, saved

from buq_dask import BadInput, import_series, open_series
from buq_dask.series import check_for_model, series_hash

TABLE = made_table()
WRITERS = {
    "a.csv": lambda path: TABLE.to_csv(path),
    "a.CSV.gz": lambda path: TABLE.to_csv(path),
    "a.tsv": lambda path: TABLE.to_csv(path, sep="\t"),
    "a.xlsx": lambda path: TABLE.to_excel(path),
    "titled.xlsx": lambda path: TABLE.to_excel(path, startrow=3, startcol=1),
    "a.parquet": lambda path: TABLE.to_parquet(path),
    "unnamed.parquet": lambda path: TABLE.rename_axis(None).to_parquet(path),
    "zoned.parquet": lambda path: (
        TABLE.tz_localize("UTC").tz_convert("Asia/Tokyo").to_parquet(path)
    ),
    "a.nc": lambda path: TABLE.to_xarray().to_netcdf(path),
    "classic.nc": lambda path: TABLE.to_xarray().to_netcdf(path, format="NETCDF3_CLASSIC"),
    "era5.nc": lambda path: TABLE.rename_axis("valid_time").to_xarray().to_netcdf(path),
    "2.zarr": lambda path: TABLE.to_xarray().to_zarr(path, zarr_format=2),
    "3.zarr": lambda path: TABLE.to_xarray().to_zarr(path, zarr_format=3, consolidated=False),
    "workbook_named.csv": lambda path: TABLE.to_excel(path.open("wb"), engine="openpyxl"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_series(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    series = open_series(path)
    assert_holds(series, TABLE)
    assert_holds(import_series(path), TABLE)
    assert series["demand"].chunks
    assert series_hash(series) == series_hash(open_series(TABLE))


@pytest.mark.parametrize(
    "given",
    [
        TABLE.to_xarray(),
        TABLE.reset_index(),
        TABLE[::-1],
        TABLE.to_period(),
        TABLE.tz_localize("UTC").tz_convert("Europe/Paris"),
    ],
)
def test_pandas_and_xarray_objects_open(given):
    assert_holds(open_series(given), TABLE)


def test_the_hash_sees_values_times_and_names():
    others = [TABLE, TABLE + 1e-12, TABLE.shift(freq="h"), TABLE.rename(columns={"wind": "sun"})]
    assert len({series_hash(open_series(table)) for table in others}) == 4


def in_calendar(calendar, start):
    times = xr.date_range(start, periods=96, freq="h", calendar=calendar, use_cftime=True)
    return xr.Dataset({"wind": ("time", np.arange(96) / 100)}, {"time": times})


@pytest.mark.parametrize("year", [2020, 2400])
def test_a_no_leap_calendar_keeps_its_dates(tmp_path, year):
    in_calendar("noleap", f"{year}-02-27").to_netcdf(path := tmp_path / "a.nc")
    for series in (open_series(path), import_series(path)):
        assert series["time"].values[48] == np.datetime64(f"{year}-03-01")
        assert series["wind"].values[48] == 0.48


def test_a_change_of_zone_puts_no_hour_on_a_missing_leap_day(tmp_path):
    in_calendar("noleap", "2020-02-27").to_netcdf(path := tmp_path / "a.nc")
    for zone, value in (("+01:00", 0.47), ("-05:00", 0.53)):
        series = import_series(path, to_timezone=zone)
        assert series.sizes["time"] == 96
        assert series["wind"].sel(time="2020-03-01T00:00") == value
        assert 29 not in series["time"].dt.day


def test_import_splits_a_second_dimension_and_heeds_its_unit(tmp_path):
    load = xr.DataArray(TABLE.to_numpy().T, {"bus": ["NO", "SE"], "time": TABLE.index})
    load.assign_attrs(units="MW").to_dataset(name="load").to_netcdf(path := tmp_path / "a.nc")
    assert_holds(import_series(path), TABLE.set_axis(["load_NO", "load_SE"], axis=1) / 1000)


def test_the_sheet_with_data_is_found_and_two_need_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Exported in 2020"]}).to_excel(book, sheet_name="Notes")
        TABLE.to_excel(book, sheet_name="North")
    assert_holds(open_series(path), TABLE)
    with pd.ExcelWriter(path, mode="a") as book:
        (TABLE / 2).to_excel(book, sheet_name="South")
    with pytest.raises(BadInput, match=r"North.*South.*--sheet"):
        open_series(path)
    assert_holds(import_series(path, sheet="south"), TABLE / 2)


def test_a_workbook_with_date_and_time_in_two_columns(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "demand", "wind"])
    for time, row in TABLE.iterrows():
        book.active.append([time.date(), time.time(), *row])
    book.save(path := tmp_path / "a.xlsx")
    assert_holds(open_series(path), TABLE)


def test_an_xls_workbook(tmp_path):
    path = shutil.copy(Path(__file__).with_name("made_table.xls"), tmp_path / "a.xls")
    assert_holds(open_series(path), made_table(steps=48))
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(BadInput, match=r"a.xls is damaged"):
        open_series(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_web_page_under_the_name_of_a_workbook(tmp_path, encoding):
    head = "<tr><th rowspan=2>time<th colspan=2>North &amp; south<tr><th>demand<br>[GW]<th>wind"
    body = TABLE.to_html(header=False, index_names=False).partition(">")[2]
    page = f"<html><table><tr><td>Menu</table><table>{head}{body}"
    (path := tmp_path / "a.xls").write_text(page, encoding)
    assert_holds(open_series(path), TABLE)
    path.write_text("<!DOCTYPE html><p>Please log in", encoding)
    with pytest.raises(BadInput, match="xls is a web page"):
        open_series(path)


def test_an_xml_spreadsheet_that_skips_its_empty_cells(tmp_path):
    def row(time, demand, wind):
        first = f"<Cell><Data>{demand}</Data></Cell>" if demand == demand else ""
        last = f'<Cell ss:Index="3"><Data>{wind}</Data><Comment><Data>7</Data></Comment></Cell>'
        return f"<Row><Cell><Data>{time}</Data></Cell>{first}{last}</Row>"

    table = TABLE.assign(demand=TABLE["demand"].mask(TABLE["wind"] > 0.9))
    rows = "".join(row(*cells) for cells in [("time", *table), *table.itertuples()])
    sheet = f'<Worksheet ss:Name="Data"><Table>{rows}</Table></Worksheet>'
    (path := tmp_path / "a.xls").write_text(f'<?xml version="1.0"?><Workbook>{sheet}</Workbook>')
    assert_holds(open_series(path), table)


def zipped(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet", "a.nc"])
def test_a_file_in_an_archive_with_what_comes_beside_it(tmp_path, name):
    WRITERS[name](tmp_path / name)
    beside = dict.fromkeys(["README.txt", "__MACOSX/._a", "terms.pdf"], "No series")
    path = zipped(tmp_path / "a.zip", **{f"../{name}": (tmp_path / name).read_bytes()}, **beside)
    (tmp_path / name).unlink()
    assert_holds(open_series(path), TABLE)
    assert list(tmp_path.iterdir()) == [path]


def test_the_files_of_an_archive_are_joined_and_blamed_by_name(tmp_path):
    days = {f"{day}.csv": part.to_csv() for day, part in TABLE.groupby(TABLE.index.day)}
    assert_holds(import_series(zipped(tmp_path / "a.zip", **days)), TABLE)
    days["12.csv"] += "2019-01-12 23:00,1,1"
    with pytest.raises(BadInput, match=r"a.zip/12.csv, line 26"):
        import_series(zipped(tmp_path / "a.zip", **days))


def test_a_damaged_archive(tmp_path):
    content = zipped(path := tmp_path / "a.zip", **{"a.csv": TABLE.to_csv()}).read_bytes()
    for spoilt in (content[:-40], content[:300] + bytes(9) + content[309:]):
        path.write_bytes(spoilt)
        with pytest.raises(BadInput, match=r"a.zip.* is damaged"):
            open_series(path)


@pytest.mark.parametrize("name", ["a.CSV.gz", "a.xlsx", "a.parquet", "a.nc", "classic.nc"])
def test_a_file_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(BadInput, match=name):
        open_series(path)


def test_a_classic_netcdf_file_cut_short_is_not_read_as_zeros(tmp_path):
    time_first = xr.Dataset(coords={"time": TABLE.index}).assign(TABLE.to_xarray())
    time_first.to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(BadInput, match="incomplete"):
        open_series(path)


def test_a_damaged_chunk_is_refused(tmp_path):
    WRITERS["2.zarr"](path := tmp_path / "a.zarr")
    (path / "wind/0").write_bytes(b"no chunk" * 9)
    with pytest.raises(BadInput, match="'wind' are damaged"):
        check_for_model(open_series(path), None)


def test_a_store_of_pickles_is_not_read(tmp_path):
    TABLE.to_xarray().to_zarr(path := tmp_path / "a.zarr", zarr_format=2, consolidated=False)
    stated = json.loads((path / "time/.zarray").read_text())
    (path / "time/.zarray").write_text(json.dumps(stated | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(BadInput, match="pickled"):
        open_series(path)


def test_what_is_no_series_file_says_so(tmp_path):
    saved(TABLE, tmp_path / "load.csv")
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(500))
    (tmp_path / "empty.gz").write_bytes(gzip.compress(b""))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "")
    for name, message in {
        "lod.csv": "does not exist. Did you mean .*load.csv",
        "old.xls": "is damaged",
        "empty.gz": "is empty",
        "a.zip": "a.zip/a.csv is empty",
        "": "not a series folder",
    }.items():
        with pytest.raises(BadInput, match=message):
            open_series(tmp_path / name)
