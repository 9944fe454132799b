"""Tables with one column for each weather year, and tables whose rows have no year."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from buq_dask.errors import BadInput
from buq_dask.series import calendars, steps
from buq_dask.series.files.formats.header import year_in
from buq_dask.series.files.layouts import WEATHER_YEAR
from buq_dask.series.files.numbers import is_missing
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.table import HEAD_ROWS, Table
from buq_dask.series.files.times.columns import TimeColumns
from buq_dask.series.files.times.dates import NO_YEAR, Stamps
from buq_dask.series.files.times.stamps import PERIODS_A_DAY
from buq_dask.series.names import folded
from buq_dask.series.steps import DAY

LONGEST_YEAR = 367 * DAY  # with a last row at the next New Year
_OF_ALL_YEARS = re.compile(r"total|sum|mean|average|avg|median|min(imum)?|max(imum)?|std", re.I)
_OF_A_PLACE = re.compile(r"(bus|node|region|zone|area|site|plant|farm)[ _]?(\d+|[a-z])$", re.I)
# A number, or a letter that stands alone, anywhere in a name.
_COUNTER = re.compile(r"\d+|(?<![^\W\d_])[^\W\d_](?![^\W\d_])")


def lacks_year(stamps: Stamps | None) -> bool:
    return stamps is None or steps.years_of(stamps.local[:1])[0] == NO_YEAR


def _numbers_in_turn(names: list[str]) -> list[int] | None:
    """The counters of names that differ in nothing else, as run_a and run_b do."""
    if len({_COUNTER.sub("#", name) for name in names}) > 1:
        return None
    counters = zip(*map(_COUNTER.findall, names), strict=True)
    differing = [each for each in counters if len(set(each)) > 1]
    if len(differing) != 1:
        return None
    numbers = [int(each[:9]) if each.isdecimal() else ord(each) for each in differing[0]]
    are_years = all(map(year_in, differing[0]))
    return numbers if are_years or all(b == a + 1 for a, b in pairwise(numbers)) else None


def _without_totals(table: Table, columns: list[int]) -> list[int]:
    return [i for i in columns if not _OF_ALL_YEARS.fullmatch(table.names[i])] or columns


def years_of_one_series(table: Table, columns: list[int], first: int) -> dict[int, int]:
    """The year of each column, where the user says that the table is one series.

    If most names differ only in a counter, the others, such as week or capacity, are no years.
    """
    columns = _without_totals(table, columns)
    forms = {index: _COUNTER.sub("#", table.names[index]) for index in columns}
    for form, count in Counter(forms.values()).items():
        if 2 * count > len(columns):
            columns = [index for index in columns if forms[index] == form]
    return {index: first + n for n, index in enumerate(columns)}


def _from_first_year(table: Table, columns: list[int], first: int) -> dict[int, int]:
    columns = _without_totals(table, columns)
    names = [table.names[index] for index in columns]
    numbers = _numbers_in_turn(names) if any(names) and len(names) > 1 else range(len(names))
    if numbers is None or (len(names) > 1 and _OF_A_PLACE.search(names[0])):
        return {}
    return {index: first + n - min(numbers) for index, n in zip(columns, numbers, strict=True)}


def weather_years(
    table: Table, columns: list[int], stamps: Stamps | None, first: int | None
) -> dict[int, int]:
    """The year of each column that is one. With `first`, names that merely count are years too."""
    years = {i: year for i in columns if (year := year_in(table.names[i]))}
    is_lone = len(years) < 2 and not lacks_year(stamps)
    if is_lone or 2 * len(years) <= len(columns):
        years = {} if first is None else _from_first_year(table, columns, first)
    elif first is not None:
        years = {index: year + first - min(years.values()) for index, year in years.items()}
    if stamps is not None and np.ptp(stamps.local) > LONGEST_YEAR:
        if first is None:
            return {}
        raise BadInput(f"{table.origin} has times of several years. Remove `--first-year`.")
    if len(set(years.values())) < len(years):
        raise BadInput(f"{table.origin} has two columns for one year. Remove one.")
    return years


def _as_starts(stamps: Stamps) -> Stamps:
    if not stamps.mark_ends:
        return stamps
    return replace(stamps, local=stamps.local - steps.usual_step(stamps.local), mark_ends=False)


def _moved_to(stamps: Stamps, local: np.ndarray) -> Stamps:
    midnights = None if stamps.midnights is None else stamps.midnights + (local - stamps.local)
    return replace(stamps, local=local, midnights=midnights)


def in_weather_years(
    table: Table, time: TimeColumns, rows: np.ndarray, stamps: Stamps | None, dialect: Dialect
) -> tuple[int, np.ndarray, Stamps] | None:
    """For dates in a dummy year beside a column of years: that column, the rows and their times."""
    if stamps is None or np.ptp(stamps.local) > LONGEST_YEAR or dialect.first_year is not None:
        return None
    named = {table.find(name) for name in dialect.by} | {*time.used}
    for index, name in enumerate(table.names):
        is_plain = name.casefold() == "year"
        is_chosen = index in named or folded(name) == folded(dialect.members or "\n")
        if is_chosen or not (is_plain or re.fullmatch(WEATHER_YEAR, name, re.I)):
            continue
        cells = table.text(index, rows).dictionary_encode()
        known = [year_in(cell) for cell in cells.dictionary.to_pylist()]
        years = np.array(known)[cells.indices.to_numpy()]
        if not all(known) or (is_plain and (years == steps.years_of(stamps.local)).mean() > 0.9):
            continue
        stamps = _as_starts(stamps)
        local = stamps.local.copy()
        for year in map(int, np.unique(years)):
            own = np.flatnonzero(years == year)
            moved, exist = in_year(stamps.take(own), year, table.origin)
            local[own], local[own[exist]] = np.datetime64("NaT"), moved.local
        kept = np.flatnonzero(~np.isnat(local))
        kept = kept[np.argsort(years[kept], kind="stable")]
        return index, rows[kept], _moved_to(stamps, local).take(kept)
    return None


def describe_years(table: Table, years: dict[int, int]) -> str:
    taken = [f"{table.label(index)} as {year}" for index, year in years.items()]
    shown = taken if len(taken) <= 6 else [*taken[:3], "...", taken[-1]]
    return f"one column for each weather year ({', '.join(shown)})"


def refuse_time_across(table: Table) -> None:
    if len(table.names) >= 365 and len(table.head) < HEAD_ROWS:
        raise BadInput(
            f"{table.origin} has {len(table.names):,} columns and few rows, so its time seems to "
            "run across the columns. Transpose it, so that each time has a row and each series a "
            "column."
        )


def stamps_by_position(table: Table, rows: np.ndarray, column: int, year: int) -> Stamps:
    """The times of a year whose rows have none: 365 days, or 366, of equal steps."""
    count = len(rows)
    a_day = next((n for n in (1, *PERIODS_A_DAY) if count in (365 * n, 366 * n)), None)
    if a_day is None:
        refuse_time_across(table)
        raise BadInput(
            f"{table.origin} has no times, and its {count:,} rows are not a whole year. Give each "
            "year 8,760 or 8,784 hourly rows, or add a column of times."
        )
    days = count // a_day
    is_common = np.isnat(calendars.from_parts(*np.array([[year], [2], [29]])))[0]
    # A common year leaves either its 29 February or its last day of rows empty.
    if days == 366 and is_common and is_missing(table.text(column, rows[-a_day:])).all():
        days = 365
    start = np.datetime64("2000" if days == 366 else "2001", "s")
    return Stamps(start + np.arange(days * a_day) * (DAY // a_day))


def in_year(stamps: Stamps, year: int, origin: str) -> tuple[Stamps, np.ndarray]:
    """A dummy year's times moved to `year`, and the positions of those that it has."""
    stamps = _as_starts(stamps)
    own_years = steps.years_of(stamps.local)
    dummy = int(np.median(own_years))
    # A last row at the next New Year is no second year.
    if (own_years != dummy).mean() > 0.01:
        raise BadInput(
            f"{origin}: the times run over New Year, so the year of a column is unclear. Give "
            "each column one calendar year."
        )
    local = calendars.in_other_years(stamps.local, year - dummy)
    exist = np.flatnonzero(~np.isnat(local))
    if not len(exist):
        raise BadInput(
            f"{origin} has only 29 February, which does not exist in {year}. Give a whole year."
        )
    return _moved_to(stamps, local).take(exist), exist
