"""The series in one table, with their times and stated units."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from buq_dask.errors import BadInput, warn
from buq_dask.series import steps
from buq_dask.series.files.formats.header import year_in
from buq_dask.series.files.numbers import decimal_mark, first_placeholder, parse_numbers
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.table import Table
from buq_dask.series.files.times import dates
from buq_dask.series.files.times.columns import find_time_columns, noted, rows_of_data
from buq_dask.series.files.times.dates import Stamps
from buq_dask.series.files.times.timing import PERIODS_A_DAY, Clock, Timing
from buq_dask.series.steps import DAY, TIME, when
from buq_dask.series.units import Unit, parse_unit, split_header

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Column:
    """One series as its file has it."""

    name: str
    times: np.ndarray
    values: np.ndarray
    unit: Unit | None
    in_utc: bool


class Reader:
    """Gives the columns of a table as series, one at a time, so that a wide file fits in memory."""

    def __init__(self, table: Table, dialect: Dialect) -> None:
        self.table, self.dialect = table, dialect
        self.time = find_time_columns(table, dialect)
        self.rows = rows_of_data(table, self.time)
        self.clock = Clock(table, self.time, self.rows, dialect)
        self.columns = [i for i in range(len(table.names)) if self._may_be_series(i)]
        if sum(dates.looks_like_clock(table.names[index]) for index in self.columns) >= 24:
            raise BadInput(
                f"{table.origin} has one column for each time of day. Give one row for each time, "
                "and one column for each series."
            )
        self.decimal = dialect.decimal or decimal_mark(table, self.columns)
        self.stamps = None if self.time.key is None else self.clock.stamps()
        self.years = self._weather_years()
        if not self.years and (self.stamps is None or self._has_no_year):
            raise BadInput(
                f"{table.origin} has no column of dates with their years. Add one, or name it with "
                "`buq data import --time`. If each column is one year, give `--first-year`."
            )

    @property
    def _has_no_year(self) -> bool:
        return self.stamps is not None and steps.years_of(self.stamps.local[:1])[0] == dates.NO_YEAR

    def _may_be_series(self, index: int) -> bool:
        name, cells = self.table.names[index], self.table.sample(index)
        if index in self.time.every:
            return False
        if name and not name.startswith("Unnamed: "):
            return True
        counts_rows = any(cells == [str(n) for n in range(k, k + len(cells))] for k in (0, 1))
        return not (counts_rows and cells) and self.table.column(index).null_count < len(self.rows)

    def _weather_years(self) -> dict[int, int]:
        """The year of each column, if the table has one column for each weather year."""
        if (first := self.dialect.first_year) is not None:
            years = {index: first + n for n, index in enumerate(self.columns)}
        else:
            years = {i: year for i in self.columns if (year := year_in(self.table.names[i]))}
            lone = len(years) < 2 and self.stamps is not None and not self._has_no_year
            if lone or 2 * len(years) <= len(self.columns):
                return {}
        if self.stamps is not None and np.ptp(self.stamps.local) > 367 * DAY:
            if first is None:
                return {}
            raise BadInput(f"{self.table.origin} has times of several years. Remove `first_year`.")
        if len(set(years.values())) < len(years):
            raise BadInput(f"{self.table.origin} has two columns for one year. Remove one.")
        return years

    @cached_property
    def _timing(self) -> Timing:
        assert self.stamps
        return self.clock.timing(self.stamps, self.rows)

    def describe(self) -> str:
        """The choices made in reading the times, for the log."""
        columns = ", ".join(self.table.label(index) for index in self.time.used) or "the row order"
        words = [f"times from {columns}"]
        if self.stamps and self.stamps.mark_ends:
            words.append("each the end of its step")
        if self.clock.zone_name:
            words.append(f"in {self.clock.zone_name}")
        elif self.stamps and self.stamps.offsets is not None:
            words.append("with their offsets from UTC")
        else:
            words.append("as written, with no zone")
        if self.years:
            first, last = min(self.years.values()), max(self.years.values())
            words.append(f"one column for each weather year from {first} to {last}")
        if self.decimal == ",":
            words.append("decimal commas")
        return ", ".join(words)

    @property
    def is_plain(self) -> bool:
        return self.describe().partition(", ")[2] == "as written, with no zone"

    def _unit(self, index: int) -> Unit | None:
        return split_header(self.table.names[index])[1] or parse_unit(noted(self.table, index))

    def _file_stem(self) -> str:
        return Path(self.table.origin).name.split(".")[0]

    def _name(self, index: int) -> str:
        before, _, after = split_header(self.table.names[index])
        return before + after or (
            self._file_stem() if len(self.columns) == 1 else f"column_{index + 1}"
        )

    def _read(self, index: int, timing: Timing, name: str, *, required: bool) -> Column | None:
        def place(at: int) -> str:
            return f"{self.table.place(timing.rows[at], index)}, at {when(timing.times[at])}"

        cells = self.table.column(index).take(timing.rows)
        numbers = parse_numbers(cells, self.decimal, place, required=required)
        if numbers is None or (not required and np.isnan(numbers.values).all()):
            return None
        if (infinite := np.isinf(numbers.values)).any():
            at = int(infinite.argmax())
            raise BadInput(
                f"{place(at)}: {cells[at].as_py()!r} is not a finite number. Correct it."
            )
        if (odd := first_placeholder(numbers.values)) is not None:
            warn(
                f"{place(odd)}: {numbers.values[odd]:g} is read as a number, but looks like a mark "
                "for a missing value. If it is, empty those cells."
            )
        if numbers.are_percentages:
            return Column(name, timing.times, numbers.values / 100, parse_unit("1"), timing.in_utc)
        return Column(name, timing.times, numbers.values, self._unit(index), timing.in_utc)

    def _stamps_by_position(self, index: int, year: int) -> tuple[Stamps, np.ndarray]:
        """The times of a year whose rows have none: 365 days, or 366, of equal steps."""
        count = len(self.rows)
        shapes = [(n, count // n) for n in (1, *PERIODS_A_DAY) if count in (365 * n, 366 * n)]
        if not shapes:
            raise BadInput(
                f"{self.table.origin} has no times, and its {count:,} rows are not a whole year. "
                "Give each year 8,760 or 8,784 hourly rows, or add a column of times."
            )
        (a_day, days), rows = shapes[0], self.rows
        if days == 366 and np.isnat(dates.from_parts(*np.array([[year], [2], [29]])))[0]:
            # A common year leaves either its 29 February or its last day of rows empty.
            last_day = self.table.column(index).take(rows[-a_day:])
            numbers = parse_numbers(last_day, self.decimal or ".", lambda at: self.table.origin)
            if numbers and np.isnan(numbers.values).all():
                days, rows = 365, rows[:-a_day]
        start = np.datetime64("2000" if days == 366 else "2001", "s")
        return Stamps(start + np.arange(len(rows)) * (DAY // a_day)), rows

    def _timing_in(self, index: int, year: int) -> Timing:
        """The table's dummy year, moved to the weather year of one column."""
        stamps, rows = (
            (self.stamps, self.rows) if self.stamps else self._stamps_by_position(index, year)
        )
        if stamps.mark_ends:
            stamps = Stamps(stamps.local - steps.usual_step(stamps.local), stamps.offsets)
        own_years = steps.years_of(stamps.local)
        dummy = int(np.median(own_years))
        if (own_years != dummy).mean() > 0.01:
            raise BadInput(
                f"{self.table.origin}: the times run over New Year, so the year of a column is "
                "unclear. Give each column one calendar year."
            )
        months = stamps.local.astype("datetime64[M]")
        moved = months + (year - dummy) * 12
        local = moved.astype(TIME) + (stamps.local - months)
        exists = local.astype("datetime64[M]") == moved
        offsets = None if stamps.offsets is None else stamps.offsets[exists]
        return self.clock.timing(Stamps(local[exists], offsets), rows[exists])

    def _joined_years(self, columns: list[int]) -> Column:
        parts = []
        for index in sorted(columns, key=self.years.__getitem__):
            part = self._read(index, self._timing_in(index, self.years[index]), "", required=True)
            assert part
            parts.append(part)
        times = np.concatenate([part.times for part in parts])
        values = np.concatenate([part.values for part in parts])
        # A last row at the next New Year gives way to that year's own first row.
        times, last = np.unique(times[::-1], return_index=True)
        return replace(parts[0], name=self._file_stem(), times=times, values=values[::-1][last])

    def one(self, name: str) -> Column:
        index = self.table.find(name)
        if index in self.time.used:
            raise BadInput(f"{self.table.origin}: '{name}' gives the times. Choose another column.")
        if index in self.years:
            return self._joined_years([index])
        column = self._read(index, self._timing, self._name(index), required=True)
        assert column
        return column

    def every(self) -> Iterator[Column]:
        """The columns that hold numbers."""
        if self.years:
            yield self._joined_years(list(self.years))
            return
        seen: dict[str, int] = {}
        left_out = []
        for index in self.columns:
            column = self._read(index, self._timing, self._name(index), required=False)
            if column is None:
                left_out += [self.table.label(index)] if self.table.names[index] else []
            elif seen.setdefault(column.name, index) != index:
                raise BadInput(
                    f"{self.table.origin}: columns {seen[column.name] + 1} and {index + 1} are "
                    f"both {column.name!r}. Rename one."
                )
            else:
                yield column
        if not seen:
            raise BadInput(f"{self.table.origin} has no column of numbers. Export it again.")
        if left_out:
            log.info("%s: left out %s: no numbers.", self.table.origin, ", ".join(left_out))

    def stated_capacity(self) -> str | None:
        """The capacity that the output was simulated for, as Renewables.ninja states it."""
        found = re.search(r'"capacity": *"?(\d+\.?\d*)', self.table.notes)
        return found[1] if found else None
