"""The time at which each row's step starts: in UTC if the zone is known, else as written."""

from dataclasses import dataclass, replace
from datetime import timezone

import numpy as np
import pandas as pd
import pyarrow as pa

from buq_dask.errors import BadInput, warn
from buq_dask.series import steps
from buq_dask.series.align import stretches
from buq_dask.series.files import zones
from buq_dask.series.files.numbers import MISSING, is_zero, trimmed
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.stated import zone_in_notes
from buq_dask.series.files.table import Table
from buq_dask.series.files.times.columns import (
    TimeColumns,
    stated_zone,
    value_columns,
    zones_of_values,
)
from buq_dask.series.files.times.dates import SECOND, Stamps
from buq_dask.series.files.times.stamps import at_midnight
from buq_dask.series.steps import DAY, HOUR, ZERO, when

_GIVE_ZONE = "Give the time zone, as in `buq data import --timezone Europe/Berlin`."


@dataclass(frozen=True)
class Timing:
    rows: np.ndarray  # of the table, in order of time
    times: np.ndarray
    in_utc: bool
    marked_ends: bool = False

    def take(self, which: np.ndarray) -> "Timing":
        return replace(self, rows=self.rows[which], times=self.times[which])


def _without_jitter(times: np.ndarray) -> np.ndarray:
    """A stray reading some seconds after a regular one is not that one again."""
    rounded = steps.without_jitter(times)
    moved = rounded != times
    if moved.any():
        moved &= np.isin(rounded, times[~moved])
    return np.where(moved, times, rounded)


def _steps_ending_at(ends: np.ndarray) -> np.ndarray:
    """The length of each step, in a record whose step may change."""
    distinct = np.unique(ends)
    parts = stretches(distinct)
    lengths = np.array([steps.usual_step(distinct[part]) for part in parts])
    return lengths[np.searchsorted(distinct[[part.start for part in parts[1:]]], ends)]


