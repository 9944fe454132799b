"""The times of a table as they are written, from all the columns that have a part in them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from buq_dask.errors import BadInput, warn
from buq_dask.series.files.numbers import parse_numbers, trimmed
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.stated import notes_say_ends
from buq_dask.series.files.table import Table
from buq_dask.series.files.times import dates
from buq_dask.series.files.times.columns import (
    PERIOD_PREFIX,
    TimeColumns,
    marks_end,
    marks_start,
    stated_zone,
)
from buq_dask.series.files.times.dates import Stamps
from buq_dask.series.steps import DAY, EPOCH, MINUTE, ZERO, when, years_of

log = logging.getLogger(__name__)

PERIODS_A_DAY = (24, 48, 96, 288)


def at_midnight(times: np.ndarray) -> bool:
    return bool(((times - EPOCH) % DAY == ZERO).all())


def _with_hour_25_in_place(numbers: np.ndarray, first: int) -> np.ndarray:
    """Where hours run 1, 2, 25, 3, the 25th is the one that comes twice, and not the last."""
    others = pd.Series(numbers).where(numbers < first + 24)
    before, after = others.ffill().to_numpy(), others.bfill().to_numpy()
    return np.where((after == before + 1) & (before < first + 4), before, numbers).astype(np.int64)


@dataclass(frozen=True)
class _Cells:
    table: Table
    time: TimeColumns
    rows: np.ndarray
    dialect: Dialect

    def _place(self, column: int) -> Callable[[int], str]:
        return lambda at: self.table.place(self.rows[at], column)

    def _integers(self, column: int) -> np.ndarray:
        text = pc.replace_substring(self.table.text(column, self.rows), ",", ".")
        if column == self.time.period:  # the hour that comes twice, as in 2A, 02X or 2*
            text = pc.replace_substring_regex(text, f"(?i){PERIOD_PREFIX}", "")
            text = pc.replace_substring_regex(text, r"^([0-9]{1,2}) ?[ABXabx*]$", r"\1")
        is_number = pc.match_substring_regex(text, r"^\+?[0-9]+\.?[0-9]*([eE][-+]?[0-9]+)?$")
        numbers = parse_numbers(pc.if_else(is_number, text, None), ".", self._place(column))
        assert numbers
        if (bad := ~np.isin(numbers.values, np.arange(10_000))).any():
            place = self._place(column)(int(bad.argmax()))
            raise BadInput(f"{place}: this part of the time is not an integer. Correct it.")
        return numbers.values.astype(np.int64)

    def _dates(self) -> Stamps:
        if (column := self.time.stamp) is not None:
            cells = self.table.column(column).take(self.rows)
            return dates.parse_stamps(cells, self.dialect.date_order, self._place(column))
        parts = {part: self._integers(i) for part, i in self.time.date_parts.items()}
        years = parts.get("year", np.full(len(self.rows), dates.NO_YEAR))
        if "month" in parts:
            midnights = dates.from_parts(years, parts["month"], parts["day"])
        else:
            new_years = dates.from_parts(years, np.ones_like(years), np.ones_like(years))
            midnights = new_years + (parts["day of year"] - 1) * DAY
        if (bad := np.isnat(midnights) | (years_of(midnights) != years)).any():
            place = self.table.place(self.rows[bad.argmax()])
            raise BadInput(f"{place}: the year, month and day are not a valid date. Correct them.")
        return Stamps(midnights)

    def _report_hour_25(self, hours: np.ndarray, midnights: np.ndarray, column: int) -> None:
        """Rows sorted by number hide which hour came twice. `hours` count from 0."""
        if hours.max() < 24:
            return
        text = (
            f"{self._place(column)(int(hours.argmax()))}: the 25th hour is read as the last of its "
            "day. If it is the hour that is repeated when summer time ends, the rest of that day "
            "is one hour early. In that case, move it directly after the hour that it repeats, in "
            "each year."
        )
        days = pd.Series(hours).groupby(midnights)
        # A short day that still ends with the 24th hour is numbered by the clock, and not counted.
        is_by_clock = ((days.nunique() == 23) & (days.min() == 0) & (days.max() == 23)).any()
        (warn if is_by_clock else log.info)(text)

    def _add_periods(self, midnights: np.ndarray, column: int) -> Stamps:
        numbers = self._integers(column)
        if 1200 <= numbers.max() <= 2400 and (numbers % 100 < 60).all():  # as 0030 and 2330
            distinct, codes = np.unique(numbers, return_inverse=True)
            cells = pa.array([f"{n // 100}:{n % 100:02}" for n in distinct]).take(codes)
            return self._labelled(dates.add_clock(midnights, cells, self._place(column)), column)
        first = min(numbers.min(), 1)
        count = pd.Series(numbers).groupby(midnights).max().mode().max() + 1 - first
        if "hour" in self.table.names[column].casefold() and count < 24:
            count = 24  # such as 0, 6, 12 and 18
        if count not in PERIODS_A_DAY or numbers.max() - first >= count * 25 // 24:
            raise BadInput(
                f"{self._place(column)(int(numbers.argmax()))}: periods run to {numbers.max()}, "
                f"and most days have {count}. Number them from 1 to 24, 48 or 96 each day."
            )
        if count == 24:
            numbers = _with_hour_25_in_place(numbers, first)
            self._report_hour_25(numbers - first, midnights, column)
        since_midnight = (numbers - first) * (DAY // count)
        if "minute" in self.time.date_parts:
            since_midnight += self._integers(self.time.date_parts["minute"]) * MINUTE
        return Stamps(midnights + since_midnight, midnights=midnights)

    def written(self) -> Stamps:
        """The times as written, with the day's hours or periods added to bare dates."""
        stamps = self._dates()
        if not at_midnight(stamps.local):
            return self._labelled(stamps, self.time.stamp)
        if (column := self.time.clock) is not None:
            cells = self.table.column(column).take(self.rows)
            if self.time.half is not None:
                halves = self.table.text(self.time.half, self.rows)
                cells = pc.binary_join_element_wise(trimmed(cells), halves, " ")
            return self._labelled(dates.add_clock(stamps.local, cells, self._place(column)), column)
        if self.time.period is not None:
            return self._add_periods(stamps.local, self.time.period)
        return replace(stamps, mark_ends=self.dialect.label == "end")

    def with_zone_column(self, stamps: Stamps) -> Stamps:
        if (column := self.time.zone) is None or stamps.offsets is not None:
            return stamps
        if stamps.midnights is None and any(map(self._is_in_utc, self.time.used)):
            return stamps  # the column tells of the place, not of these times
        cells = self.table.column(column).take(self.rows)
        return dates.add_zones(stamps, cells, self._place(column))

    def _is_in_utc(self, column: int) -> bool:
        stated = stated_zone(self.table, column)
        return stated is not None and stated.name in ("UTC", "GMT")

    def _labelled(self, stamps: Stamps, column: int | None) -> Stamps:
        if self.dialect.label:
            return replace(stamps, mark_ends=self.dialect.label == "end")
        name = "" if column is None else self.table.names[column]
        if stamps.mark_ends or marks_start(name):
            return stamps
        if marks_end(name) or notes_say_ends(self.table):
            return replace(stamps, mark_ends=True)
        first, last = stamps.local.min(), stamps.local.max()
        if first < last and at_midnight(last):
            step = stamps.local[stamps.local > first].min() - first
            if (first - EPOCH) % DAY == step:
                warn(
                    f"{self.table.origin}: the times run from {when(first)} to {when(last)}, as if "
                    "each marked the end of its time step, but they are read as starts. If they "
                    "are ends, give `buq data import --label end`. If not, give `--label start`."
                )
        return stamps


def read_stamps(
    table: Table, time: TimeColumns, rows: np.ndarray, dialect: Dialect
) -> Stamps | None:
    if time.key is None:
        return None
    cells = _Cells(table, time, rows, dialect)
    return cells.with_zone_column(cells.written())
