"""Read one sheet of an xlsx or xls workbook."""

import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain, islice
from typing import Any

from buq_dask.errors import BadInput, suggest
from buq_dask.series import limits
from buq_dask.series.files.formats.delimited import columns_of
from buq_dask.series.files.formats.header import start_table
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.table import HEAD_ROWS, File, Row, Table
from buq_dask.series.names import matches

BLOCK_CELLS = 2**19  # as Python's own strings, some 30 MB
FEWEST_ROWS_OF_DATA = 24  # a sheet with fewer is taken for notes

Sheets = Mapping[str, Callable[[], Iterator[Row]]]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, dt.timedelta):
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return "" if cell is None else str(cell)


def _choose_sheet(sheets: Sheets, wanted: str | None, origin: str) -> str:
    if wanted is not None:
        if not (found := matches(wanted, sheets)):
            raise BadInput(f"{origin} has no sheet '{wanted}'. {suggest(wanted, sheets)}")
        return found[0]
    sizes = {
        title: sum(any(c[:1].isdigit() for c in row) for row in islice(rows(), HEAD_ROWS))
        for title, rows in sheets.items()
    }
    if len(full := [title for title in sheets if sizes[title] >= FEWEST_ROWS_OF_DATA]) > 1:
        raise BadInput(
            f"{origin} has data on the sheets {full}. Name one: `buq data import --sheet`."
        )
    return max(sheets, key=sizes.__getitem__)


def read_sheet(sheets: Sheets, origin: str, dialect: Dialect) -> Table:
    rows = sheets[_choose_sheet(sheets, dialect.sheet, origin)]()
    first = list(islice(rows, HEAD_ROWS))
    width = max(map(len, first), default=0)
    first = [row + [""] * (width - len(row)) for row in first]
    table = start_table(first, origin, dialect.first_year)
    # Cells have their own places on a sheet, so a short row slips nothing.
    data = ((row + [""] * width)[:width] for row in chain(first[table.first_row - 1 :], rows))
    count = 0
    while block := list(islice(data, max(1, BLOCK_CELLS // width))):
        count += len(block)
        limits.refuse_past_size(8 * width * count, origin, limits.MAX_WORKBOOK_BYTES)
        for index, column in enumerate(columns_of(block, table, count - len(block))):
            table.cells.add(index, column)
    return table


def _xlsx_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers state them wrongly
    return ([_cell_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True))


def read_xlsx(file: File, dialect: Dialect) -> Table:
    import openpyxl

    try:
        with zipfile.ZipFile(file.path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        file.check_unpacked_size(size, limits.MAX_WORKBOOK_BYTES)
        with file.path.open("rb") as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = {sheet.title: partial(_xlsx_rows, sheet) for sheet in book.worksheets}
            return read_sheet(sheets, file.origin, dialect)
    except BadInput:
        raise
    except Exception as error:  # the library lets through whatever a damaged file causes
        raise file.damaged(error) from None


def _xls_text(cell: Any, datemode: int) -> str:
    import xlrd

    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return str(bool(cell.value))
    if cell.ctype == xlrd.XL_CELL_DATE and cell.value < 2:  # a time of day, up to 24:00
        return _cell_text(dt.timedelta(days=cell.value))
    if cell.ctype == xlrd.XL_CELL_DATE:
        return str(xlrd.xldate_as_datetime(cell.value, datemode))
    return str(cell.value).removesuffix(".0" if cell.ctype == xlrd.XL_CELL_NUMBER else "")


def _xls_rows(book: Any, title: str) -> Iterator[Row]:
    rows = book.sheet_by_name(title).get_rows()
    return ([_xls_text(cell, book.datemode) for cell in row] for row in rows)


def read_xls(file: File, dialect: Dialect) -> Table:
    import xlrd

    limits.refuse_past_size(file.path.stat().st_size, file.origin, limits.MAX_WORKBOOK_BYTES)
    content = file.path.read_bytes()
    try:
        # Ragged, or one far cell would make the library fill a whole sheet.
        book = xlrd.open_workbook(
            file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True
        )
        sheets = {title: partial(_xls_rows, book, title) for title in book.sheet_names()}
        return read_sheet(sheets, file.origin, dialect)
    except BadInput:
        raise
    except Exception as error:  # as for xlsx
        raise file.damaged(error) from None
