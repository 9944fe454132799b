"""Draw one of a run's samples again, from what its results record."""

import json
import warnings
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from buq_dask.engine.solves import SAMPLE, Group, pair_name
from buq_dask.engine.tasks.solving import cut
from buq_dask.errors import BadInput, BuqWarning, warn
from buq_dask.sampling import length_hours, make_sampler
from buq_dask.series import open_series, series_hash
from buq_dask.series.choosing import only
from buq_dask.series.metadata import metadata_hashes
from buq_dask.series.store import name_in
from buq_dask.study import inputs
from buq_dask.study.identity import changed_metadata


def extract(
    results: xr.Dataset, sample: int, scheme: str | None, length: str | None, series: Any
) -> xr.Dataset:
    pair = _chosen_pair(results, scheme, length)
    count = int(results.requested.sel(scheme=pair[0], n_S=pair[1]))
    if not isinstance(sample, Integral) or not 0 <= sample < count:
        raise BadInput(f"sample: give a number from 0 to {count - 1}, not {sample!r}.")
    study = json.loads(results.attrs["study"])
    with warnings.catch_warnings(action="ignore", category=BuqWarning):  # the run has given them
        source = _source(results, study["series"] if series is None else series, study)
        times = source["time"].values
        sampler = make_sampler(times, *pair, study["seed"], first_month=study["first_month"])
    positions = sampler.positions(sampler.block_starts(np.array([sample])))[0]
    drawn = cut(inputs.as_sample(source), positions, sampler.start).to_dataset()
    return drawn.assign_coords(source_time=("time", times[positions]))


def named_for(path: Path, drawn: xr.Dataset) -> xr.Dataset:
    """A run takes any name for a series, and a file does not."""
    for name in list(drawn.data_vars):
        if (new := name_in(path, str(name))) != name:
            while new in drawn.variables:
                new += "_"
            drawn = drawn.rename({name: new})
            warn(f"{path.name} cannot store the name {name!r}, so that series is named {new!r}.")
    return drawn


def _chosen_pair(results: xr.Dataset, scheme: str | None, length: str | None) -> tuple[str, int]:
    asked = results.requested.to_series()
    pairs = [(str(name), int(n_S)) for name, n_S in asked[asked > 0].index]
    if not pairs:
        raise BadInput("These results were run with `samples: 0`, so they have no sample to give.")
    n_S = None if length is None else length_hours(length)
    fitting = [pair for pair in pairs if scheme in (None, pair[0]) and n_S in (None, pair[1])]
    if len(fitting) != 1:
        held = ", ".join(pair_name(Group(SAMPLE, *pair)) for pair in pairs)
        raise BadInput(f"Name the scheme and length of one of these: {held}.")
    return fitting[0]


def _source(results: xr.Dataset, given: Any, study: dict[str, Any]) -> xr.Dataset:
    if given is None:
        raise BadInput(
            "series: these results do not say where their series are. Give them again.",
            key="series",
        )
    attrs = results.attrs
    needs = json.loads(attrs["series_roles"])
    series = inputs.at_step(only(open_series(given), needs), attrs.get("step_hours"))
    if inputs.takes_whole_years(study):
        series = inputs.with_whole_years(series)
    whole = "function" in json.loads(attrs["model"])
    spans = (_period(attrs, name, series) for name in ("point", "source"))
    used = inputs.periods(
        series, needs, next(spans), next(spans), study.get("detrend"), whole=whole
    )
    if series_hash(used.both) != attrs["series_hash"]:
        raise BadInput(
            f"series: {used.both.attrs['source']} does not have the values that these results "
            "were made from. Give the series of that run.",
            key="series",
        )
    if whole and (changed := changed_metadata(attrs, metadata_hashes(used.both))):
        raise BadInput(
            f"series: {used.both.attrs['source']} differs from the series of these results in "
            f"{changed}. Give the series of that run.",
            key="series",
        )
    return used.source


def _period(attrs: dict[str, Any], name: str, series: xr.Dataset) -> Any:
    first, last = attrs[f"{name}_period"].split("/")
    if not (without := json.loads(attrs.get(f"{name}_without", "[]"))):
        return first, last
    years = np.unique(series["time"].dt.year)
    return {
        "years": [y for y in years if int(first[:4]) <= y <= int(last[:4]) and y not in without]
    }
