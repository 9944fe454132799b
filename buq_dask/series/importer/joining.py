"""Join the series of all files on one time axis, and say what was done to each."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
import xarray as xr

from buq_dask.errors import BadInput, warn
from buq_dask.roles import looks_like_demand
from buq_dask.series import align, steps
from buq_dask.series.align import Trace
from buq_dask.series.faults import MOST_SERIES_WARNED_OF, faults_in, sentinel_in
from buq_dask.series.files import zones
from buq_dask.series.files.labels import Column
from buq_dask.series.files.options import Alignment, SeriesFiles, parse_duration
from buq_dask.series.files.reading import Reader
from buq_dask.series.importer.convert import convert
from buq_dask.series.importer.ensemble import Ensemble
from buq_dask.series.importer.shelf import Part, Shelf, origin_at
from buq_dask.series.names import folded, storable
from buq_dask.series.requirements import doubt_about_demand
from buq_dask.series.steps import DAY, ZERO, duration

log = logging.getLogger(__name__)


class Wanted(NamedTuple):
    column: Column
    spec: SeriesFiles
    name: str | None = None  # the user's, in place of the header


@dataclass
class _Series:
    """What is known of one series during the import."""

    name: str
    unit: str
    parts: list[Part] = field(default_factory=list)
    how: dict[str, None] = field(default_factory=dict)
    has_no_zone: bool = False
    sentinel: str | None = None  # a warning, in the file's own unit
    filled: int = 0

    @property
    def members(self) -> dict[str | None, list[Part]]:
        """A file that names no member, as of the years before a scenario, is of them all."""
        grouped: dict[str | None, list[Part]] = {}
        for part in self.parts:
            grouped.setdefault(part.member, []).append(part)
        shared = grouped.pop(None, [])
        return {member: shared + own for member, own in grouped.items()} or {None: shared}

    @property
    def origin(self) -> str:
        first, *others = dict.fromkeys(part.origin for part in self.parts)
        return f"{first} and {len(others):,} more" if others else first


class Joiner:
    def __init__(self, alignment: Alignment) -> None:
        self.alignment = alignment
        self.clock = zones.standard_offset(zones.parse_zone(alignment.to_timezone))
        self.shelf = Shelf()
        self.series: dict[str, _Series] = {}
        self.any_zone = False
        self.synthetic, self.modelled = False, ""
        self._spellings: dict[str, str] = {}
        self._faulty = 0

    def _name_for(self, wanted: Wanted, taken: set[tuple[str, str | None]], origin: str) -> str:
        column = replace(wanted.column, stem=wanted.name) if wanted.name else wanted.column
        name = storable(column.name)
        if wanted.name is None:  # the same header may be spelled differently from file to file
            earlier = self._spellings.setdefault(folded(name), name)
            name = name if (earlier, column.member) in taken else earlier
        if (name, column.member) in taken or name in ("", "time"):
            raise BadInput(
                f"{origin}: the name '{name}' is already in use. Give that series another name."
            )
        taken.add((name, column.member))
        return name

    def add(self, reader: Reader, all_wanted: Iterable[Wanted]) -> None:
        origin, taken = reader.table.origin, set[tuple[str, str | None]]()
        log.info("%s: %s rows, %s.", origin, f"{len(reader.rows):,}", reader.describe())
        self.synthetic |= reader.table.synthetic
        self.modelled = self.modelled or reader.table.modelled
        for wanted in all_wanted:
            name, column = self._name_for(wanted, taken, origin), wanted.column
            converted = convert(column, wanted.spec, reader, self.clock, self.alignment.step)
            series = self.series.setdefault(name, _Series(name, converted.unit))
            if series.unit != converted.unit:
                raise BadInput(
                    f"{origin} and {series.parts[0].origin} do not state compatible units for "
                    f"'{name}'. Give its unit, as in `--unit MW`."
                )
            series.parts += [
                self.shelf.put(each, origin, column.member) for each in converted.traces
            ]
            series.how[converted.how] = None
            series.has_no_zone |= not column.in_utc and bool(converted.traces[0].step < DAY)
            self.any_zone |= column.in_utc
            times = column.times + self.clock if column.in_utc else column.times
            if not series.sentinel and (fault := sentinel_in(column.values, times)):
                series.sentinel = f"{origin}: {name!r} {fault.text}"

    @cached_property
    def step(self) -> np.timedelta64:
        if self.alignment.step:
            return parse_duration(self.alignment.step)
        return max(part.step for series in self.series.values() for part in series.parts)

    @cached_property
    def ensemble(self) -> Ensemble | None:
        several = [series for series in self.series.values() if len(series.members) > 1]
        parts = [part for series in several for part in series.parts]
        return Ensemble.of(parts) if any(len(part.starts) for part in parts) else None

    def _joined(self, series: _Series) -> dict[str | None, Trace]:
        """The whole series of each member, at its own time step if it has only one."""
        traces = {}
        for member, parts in series.members.items():
            own_steps = {part.step for part in parts}
            step = own_steps.pop() if len(own_steps) == 1 else self.step
            pieces = [(part.origin, self.shelf.get(part)) for part in parts]
            traces[member] = align.joined(pieces, step, series.name)
        return traces

    def _at_step(self, series: _Series, joined: dict[str | None, Trace]) -> dict[str | None, Trace]:
        """Gaps are filled at a series' own step."""
        traces = joined
        if self.alignment.fill_gaps:
            longest = parse_duration(self.alignment.fill_gaps)
            traces = {m: align.with_short_gaps_filled(each, longest) for m, each in joined.items()}
            series.filled = sum(len(traces[m].times) - len(joined[m].times) for m in joined)
        return {m: align.to_step(each, self.step, series.origin) for m, each in traces.items()}

    def _stacked(self, traces: dict[str | None, Trace]) -> Trace:
        return self.ensemble.stacked(traces) if self.ensemble else next(iter(traces.values()))

    def _warn_of_values(self, series: _Series, joined: dict[str | None, Trace]) -> None:
        is_demand = series.unit != "1" and looks_like_demand(series.name)
        found = [series.sentinel] if series.sentinel else []
        for member, trace in joined.items():
            if found:
                break
            faults = faults_in(series.name, trace.values, trace.times, is_demand=is_demand)
            for time, text in faults:
                origin = origin_at(series.members[member], time, time + trace.step)
                found.append(f"{origin}: {series.name!r} {text}")
        self._faulty += bool(found)
        for message in found if self._faulty <= MOST_SERIES_WARNED_OF else []:
            warn(message)
        if is_demand and (doubt := doubt_about_demand(next(iter(joined.values())).values)):
            warn(f"{series.origin}: {series.name!r} {doubt}")

    def _warn_of_gaps(self, series: _Series, traces: dict[str | None, Trace]) -> None:
        holes = [
            (member, gap)
            for member, trace in traces.items()
            for gap in steps.gaps_inside_years(trace.times, trace.step)
        ]
        if holes:
            member, first = holes[0]
            origin = origin_at(series.members[member], first.start, first.end)
            cure = "To interpolate short gaps, give `--fill-gaps 3h`."
            warn(
                f"'{series.name}' ({origin}) has {len(holes):,} gap(s) of missing values. The "
                f"first lasts {first}. Those time steps are left out of every series, and no "
                "bootstrap block will cross them. "
                f"{'' if self.alignment.fill_gaps else cure}".strip()
            )

    def _report(self, series: _Series, trace: Trace) -> None:
        how = list(series.how)
        for own in sorted({part.step for part in series.parts} - {self.step}):
            verb = "averaged" if own < self.step else "held"
            how.append(f"{verb} from {duration(own)} to {duration(self.step)}")
        if self.alignment.fill_gaps:
            how.append(f"{series.filled:,} value(s) interpolated")
        log.info("%s: %s; %s.", series.name, steps.span(trace.times), "; ".join(how))
        if series.has_no_zone and self.any_zone:
            warn(
                f"{series.origin}: '{series.name}' states no time zone, unlike other series, and "
                f"is assumed to be in {zones.offset_name(self.clock)}. Give its `timezone`."
            )
        if self.ensemble and len(series.members) == 1:
            warn(
                f"{series.origin}: '{series.name}' has no ensemble members, so it is repeated for "
                "each member. It does not follow their weather, and σ will not include its "
                "variability."
            )

    def _checked_times(self, series: _Series) -> np.ndarray:
        joined = self._joined(series)
        traces = self._at_step(series, joined)
        if min(len(each.times) for each in traces.values()) < 2:
            raise BadInput(
                f"{series.origin}: '{series.name}' has fewer than two complete time steps of "
                f"{duration(self.step)} with values. Choose another column, or a shorter time step."
            )
        trace = self._stacked(traces)
        if self.ensemble and len(trace.times) < 2:
            raise BadInput(
                f"{series.origin}: '{series.name}' has no values in the years of the ensemble, "
                f"from {self.ensemble.first_year}. Give series of the same years."
            )
        self._report(series, trace)
        self._warn_of_gaps(series, traces)
        self._warn_of_values(series, joined)
        return trace.times

    def _common_times(self) -> np.ndarray:
        common, names = None, list[str]()
        for series in self.series.values():
            times = self._checked_times(series)
            shared = times if common is None else align.shared_times(common, times)
            # Years that merely touch share the few hours by which their zones differ.
            a_day = max(2, int(DAY // self.step))
            if common is not None and len(shared) < min(a_day, len(common), len(times)):
                fault = steps.no_common_period(series.name, times, names, common)
                raise BadInput(f"{series.origin}: {fault}")
            common = shared
            names.append(series.name)
        assert common is not None
        if (more := self._faulty - MOST_SERIES_WARNED_OF) > 0:
            warn(f"{more:,} more series have suspicious values. `buq data check` lists them.")
        return common

    def _values(self, name: str, times: np.ndarray) -> np.ndarray:
        series = self.series[name]
        trace = self._stacked(self._at_step(series, self._joined(series)))
        if len(trace.times) == len(times):
            return trace.values
        return trace.values[np.searchsorted(trace.times, times)]

    def dataset(self) -> xr.Dataset:
        """The result, with each series made only when it is written."""
        if self.ensemble:
            log.info(
                "The members of the ensemble are used as additional years, without 29 February. "
                "%s.",
                self.ensemble,
            )
        times, clock = self._common_times(), zones.offset_name(self.clock)
        log.info(
            "Kept the common period of %d series: %s, %s steps of %s%s.",
            *(len(self.series), steps.span(times), f"{len(times):,}", duration(self.step)),
            f", in {clock}" if self.any_zone else "",
        )
        if self.any_zone:
            _say_if_zones_cut_a_year(times, self.step)
        load = dask.delayed(lambda name: self._values(name, times), name="imported", pure=False)
        variables = {}
        for name, series in self.series.items():
            attrs: dict[str, Any] = {"units": series.unit} if series.unit else {}
            attrs |= {"interpolated_values": series.filled} if series.filled else {}
            values = dask.array.from_delayed(load(name), times.shape, float)
            variables[name] = ("time", values, attrs)
        attrs = {"synthetic": int(self.synthetic)} | ({"clock": clock} if self.any_zone else {})
        attrs |= {"modelled": self.modelled} if self.modelled else {}
        attrs |= {"ensemble": str(self.ensemble)} if self.ensemble else {}
        return xr.Dataset(variables, {"time": times}, attrs)


def _say_if_zones_cut_a_year(times: np.ndarray, step: np.timedelta64) -> None:
    edges = np.array([times[0], times[-1] + step])
    nearest = (edges + DAY).astype("datetime64[Y]")
    late, early = (edges - nearest) * [1, -1]
    for lacking, month in ((late, "first January"), (early, "last December")):
        if ZERO < lacking <= zones.LARGEST_OFFSET:
            log.info(
                "The %s is incomplete by %s, so the months scheme cannot draw it. If a time zone "
                "is the cause, `--to-timezone` with that zone keeps the years complete.",
                *(month, duration(lacking)),
            )
