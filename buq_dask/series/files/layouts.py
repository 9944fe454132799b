"""Tables that are not one row for each time: hours across the columns, and series down the rows."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from buq_dask.errors import BadInput, warn
from buq_dask.series import limits
from buq_dask.series.files import zones
from buq_dask.series.files.numbers import is_missing, is_zero
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.table import HEAD_ROWS, Spill, Table
from buq_dask.series.files.times import dates
from buq_dask.series.files.times.columns import TimeColumns, holds_words
from buq_dask.series.files.times.stamps import PERIODS_A_DAY
from buq_dask.series.units import split_header

FEWEST_HOURS_ACROSS = 8  # as in a table of daylight hours. Fewer may be readings at set times
_NUMBERED = re.compile(
    r"(?P<word>\D*?)[ _.-]?(?P<number>\d{1,3})(?:\.0)?(?P<mark> ?[abx*])?(?P<after>\D*)", re.I
)
_HOUR_WORD = re.compile(
    r"(?:.*[ _])?(?:h|hr|he|hour(?:[ _]?ending)?|period|interval|sp|stunde|heure|hora|ora)", re.I
)
WEATHER_YEAR = (
    r"(?:weather|climat\w*|meteo\w*|historic\w*)[ _-]?year|[wc]y|wetterjahr|année[ _]climatique"
)
# Integers identify series only under such a name: values would often do so by chance.
_IDENTIFIER = re.compile(
    r"(id|code|node|bus|zone|region|area|site|station|meter|plant|unit|member|number|scenario|run)s?$"
    rf"|reali[sz]ation|^(?:{WEATHER_YEAR})$",
    re.I,
)


@dataclass
class _HoursDown(Table):
    """A row for each cell of a table of days. Messages name the places in that table."""

    source_rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    source_columns: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    source_names: list[str] = field(default_factory=list)

    def line(self, row: int) -> str:
        return super().line(self.source_rows[row])

    def place(self, row: int, column: int | None = None) -> str:
        if column is not None and column < len(self.names) - 2:
            return super().place(row, column)
        return f"{super().place(row)}, column {self.source_names[self.source_columns[row]]!r}"


class _Hours(NamedTuple):
    """Columns that divide the day."""

    cells: dict[int, str]  # the time of day, or its number, that each represents
    name: str  # of a column of such cells
    extra: frozenset[int] = frozenset()  # those for the 25th hour of autumn
    is_bare: bool = False  # headed by no more than a letter and a number, as buses may be
    may_be_series: bool = False  # as V1 to V24, which only the user can say are hours


def _clock_headers(names: dict[int, str]) -> _Hours | None:
    if {"0100", "1200"} <= {name.removeprefix("T") for name in names.values()}:
        names = {i: re.sub(r"^T?(\d\d)(\d\d)$", r"\1:\2", name) for i, name in names.items()}
    cells = {index: name for index, name in names.items() if dates.looks_like_clock(name)}
    ranges = {index: name for index, name in names.items() if re.fullmatch(r"\d+-\d+", name)}
    if dates.are_ranges_of_hours(list(ranges.values())):
        cells = ranges
    if len(cells) < min(PERIODS_A_DAY):
        return None
    first, *_, last = cells
    opening, closing = (dates.time_of_day(cells[index]) for index in (first, last))
    if opening and closing and opening.seconds > closing.seconds == 0:
        cells[last] = "24:00"
    repeats = frozenset(i for i, cell in cells.items() if list(cells.values()).count(cell) > 1)
    return _Hours(cells, "time of day", repeats)


def _numbered_headers(names: dict[int, str]) -> _Hours | None:
    """The most columns whose names differ only in a number, if that divides the day."""
    alike: dict[tuple[str, str], dict[int, re.Match[str]]] = defaultdict(dict)
    for index, name in names.items():
        if match := _NUMBERED.fullmatch(name):
            alike[match["word"].casefold(), match["after"].casefold()][index] = match
    if not alike:
        return None
    (word, after), found = max(alike.items(), key=lambda each: len(each[1]))
    numbers = {index: int(match["number"]) for index, match in found.items()}
    distinct = sorted(set(numbers.values()))
    count = next((n for n in PERIODS_A_DAY if len(distinct) in (n, n * 25 // 24)), None)
    if not count or distinct[0] > 1 or distinct[-1] - distinct[0] >= len(distinct):
        return None
    extra = frozenset(i for i, n in numbers.items() if n - distinct[0] >= count or found[i]["mark"])
    is_of_hours = after in ("", "h") and (not word or _HOUR_WORD.fullmatch(word))
    is_alone = sum(len(each) >= count for each in alike.values()) == 1
    cells = {index: str(n) for index, n in numbers.items()}
    return _Hours(cells, "period", extra, len(word) < 2, not (is_of_hours and is_alone))


def _names_an_hour(name: str) -> bool:
    match = _NUMBERED.fullmatch(name)
    is_worded = match and len(match["word"]) > 1 and _HOUR_WORD.fullmatch(match["word"])
    return bool(is_worded) or dates.looks_like_clock(name)


def _hours_across(table: Table, time: TimeColumns, dialect: Dialect) -> _Hours | None:
    has_hours = time.clock is not None or time.period is not None
    if time.stamp is not None:
        has_hours |= any(map(dates.has_time_of_day, table.sample(time.stamp)))
    hours = None
    if not has_hours and dialect.across != "series":
        names = {
            i: split_header(name)[0] for i, name in enumerate(table.names) if i not in time.every
        }
        hours = _clock_headers(names) or _numbered_headers(names)
        count = sum(map(_names_an_hour, names.values()))
        if not hours and not dialect.across and count >= FEWEST_HOURS_ACROSS:
            warn(
                f"{table.origin}: {count} columns are named like hours, but are not a whole day, "
                "so they are read as daily series. Add a column for each missing hour. If the "
                "columns are series, use `buq data import --across series`."
            )
    if hours and hours.may_be_series and not dialect.across:
        if time.key is not None:
            warn(
                f"{table.origin}: the {len(hours.cells)} numbered columns are read as daily "
                "series. If they are the periods of each day, give `buq data import --across "
                "hours`. If not, give `--across series`."
            )
        return None
    if hours and time.key is None:
        if hours.is_bare:
            return None
        raise BadInput(
            f"{table.origin} has a column for each hour, but no column of dates. Add one."
        )
    if not hours and dialect.across == "hours":
        raise BadInput(
            f"{table.origin} does not have a row for each day and a column for each hour. Name the "
            "hour columns 1 to 24 or 00:00 to 23:00, or remove `--across`."
        )
    if hours and hours.is_bare and time.stamp is not None and not dialect.across:
        warn(
            f"{table.origin}: the {len(hours.cells)} numbered columns are read as the periods of "
            "each day. If they are daily series, give `buq data import --across series`. If not, "
            "give `--across hours`."
        )
    return hours


def _may_be_key(table: Table, column: int) -> bool:
    # NA is Namibia, and North America.
    is_named = holds_words(table, column) or set(table.sample(column)[:9]) == {"NA"}
    return is_named or bool(_IDENTIFIER.search(table.names[column]))


def with_hours_down(
    table: Table, time: TimeColumns, rows: np.ndarray, dialect: Dialect
) -> Table | None:
    """A table with the hours across, as one with a row for each. None for any other table.

    Its last column has the values. Totals and peaks beside the hours are left out.
    """
    if not (hours := _hours_across(table, time, dialect)):
        return None
    given = {table.find(name) for name in dialect.by}
    kept = [
        index
        for index in range(len(table.names))
        if index not in hours.cells
        and (index in time.every or index in given or _may_be_key(table, index))
    ]
    columns = np.array(list(hours.cells))
    values = pa.concat_arrays([table.text(index, rows) for index in columns])
    is_extra = np.repeat(np.isin(columns, list(hours.extra)), len(rows))
    is_empty = is_missing(values) | (is_extra & is_zero(values))
    day, hour = np.nonzero(~is_empty.reshape(len(columns), -1).T)
    if not len(day):
        raise BadInput(f"{table.origin} has no values in its hour columns. Export it again.")
    cells = Spill()
    for new, index in enumerate(kept):
        cells.add(new, table.column(index).take(rows[day]))
    cells.add(len(kept), pa.array(list(hours.cells.values())).take(hour))
    cells.add(len(kept) + 1, values.take(hour * len(rows) + day))
    unit = split_header(table.names[columns[0]])[1]
    own: dict[str, Any] = {
        "names": [*(table.names[i] for i in kept), hours.name, ""],
        "head": cells.first_rows(len(kept) + 2, HEAD_ROWS),
        "cells": cells,
        "units": {new: table.units[index] for new, index in enumerate(kept) if index in table.units}
        | {len(kept) + 1: unit.name if unit else table.units.get(columns[0], "")},
    }
    return _HoursDown(
        **vars(table) | own,
        source_rows=rows[day],
        source_columns=columns[hour],
        source_names=table.names,
    )


class RowGroup(NamedTuple):
    """The rows of a long table that are of one place or kind."""

    labels: dict[int, str]  # by key column
    positions: np.ndarray  # among the rows of data


def _combined(codes: np.ndarray, more: np.ndarray) -> np.ndarray:
    return pd.factorize(codes * (more.max() + 1) + more)[0]


def _codes(table: Table, column: int, rows: np.ndarray) -> np.ndarray:
    return table.text(column, rows).dictionary_encode().indices.to_numpy().astype(int)


def _find_keys(table: Table, time: TimeColumns, rows: np.ndarray, local: np.ndarray) -> list[int]:
    """The fewest columns that leave no time repeated, but for the clocks going back."""
    slots, distinct = pd.factorize(local.view(np.int64))
    times, most_at_once = np.sort(distinct).view(local.dtype), np.bincount(slots).max()
    groups, keys = np.zeros(len(rows), dtype=int), list[int]()
    candidates = [
        i for i in range(len(table.names)) if i not in time.every and _may_be_key(table, i)
    ]
    candidates.sort(key=lambda index: not holds_words(table, index))
    while not zones.within_clock_changes(
        -((slots.max() + 1 - len(rows)) // (groups.max() + 1)), times
    ):
        counts = {}
        for index in candidates:
            codes = _codes(table, index, rows)
            # Series come and go, but a column of remarks has far more labels than a time has rows.
            if _combined(groups, codes).max() < 4 * most_at_once:
                counts[index] = _combined(slots, codes).max()
        best = max(counts, key=counts.__getitem__, default=None)
        if best is None or counts[best] == slots.max():
            return keys  # the repeats that are left are refused with their line
        keys.append(best)
        codes = _codes(table, best, rows)
        slots, groups = _combined(slots, codes), _combined(groups, codes)
    return keys


def groups_of(
    table: Table, time: TimeColumns, rows: np.ndarray, local: np.ndarray | None, dialect: Dialect
) -> list[RowGroup]:
    """The series of a long table, in the order in which they first come. Any other is one group."""
    keys = [table.find(name) for name in dialect.by]
    if not keys and local is not None and not (local[1:] > local[:-1]).all():
        keys = sorted(_find_keys(table, time, rows, local))
    if not keys:
        return [RowGroup({}, np.arange(len(rows)))]
    codes = np.zeros(len(rows), dtype=int)
    for index in keys:
        codes = _combined(codes, _codes(table, index, rows))
    if codes.max() >= limits.MAX_COLUMNS:
        raise BadInput(
            f"{table.origin} has {codes.max() + 1:,} labels in {table.label(keys[-1])}, more than "
            f"the limit of {limits.MAX_COLUMNS:,} series. Keep only those that the model needs."
        )
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    firsts = rows[[part[0] for part in parts]]
    labels = {index: table.text(index, firsts).to_pylist() for index in keys}
    return [RowGroup({i: labels[i][n] for i in keys}, part) for n, part in enumerate(parts)]
