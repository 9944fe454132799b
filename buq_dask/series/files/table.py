"""A file as named columns of cells, whatever its format."""

import tempfile
import weakref
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from buq_dask.errors import BadInput, suggest
from buq_dask.series import limits
from buq_dask.series.files.numbers import trimmed
from buq_dask.series.names import folded, matches
from buq_dask.series.units import split_header

Row = list[str]

HEAD_ROWS = 200  # in which the header, the separator and the kind of each column are sought
IN_MEMORY_BYTES = 128 * 2**20


class Spill:
    """Arrays collected in parts. Past a size they wait on disk, so that memory stays flat."""

    def __init__(self) -> None:
        self._parts: dict[Hashable, list[Any]] = defaultdict(list)
        self._size = 0

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def add(self, key: Hashable, array: pa.Array) -> None:
        self._size += array.nbytes
        if self._size <= IN_MEMORY_BYTES:
            self._parts[key].append(array)
            return
        batch = pa.record_batch([array], ["cells"])
        try:
            start = self._file.seek(0, 2)
            self._parts[key].append((start, self._file.write(batch.serialize()), batch.schema))
        except OSError as error:
            raise BadInput(
                f"Temporary files in {tempfile.gettempdir()} cannot be written: {error.strerror}. "
                "Set TMPDIR to a folder with more free space."
            ) from None

    def _load(self, part: Any) -> pa.Array:
        if not isinstance(part, tuple):
            return part
        start, size, schema = part
        self._file.seek(start)
        return pa.ipc.read_record_batch(pa.py_buffer(self._file.read(size)), schema).column(0)

    def get(self, key: Hashable) -> pa.Array:
        parts = [self._load(part) for part in self._parts[key]]
        return parts[0] if len(parts) == 1 else pa.concat_arrays(parts)

    def first_rows(self, width: int, count: int) -> list[Row]:
        """As text, where the keys are the numbers of a table's columns."""
        columns = (trimmed(self.get(index)[:count]).to_pylist() for index in range(width))
        return [list(row) for row in zip(*columns, strict=True)]


class File(NamedTuple):
    path: Path
    origin: str  # as the user knows it, which for a member of an archive is not its path

    def head(self, size: int) -> bytes:
        """The first bytes, which show the format."""
        with self.path.open("rb") as stream:
            return stream.read(size)

    def check_unpacked_size(self, size: int, limit: int | None = None) -> None:
        limits.refuse_past_size(size, self.origin, limit)
        most = max(limits.EXPANSION_COUNTS_FROM, limits.MAX_EXPANSION * self.path.stat().st_size)
        if size > most:
            raise BadInput(
                f"{self.origin} decompresses to over {limits.MAX_EXPANSION} times its size, which "
                "is the limit. If it really contains series, decompress it first."
            )

    def damaged(self, error: Exception) -> BadInput:
        return BadInput(
            f"{self.origin} is damaged or incomplete ({error}). Download or save it again."
        )


@dataclass
class Table:
    origin: str  # the file, for messages
    names: list[str]  # "" where a column has none
    head: list[Row]  # the first rows of data, as text
    cells: Spill  # by column number
    first_row: int = 1  # the number that the user's editor gives the first row of data
    row_word: str = "row"
    notes: list[Row] = field(default_factory=list)  # from above the header, or below the data
    usual_decimal: str | None = "."  # unless the cells show another
    units: dict[int, str] = field(default_factory=dict)  # those stated outside the names
    zone: str | None = None  # of times that state none, by the format's convention
    synthetic: bool = False
    modelled: str = ""  # how, if `extend_series` made them
    members: dict[int, str] = field(default_factory=dict)  # of an ensemble, by column

    def column(self, index: int) -> pa.Array:
        return self.cells.get(index)

    def text(self, index: int, rows: np.ndarray) -> pa.Array:
        return trimmed(self.column(index).take(rows))

    def line(self, row: int) -> str:
        return f"{self.row_word} {self.first_row + row}"

    def sample(self, index: int) -> list[str]:
        return [row[index] for row in self.head if row[index]]

    def place(self, row: int, column: int | None = None) -> str:
        where = f"{self.origin}, {self.line(row)}"
        return where if column is None else f"{where}, column {self.label(column)}"

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.names[column] else str(column + 1)

    def all_named(self, wanted: str) -> list[int]:
        """The columns with a name, whatever its case and spacing, with or without its unit."""
        alike = set(matches(wanted, self.names))
        found = [index for index, name in enumerate(self.names) if name in alike]
        if not found:
            for index, name in enumerate(self.names):
                before, _, after = split_header(name or f"column_{index + 1}")
                if folded(wanted) in (folded(before), folded(before + after)):
                    found.append(index)
        return found

    def find(self, wanted: str) -> int:
        found = self.all_named(wanted)
        if len(found) > 1:
            raise BadInput(
                f"{self.origin}: columns {found[0] + 1} and {found[1] + 1} are both '{wanted}'. "
                "Give the name in full, or rename one."
            )
        if not found:
            cure = suggest(wanted, filter(None, self.names))
            raise BadInput(f"{self.origin} has no column '{wanted}'. {cure}")
        return found[0]


def refuse_past_width(columns: int, origin: str) -> None:
    if columns > limits.MAX_COLUMNS:
        raise BadInput(
            f"{origin} has {columns:,} columns, more than the limit of {limits.MAX_COLUMNS:,}. "
            "Keep only the series that the model needs, with one row for each time."
        )
