"""The time at which each row's step starts: in UTC if the zone is known, else as written."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from buq_dask.errors import BadInput, warn
from buq_dask.series import steps
from buq_dask.series.files import zones
from buq_dask.series.files.numbers import parse_numbers, trimmed
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.table import Table
from buq_dask.series.files.times import dates
from buq_dask.series.files.times.columns import TimeColumns, have_no_values, marks_end, stated_zone
from buq_dask.series.files.times.dates import SECOND, Stamps
from buq_dask.series.steps import DAY, EPOCH, HOUR, MINUTE, ZERO, when

log = logging.getLogger(__name__)

PERIODS_A_DAY = (24, 48, 96, 288)


@dataclass(frozen=True)
class Timing:
    rows: np.ndarray  # of the table, in order of time
    times: np.ndarray
    in_utc: bool


def _at_midnight(times: np.ndarray) -> bool:
    return bool(((times - EPOCH) % DAY == ZERO).all())


class Clock:
    """Reads the time columns of one table."""

    def __init__(self, table: Table, time: TimeColumns, rows: np.ndarray, dialect: Dialect) -> None:
        self.table, self.time, self.rows, self.dialect = table, time, rows, dialect
        self.zone_name = self._choose_zone()
        self.zone = zones.parse_zone(self.zone_name) if self.zone_name else None

    def _choose_zone(self) -> str | None:
        stated = next(filter(None, (stated_zone(self.table, i) for i in self.time.used)), None)
        given = self.dialect.timezone
        if not stated or (given and not stated[1]):
            return given or self.table.zone
        if given and _differ(zones.parse_zone(given), zones.parse_zone(stated[0])):
            warn(
                f"{self.table.origin} states that its times are in {stated[0]}, so the zone "
                f"{given} is not used. To choose the clock of the store, use `--to-timezone`."
            )
        return stated[0]

    def _place(self, column: int) -> Callable[[int], str]:
        return lambda at: self.table.place(self.rows[at], column)

    def _whole_numbers(self, column: int) -> np.ndarray:
        text = pc.replace_substring(trimmed(self.table.column(column).take(self.rows)), ",", ".")
        numbers = parse_numbers(text, ".", self._place(column))
        assert numbers
        if (bad := ~np.isin(numbers.values, np.arange(10_000))).any():
            place = self._place(column)(int(bad.argmax()))
            raise BadInput(f"{place}: this part of the time is not a whole number. Correct it.")
        return numbers.values.astype(np.int64)

    def _dates(self) -> Stamps:
        if (column := self.time.stamp) is not None:
            cells = self.table.column(column).take(self.rows)
            return dates.parse_stamps(cells, self.dialect.date_order, self._place(column))
        parts = {part: self._whole_numbers(i) for part, i in self.time.date_parts.items()}
        years = parts.get("year", np.full(len(self.rows), dates.NO_YEAR))
        midnights = dates.from_parts(years, parts["month"], parts["day"])
        if (bad := np.isnat(midnights)).any():
            place = self.table.place(self.rows[bad.argmax()])
            raise BadInput(f"{place}: the year, month and day make no date. Correct them.")
        return Stamps(midnights)

    def _add_periods(self, midnights: np.ndarray, column: int) -> Stamps:
        numbers = self._whole_numbers(column)
        first = min(numbers.min(), 1)
        count = pd.Series(numbers).groupby(midnights).max().mode().max() + 1 - first
        if "hour" in self.table.names[column].casefold() and count < 24:
            count = 24  # such as 0, 6, 12 and 18
        if count not in PERIODS_A_DAY or numbers.max() - first >= count * 25 // 24:
            raise BadInput(
                f"{self._place(column)(int(numbers.argmax()))}: periods run to {numbers.max()}, "
                f"and most days have {count}. Number them from 1 to 24, 48 or 96 each day."
            )
        since_midnight = (numbers - first) * (DAY // count)
        if "minute" in self.time.date_parts:
            since_midnight += self._whole_numbers(self.time.date_parts["minute"]) * MINUTE
        local = midnights + since_midnight
        if self.zone is None or midnights[0] < np.datetime64("1100"):
            return Stamps(local)
        # Settlement periods count the time since midnight, through a clock change. Numbers that
        # follow the clock instead overrun the short day, or repeat on the long one.
        start, end = (self._day_starts(midnights + days) for days in (ZERO, DAY))
        if (start + since_midnight >= end).any() or pd.Index(start + since_midnight).has_duplicates:
            return Stamps(local)
        return Stamps(local, (midnights - start) / SECOND)

    def _day_starts(self, midnights: np.ndarray) -> np.ndarray:
        assert self.zone
        start = zones.both_readings(midnights, self.zone)[0]
        # Some zones skip midnight itself.
        return np.where(np.isnat(start), zones.both_readings(midnights + HOUR, self.zone)[0], start)

    def stamps(self) -> Stamps:
        """The times as written, with the day's hours or periods added to bare dates."""
        stamps = self._dates()
        if not _at_midnight(stamps.local):
            return self._labelled(stamps, self.time.stamp)
        if (column := self.time.clock) is not None:
            cells = self.table.column(column).take(self.rows)
            return self._labelled(dates.add_clock(stamps.local, cells, self._place(column)), column)
        if self.time.period is not None:
            return self._add_periods(stamps.local, self.time.period)
        return replace(stamps, mark_ends=self.dialect.label == "end")

    def _labelled(self, stamps: Stamps, column: int | None) -> Stamps:
        if self.dialect.label:
            return replace(stamps, mark_ends=self.dialect.label == "end")
        if column is not None and marks_end(self.table.names[column]):
            return replace(stamps, mark_ends=True)
        return stamps

    def _in_utc(
        self, local: np.ndarray, offsets: np.ndarray | None, rows: np.ndarray
    ) -> np.ndarray:
        stated = np.zeros(len(local), dtype=bool) if offsets is None else ~np.isnan(offsets)
        utc = local.copy()
        if offsets is not None:
            utc[stated] -= offsets[stated].astype(np.int64) * SECOND
        if stated.all():
            return utc
        if self.zone is None:
            raise BadInput(
                f"{self.table.place(rows[stated.argmin()])}: this time has no offset from UTC, and "
                "others have. Give its zone: `buq data import --timezone`."
            )
        utc[~stated], doubtful = zones.to_utc(local[~stated], self.zone)
        if len(doubtful):
            warn(
                f"{self.table.origin}: {when(local[~stated][doubtful[0]])} comes twice as the "
                "clocks go back, and the rows are out of order, so those two hours may be swapped. "
                "To be sure, export the rows in order, or in UTC."
            )
        return utc

    def _starts_in_utc(self, stamps: Stamps, step: np.timedelta64, rows: np.ndarray) -> np.ndarray:
        if not stamps.mark_ends:
            return self._in_utc(stamps.local, stamps.offsets, rows)
        # At a clock change, publishers write a step's end by either the old or the new clock.
        starts = self._in_utc(stamps.local - step, stamps.offsets, rows)
        if np.isnat(starts).any() or pd.Index(starts).has_duplicates:
            other = self._in_utc(stamps.local, stamps.offsets, rows) - step
            if not np.isnat(other).any():
                return other
        return starts

    def _without_skipped(self, timing: Timing, local: np.ndarray) -> Timing:
        skipped = np.isnat(timing.times)
        if (filled := ~have_no_values(self.table, timing.rows[skipped], self.time)).any():
            assert self.zone
            at = np.flatnonzero(skipped)[filled.argmax()]
            raise BadInput(
                f"{self.table.place(timing.rows[at])}: {when(local[at])} has values, but the "
                f"clocks skip it in {self.zone_name}. If the file keeps no summer time, give its "
                "fixed offset: `buq data import --timezone "
                f"{zones.offset_name(zones.standard_offset(self.zone))}`."
            )
        return Timing(timing.rows[~skipped], timing.times[~skipped], timing.in_utc)

    def _refuse_repeats(self, timing: Timing) -> None:
        if len(repeats := np.flatnonzero(np.diff(timing.times) == ZERO)):
            at = repeats[0]
            cure = (
                ""
                if timing.in_utc
                else " If these are local times, give their zone: `buq data import --timezone`."
            )
            raise BadInput(
                f"{self.table.place(timing.rows[at + 1])}: the time {when(timing.times[at])}"
                f"{' UTC' * timing.in_utc} is repeated (first on {self.table.row_word} "
                f"{self.table.first_row + timing.rows[at]}). Keep one row for each time, and one "
                f"column for each series.{cure}"
            )

    def timing(self, stamps: Stamps, rows: np.ndarray) -> Timing:
        stamps = replace(stamps, local=steps.without_jitter(stamps.local))
        step = steps.usual_step(stamps.local)
        # A day is its date, in any zone.
        is_daily = step >= DAY and (stamps.offsets is None or _at_midnight(stamps.local))
        if is_daily or (self.zone is None and stamps.offsets is None):
            timing = Timing(rows, stamps.local - (step if stamps.mark_ends else ZERO), in_utc=False)
        else:
            timing = Timing(rows, self._starts_in_utc(stamps, step, rows), in_utc=True)
            timing = self._without_skipped(timing, stamps.local)
        order = np.argsort(timing.times, kind="stable")
        timing = Timing(timing.rows[order], timing.times[order], timing.in_utc)
        self._refuse_repeats(timing)
        if not timing.in_utc and (lost := zones.hour_lost_to_clock_change(timing.times)):
            raise BadInput(
                f"{self.table.origin}: the hour from {when(lost)} is missing, on a night when "
                "clocks go forward, so these look like local times. Give their zone, such as "
                "`buq data import --timezone Europe/Berlin`, or `--timezone UTC` if they are not."
            )
        return timing


def _differ(one: tzinfo, other: tzinfo) -> bool:
    times = np.array(["2024-01-01", "2024-07-01"], dtype=steps.TIME)
    return bool((zones.both_readings(times, one)[0] != zones.both_readings(times, other)[0]).any())
