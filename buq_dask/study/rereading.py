"""Let a worker read the series from their zarr store, so that nobody need send them."""

import hashlib
import os
import threading
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput, BuqWarning
from buq_dask.models.base import Sample
from buq_dask.series import detrend, select_period
from buq_dask.series.choosing import loaded, only
from buq_dask.series.opening import NAMED_SOURCES, open_quietly
from buq_dask.series.requirements import found_for
from buq_dask.study import inputs

LEAST_BYTES = 8_000_000  # fewer are sent in less time than a worker needs to import zarr
# The filters of warnings belong to the process, and studies may be planned in several threads.
WARNINGS_LOCK = threading.RLock()


@dataclass(frozen=True)
class StoredSeries:
    """Call it for the sample. It raises unless the store gives the very numbers of the study."""

    path: Path
    hollow: Sample  # all but the values
    expected: dict[str, tuple[tuple[int, ...], str]]  # each series' shape and digest
    period: list[str]
    detrend_to: int | None
    demands: list[str] | None

    def __call__(self) -> Sample:
        names = list(self.expected)
        with WARNINGS_LOCK, warnings.catch_warnings(action="ignore", category=BuqWarning):
            series = only(open_quietly(self.path, names), names)
            series = inputs.at_step(series, self.hollow.step_hours)
            if self.detrend_to is not None:
                series = detrend(series, to_year=self.detrend_to, names=self.demands)
        series = select_period(series.reset_coords(drop=True), self.period)
        values = {}
        for name, own in found_for(series, names).items():
            shape, digest = self.expected[name]
            if series[own].shape == shape:
                values[name] = loaded(series[[own]])[own].values
            if name not in values or _digest(values[name]) != digest:
                raise BadInput(f"'{own}' in {self.path} has changed since the study began.")
        return replace(self.hollow, values=values)


def stored_series(
    given: Any, sample: Sample, period: str, detrend_to: int | None, needs: inputs.Needs
) -> StoredSeries | None:
    """How to read `sample` again, if it is large and `given` is a zarr store or lies in one."""
    if isinstance(given, xr.Dataset) and any(each.chunks for each in given.values()):
        given = given.encoding.get("source")
    if not isinstance(given, str | os.PathLike) or given in NAMED_SOURCES:
        return None
    if sum(v.nbytes for v in sample.values.values()) < LEAST_BYTES or not Path(given).is_dir():
        return None
    return StoredSeries(
        Path(given).resolve(),
        replace(sample, values={}),
        {name: (values.shape, _digest(values)) for name, values in sample.values.items()},
        period.split("/"),
        detrend_to,
        inputs.demands(needs),
    )


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()
