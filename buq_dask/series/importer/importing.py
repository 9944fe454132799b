"""Turn files as publishers export them into one checked store."""

import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from threading import Lock
from typing import Any

import dask
import dask.array
import numpy as np
import pyarrow as pa
import xarray as xr

from buq_dask.errors import BadInput, suggest, warn
from buq_dask.roles import looks_like_demand
from buq_dask.series import align, steps
from buq_dask.series.align import Trace
from buq_dask.series.dataset import checked
from buq_dask.series.files import zones
from buq_dask.series.files.formats.arrays import open_arrays
from buq_dask.series.files.formats.tables import read_table
from buq_dask.series.files.options import Alignment, SeriesFiles, parse_duration
from buq_dask.series.files.reading import Column, Reader
from buq_dask.series.files.table import Spill
from buq_dask.series.importer.convert import convert
from buq_dask.series.importer.selection import Columns, Files, Request, Selection, make_plan
from buq_dask.series.names import folded, storable
from buq_dask.series.opening import open_series, reading
from buq_dask.series.requirements import doubt_about_demand
from buq_dask.series.steps import DAY, HOUR, ZERO, duration
from buq_dask.series.store import check_destination, write_series
from buq_dask.series.units import parse_unit

log = logging.getLogger(__name__)


class _Shelf:
    """Traces put aside. Their times are kept as runs, which takes almost no room."""

    def __init__(self) -> None:
        self._spill = Spill()
        self._runs: list[tuple[np.ndarray, np.ndarray, np.timedelta64]] = []
        self._lock = Lock()

    def put(self, trace: Trace) -> int:
        first = np.flatnonzero(np.r_[True, np.diff(trace.times) != trace.step][: len(trace.times)])
        self._runs.append((trace.times[first], np.diff(np.r_[first, len(trace.times)]), trace.step))
        self._spill.add(len(self._runs) - 1, pa.array(trace.values))
        return len(self._runs) - 1

    def step(self, key: int) -> np.timedelta64:
        return self._runs[key][2]

    def get(self, key: int) -> Trace:
        starts, lengths, step = self._runs[key]
        origins = np.repeat(starts - (np.cumsum(lengths) - lengths) * step, lengths)
        with self._lock:
            values = self._spill.get(key).to_numpy()
        return Trace(origins + np.arange(len(values)) * step, values, step)


@dataclass
class _Series:
    """What is known of one series on its way into the store."""

    name: str
    unit: str
    parts: list[tuple[str, int]] = field(default_factory=list)  # origin, and key on the shelf
    how: dict[str, None] = field(default_factory=dict)
    has_no_zone: bool = False
    filled: int = 0


def _is_share(column: Column) -> bool:
    values = column.values[~np.isnan(column.values)]
    return bool(values.min() >= 0 and values.max() <= 1 and (values % 1).any())


def _all_wanted(reader: Reader, spec: SeriesFiles) -> Iterator[tuple[Column, SeriesFiles]]:
    """Options for a whole file spare the columns that they cannot be meant for.

    A unit of power spares the capacity factors beside it. A capacity, % or 1 spares demand too.
    """
    unit = parse_unit(spec.unit)
    is_of_shares = bool(unit and unit.is_share)

    def is_spared(column: Column) -> bool:
        makes_shares = bool(spec.capacity) or is_of_shares
        return _is_share(column) or (makes_shares and looks_like_demand(column.name))

    converts = spec.unit or spec.capacity or spec.scale != 1
    mixed = converts and len(reader.columns) > 1 and not all(map(is_spared, reader.every()))
    for column in reader.every():
        if not mixed or not is_spared(column):
            yield column, spec
        elif is_of_shares or _is_share(column):
            yield column, spec.model_copy(update={"unit": None, "capacity": None, "scale": 1.0})
        else:
            yield column, spec.model_copy(update={"capacity": None})