class Clock:
    """The clock that the `stamps` of one series are written by."""

    def __init__(
        self, table: Table, time: TimeColumns, stamps: Stamps | None, dialect: Dialect
    ) -> None:
        self.table, self.time, self.stamps, self.dialect = table, time, stamps, dialect
        self.remark = stamps.remarks.words() if stamps and stamps.remarks else ""
        headed = zones_of_values(table, time)
        said = [
            zones.zone_in(self.remark, is_prose=True),
            *(stated_zone(table, index) for index in time.used),
            zone_in_notes(table),
            *([] if table.zone else headed),
        ]
        self.stated = min(filter(None, said), key=lambda each: each.name is None, default=None)
        self.zone_name = self._choose_zone()
        self.zone = zones.parse_zone(self.zone_name) if self.zone_name else None
        for each in headed:
            self._heed_header(each, is_only_source=self.stated in headed and not dialect.timezone)

    def _heed_header(self, header: zones.Stated, *, is_only_source: bool) -> None:
        if not header.name or (self.zone and header is self.stated):
            return
        if self.zone is None:
            other = self._other_offset(header.name)
        else:
            other = self.zone_name if zones.differ(self.zone, zones.parse_zone(header.name)) else ""
        if other and self.zone and self.stated and is_only_source:
            raise BadInput(
                f"{self.table.origin} states {self.stated.words} and {header.words}, for one "
                f"column of times. {_GIVE_ZONE} If the series have different zones, set `timezone` "
                "for each in an import file."
            )
        if other:
            warn(f"{self.table.origin} states {header.words}, but its times are read in {other}.")

    def _other_offset(self, zone: str) -> str | None:
        """An offset in the cells that is not that of `zone`."""
        stamps = self.stamps
        if stamps is None or stamps.offsets is None:
            return None
        offsets = stamps.offsets.astype(np.int64) * SECOND
        expected = zones.offsets_at(stamps.local - offsets, zones.parse_zone(zone))
        # A few may differ, as the end of a step may be written by the clock of its start.
        others = offsets[offsets != expected]
        return zones.offset_name(others[0]) if len(others) > 0.1 * len(offsets) else None

    def _warn_of_unused(self, given: str, stated: str) -> None:
        warn(
            f"{self.table.origin} states its times {stated}, so the zone {given} is not used. To "
            "choose the time zone of the imported series, use `--to-timezone`."
        )

    def _choose_zone(self) -> str | None:
        given, stamps, origin = self.dialect.timezone, self.stamps, self.table.origin
        if stamps and stamps.offsets is not None and not np.isnan(stamps.offsets).any():
            if given and (other := self._other_offset(given)):
                self._warn_of_unused(given, f"as {other}")
            return None
        stated = self.stated
        if stated and stated.name:
            if given and zones.differ(zones.parse_zone(given), zones.parse_zone(stated.name)):
                if stated.is_certain:
                    self._warn_of_unused(given, f"in {stated.name}")
                else:
                    warn(f"{origin} states {stated.words}, but is read in {given}, as asked.")
            return stated.name if stated.is_certain else given or stated.name
        if stamps and stamps.remarks and self.remark and not given:
            raise BadInput(
                f"{stamps.remarks.place}: the times are marked {self.remark[:40]!r}, which does "
                f"not identify their time zone. {_GIVE_ZONE}"
            )
        if stated and not given:
            warn(
                f"{origin} states {stated.words}, which does not identify a time zone, so the "
                f"times stay as written. {_GIVE_ZONE}"
            )
        return given or self.table.zone

    def _counted_from_midnight(self, stamps: Stamps) -> Stamps:
        """Settlement periods count the time since midnight, through a clock change."""
        if stamps.midnights is None or self.zone is None or stamps.offsets is not None:
            return stamps
        midnights, since_midnight = stamps.midnights, stamps.local - stamps.midnights
        start, end = (self._day_starts(midnights + days) for days in (ZERO, DAY))
        offsets = (midnights - start) / SECOND
        # Numbers that follow the clock instead overrun the short day, or repeat on the long one.
        # Even then, only counting gives a day a 25th hour.
        if (start + since_midnight >= end).any() or pd.Index(start + since_midnight).has_duplicates:
            offsets[~np.isin(midnights, midnights[since_midnight >= DAY])] = np.nan
        return replace(stamps, offsets=offsets)

    def _day_starts(self, midnights: np.ndarray) -> np.ndarray:
        assert self.zone
        start = zones.both_readings(midnights, self.zone)[0]
        # Some zones skip midnight itself.
        return np.where(np.isnat(start), zones.both_readings(midnights + HOUR, self.zone)[0], start)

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
                f"{self.table.place(rows[stated.argmin()])}: this time has no offset from UTC, but "
                "other times have one. Give its time zone: `buq data import --timezone`."
            )
        by_zone, doubtful = zones.to_utc(local, self.zone)
        utc[~stated] = by_zone[~stated]
        if len(doubtful := doubtful[~stated[doubtful]]):
            warn(
                f"{self.table.origin}: {when(local[doubtful[0]])} occurs twice when summer time "
                "ends, and the rows are out of order, so those two hours may be swapped. To be "
                "sure, export the rows in order, or in UTC."
            )
        return utc

    def _starts_in_utc(self, stamps: Stamps, step: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if not stamps.mark_ends:
            return self._in_utc(stamps.local, stamps.offsets, rows)
        # At a clock change, publishers write a step's end by either the old or the new clock.
        starts = self._in_utc(stamps.local - step, stamps.offsets, rows)
        if np.isnat(starts).any() or pd.Index(starts).has_duplicates:
            other = self._in_utc(stamps.local, stamps.offsets, rows) - step
            if not np.isnat(other).any():
                return other
        return starts

    def _first_true_value(self, timing: Timing, local: np.ndarray) -> int | None:
        """Where a skipped hour first holds more than a filler: zero, or a copy of a row near it."""
        skipped = np.isnat(timing.times)
        nights = local[skipped].astype("datetime64[D]")
        hours = [np.flatnonzero(skipped)[nights == night] for night in np.unique(nights)]
        near = [
            np.flatnonzero(
                ~skipped & (local >= local[at].min() - HOUR) & (local <= local[at].max() + HOUR)
            )
            for at in hours
        ]
        first_filled, is_shown = None, False
        for index in value_columns(self.table, self.time):
            column = self.table.column(index)
            for at, around in zip(hours, near, strict=True):
                cells, beside = (
                    trimmed(column.take(timing.rows[each])).to_pylist() for each in (at, around)
                )
                filled = {cell for cell in cells if cell.casefold() not in MISSING}
                if not is_zero(pa.array(sorted(filled - set(beside)), pa.string())).all():
                    return int(at[0])
                if filled:
                    first_filled = int(at[0]) if first_filled is None else first_filled
                    # A night of zero sunshine shows nothing.
                    is_shown |= len({*filled, *beside}) > 1
        if first_filled is None or not is_shown:
            return first_filled
        warn(
            f"{self.table.origin}: the clocks skip {when(local[first_filled])} in "
            f"{self.zone_name}, and its row has only zeros or copies, so it is left "
            "out. " + self._fixed_offset_cure()
        )
        return None

    def _fixed_offset_cure(self) -> str:
        assert self.zone
        stated = self.stated
        if stated and stated.is_certain:
            return f"If the file does not use summer time, remove {stated.words} from it."
        return (
            "If the file does not use summer time, give its fixed offset: `buq data import "
            f"--timezone {zones.offset_name(zones.standard_offset(self.zone))}`."
        )

    def _without_skipped(self, timing: Timing, local: np.ndarray) -> Timing:
        if not (skipped := np.isnat(timing.times)).any():
            return timing
        if (at := self._first_true_value(timing, local)) is not None:
            raise BadInput(
                f"{self.table.place(timing.rows[at])}: {when(local[at])} has values, but the "
                f"clocks skip it in {self.zone_name}. If every day was filled up to 24 hours, "
                f"remove the rows of that hour. {self._fixed_offset_cure()}"
            )
        if skipped.all():
            raise BadInput(f"{self.table.origin} has only times that the clocks skip. Add others.")
        return timing.take(~skipped)

    def _refuse_repeats(self, timing: Timing) -> None:
        if not len(repeats := np.flatnonzero(np.diff(timing.times) == ZERO)):
            return
        at, cure = repeats[0], "Keep one row for each time."
        if not zones.within_clock_changes(len(repeats), timing.times):
            if at_midnight(timing.times):
                cure += (
                    " If a column numbers the hours of each day, name the two: `buq data import "
                    "--time DATE --time HOUR`."
                )
            cure += " If a column identifies the series, name it: `buq data import --by COLUMN`."
        elif not timing.in_utc or self._keeps_no_summer_time():
            cure += f" These may be local times. {_GIVE_ZONE}"
        raise BadInput(
            f"{self.table.place(timing.rows[at + 1])}: the time {when(timing.times[at])}"
            f"{' UTC' if timing.in_utc else ''} is repeated "
            f"(first on {self.table.line(timing.rows[at])}). " + cure
        )

    def _keeps_no_summer_time(self) -> bool:
        """Whether the zone is a fixed offset that only the file's own doubtful word gives."""
        stated = None if self.dialect.timezone else self.stated
        return isinstance(self.zone, timezone) and stated is not None and not stated.is_certain

    def _heed_lost_hour(self, timing: Timing) -> None:
        if timing.in_utc and not self._keeps_no_summer_time():
            return
        ahead = zones.standard_offset(self.zone) if self.zone and timing.in_utc else ZERO
        if not (lost := zones.hour_lost_to_clock_change(timing.times + ahead)):
            return
        doubt = (
            f"{self.table.origin}: the hour from {when(lost)} is missing, on a night when clocks "
            f"go forward, so these look like local times. {_GIVE_ZONE}"
        )
        if not timing.in_utc:
            raise BadInput(f"{doubt} If they are not local times, give `--timezone UTC`.")
        warn(f"{doubt} They are read in {self.zone_name}, as the file states.")

    def timing(self, stamps: Stamps, rows: np.ndarray) -> Timing:
        """The times of one series, from the `stamps` of its `rows`."""
        stamps = self._counted_from_midnight(stamps)
        stamps = replace(stamps, local=_without_jitter(stamps.local))
        lengths = _steps_ending_at(stamps.local) if stamps.mark_ends else np.array(ZERO)
        # A day is its date, in any zone.
        is_daily = steps.usual_step(stamps.local) >= DAY and (
            stamps.offsets is None or at_midnight(stamps.local)
        )
        if is_daily or (self.zone is None and stamps.offsets is None):
            timing = Timing(rows, stamps.local - lengths, False, stamps.mark_ends)
        else:
            starts = self._starts_in_utc(stamps, lengths, rows)
            timing = self._without_skipped(
                Timing(rows, starts, True, stamps.mark_ends), stamps.local
            )
        timing = timing.take(np.argsort(timing.times, kind="stable"))
        self._refuse_repeats(timing)
        self._heed_lost_hour(timing)
        return timing
