"""Solve a model once, run a study, and read its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import xarray as xr

from buq_dask.engine.results.store import as_path, open_store
from buq_dask.errors import BadInput, explains_memory_errors, warn
from buq_dask.solver_names import checked_threads
from buq_dask.types import DesignLike, ModelLike, PathLike, Period, SeriesLike

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client


@explains_memory_errors
def solve(
    model: ModelLike,
    series: SeriesLike | None = None,
    *,
    period: Period | None = None,
    solver: str = "auto",
    design: DesignLike | None = None,
    gap: float | None = None,
    prices: bool = False,
    aggregate: Mapping[str, Any] | None = None,
    threads: int | None = 1,
    client: Client | None = None,
    progress: bool = True,
) -> xr.DataArray:
    """Solve a model once, in this process or split over dask workers.

    Parameters
    ----------
    model, series, solver, design, gap, prices, aggregate
        As for `run`.
    period : int, pair or mapping, optional
        As the `point_period` of `run`. Default: all of the series.
    threads : int or None
        The most threads for the interior-point solver. None takes every core. With a `client`,
        it is the number for each worker.
    client : distributed.Client, optional
        Split the solve by time over this client's workers (docs/large.md).
    progress : bool
        Show the iteration and gap of a solve that takes over ten seconds.

    Returns
    -------
    xarray.DataArray
        The outputs, on `output` with the coordinates `unit`, `kind`, `component`, `carrier` and
        `bus`. The attributes give the `solver` that was used, its `iterations`, the proven `gap`,
        the `primal_residual` and `dual_residual`, and whether the series are `synthetic`.

    Examples
    --------
    >>> import buq_dask as buq
    >>> outputs = buq.solve(lambda sample: {"steps": sample.sizes["time"]}, period=2017)
    >>> outputs.sel(output="steps").item()
    8760.0
    """
    from buq_dask.engine.tasks.solving import checked_values
    from buq_dask.kinds import label_coords
    from buq_dask.models import load_model
    from buq_dask.models.aggregation import aggregated
    from buq_dask.solvers.watching import shown_if_slow
    from buq_dask.study import inputs
    from buq_dask.study.design import read_design, warn_of_foresight
    from buq_dask.study.planning import screened_sample
    from buq_dask.study.provenance import label_attrs, span

    threads = checked_threads(threads)
    loaded = load_model(model, solver=solver, gap=gap, prices=prices, aggregate=aggregate)
    given = inputs.series_for(loaded, series)
    chosen = inputs.in_period(given, period, "period")
    fixed = None if design is None else read_design(design, Path())
    if fixed:
        loaded = fixed.applied_to(loaded, chosen)
        warn_of_foresight(loaded, chosen)
    sample = screened_sample(chosen, loaded)
    loaded = loaded.prepared(sample, once=client is None)
    fewer = aggregated(sample, loaded.solving.aggregate, loaded.needs())
    if client is None:
        loaded.threads = threads
    else:
        from buq_dask.engine.splitting import split_over
    with shown_if_slow(progress), nullcontext() if client is None else split_over(client, threads):
        solution = loaded.solve(fewer)
    for message in solution.warnings:
        warn(message)
    names = list(solution.outputs)
    return xr.DataArray(
        checked_values(solution.outputs, names),
        label_coords({n: (solution.described.get(n) or loaded.output(n)).labels for n in names}),
        "output",
        name=loaded.name,
        attrs={
            "solver": solution.solver,
            "gap": solution.gap,
            "iterations": solution.iterations,
            "primal_residual": solution.primal_residual,
            "dual_residual": solution.dual_residual,
            "hours": sample.hours,
            "point_period": span(chosen),
            **inputs.left_out_attrs(series=given, point=chosen),
            "series_name": str(chosen.attrs["source"]),
            **label_attrs(chosen),
            **({"aggregate": str(loaded.solving.aggregate)} if aggregate else {}),
            **(fixed.attrs(loaded) if fixed else {}),
        },
    )


@overload
def run(
    model: ModelLike, series: SeriesLike | None = None, *, compute: Literal[False], **keys: Any
) -> Delayed: ...
@overload
def run(model: ModelLike, series: SeriesLike | None = None, **keys: Any) -> xr.Dataset: ...
@explains_memory_errors  # type: ignore[misc]  # it names each of the keys
def run(
    model: ModelLike,
    series: SeriesLike | None = None,
    *,
    design: DesignLike | None = None,
    point_period: Period | None = None,
    source_period: Period | None = None,
    detrend: int | None = None,
    lengths: Mapping[str, Sequence[str]] | None = None,
    first_month: int = 1,
    samples: int | Mapping[str, float] = 1000,
    seed: int = 0,
    parameters: Mapping[str, Mapping[str, Any]] | None = None,
    prices: bool = False,
    verify: bool = False,
    jackknife: bool | int = False,
    solver: str = "auto",
    gap: float | None = None,
    check_direct: int = 0,
    aggregate: Mapping[str, Any] | None = None,
    check_aggregate: int = 0,
    time_limit: float | str | None = None,
    point_time_limit: float | str | None = None,
    split: bool | str = "auto",
    cluster: Mapping[str, Any] | None = None,
    store: PathLike | None = None,
    client: Client | None = None,
    retry_failed: bool = False,
    progress: bool = True,
    compute: bool = True,
) -> xr.Dataset | Delayed:
    """Solve the point estimate and every sample, and return them with the standard error σ.

    σ² = (n_S / n_O) σ_S², where σ_S² is the variance over samples of n_S hours and n_O is the
    point period's hours (Hilbers, Brayshaw and Gandy 2020). For numbers to publish, set `verify`
    and `jackknife`, and use `interval(results, kind="best")`.

    The arguments up to `cluster` are the keys of a study file (docs/studies.md).

    Parameters
    ----------
    model : str, path, function, mapping or a PyPSA or Calliope object
        A built-in name, a network file, a function of a sample, or a PyPSA or Calliope model.
    series : path, Dataset or DataFrame, optional
        Whatever `open_series` accepts. Default: the model's own, or else "synthetic".
    design : results, path, DataArray or mapping, optional
        Fix the capacities, and only operate them (docs/design.md): results or their folder, the
        outputs of `solve`, or {"cap_gas": 3.0, ...}, which may be in a JSON or YAML file.
    point_period, source_period : int, pair or mapping, optional
        What the point estimate solves, and what samples are drawn from. Inclusive, as 2017,
        (2008, 2017) or {"last": 10}; or some years, as {"years": [2008, 2012]} or
        {"without": [2008, 2012]}. Default: all of the series.
    detrend : int, optional
        Bring demand to this year's level.
    lengths : mapping, optional
        Schemes with their sample lengths. Default: {"months": ["1y"]}.
    first_month : int
        Where a year begins for the years scheme and the jackknife. 7 keeps winters whole.
    samples : int or mapping
        K for each length, or {"relative_error": 0.05, "max": 5000} to stop when σ is known so
        well. With `verify` or `jackknife` it may be 0.
    seed : int
        The random seed of the samples.
    parameters : mapping, optional
        A distribution for each uncertain number of the model (docs/parameters.md).
    prices : bool
        Also give marginal prices, market values and shadow prices (docs/outputs.md).
    verify : bool
        Also solve each whole calendar year of the source alone, into `yearly`.
    jackknife : bool or int
        Also solve the point period without each of its whole years, into `left_out`. A number,
        such as 10, leaves out at most that many groups of years in turn, which needs fewer solves.
    solver : {"auto", "direct"}
        "direct" uses HiGHS for every model.
    gap : float, optional
        The optimality gap to prove, as a share of the cost (docs/solver.md). Default: 1e-9.
    check_direct : int
        Solve this number of samples again with HiGHS, and compare.
    aggregate : mapping, optional
        Give each solve fewer steps (docs/aggregation.md): {"step": "6h"}, {"segments": 1000} or
        {"days": 30}. Counts are for a year.
    check_aggregate : int
        Solve this number of single years both aggregated and in full, to give `aggregation_bias`.
    time_limit, point_time_limit : float or str, optional
        For one solve, in seconds or as "2h". The second is for those of the point period.
    split : {"auto", True, False}
        Whether each solve of the point period is split by time over the workers (docs/large.md).
        "auto" splits one that does not fit a worker, or a large one that leaves workers idle.
    cluster : mapping, optional
        The workers to start, if there is no client (docs/clusters.md).
    store : path, optional
        The results folder, which saves each solve at once. The same call then resumes, and more
        samples, lengths, `verify` or `jackknife` extend it.
    client : distributed.Client, optional
        Default: the current one, if there is one. Inside a dask task, that task's cluster.
    retry_failed : bool
        Try the failed solves in `store` again.
    progress : bool
        Show how far the run has come.
    compute : bool
        False checks the study, and gives a dask Delayed that computes to the results on any
        scheduler (docs/clusters.md). It accepts no `store`, `client` or `relative_error`.

    Returns
    -------
    xarray.Dataset or dask.delayed.Delayed
        The results (docs/results.md). A failed sample is recorded, and warned of.

    Raises
    ------
    BadInput
        Before any solving, if the study cannot be run.
    SolveError
        If the point estimate fails.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def mean_demand(sample):
    ...     return {"demand": sample["demand_region2"].mean()}
    >>> series = buq.synthetic_series(years=5)
    >>> results = buq.run(mean_demand, series, samples=20, jackknife=True, progress=False)
    >>> results.replicates.shape, results.left_out.shape
    ((1, 1, 1, 20), (1, 5))
    """
    arguments = dict(locals(), check_aggregate=check_aggregate or None)
    from buq_dask import yamlfile
    from buq_dask.study.running import deferred, execute
    from buq_dask.study.settings import Study

    given = {key: arguments[key] for key in Study.model_fields if arguments[key] is not None}
    study = yamlfile.validate(Study, {"model": model, **given}, "")
    if not compute:
        return deferred(study, Path(), store, client, retry_failed=retry_failed)
    return execute(study, Path(), store, client, retry_failed=retry_failed, progress=progress)


@overload
def run_study(path: PathLike, *, compute: Literal[False], **keys: Any) -> Delayed: ...
@overload
def run_study(path: PathLike, **keys: Any) -> xr.Dataset: ...
@explains_memory_errors
def run_study(
    path: PathLike,
    *,
    store: PathLike | None = None,
    client: Client | None = None,
    retry_failed: bool = False,
    progress: bool = True,
    compute: bool = True,
    **changes: Any,
) -> xr.Dataset | Delayed:
    """Run the study in a file.

    Parameters
    ----------
    path : path
        A YAML file (docs/studies.md). Paths in it, and in a changed `model`, start from its folder.
    store, client, retry_failed, progress, compute
        As for `run`.
    **changes
        Keys that replace the file's, as in `samples=100`.

    Returns
    -------
    xarray.Dataset or dask.delayed.Delayed
        The results, as from `run`.

    Examples
    --------
    >>> import buq_dask as buq
    >>> from pathlib import Path
    >>> _ = Path("mean.py").write_text("def f(s): return {'wind': s['wind_region2'].mean()}")
    >>> _ = Path("study.yaml").write_text("model: mean.py:f")
    >>> series = buq.synthetic_series(years=5)
    >>> buq.run_study("study.yaml", series=series, samples=5, progress=False).sizes["sample"]
    5
    """
    from buq_dask.study.running import deferred, execute
    from buq_dask.study.settings import read_study

    file = as_path(path, "study")
    study = read_study(file, changes)
    try:
        if not compute:
            return deferred(study, file.parent, store, client, retry_failed=retry_failed)
        return execute(
            study, file.parent, store, client, retry_failed=retry_failed, progress=progress
        )
    except BadInput as error:
        if error.key in study.model_fields_set and error.key not in changes:
            raise BadInput(f"{file}: {error}", key=error.key) from None
        raise


@explains_memory_errors
def forecast(model: ModelLike, series: SeriesLike | None = None, **keys: Any) -> xr.Dataset:
    """Forecast the time and memory of each kind of solve in a study (docs/forecast.md).

    It solves a few short periods of the series, which takes seconds, and stores nothing.

    Parameters
    ----------
    model : str, path, dict, function or network
        As for `run`.
    series : str, path or xarray.Dataset, optional
        As for `run`.
    **keys
        Any other arguments of `run`, such as `samples` or `jackknife`.

    Returns
    -------
    xarray.Dataset
        On `kind` of solve: the number of `solves`, the `steps`, `cpu_seconds` and `peak_bytes` (of
        the whole process) of each, and how many fit into the memory `at_once`. NaN if unknown.

    Examples
    --------
    >>> import buq_dask as buq
    >>> found = buq.forecast("lp_planning", point_period=2017, samples=100)
    >>> found["solves"].to_series().to_dict()
    {'point': 1, 'sample months 1y': 100}
    """
    from buq_dask import yamlfile
    from buq_dask.engine.cluster.connect import shared_memory
    from buq_dask.study.forecasting import forecast_of
    from buq_dask.study.planning import make_plan
    from buq_dask.study.settings import Study

    unused = "store", "client", "retry_failed", "progress", "compute"
    given = {key: value for key, value in keys.items() if value is not None and key not in unused}
    study = yamlfile.validate(Study, {"model": model, "series": series, **given}, "")
    memory = shared_memory(study.cluster, keys.get("client"))
    return forecast_of(make_plan(study, Path(), will_run=False), memory)


def open_results(store: PathLike) -> xr.Dataset:
    """Read a results folder into memory. Its run does not need to be finished.

    Parameters
    ----------
    store : path
        The folder that a run wrote.

    Returns
    -------
    xarray.Dataset
        The results. If their run has not finished, `attrs["partial"]` is 1.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def wind(sample):
    ...     return {"wind": sample["wind_region2"].mean()}
    >>> series = buq.synthetic_series(years=5)
    >>> _ = buq.run(wind, series, samples=5, store="wind.zarr", progress=False)
    >>> buq.open_results("wind.zarr").attrs["partial"]
    0
    """
    return open_store(as_path(store, "results"))


def sample_series(
    results: xr.Dataset | PathLike,
    sample: int,
    *,
    scheme: str | None = None,
    length: str | None = None,
    series: SeriesLike | None = None,
) -> xr.Dataset:
    """One sample's series, as the model got them, before any time aggregation.

    Parameters
    ----------
    results : xarray.Dataset or path
        Results, or their folder.
    sample : int
        Its number, from 0.
    scheme, length : str, optional
        Such as "weeks" and "12w", if the results have several.
    series : path, Dataset or DataFrame, optional
        The run's series, if they were not a file or have moved.

    Returns
    -------
    xarray.Dataset
        The series, with the `source_time` of each step.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def wind(sample):
    ...     return {"wind": sample["wind_region2"].mean()}
    >>> series = buq.synthetic_series(years=5)
    >>> results = buq.run(wind, series, samples=5, progress=False)
    >>> buq.sample_series(results, 3, series=series).sizes["time"]
    8760
    """
    from buq_dask.study.extraction import extract

    opened = results if isinstance(results, xr.Dataset) else open_results(results)
    return extract(opened, sample, scheme, length, series)
