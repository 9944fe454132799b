"""The series in one table, with their times and stated units."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from buq_dask.errors import BadInput, suggest, warn
from buq_dask.series.files import layouts, numbers, years
from buq_dask.series.files.formats.header import year_in
from buq_dask.series.files.labels import Column, Labels
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.table import Table
from buq_dask.series.files.times.columns import find_time_columns, holds_words, rows_of_data
from buq_dask.series.files.times.stamps import read_stamps
from buq_dask.series.files.times.timing import Clock, Timing
from buq_dask.series.names import folded
from buq_dask.series.steps import when

log = logging.getLogger(__name__)


class Reader:
    """Gives the columns of a table as series, one at a time, so that a wide file fits in memory."""

    def __init__(self, table: Table, dialect: Dialect) -> None:
        self.table, self.dialect = table, dialect
        self.time = find_time_columns(table, dialect)
        self.rows = rows_of_data(table, self.time)
        down = layouts.with_hours_down(table, self.time, self.rows, dialect)
        self._asked_for: dict[str, list[Column]] = {}
        self.had_hours_across = down is not None
        if down:
            self.table = table = down
            # The hours are the last column but one, and follow any date that the user has named.
            named = (*dialect.time[:1], down.names[-2]) if dialect.time else ()
            self.time = find_time_columns(down, dialect.model_copy(update={"time": named}))
            self.rows = np.arange(len(down.column(0)))
        self.stamps = stamps = read_stamps(table, self.time, self.rows, dialect)
        self._year_column = None
        if dated := years.in_weather_years(table, self.time, self.rows, stamps, dialect):
            self._year_column, self.rows, self.stamps = dated
            self.time, stamps = replace(self.time, every=self.time.every | {dated[0]}), dated[2]
        local = stamps.local if stamps else None
        self.groups = layouts.groups_of(table, self.time, self.rows, local, dialect)
        self._clocks = [
            Clock(table, self.time, stamps and stamps.take(group.positions), dialect)
            for group in self.groups
        ]
        everywhere = range(len(table.names))
        self.columns = [everywhere[-1]] if down else list(filter(self._may_be_series, everywhere))
        head = [row[index] for row in table.head[:50] for index in self.columns]
        self.decimal = dialect.decimal or numbers.decimal_mark(
            head, map(table.column, self.columns), table.usual_decimal
        )
        self.years = years.weather_years(table, self._numeric, stamps, dialect.first_year)
        self._labels = self._make_labels()
        if not self.years and dialect.first_year is None and years.lacks_year(stamps):
            years.refuse_time_across(table)
            raise BadInput(
                f"{table.origin} has no column of dates with their years. Add one, or name it with "
                "`buq data import --time`. If the rows are one whole year, give `--first-year`."
            )

    def _counts_rows(self, index: int) -> bool:
        cells = [cell.removesuffix(".0") for cell in self.table.sample(index)]
        return bool(cells) and any(cells == [str(n + k) for n in range(len(cells))] for k in (0, 1))

    def _may_be_series(self, index: int) -> bool:
        name = self.table.names[index]
        if index in self.time.every or index in self.groups[0].labels:
            return False
        if name and not name.startswith("Unnamed: "):
            is_undated = years.lacks_year(self.stamps) or self.dialect.first_year is not None
            return not (is_undated and not year_in(name) and self._counts_rows(index))
        return not self._counts_rows(index) and self.table.column(index).null_count < len(self.rows)

    @cached_property
    def _numeric(self) -> list[int]:
        names = self.table.names
        return [i for i in self.columns if year_in(names[i]) or not holds_words(self.table, i)]

    def choices(self) -> list[str]:
        """What was taken to be so in reading the table, unless it is plain."""
        stamps, words = self.stamps, []
        if self.had_hours_across:
            words.append("the hours of each day across the columns")
        if stamps and stamps.mark_ends:
            words.append("each marking the end of its time step")
        if zones := dict.fromkeys(filter(None, (clock.zone_name for clock in self._clocks))):
            words.append(f"in {' and '.join(zones)}")
        elif stamps and stamps.offsets is not None:
            words.append("with their offsets from UTC")
        if keys := self.groups[0].labels:
            names = " and ".join(map(self.table.label, keys))
            words.append(f"one series for each of the {len(self.groups):,} labels in {names}")
        if self._year_column is not None:
            words.append(f"moved to the years in {self.table.label(self._year_column)}")
        if self.years:
            words.append(years.describe_years(self.table, self.years))
        if self.decimal == ",":
            words.append("decimal commas")
        return words

    def describe(self) -> str:
        used = self.time.used[: -1 if self.had_hours_across else None]
        words = [f"times from {', '.join(map(self.table.label, used)) or 'the row order'}"]
        stamps = self.stamps
        if not self._clocks[0].zone_name and not (stamps and stamps.offsets is not None):
            words.append("as written, with no zone")
        return ", ".join(words + self.choices())

    def _make_labels(self) -> Labels:
        is_alone = len(self._numeric) == 1 or bool(self.years)
        return Labels(self.table, self.rows, self.groups, self.dialect, is_alone, bool(self.years))

    @cached_property
    def _timings(self) -> list[Timing]:
        return [
            clock.timing(clock.stamps, self.rows[group.positions])
            for clock, group in zip(self._clocks, self.groups, strict=True)
            if clock.stamps
        ]

    def _timings_in(self, index: int, year: int) -> list[Timing]:
        timings = []
        for clock, group in zip(self._clocks, self.groups, strict=True):
            rows = self.rows[group.positions]
            stamps = clock.stamps or years.stamps_by_position(self.table, rows, index, year)
            stamps, kept = years.in_year(stamps, year, self.table.origin)
            timings.append(clock.timing(stamps, rows[kept]))
        return timings

    def _numbers(
        self, index: int, timings: list[Timing], *, required: bool
    ) -> numbers.Numbers | None:
        rows = np.concatenate([timing.rows for timing in timings])

        def place(at: int) -> str:
            time = np.concatenate([timing.times for timing in timings])[at]
            return f"{self.table.place(rows[at], index)}, at {when(time)}"

        cells = numbers.without_words(self.table.column(index).take(rows), self.dialect.missing)
        found = numbers.parse_numbers(cells, self.decimal, place, required=required)
        if found is None:
            return None
        values = numbers.without_marks(found.values, self.dialect.missing)
        if (infinite := np.isinf(values)).any():
            at = int(infinite.argmax())
            raise BadInput(
                f"{place(at)}: {cells[at].as_py()!r} is not a finite number. Correct it."
            )
        if (odd := numbers.first_placeholder(values)) is not None:
            warn(
                f"{place(odd)}: {values[odd]:g} is read as a number, but looks like a code for a "
                f"missing value. If it is, give `buq data import --missing {values[odd]:g}`."
            )
        return replace(found, values=values)

    def _read(self, index: int, year: int | None, *, required: bool) -> list[Column]:
        """One series for each group."""
        timings = self._timings if year is None else self._timings_in(index, year)
        if (found := self._numbers(index, timings, required=required)) is None:
            return []
        parts = np.split(found.values, np.cumsum([len(timing.rows) for timing in timings])[:-1])
        return [
            self._labels.column(index, group, timing, replace(found, values=values))
            for group, (timing, values) in enumerate(zip(timings, parts, strict=True))
        ]

    def _joined_years(self, columns: Iterable[int]) -> Iterator[Column]:
        in_turn = sorted(columns, key=self.years.__getitem__)
        read = [self._read(index, self.years[index], required=True) for index in in_turn]
        for parts in zip(*read, strict=True):
            times = np.concatenate([part.times for part in parts])
            values = np.concatenate([part.values for part in parts])
            # A last row at the next New Year is replaced by that year's own first row.
            times, last = np.unique(times[::-1], return_index=True)
            yield replace(parts[0], times=times, values=values[::-1][last])

    def take_all_as_years(self) -> None:
        """For a user who gives a first year, and says that the table is one series."""
        if (first := self.dialect.first_year) is not None and not self.years:
            self.years = years.years_of_one_series(self.table, self._numeric, first)
            self._labels = self._make_labels()

    def has(self, name: str) -> bool:
        """Whether a header, or a label of a long table, is `name`."""
        labels = list(filter(None, self._labels.of_groups))
        stems = ["", *map(self._labels.stem, self._numeric)] if labels else []
        is_label = any(folded(name) == folded(stem + label) for stem in stems for label in labels)
        return is_label or bool(set(self.table.all_named(name)) & set(self.columns))

    def named(self, name: str) -> list[Column]:
        """The series under a header, or those of a long table that have that name or label."""
        indices = self.table.all_named(name)
        if not indices and (any(self._labels.of_groups) or self.had_hours_across):
            known, found = [], []
            for column in self.every():
                known.append(column.name)
                if folded(name) in (folded(column.name), folded(column.label)):
                    found.append(column)
            if not found:
                raise BadInput(
                    f"{self.table.origin} has no series '{name}'. {suggest(name, known)}"
                )
            if len({column.name for column in found}) > 1:
                return [replace(column, stem=column.label, label=column.stem) for column in found]
            return [replace(column, stem=column.name, label="") for column in found]
        if not indices or not set(indices) <= self.table.members.keys():
            indices = [self.table.find(name)]
        if indices[0] in self.time.used:
            raise BadInput(
                f"{self.table.origin}: '{name}' is the column of times. Choose another column."
            )
        if indices[0] in self.years:
            return list(self._joined_years(indices))
        read = [
            each for i in indices for each in self._read(i, self.dialect.first_year, required=True)
        ]
        return self._with_values(read) or read

    def beside(self, column: Column, name: str) -> Column:
        """The series under another header, on the rows of `column`."""
        if name not in self._asked_for:
            self._asked_for = {name: self.named(name)}
        for other in self._asked_for[name]:
            is_its_own = not other.label or f"_{column.name}".endswith(f"_{other.label}")
            if (
                is_its_own
                and other.member in (None, column.member)
                and np.array_equal(other.times, column.times)
            ):
                return other
        raise BadInput(
            f"{self.table.origin}: '{name}' does not have the times of '{column.name}'. Give the "
            "capacity as a number."
        )

    def _with_values(self, columns: list[Column]) -> list[Column]:
        return [column for column in columns if not np.isnan(column.values).all()]

    def _only_labels(self, columns: list[Column]) -> bool:
        """Whether each series of a long table has one number throughout, as a code or latitude."""
        is_constant = (np.nanmin(each.values) == np.nanmax(each.values) for each in columns)
        return len(self.groups) > 1 and len(self._numeric) > 1 and all(is_constant)

    def every(self) -> Iterator[Column]:
        """The series of all the columns that hold numbers."""
        if self.years:
            yield from self._joined_years(self.years)
            self._say_left_out([i for i in self.columns if i not in self.years], "no weather year")
            return
        if (first := self.dialect.first_year) is not None and len(self._numeric) > 1:
            warn(
                f"{self.table.origin}: the column names are not a sequence of years, so each "
                f"column is read as a separate series for {first}. If they are the years of one "
                "series, name it: `buq data import --name wind`."
            )
        seen: dict[tuple[str, str | None], int] = {}
        left_out = []
        for index in self.columns:
            columns = self._with_values(self._read(index, first, required=False))
            if not columns or self._only_labels(columns):
                left_out.append(index)
                continue
            for column in columns:
                if (earlier := seen.setdefault((column.name, column.member), index)) != index:
                    raise BadInput(
                        f"{self.table.origin}: columns {earlier + 1} and {index + 1} are both "
                        f"{column.name!r}. Rename one."
                    )
                yield column
        if not seen:
            for index in left_out[-1:]:
                self._read(index, first, required=True)  # to blame a cell, if it has any
            raise BadInput(f"{self.table.origin} has no column of numbers. Export it again.")
        self._say_left_out(left_out, "no series of numbers")

    def _say_left_out(self, columns: list[int], why: str) -> None:
        if names := [self.table.label(index) for index in columns if self.table.names[index]]:
            log.info("%s: left out %s: %s.", self.table.origin, ", ".join(names), why)
