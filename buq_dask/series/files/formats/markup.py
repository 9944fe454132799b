"""Read the HTML tables and XML spreadsheets that many portals offer under the name .xls."""

import re
from dataclasses import replace
from functools import partial
from html.parser import HTMLParser

from buq_dask.errors import BadInput
from buq_dask.series import limits
from buq_dask.series.files.formats.workbooks import read_sheet
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.table import File, Row, Table, refuse_past_width
from buq_dask.textfile import OR_WINDOWS_1252, marked_encoding

_OPENING = re.compile(r"\ufeff?\s*<(\?xml|!doctype|html|head|meta|style|body|div|table)\b", re.I)
_CELLS = ("td", "th", "cell")


def _number(attributes: dict[str, str | None], name: str, default: int) -> int:
    text = attributes.get(name) or ""
    return int(text) if re.fullmatch(r"[0-9]{1,9}", text) else default


class _Tables(HTMLParser):
    """The rows of each table. A merged cell has its text only in its first place, as on a sheet."""

    def __init__(self, origin: str) -> None:
        super().__init__()
        self.origin = origin
        self.sheets: dict[str, list[Row]] = {}
        self.has_typed_numbers = False
        self._title = ""
        self._rows: list[Row] = []
        self._open_cell: int | None = None
        self._covered_until: dict[int, int] = {}  # by column, the row that a cell above reaches
        self._cells = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag, attributes = tag.removeprefix("ss:"), dict(attrs)
        if tag == "worksheet":
            self._title, self.has_typed_numbers = attributes.get("ss:name") or "", True
        elif tag == "table":
            self._rows = self.sheets[self._title or str(len(self.sheets) + 1)] = []
            self._open_cell, self._covered_until = None, {}
        elif tag in ("tr", "row"):
            self._rows.append([])
            self._open_cell = None
        elif tag in _CELLS and self._rows:
            self._start_cell(attributes)
        elif tag == "br":
            self.handle_data(" ")
        elif tag == "comment":
            self._open_cell = None

    def _start_cell(self, attributes: dict[str, str | None]) -> None:
        row, line = self._rows[-1], len(self._rows)
        column = max(len(row), _number(attributes, "ss:index", 0) - 1)
        while self._covered_until.get(column, 0) >= line:
            column += 1
        width = max(1, _number(attributes, "colspan", _number(attributes, "ss:mergeacross", 0) + 1))
        refuse_past_width(column + width, self.origin)
        self._cells += column + width - len(row)
        limits.refuse_past_size(8 * self._cells, self.origin, limits.MAX_MARKUP_BYTES)
        if (height := _number(attributes, "rowspan", 1)) > 1:
            self._covered_until |= dict.fromkeys(range(column, column + width), line + height - 1)
        row += [""] * (column + width - len(row))
        self._open_cell = column

    def handle_endtag(self, tag: str) -> None:
        if tag.removeprefix("ss:") in (*_CELLS, "table"):
            self._open_cell = None

    def handle_data(self, data: str) -> None:
        if self._open_cell is not None:
            self._rows[-1][self._open_cell] += re.sub(r"[\r\n]", " ", data)


def is_markup(file: File) -> bool:
    head = file.head(2**10)
    return bool(_OPENING.match(head.decode(marked_encoding(head), "ignore")))


def read_markup(file: File, dialect: Dialect) -> Table:
    limits.refuse_past_size(file.path.stat().st_size, file.origin, limits.MAX_MARKUP_BYTES)
    content, found = file.path.read_bytes(), _Tables(file.origin)
    try:
        found.feed(content.decode(dialect.encoding or marked_encoding(content), OR_WINDOWS_1252))
    except (AssertionError, UnicodeError) as error:  # the first is the parser's, of bad markup
        raise file.damaged(error) from None
    sheets = {title: partial(iter, rows) for title, rows in found.sheets.items() if any(rows)}
    if not sheets:
        raise BadInput(
            f"{file.origin} is a web page or XML with no table in it. The download may have "
            "failed. Download it again, as CSV or a workbook."
        )
    table = read_sheet(sheets, file.origin, dialect)
    # A page shows its numbers as people write them, so 1.234 may be either.
    return table if found.has_typed_numbers else replace(table, usual_decimal=None)
