"""Read CSV and its kin, gzipped or not, block by block."""

import csv
import gzip
import io
import re
import string
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import IO

import pyarrow as pa
import pyarrow.csv

from buq_dask.errors import BadInput
from buq_dask.series import limits
from buq_dask.series.dataset import MODELLED_COMMENT, SYNTHETIC_COMMENT
from buq_dask.series.files.formats.header import is_comment, start_table
from buq_dask.series.files.numbers import is_number
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.table import HEAD_ROWS, File, Row, Table, refuse_past_width
from buq_dask.series.files.times.dates import looks_like_date
from buq_dask.textfile import OR_WINDOWS_1252, marked_encoding, warn_of_code_page

BLOCK_CHARACTERS = 2**24
MOST_LINES_IN_A_ROW = 20  # a header may have line breaks in its cells, but not more
GZIP_MARK = b"\x1f\x8b"
# Commas come late, as they may be decimal marks.
_SEPARATORS = ("\t", ";", "|", ",", " ")


def _refuse_past_limits(gzipped: File) -> None:
    """A first pass that only counts, as parsing up to a limit would take far longer."""
    size = 0
    with gzip.open(gzipped.path) as stream:
        while block := stream.read(2**20):
            size += len(block)
            gzipped.check_unpacked_size(size)


def _open_text(file: File, encoding: str | None) -> IO[str]:
    if is_gzipped := file.head(2) == GZIP_MARK:
        _refuse_past_limits(file)
    opener = gzip.open if is_gzipped else open
    with opener(file.path, "rb") as stream:
        head = stream.read(2**14)
    marked = marked_encoding(head)
    if marked == "utf-8" and b"\0" in head[:1000]:
        raise BadInput(
            f"{file.origin} is in no format that buq reads. Save it as CSV, xlsx, parquet, netCDF "
            "or zarr."
        )
    if marked == "utf-8" and not encoding:
        warn_of_code_page(head, file.origin, "Give its encoding: `buq data import --encoding`.")
    encoding = encoding if encoding and marked == "utf-8" else marked
    return opener(file.path, "rt", encoding=encoding, errors=OR_WINDOWS_1252)


def _line(text: IO[str], origin: str) -> str:
    line = text.readline(limits.MAX_LINE + 1)
    if len(line) > limits.MAX_LINE:
        raise BadInput(
            f"{origin} has a line longer than the limit of {limits.MAX_LINE:,} characters. Use one "
            "row for each time, and one column for each series."
        )
    return line


def _blocks(text: IO[str], origin: str) -> Iterator[str]:
    while block := text.read(BLOCK_CHARACTERS):
        yield block + _line(text, origin)


