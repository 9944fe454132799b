"""Any series file as a Table. The format is told by the content, not by the name."""

import datetime as dt
import warnings
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from buq_dask.errors import BadInput, suggest
from buq_dask.series import limits
from buq_dask.series.dataset import column_names, on_plain_time, values_of
from buq_dask.series.files.formats.arrays import holds_arrays, open_arrays
from buq_dask.series.files.formats.delimited import columns_of, read_delimited
from buq_dask.series.files.formats.header import Row, start_table
from buq_dask.series.files.numbers import trimmed
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.table import HEAD_ROWS, Spill, Table, refuse_past_width
from buq_dask.series.names import matches

BLOCK_CELLS = 2**22
FEWEST_ROWS_OF_DATA = 24  # a sheet with fewer is taken for notes


def _typed_table(origin: str, names: list[str], cells: Spill, **more: Any) -> Table:
    heads = [trimmed(cells.get(index)[:50]).to_pylist() for index in range(len(names))]
    head = [list(row) for row in zip(*heads, strict=True)]
    if not head:
        raise BadInput(f"{origin} has no rows. Export it again.")
    return Table(origin, [name.strip() for name in names], head, cells, **more)


def frame_table(frame: pd.DataFrame, origin: str) -> Table:
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    cells = Spill()
    for index, (_, column) in enumerate(frame.items()):
        plain = column if column.dtype.kind in "fiuM" else column.astype("string")
        cells.add(index, pa.chunked_array(pa.table({"cells": plain})["cells"]).combine_chunks())
    return _typed_table(origin, [str(name) for name in frame.columns], cells)


def _read_parquet(path: Path) -> Table:
    import pyarrow.parquet

    cells, size = Spill(), 0
    try:
        with pyarrow.parquet.ParquetFile(path, pre_buffer=False) as file:
            names = [each.name for each in file.schema_arrow if not pa.types.is_nested(each.type)]
            refuse_past_width(len(names), str(path))
            limits.refuse_past_size(8 * len(names) * file.metadata.num_rows, path)
            for index, name in enumerate(names):
                column = file.read([name], use_threads=False).column(0).combine_chunks()
                if pa.types.is_dictionary(column.type):
                    column = column.dictionary_decode()
                size += column.nbytes
                limits.refuse_past_size(size, path)
                cells.add(index, column)
        shown = ["" if name.startswith("__index_level_") else name for name in names]
        return _typed_table(str(path), shown, cells)
    except pa.ArrowException as error:
        raise BadInput(f"{path} cannot be read as parquet: {error}. Write it again.") from None


def _read_arrays(path: Path) -> Table:
    """One column for each variable, or for each label of its other dimensions."""
    found = on_plain_time(open_arrays(path), str(path))
    cells, names, units = Spill(), ["time"], dict[int, str]()
    cells.add(0, pa.array(found["time"].values))
    for variable in found.data_vars.values():
        if "time" not in variable.dims or variable.dtype.kind not in "fiub":
            continue
        width, first = variable.size // found.sizes["time"], len(names)
        refuse_past_width(first + width, str(path))
        names += column_names(variable)
        units |= dict.fromkeys(range(first, len(names)), str(variable.attrs.get("units", "")))
        rows = max(1, BLOCK_CELLS // max(width, 1))
        for start in range(0, found.sizes["time"], rows):
            part = values_of(variable.isel(time=slice(start, start + rows)).transpose(..., "time"))
            for index, values in enumerate(part.reshape(width, part.shape[-1]), first):
                cells.add(index, pa.array(values.astype(np.float64)))
    zone, synthetic = str(found.attrs.get("clock", "UTC")), found.attrs.get("synthetic") in (1, "1")
    return _typed_table(str(path), names, cells, units=units, zone=zone, synthetic=synthetic)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, dt.timedelta):
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return "" if cell is None else str(cell)


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers state them wrongly
    return ([_cell_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True))


def _choose_sheet(book: Any, wanted: str | None, path: Path) -> Any:
    titles = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        if not (found := matches(wanted, titles)):
            raise BadInput(f"{path} has no sheet '{wanted}'. {suggest(wanted, titles)}")
        return book[found[0]]
    sizes = {
        title: sum(
            any(c[:1].isdigit() for c in row) for row in islice(_sheet_rows(book[title]), HEAD_ROWS)
        )
        for title in titles
    }
    if len(full := [title for title in titles if sizes[title] >= FEWEST_ROWS_OF_DATA]) > 1:
        raise BadInput(
            f"{path} has data on the sheets {full}. Name one: `buq data import --sheet`."
        )
    return book[max(titles, key=sizes.__getitem__)]


def _read_sheet(sheet: Any, path: Path, dialect: Dialect) -> Table:
    rows = _sheet_rows(sheet)
    first = list(islice(rows, HEAD_ROWS))
    width = max(map(len, first), default=0)
    first = [row + [""] * (width - len(row)) for row in first]
    table = start_table(first, str(path), dialect.first_year)
    # Cells have their own places on a sheet, so a short row slips nothing.
    data = ((row + [""] * width)[:width] for row in chain(first[table.first_row - 1 :], rows))
    count = 0
    while block := list(islice(data, max(1, BLOCK_CELLS // 8 // width))):
        count += len(block)
        limits.refuse_past_size(8 * width * count, path, limits.MAX_WORKBOOK_BYTES)
        for index, column in enumerate(columns_of(block, table, count - len(block))):
            table.cells.add(index, column)
    return table


def _read_workbook(path: Path, dialect: Dialect) -> Table:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if "xl/workbook.xml" not in archive.namelist():
                raise BadInput(f"{path} is a zip archive. Unpack it, or save it as xlsx or CSV.")
        limits.refuse_past_size(size, path, limits.MAX_WORKBOOK_BYTES)
        limits.refuse_past_expansion(size, path.stat().st_size, path)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return _read_sheet(_choose_sheet(book, dialect.sheet, path), path, dialect)
    except BadInput:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise BadInput(f"{path} is damaged or cut short ({error}). Save it again.") from None


def read_table(path: Path, dialect: Dialect) -> Table:
    if holds_arrays(path):
        return _read_arrays(path)
    with path.open("rb") as file:
        mark = file.read(4)
    if mark == b"PAR1":
        return _read_parquet(path)
    if mark == b"PK\x03\x04":
        return _read_workbook(path, dialect)
    limits.refuse_past_size(path.stat().st_size, path)
    return read_delimited(path, dialect)
