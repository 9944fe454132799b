"""Past a limit on series files comes a refusal that names it."""

import gzip
import zipfile

import pytest
import zarr
from series_files import made_table, saved, write

from buq_dask import BadInput, import_series, open_series
from buq_dask.series import limits

ROW = b"2019-01-10 00:00,1.5\n"


def test_gzip_that_expands_too_far(tmp_path):
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress(ROW * 500_000) * 100)
    with pytest.raises(BadInput, match="over 200 times its size"):
        open_series(path)


def test_a_workbook_that_expands_too_far(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(51 * 10**6))
    with pytest.raises(BadInput, match="over 200 times its size"):
        open_series(path)


def test_an_archive_that_expands_too_far_is_not_unpacked(tmp_path, monkeypatch):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("a.csv", "b.csv"):
            archive.writestr(name, bytes(26 * 10**6))
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(BadInput, match="over 200 times its size"):
        import_series(path)


def test_an_archive_in_an_archive(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv.gz", gzip.compress(ROW))
    with pytest.raises(BadInput, match="inside an archive"):
        open_series(path)


@pytest.mark.parametrize(("width", "limit"), [(20_001, "20,000"), (20_000, "0.001 GB")])
def test_a_web_page_of_merged_cells(file, monkeypatch, width, limit):
    monkeypatch.setattr(limits, "MAX_MARKUP_BYTES", 10**6)
    with pytest.raises(BadInput, match=f"limit of {limit}"):
        open_series(write(file, "<table>", *[f"<tr><td colspan={width}>1"] * 100))


def test_the_series_of_a_long_table(file):
    rows = (f"2019-01-10 0{hour}:00,n{n},1" for n in range(20_001) for hour in range(2))
    with pytest.raises(BadInput, match="limit of 20,000 series"):
        open_series(write(file, "time,node,x", *rows))


def test_a_small_store_that_states_a_huge_array(tmp_path):
    group = zarr.open_group(path := tmp_path / "a.zarr", mode="w")
    group.create_array("time", shape=(10**11,), dtype="i8", dimension_names=["time"])
    with pytest.raises(BadInput, match="limit of 16 GB"):
        open_series(path)


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet"])
def test_the_decompressed_size(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "MAX_BYTES", 40_000)
    table, path = made_table(steps=2000), tmp_path / name
    table.to_parquet(path) if name == "a.parquet" else saved(table, path)
    with pytest.raises(BadInput, match="exceeds the limit"):
        open_series(path)


@pytest.mark.parametrize(("cells", "message"), [(20_001, "columns"), (600_000, "a line longer")])
def test_width(file, cells, message):
    with pytest.raises(BadInput, match=message):
        open_series(write(file, "2019-01-10 00:00" + ",1" * cells))


def test_empty_lines_under_a_wide_header(file):
    with pytest.raises(BadInput, match="nearly all lines"):
        open_series(write(file, "2019-01-10 00:00" + ",1" * 500, "\n" * 10**6))