def _rows(lines: Iterable[str], separator: str) -> list[Row]:
    """One row for each line. A cell with line breaks in it is followed by empty rows."""
    plain = (line.strip(" \n") if separator == " " else line for line in lines)
    # A quote in a comment opens no cell.
    plain = (line.replace('"', "\0") if line.startswith("#") else line for line in plain)
    reader = csv.reader(plain, delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    for row in reader:
        if reader.line_num - len(rows) > MOST_LINES_IN_A_ROW:
            raise csv.Error("a stray quote has swallowed rows")
        rows.append([cell.replace("\0", '"') for cell in row] if is_comment(row) else row)
        rows += [[]] * (reader.line_num - len(rows))
    return rows


def _find_separator(lines: list[str], dialect: Dialect, origin: str) -> str:
    last = [line for line in lines if re.search(r"\d", line) and line[0] != "#"][-21:]
    if last and all(re.fullmatch(r"-?\d+(,\d+)?\s*", line) for line in last):
        if dialect.decimal is None and any("," in line for line in last):
            raise BadInput(
                f"{origin}: {last[-1].strip()!r} may be one number or two. Give the decimal mark: "
                "`buq data import --decimal ,` or `--decimal .`."
            )
        return "," if dialect.decimal == "." else ";"
    # A character that stands inside a cell splits the lines too, but lays no number bare.
    splitting: list[str] = []
    for separator in _SEPARATORS:
        with suppress(csv.Error):
            rows = [row for row in _rows(last, separator) if row]
            splits_most = 2 * sum(len(row) > 1 for row in rows) > len(rows)
            if not splits_most or (splitting and separator == " "):
                continue
            if any(is_number(cell.strip()) for row in rows for cell in row):
                return separator
            splitting.append(separator)
    return splitting[0] if splitting else ","


def _is_note(row: Row) -> bool:
    """Words, which may have a separator among them."""
    return row[0][:1] not in string.digits and not any(map(looks_like_date, map(str.strip, row)))


def columns_of(rows: list[Row], table: Table, rows_before: int) -> list[pa.Array]:
    """Rows of any length as columns. A row of numbers must fit the header, or cells would slip."""
    width = len(table.names)
    fewest = max((index + 1 for index, name in enumerate(table.names) if name), default=width)
    for at, row in enumerate(rows):
        if is_comment(row) or not "".join(row).strip():
            rows[at] = [""] * width
        elif len(row) != width:
            misfit = len(row) < fewest or "".join(row[width:]).strip()
            if misfit and _is_note(row):
                row = [", ".join(row)]
            elif misfit and any(is_number(cell.strip()) for cell in row[1:]):
                raise BadInput(
                    f"{table.place(rows_before + at)} has {len(row)} cells, and the header has "
                    f"{fewest}. Give it one cell for each column, and put quotes around any cell "
                    "that contains a separator."
                )
            rows[at] = row[:width] + [""] * (width - len(row))
    return [
        pa.array([cell or None for cell in cells], pa.string()) for cells in zip(*rows, strict=True)
    ]


def _regular_columns(block: str, separator: str, width: int) -> list[pa.Array] | None:
    """The block's columns, quickly, if every line has one cell for each."""
    if separator == " " or "#" in block or "`" in block:
        return None
    names = [str(index) for index in range(width)]
    encoded = block.encode()
    try:
        parsed = pyarrow.csv.read_csv(
            pa.py_buffer(encoded),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(encoded) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if parsed.num_rows != encoded.count(b"\n") + (not block.endswith("\n")):
        return None
    return [column.combine_chunks() for column in parsed.columns]


def _read(text: IO[str], origin: str, dialect: Dialect) -> Table:
    lines = [line for _ in range(HEAD_ROWS) if (line := _line(text, origin))]
    declared = re.match(r'"?sep=(.)"?[,;\s]*$', lines[0]) if lines else None
    separator = declared[1] if declared else _find_separator(lines, dialect, origin)
    rows = _rows(["\n", *lines[1:]] if declared else lines, separator)
    refuse_past_width(max(map(len, rows), default=0), origin)
    table = start_table(rows, origin, dialect.first_year)
    table.row_word, table.usual_decimal = "line", "." if separator in ", " else None
    table.synthetic = any(row[:1] == [SYNTHETIC_COMMENT] for row in table.notes)
    notes = (row[0].partition(MODELLED_COMMENT)[2] for row in table.notes if row)
    table.modelled = next(filter(None, notes), "")
    count = 0
    for block in chain(["".join(lines[table.first_row - 1 :])], _blocks(text, origin)):
        # Each cell of a full row takes a character. Empty lines would swell to full rows.
        if block.count("\n") * len(table.names) > 2 * BLOCK_CHARACTERS + 4 * len(block):
            raise BadInput(
                f"{table.place(count)}: nearly all lines from here are empty. Remove them."
            )
        columns = _regular_columns(block, separator, len(table.names))
        if columns is None:
            columns = columns_of(_rows(io.StringIO(block), separator), table, count)
        for index, column in enumerate(columns):
            table.cells.add(index, column)
        count += len(columns[0])
    return table


def read_delimited(file: File, dialect: Dialect) -> Table:
    try:
        with _open_text(file, dialect.encoding) as text:
            return _read(text, file.origin, dialect)
    except csv.Error:
        raise BadInput(
            f"{file.origin} has a quote that is never closed. Close or remove it."
        ) from None
    except (EOFError, gzip.BadGzipFile, zlib.error, UnicodeError) as error:
        raise file.damaged(error) from None