def _wanted(reader: Reader, request: Request) -> Iterator[tuple[Column, SeriesFiles]]:
    spec = request.spec
    if spec.column is not None:
        yield reader.one(spec.column), spec
    elif request.name is not None:
        first, *others = islice(reader.every(), 2)
        if others and not any(folded(name) == folded(request.name) for name in reader.table.names):
            cure = suggest("", [reader.table.names[index] for index in reader.columns])
            raise BadInput(
                f"{reader.table.origin} has several series. Give the `column` for "
                f"'{request.name}'. {cure}"
            )
        yield (reader.one(request.name) if others else first), spec
    else:
        yield from _all_wanted(reader, spec)


class _Import:
    def __init__(self, alignment: Alignment) -> None:
        self.alignment = alignment
        self.clock = zones.standard_offset(zones.parse_zone(alignment.to_timezone))
        self.shelf = _Shelf()
        self.series: dict[str, _Series] = {}
        self.any_zone = False
        self.synthetic = False
        self._spellings: dict[str, str] = {}

    def _name_for(self, column: Column, request: Request, taken: set[str]) -> str:
        name = storable(request.name or column.name)
        if request.name is None:  # the same header may be spelled differently from file to file
            earlier = self._spellings.setdefault(folded(name), name)
            name = name if earlier in taken else earlier
        if name in taken or name in ("", "time"):
            raise BadInput(f"The name '{name}' is taken. Give that series another.")
        taken.add(name)
        return name

    def read(self, reader: Reader, requests: list[Request]) -> None:
        origin, taken = reader.table.origin, set[str]()
        log.info("%s: %s rows, %s.", origin, f"{len(reader.rows):,}", reader.describe())
        self.synthetic |= reader.table.synthetic
        for request in requests:
            for column, spec in _wanted(reader, request):
                name = self._name_for(column, request, taken)
                converted = convert(
                    replace(column, name=column.name or name), spec, reader, self.clock
                )
                series = self.series.setdefault(name, _Series(name, converted.unit))
                if series.unit != converted.unit:
                    raise BadInput(
                        f"{origin} and {series.parts[0][0]} do not state like units for '{name}'. "
                        "Give its `unit`."
                    )
                series.parts += [(origin, self.shelf.put(trace)) for trace in converted.traces]
                series.how[converted.how] = None
                series.has_no_zone |= not column.in_utc and bool(converted.traces[0].step < DAY)
                self.any_zone |= column.in_utc

    def step(self) -> np.timedelta64:
        if self.alignment.step:
            return parse_duration(self.alignment.step)
        return max(self.shelf.step(key) for one in self.series.values() for _, key in one.parts)

    def trace(self, series: _Series, step: np.timedelta64) -> Trace:
        """One series, whole, at the store's step. Gaps are filled at its own."""
        parts = [(origin, self.shelf.get(key)) for origin, key in series.parts]
        own_steps = {trace.step for _, trace in parts}
        trace = align.joined(parts, own_steps.pop() if len(own_steps) == 1 else step, series.name)
        if self.alignment.fill_gaps:
            filled = align.with_short_gaps_filled(trace, parse_duration(self.alignment.fill_gaps))
            series.filled, trace = len(filled.times) - len(trace.times), filled
        return align.to_step(trace, step, series.parts[0][0])

    def _report(self, series: _Series, trace: Trace) -> None:
        how = list(series.how)
        for own in sorted({self.shelf.step(key) for _, key in series.parts} - {trace.step}):
            verb = "averaged" if own < trace.step else "held"
            how.append(f"{verb} from {duration(own)} to {duration(trace.step)}")
        if self.alignment.fill_gaps:
            how.append(f"{series.filled:,} value(s) interpolated")
        log.info("%s: %s; %s.", series.name, steps.span(trace.times), "; ".join(how))
        if holes := [gap for gap in steps.gaps(trace.times, trace.step) if not gap.whole_years]:
            warn(
                f"'{series.name}' ({series.parts[0][0]}) has {len(holes):,} gap(s) of missing "
                f"values, the first of {holes[0]}. Those steps are left out of every series, and "
                "no block spans them. To interpolate short gaps, give `--fill-gaps 3h`."
            )
        if series.has_no_zone and self.any_zone:
            warn(
                f"'{series.name}' states no time zone, unlike other series, and is taken to be in "
                f"{zones.offset_name(self.clock)}. Give its `timezone`."
            )
        is_demand = series.unit != "1" and looks_like_demand(series.name)
        if is_demand and (doubt := doubt_about_demand(trace.values)):
            warn(f"'{series.name}' {doubt}")

    def common_times(self, step: np.timedelta64) -> np.ndarray:
        common, names = None, list[str]()
        for series in self.series.values():
            trace = self.trace(series, step)
            if len(trace.times) < 2:
                raise BadInput(
                    f"{series.parts[0][0]}: '{series.name}' has fewer than two whole steps of "
                    f"{duration(step)} with values. Choose another column, or a shorter step."
                )
            self._report(series, trace)
            shared = trace.times if common is None else align.shared_times(common, trace.times)
            # Years that merely touch share the few hours by which their zones differ.
            a_day = max(2, int(DAY // step))
            if common is not None and len(shared) < min(a_day, len(common), len(trace.times)):
                raise BadInput(steps.no_common_period(series.name, trace.times, names, common))
            common = shared
            names.append(series.name)
        assert common is not None
        return common

    def _values(self, name: str, times: np.ndarray, step: np.timedelta64) -> np.ndarray:
        trace = self.trace(self.series[name], step)
        if len(trace.times) == len(times):
            return trace.values
        return trace.values[np.searchsorted(trace.times, times)]

    def dataset(self) -> xr.Dataset:
        """The result, with each series made only when it is written."""
        step = self.step()
        times = self.common_times(step)
        clock = zones.offset_name(self.clock)
        log.info(
            "Kept the common period of %d series: %s, %s steps of %s%s.",
            *(len(self.series), steps.span(times), f"{len(times):,}", duration(step)),
            f", in {clock}" if self.any_zone else "",
        )
        if self.any_zone:
            _say_if_zones_cut_a_year(times, step)
        load = dask.delayed(
            lambda name: self._values(name, times, step), name="imported", pure=False
        )
        variables = {}
        for name, series in self.series.items():
            attrs: dict[str, Any] = {"units": series.unit} if series.unit else {}
            attrs |= {"interpolated_values": series.filled} if series.filled else {}
            variables[name] = (
                "time",
                dask.array.from_delayed(load(name), times.shape, float),
                attrs,
            )
        attrs = {"synthetic": int(self.synthetic)} | ({"clock": clock} if self.any_zone else {})
        return xr.Dataset(variables, {"time": times}, attrs)


def _say_if_zones_cut_a_year(times: np.ndarray, step: np.timedelta64) -> None:
    edges = np.array([times[0], times[-1] + step])
    nearest = (edges + DAY).astype("datetime64[Y]")
    late, early = (edges - nearest) * [1, -1]
    for lacking, month in ((late, "first January"), (early, "last December")):
        if ZERO < lacking <= 14 * HOUR:
            log.info(
                "The %s lacks %s, so the months scheme cannot draw it. If a time zone is the "
                "cause, `--to-timezone` with that zone keeps its years whole.",
                *(month, duration(lacking)),
            )


def _carry_out(plan: Selection) -> xr.Dataset:
    job = _Import(plan.alignment)
    for (path, dialect), requests in plan.by_file().items():
        with reading(path):
            job.read(Reader(read_table(path, dialect), dialect), requests)
    return job.dataset()


def import_series(
    source: Files | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    columns: Columns | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Convert series files to GW and capacity factors on one time axis, and store them at `out`.

    `source` is a file, a pattern or a list of them, or an import file (YAML) or its content as a
    dict. `columns` lists the columns to take, or maps new names to them. `unit` and `timezone` are
    those of the files. The other options are the keys of an import file, and `name`.
    A failed import leaves an existing store as it was. Without `out`, nothing is written.
    """
    plan = make_plan(source, {"columns": columns, "unit": unit, "timezone": timezone, **options})
    if out is None:
        series = _carry_out(plan).compute(scheduler="synchronous")
        return checked(series, "the imported series")
    path = Path(out).expanduser()
    check_destination(path)
    write_series(_carry_out(plan), path)
    if path.suffix.lower() == ".csv":
        return open_series(path)
    return checked(open_arrays(path), path.name)
