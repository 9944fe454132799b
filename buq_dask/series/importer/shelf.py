"""Series put aside while the other files are read, so that memory stays flat."""

from threading import Lock
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from buq_dask.series.align import Trace
from buq_dask.series.files.table import Spill


class Part(NamedTuple):
    """One trace on the shelf. Its times are kept as runs, which takes almost no room."""

    origin: str
    member: str | None
    key: int
    starts: np.ndarray
    lengths: np.ndarray
    step: np.timedelta64

    @property
    def ends(self) -> np.ndarray:
        return self.starts + self.lengths * self.step


class Shelf:
    def __init__(self) -> None:
        self._spill = Spill()
        self._count = 0
        self._lock = Lock()

    def put(self, trace: Trace, origin: str, member: str | None) -> Part:
        first = np.flatnonzero(np.r_[True, np.diff(trace.times) != trace.step][: len(trace.times)])
        self._count += 1
        self._spill.add(self._count, pa.array(trace.values))
        lengths = np.diff(np.r_[first, len(trace.times)])
        return Part(origin, member, self._count, trace.times[first], lengths, trace.step)

    def get(self, part: Part) -> Trace:
        before = np.cumsum(part.lengths) - part.lengths
        origins = np.repeat(part.starts - before * part.step, part.lengths)
        with self._lock:
            values = self._spill.get(part.key).to_numpy()
        return Trace(origins + np.arange(len(values)) * part.step, values, part.step)


def origin_at(parts: list[Part], start: np.datetime64, end: np.datetime64) -> str:
    """The file that should hold the times from `start` to `end`, or the two on either side."""
    filled = [part for part in parts if len(part.starts)] or parts[:1]
    before = [part for part in filled if (part.starts <= start).any()]
    after = [part for part in filled if (part.ends >= end).any()]
    sides = [
        max(before, key=lambda part: part.starts[part.starts <= start].max(), default=filled[0]),
        min(after, key=lambda part: part.ends[part.ends >= end].min(), default=filled[-1]),
    ]
    return " and ".join(dict.fromkeys(part.origin for part in sides))
