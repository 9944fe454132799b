"""Tell which columns of a table give its times, and which rows have one."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from buq_dask.errors import BadInput
from buq_dask.series.files import zones
from buq_dask.series.files.numbers import (
    are_numbers,
    is_missing,
    is_number,
    is_text,
    is_word,
    mask,
    trimmed,
)
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.stated import ZONE_KEY, noted
from buq_dask.series.files.table import Table
from buq_dask.series.files.times.dates import (
    COMPACT_DATE,
    are_ranges_of_hours,
    looks_like_clock,
    looks_like_date,
)
from buq_dask.series.names import folded

log = logging.getLogger(__name__)

MOST_FOOTER_ROWS = 100  # a legend has a line for each column

_PARTS = {
    "year": r"year|yr|yyyy|jahr|année",
    "month": r"month|mon?|mm|monat|mois",
    "day": r"day|dayofmonth|dd|dy|tag|jour",
    "day of year": r"doy|dayofyear",
    "minute": r"minute",
    "period": r"(settlement|trading)?(period|interval)(id)?|sp|he|hh(mm)?|time|stunde|heure|h?ora|"
    r"godzina|uur|(half|opr)?(hour|hr)(end(ing)?|beginning|ofday|number|n[or])?",
}
# A name alone proves nothing: HR is also Croatia, and T a temperature.
_RANGES = {
    "year": range(1000, 10_000),
    "month": range(1, 13),
    "day": range(367),
    "day of year": range(1, 367),
    "minute": range(61),
    "period": range(301),
}
_HHMM = r"([01]?\d|2[0-4])[0-5]\d|\d\d?"
PERIOD_PREFIX = r"^(?:HE|H|SP) ?"
_TIME_NAME = (
    r"(utc|local|unix|settlement|start|end)?(date|time|datetime|timestamp|datum|zeit|epoch)(utc)?"
    r"|t|index|snapshots?|(time)?steps?"
)
_SUMMARY = re.compile(r"tot|sum|som|gesamt|mean|av[eg]|mittel|moy|med|min|max|count|peak", re.I)
# When a row was made, and not what it is of.
_BOOKKEEPING = re.compile(r"publi|updat|creat|issue|modif|revis|retriev|export|aktualis", re.I)
_START = re.compile(r"\b(from|start|starting|begin|beginning|von)\b", re.I)
_END = re.compile(r"\b(end|ending|to|until|bis|ende|fin|he)\b", re.I)


@dataclass(frozen=True)
class TimeColumns:
    """Column numbers. `stamp` is a date with or without its time of day."""

    stamp: int | None
    date_parts: dict[str, int]
    clock: int | None
    period: int | None  # hours or settlement periods, numbered through the day
    every: frozenset[int]  # with those that only repeat the others
    zone: int | None = None
    half: int | None = None  # AM or PM

    @property
    def key(self) -> int | None:
        day = self.date_parts.get("day", self.date_parts.get("day of year"))
        return day if self.stamp is None else self.stamp

    @property
    def used(self) -> list[int]:
        parts = (self.stamp, *self.date_parts.values(), self.clock, self.period)
        return [index for index in parts if index is not None]


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_|(?i:(?<=^end)(?=time|date))", " ", name)


def marks_start(name: str) -> bool:
    return bool(_START.search(_words(name)))


def marks_end(name: str) -> bool:
    return bool(_END.search(_words(name))) and not marks_start(name)


def _bare(name: str) -> str:
    return folded(re.sub(r"[\[(].*|[-/]", "", name))


def stated_zone(table: Table, column: int) -> zones.Stated | None:
    return zones.zone_in(f"{table.names[column]} {noted(table, column)}")


def _gives_zones(table: Table, column: int) -> bool:
    cells = set(table.sample(column))
    if cells and re.fullmatch(rf"(?:{ZONE_KEY})|offset", name := table.names[column], re.I):
        if not all(map(is_number, cells)):
            return not any(map(is_number, cells))
        # TZ is also Tanzania.
        are_offsets = all(zones.offset_in_number(cell) is not None for cell in cells)
        return are_offsets and (len(cells) <= 2 or name.casefold() not in ("tz", "offset"))
    # Without such a name, WEST is a region, EST a country, and +1 a value.
    is_plain = re.compile(
        r"(UTC|GMT)([-+][\d:]+)?|CES?T|MES?Z|[A-Z]{1,2}DT|[CMP]ST|AEST|[-+]\d\d:\d\d"
    ).fullmatch
    return any(map(is_plain, cells)) and all(is_plain(cell) or cell == "EST" for cell in cells)


def _first_numbers(table: Table, column: int) -> list[float]:
    cells = trimmed(pa.array(table.sample(column)[:9], pa.string())).to_pylist()
    numbers = pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce")
    return [number for number in numbers.tolist() if not np.isnan(number)]


def _rises_evenly(numbers: list[float]) -> bool:
    rises = np.diff(numbers)
    return len(rises) > 0 and rises[0] > 0 and np.allclose(rises, rises[0], rtol=0.01)


def _mostly(test: Callable[[str], bool], cells: list[str]) -> bool:
    cells = cells[:9]
    return 2 * sum(map(test, cells)) > len(cells)


def _preference(table: Table, column: int, most_distinct: int) -> tuple[bool, ...]:
    """Of several columns of times, the best has a time of day, is a start, and states UTC."""
    name, cells = table.names[column], table.sample(column)
    has_offset = bool(re.search(r":\d\d(\.\d+)? ?(Z|[-+]\d\d:?\d\d)$", cells[0]))
    zone = stated_zone(table, column)
    return (
        bool(_BOOKKEEPING.search(name)),
        2 * len(set(cells)) < most_distinct,
        marks_end(name),
        not (has_offset or (zone and zone.name in ("UTC", "GMT"))),
        "local" in name.casefold(),
    )


def _first_is_earlier(table: Table, columns: list[int]) -> list[int]:
    """Two unlabelled columns in which one row's end is the next row's start, the start first."""
    if len(columns) == 2 and table.sample(columns[0])[:-1] == table.sample(columns[1])[1:]:
        return columns[::-1]
    return columns


def _all_match(pattern: str, cells: list[str]) -> bool:
    return bool(cells) and all(re.fullmatch(pattern, cell, re.I) for cell in cells)


def _parts(table: Table, numbered: list[int], dated: list[int]) -> dict[str, int]:
    """The columns of years, months, days, minutes and periods of the day."""
    parts = {}
    for index in reversed(range(len(table.names))):
        name = _bare(table.names[index])
        for part in (part for part in _PARTS if re.fullmatch(_PARTS[part], name)):
            cells = table.sample(index)
            fits = index in numbered and all(
                n in _RANGES[part] for n in _first_numbers(table, index)
            )
            if part == "period" and dated:
                fits = fits or _all_match(rf"{PERIOD_PREFIX}\d\d?[ABX*]?", cells)
                fits = fits or (len(name) > 2 and _all_match(_HHMM, cells))
            if fits:
                parts[part] = index
    # MM is also Myanmar, and MO Missouri.
    for part in ("month", "day") if not {"month", "day"} <= set(parts) else ():
        if part in parts and len(_bare(table.names[parts[part]])) == 2:
            del parts[part]
    is_short = "period" in parts and len(_bare(table.names[parts["period"]])) == 2
    if is_short and dated and len(set(cells := table.sample(dated[0]))) > 0.9 * len(cells):
        del parts["period"]  # the times tell the rows apart without it
    return parts


def _refuse_tables_side_by_side(table: Table, time: TimeColumns, dated: list[int]) -> None:
    """A column of other times amid the numbers may be those of the columns after it."""
    assert time.stamp is not None
    values, own = value_columns(table, time), table.sample(time.stamp)
    for index in dated:
        name, cells = table.names[index], table.sample(index)
        if not values or not values[0] < index < values[-1] or cells == own[: len(cells)]:
            continue
        is_explained = (
            marks_end(name)
            or _BOOKKEEPING.search(name)
            or "local" in name.casefold()
            or stated_zone(table, index) != stated_zone(table, time.stamp)
            or len(cells[0]) != len(own[0])
            or 2 * len(set(cells)) < len(set(own))  # as the date of a version
        )
        if not is_explained:
            raise BadInput(
                f"{table.origin}: columns {time.stamp + 1} and {index + 1} contain different "
                "times, and each is followed by numbers. Put each table in a separate file. If one "
                "column has the times of all series, name it: `buq data import --time COLUMN`."
            )


def find_time_columns(table: Table, dialect: Dialect) -> TimeColumns:
    everywhere = range(len(table.names))
    chosen = [table.find(name) for name in dialect.time]
    zone = next((i for i in everywhere if _gives_zones(table, i)), None)
    dated = [i for i in everywhere if _mostly(looks_like_date, table.sample(i))]
    ranges = [i for i in dated if len(dated) > 1 and are_ranges_of_hours(table.sample(i))]
    dated = [i for i in dated if i not in ranges]
    timed = [i for i in everywhere if i in ranges or _mostly(looks_like_clock, table.sample(i))]
    half = next(
        (i for i in everywhere if timed and _all_match(r"[ap]\.?m\.?", table.sample(i))), None
    )
    numbered = [i for i in everywhere if _mostly(is_number, table.sample(i))]
    bare = {index: _bare(table.names[index]) for index in numbered}
    # Under any name, numbers that are all such as 20191231 are dates, if nothing else is.
    dated = dated or [i for i in numbered if _all_match(COMPACT_DATE, table.sample(i))]
    parts = _parts(table, numbered, dated)
    named = [
        index
        for index in numbered
        if re.fullmatch(_TIME_NAME, bare[index])
        and (bare[index] not in ("t", "index") or _rises_evenly(_first_numbers(table, index)))
    ]
    beside = [index for index in (zone, half) if index is not None]
    every = frozenset((*chosen, *dated, *timed, *parts.values(), *named, *beside))
    if chosen:
        rest = [index for index in chosen[1:2] if index not in timed]
        clock = next((index for index in chosen[1:] if index in timed), None)
        if len(chosen) > 2:
            raise BadInput(
                f"{table.origin}: give `--time` one column, or two: the date, then the hour or "
                "period."
            )
        return TimeColumns(chosen[0], {}, clock, rest[0] if rest else None, every, zone, half)

    clocks = sorted(_first_is_earlier(table, timed), key=lambda i: marks_end(table.names[i]))
    found = TimeColumns(
        None, {}, clocks[0] if clocks else None, parts.pop("period", None), every, zone, half
    )
    if dated:
        most = max(len(set(table.sample(index))) for index in dated)
        stamp = min(_first_is_earlier(table, dated), key=lambda i: _preference(table, i, most))
        minute = {"minute": parts["minute"]} if "minute" in parts else {}
        found = replace(found, stamp=stamp, date_parts=minute)
        _refuse_tables_side_by_side(table, found, dated)
        return found
    for needed in (("month", "day"), ("year", "day of year")):
        if set(needed) <= set(parts):
            used = {part: parts[part] for part in parts if part in (*needed, "year", "minute")}
            return replace(found, date_parts=used)
    # Small numbers count rows; large ones are a spreadsheet's days, or 20191231.
    large = [i for i in named if len(re.split("[.,]", table.sample(i)[0])[0]) >= 5]
    return replace(found, stamp=large[0]) if large else replace(found, clock=None, period=None)


def _blank(table: Table, rows: np.ndarray, columns: list[int]) -> np.ndarray:
    blank = np.ones(len(rows), dtype=bool)
    for index in columns:
        if not blank.any():
            break
        blank &= is_missing(table.text(index, rows))
    return blank


def holds_words(table: Table, column: int) -> bool:
    return _mostly(is_word, table.sample(column))


def value_columns(table: Table, time: TimeColumns) -> list[int]:
    return [i for i in range(len(table.names)) if i not in time.every and not holds_words(table, i)]


def zones_of_values(table: Table, time: TimeColumns) -> list[zones.Stated]:
    """Each zone that the headers of the series state."""
    found: dict[str | None, zones.Stated] = {}
    for index, name in enumerate(table.names):
        stated = zones.zone_after_name(f"{name} {table.units.get(index, '')}".strip())
        if stated and index not in time.every and not holds_words(table, index):
            found.setdefault(stated.name, stated)
    return list(found.values())


def _count_of_notes(table: Table, time: TimeColumns, rows: np.ndarray, labels: list[str]) -> int:
    """How many of the last `rows` are totals or notes. A row whose time is spoilt is neither."""
    count = 0
    for label in reversed(labels[1:]):
        if looks_like_date(label) or is_number(label) or (time.key is None and not is_word(label)):
            break
        count += 1
    if not count:
        return 0
    has_numbers = np.zeros(count, dtype=bool)
    for index in value_columns(table, time):
        has_numbers |= are_numbers(table.text(index, rows[-count:]))
    is_set_apart = rows[-count] - rows[-count - 1] > 1
    for back, label in enumerate(reversed(labels[-count:])):
        is_worded = is_set_apart and re.search(r"[^\W\d]{3}", label)
        is_note = _SUMMARY.search(label) or is_worded or not has_numbers[-1 - back]
        if not is_note:
            return back
    return count


def rows_of_data(table: Table, time: TimeColumns) -> np.ndarray:
    """All rows but empty ones, repeats of the header, and totals or notes below the data."""
    key = time.key or 0
    cells = table.column(key)
    rows = np.arange(len(cells))
    if not is_text(cells) and not cells.null_count:
        return rows
    text = trimmed(cells)
    unlabelled = rows[mask(pc.equal(text, ""))]
    keep = ~mask(pc.equal(text, table.names[key] or "\n"))
    keep[unlabelled] = ~_blank(table, unlabelled, list(range(len(table.names))))
    rows = rows[keep]
    if not len(rows):
        raise BadInput(f"{table.origin} has no rows of data below its header. Export it again.")
    last = rows[-MOST_FOOTER_ROWS:]
    keys, firsts = (table.text(i, last).to_pylist() for i in (key, 0))
    labels = [own or first for own, first in zip(keys, firsts, strict=True)]
    if count := _count_of_notes(table, time, last, labels):
        table.notes += [[label] for label in labels[-count:]]
        log.info(
            "%s: left out %d row(s) below the data, starting with %r.",
            *(table.place(rows[-count]), count, labels[-count][:40]),
        )
    return rows[: len(rows) - count]
