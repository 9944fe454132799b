"""The forecast beside what a worker takes, for each network that a study accepts."""

import multiprocessing
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import psutil
from benchmarks.engine import Row, peak_bytes

from buq_dask.engine.tasks.solving import cut
from buq_dask.errors import BadInput, SolveError

SAMPLE_WEEKS = 12
MOST_TIME, MOST_MEMORY = 3, 1.5
Figures = list[tuple[float, float]]  # CPU seconds and peak bytes: of the point, and of a sample


def fresh(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def foreseen(keys: dict[str, Any]) -> tuple[Figures, bytes]:
    """As `buq.forecast`, and with what a worker would be sent."""
    from buq_dask.study.forecasting import forecast_of
    from buq_dask.study.planning import make_plan
    from buq_dask.study.settings import Study

    warnings.simplefilter("ignore")
    study = Study(**keys, lengths={"weeks": [f"{SAMPLE_WEEKS}w"]})
    plan = make_plan(study, Path(), will_run=False)
    found = forecast_of(plan, None)
    figures = list(zip(found["cpu_seconds"].values, found["peak_bytes"].values, strict=True))
    return figures, cloudpickle.dumps(plan.setup)


def taken(sent: bytes, hint: Any = None) -> tuple[float, float, Any] | None:
    """Of the point estimate, or with its `hint` of a sample, if the series can give one."""
    import buq_dask.engine.tasks.worker  # noqa: F401

    setup = pickle.loads(sent)
    model, series, positions = setup.model, setup.series, np.arange(setup.series.steps)
    if hint is not None:
        if not (sampler := next(iter(setup.samplers.values()), None)):
            return None
        positions = sampler.positions(sampler.block_starts(np.array([0]))[0])
    with suppress(SolveError):  # so few steps may be infeasible, but they load the kernels
        model.solve(cut(series, np.arange(8), series.start))
    began = time.process_time()
    solution = model.solve(cut(series, positions, series.start), hint=hint)
    return time.process_time() - began, peak_bytes(psutil.Process()), solution.hint


def compared(name: str, keys: dict[str, Any]) -> Iterator[Row]:
    try:
        figures, sent = fresh(foreseen, keys)
    except BadInput:
        yield name, "a study does not accept it", "", None
        return
    hint, kinds = None, ("point estimate", f"a {SAMPLE_WEEKS}-week sample")
    for kind, (seconds, peak) in zip(kinds, figures, strict=True):
        if not (measured := fresh(taken, sent, hint)):
            return
        real_seconds, real_peak, hint = measured
        slower, larger = seconds / real_seconds, peak / real_peak
        yield (
            f"{name}, {kind}: forecast over measured",
            f"{seconds:.2g} s / {real_seconds:.2g} s = {slower:.2f}; "
            f"{peak / 1e6:,.0f} MB / {real_peak / 1e6:,.0f} MB = {larger:.2f}",
            f"within {MOST_TIME}× and {MOST_MEMORY}×",
            bool(1 / MOST_TIME <= slower <= MOST_TIME and 1 / MOST_MEMORY <= larger <= MOST_MEMORY),
        )


def measure(quick: bool) -> Iterator[Row]:
    from benchmarks.measuring import DATA  # not above, since a worker does not load xarray

    for name, years in {"lp_planning": 1 if quick else 10, "storage_planning": 1}.items():
        periods = dict.fromkeys(("point_period", "source_period"), (2018 - years, 2017))
        yield from compared(f"`{name}`", {"model": name, **periods})
    for path in () if quick else sorted(DATA.glob("networks/*.nc")):
        yield from compared(f"`{path.name}`", {"model": path})
