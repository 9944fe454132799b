"""Solve a model once, run a study, and read its results."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from buq_dask.engine.results.store import as_path, open_store
from buq_dask.errors import BadInput, warn

if TYPE_CHECKING:
    from distributed import Client


def solve(
    model: Any, series: Any = None, *, period: Any = None, solver: str = "auto"
) -> xr.DataArray:
    """The outputs of one solve, in this process, on `output` with a coordinate `unit`.

    `model`, `series` and `period` are as for `run`. The attributes give the `solver` that was
    used, its proven `gap`, and whether the series are `synthetic`.
    """
    from buq_dask.engine.tasks.solving import checked_values
    from buq_dask.models import load_model
    from buq_dask.study import inputs

    loaded = load_model(model, solver=solver)
    chosen = inputs.in_period(inputs.series_for(loaded, series), period, "period")
    sample = inputs.as_sample(inputs.for_model(chosen, loaded.needs()).copy(deep=True))
    loaded = loaded.prepared(sample)
    solution = loaded.solve(sample)
    for message in solution.warnings:
        warn(message)
    names = list(solution.outputs)
    units = [loaded.output(name).unit for name in names]
    return xr.DataArray(
        checked_values(solution.outputs, names),
        {"output": np.array(names, object), "unit": ("output", np.array(units, object))},
        "output",
        name=loaded.name,
        attrs={
            "solver": solution.solver,
            "gap": solution.gap,
            "hours": sample.hours,
            "synthetic": chosen.attrs["synthetic"],
        },
    )


def run(
    model: Any,
    series: Any = None,
    *,
    point_period: Any = None,
    source_period: Any = None,
    detrend: int | None = None,
    lengths: Mapping[str, Sequence[str]] | None = None,
    first_month: int = 1,
    samples: int | Mapping[str, float] = 1000,
    seed: int = 0,
    parameters: Mapping[str, Mapping[str, Any]] | None = None,
    verify: bool = False,
    jackknife: bool = False,
    solver: str = "auto",
    check_direct: int = 0,
    time_limit: float | str | None = None,
    point_time_limit: float | str | None = None,
    cluster: Mapping[str, Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    retry_failed: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Solve the point estimate and every sample, and give the results with their σ.

    The arguments up to `cluster` are the keys of a study file (docs/studies.md).

    - `model`: a built-in name, a network file, a function of a sample, or a PyPSA network.
    - `series`: whatever `open_series` takes. Default: the model's own, or else "synthetic".
    - `point_period`, `source_period`: inclusive, as (2008, 2017), 2017 or {"last": 10}.
    - `lengths`: schemes with their sample lengths. Default: {"months": ["1y"]}.
    - `samples`: K, or {"relative_error": 0.05, "max": 5000} to stop when σ is known so well.
    - `store`: a folder that takes each replicate as it arrives. The same call then resumes, and
      more samples or lengths extend it. With `retry_failed`, failed solves are tried again.
    - `client`: a dask client. Default: the current one, or else the workers that `cluster` says.

    A failed sample is recorded, and warned of. A failed point estimate raises `SolveError`.
    """
    given = dict(locals())
    from buq_dask import yamlfile
    from buq_dask.study.running import execute
    from buq_dask.study.settings import Study

    keys = {k: given[k] for k in Study.model_fields if given[k] is not None or k == "model"}
    study = yamlfile.validate(Study, keys, "")
    return execute(study, Path(), store, client, retry_failed=retry_failed, progress=progress)


def run_study(
    path: str | os.PathLike[str],
    *,
    store: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    retry_failed: bool = False,
    progress: bool = True,
    **changes: Any,
) -> xr.Dataset:
    """`run` the study in a file. Other keywords replace its keys, as in `samples=100`.

    Paths in the file, and in a changed `model`, start from the file's folder.
    """
    from buq_dask.study.running import execute
    from buq_dask.study.settings import read_study

    file = as_path(path, "study")
    study = read_study(file, changes)
    try:
        return execute(
            study, file.parent, store, client, retry_failed=retry_failed, progress=progress
        )
    except BadInput as error:
        key = str(error).partition(":")[0].partition(".")[0]
        if key in study.model_fields_set and key not in changes:
            raise BadInput(f"{file}: {error}") from None
        raise


def open_results(store: str | os.PathLike[str]) -> xr.Dataset:
    """All that a store holds, in memory. If its run has not finished, `attrs["partial"]` is 1."""
    return open_store(as_path(store, "results"))


def sample_series(
    results: xr.Dataset | str | os.PathLike[str],
    sample: int,
    *,
    scheme: str | None = None,
    length: str | None = None,
    series: Any = None,
) -> xr.Dataset:
    """One sample's series as the model got them, with the `source_time` of each step.

    Name the `scheme` and `length` if the results have several, and give the `series` if they were
    not a file, or have moved.
    """
    from buq_dask.study.extraction import extract

    opened = results if isinstance(results, xr.Dataset) else open_results(results)
    return extract(opened, sample, scheme, length, series)
