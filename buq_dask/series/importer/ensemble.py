"""The members of a climate ensemble, one after another as further years."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from buq_dask.errors import BadInput
from buq_dask.series import calendars, steps
from buq_dask.series.align import Trace, keep_off_leap_day
from buq_dask.series.importer.shelf import Part
from buq_dask.series.steps import DAY
from buq_dask.timeaxis import on_leap_day

LAST_YEAR = 9999  # periods are written with four digits


@dataclass(frozen=True)
class Ensemble:
    members: list[str]
    first_year: int
    years: int  # the calendar years of one member, so that no year mixes two

    @classmethod
    def of(cls, parts: list[Part]) -> "Ensemble":
        # Some hours beyond New Year, as a change of zone gives, are no further year.
        starts = np.concatenate([part.starts for part in parts])
        ends = np.concatenate([part.ends for part in parts])
        first, last = steps.years_of(np.array([starts.min() + DAY, ends.max() - DAY])).tolist()
        members = dict.fromkeys(part.member for part in parts if part.member is not None)
        found = cls(list(members), first, max(1, last - first + 1))
        if first + found.years * len(found.members) - 1 > LAST_YEAR:
            raise BadInput(
                f"{parts[0].origin}: {len(found.members):,} members of {found.years:,} year(s) "
                f"would end after the year {LAST_YEAR}, which is the limit. Keep fewer members."
            )
        return found

    def __str__(self) -> str:
        starts = self.first_year + self.years * np.arange(len(self.members))
        taken = [
            f"{member!r} from {year}" for member, year in zip(self.members, starts, strict=True)
        ]
        shown = taken if len(taken) <= 4 else [*taken[:2], "...", taken[-1]]
        return f"{len(taken):,} members of {self.years:,} year(s) each: {', '.join(shown)}"

    def stacked(self, traces: Mapping[str | None, Trace]) -> Trace:
        """A series with no members of its own has the same values in each."""
        shared = next(iter(traces.values()))
        edges = np.array([self.first_year, self.first_year + self.years]) - 1970
        start, end = edges.astype("datetime64[Y]").astype(steps.TIME)
        all_times, all_values = [], []
        for number, member in enumerate(self.members):
            trace = shared if len(traces) == 1 else traces.get(member)
            if trace is None:
                continue
            times = keep_off_leap_day(trace.times)
            # A shared series may be longer. Leap years fall differently on each member.
            margin = DAY * (len(traces) > 1)
            kept = (times >= start - margin) & (times < end + margin) & ~on_leap_day(times)
            all_times.append(calendars.in_other_years(times[kept], number * self.years))
            all_values.append(trace.values[kept])
        # Where two overlap at New Year, the later has the hour.
        times, last = np.unique(np.concatenate(all_times)[::-1], return_index=True)
        return Trace(times, np.concatenate(all_values)[::-1][last], shared.step)
