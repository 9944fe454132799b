"""The fast solver beside the direct one and PyPSA, on the same samples, and whole studies."""

import logging
import os
import statistics
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from benchmarks.engine import ROOT, Row, watched
from generated_networks import make_network, spread_over
from network_checks import largest_difference, model_of, sample_of, with_ramp_limit

import buq_dask as buq
from buq_dask.models.base import Sample
from buq_dask.models.network import Network
from buq_dask.models.network_model import NetworkModel
from buq_dask.solvers import hours

REAL = Path(os.environ.get("BUQ_REFERENCE_DATA", ROOT.parent / "shared")) / "data/europe_11y.csv"
SERIES = str(REAL) if REAL.exists() else "synthetic"
YEAR, WEEK = 8760, 168
BUQ = [sys.executable, "-m", "buq_dask"]


@dataclass
class Case:
    name: str
    model: NetworkModel
    steps: int
    target: float | None
    is_generated: bool = False

    def sample(self, year: xr.Dataset, steps: int) -> Sample:
        year = year.isel(time=slice(steps))
        return sample_of(spread_over(self.model.network, year) if self.is_generated else year)


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.0f} ms"


def at_least(what: str, text: str, ratio: float, target: float | None, quick: bool) -> Row:
    shown = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2f}"
    if target is None or quick:
        return what, f"{text}: {shown}×", "", None
    return what, f"{text}: **{shown}×**", f"{target:,}×", ratio >= target


def fast_solve(model: NetworkModel, sample: Sample, hint: Any) -> tuple[Any, float]:
    """The median of five, or one slow one. Each starts with an empty table of bases."""
    times = []
    while len(times) < 5 and sum(times) < 10:
        hours._tables.cache_clear()
        solution, seconds = timed(model.solve, sample, hint=hint)
        times.append(seconds)
    return solution, statistics.median(times)


def in_pypsa(network: Network, sample: Sample) -> tuple[dict[str, float], float]:
    from pypsa_twin import solve_twin

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    os.dup2(2, 1)  # HiGHS's banner must stay out of the table
    return timed(solve_twin, network, sample)


def cases() -> list[Case]:
    milp, generated = model_of("milp_planning"), NetworkModel(make_network(0, 20, 40, 30))
    ramp, tight = (with_ramp_limit("lp_planning", limit) for limit in (0.2, 0.01))
    stiff = with_ramp_limit("operation", 0.01)
    return [
        Case("`lp_planning`", model_of("lp_planning"), YEAR, 2500),
        Case("`milp_planning`", milp, YEAR, 1000),
        Case("`milp_planning`", milp, 12 * WEEK, 200),
        Case("`lp_planning` with nuclear's ramp limit", ramp, YEAR, 200),
        Case("`operation`", model_of("operation"), YEAR, 100),
        Case("20 buses, 30 lines, 40 generators", generated, 12 * WEEK, 30, is_generated=True),
        Case("Worst case: `lp_planning` with a ramp limit of 1%", tight, 8 * WEEK, 0.8),
        Case("Worst case: `operation` with a ramp limit of 1%", stiff, 12 * WEEK, 0.8),
        Case("`storage_planning`", model_of("storage_planning"), 4 * WEEK, None),
    ]


def side_by_side(series: xr.Dataset, quick: bool) -> Iterator[Row]:
    *_, before, last = (year for _, year in series.groupby("time.year"))
    solved, worst = [], 0.0
    for case in cases():
        steps = min(case.steps, 3 * 24 if case.is_generated else WEEK) if quick else case.steps
        name = f"{case.name}, " + ("1 year" if steps == YEAR else f"{steps / WEEK:.2g} weeks")
        model, sample = case.model, case.sample(last, steps)
        (model.direct() or model).solve(case.sample(last, 2))  # pays for the imports
        if not model.is_fast:
            solution, seconds = timed(model.solve, sample, hint={})
            yield f"{name}: direct", duration(seconds), "", None
        else:
            hint = model.solve(case.sample(before, steps), hint={}).hint
            solution, seconds = fast_solve(model, sample, hint)
            expected, direct = timed(model.direct().solve, sample, hint={})
            worst = max(worst, largest_difference(solution.outputs, expected.outputs)[0])
            how = "" if solution.solver == "fast" else " (handed over)"
            text = f"{duration(direct)} / {duration(seconds)}{how}"
            yield at_least(f"{name}: direct / fast", text, direct / seconds, case.target, quick)
            if not solved:
                yield from whole_studies(direct, quick)
        solved.append((name, model.network, sample, solution.outputs, seconds))
    yield (
        "Largest difference in any output, fast against direct",
        f"{worst:.0e}",
        "1e-06",
        worst <= 1e-6,
    )

    worst = 0.0
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        answers = [pool.submit(in_pypsa, *each[1:3]) for each in solved]
        for (name, _, _, outputs, seconds), answer in zip(solved, answers, strict=True):
            expected, theirs = answer.result()
            worst = max(worst, largest_difference(outputs, expected)[0])
            yield at_least(f"{name}: PyPSA / ours", duration(theirs), theirs / seconds, None, quick)
    yield (
        "Largest difference in any output, ours against PyPSA",
        f"{worst:.0e}",
        "1e-06",
        worst <= 1e-6,
    )


def study(name: str, samples: int, workers: int) -> tuple[float, float, xr.Dataset]:
    """The seconds of the whole command, a worker's peak MB, and the results."""
    with tempfile.TemporaryDirectory() as folder:
        options = ["--series", SERIES, "--samples", str(samples), "--workers", str(workers)]
        command = ["run", str(ROOT / f"configs/{name}.yaml"), "--out", f"{folder}/results.zarr"]
        seconds, _, _, worker = watched([*BUQ, *command, *options])
        return seconds, worker, buq.open_results(f"{folder}/results.zarr").load()


def whole_studies(direct: float, quick: bool) -> Iterator[Row]:
    """`direct` is the time of one direct solve of a year."""
    many, few = (100, 10) if quick else (1000, 100)
    runs = {(k, w): study("lp_planning", k, w) for k in (many, few) for w in (2, 1)}
    seconds, worker, results = runs[many, 2]
    what = f"Case (a), K = {many:,}, the whole command on two workers"
    if quick:
        yield what, duration(seconds), "", None
    else:
        yield what, f"**{duration(seconds)}**", f"D / 2 = {direct / 2:.0f} s", seconds <= direct / 2
        least = runs[few, 2][1]
        met = worker < min(600, 1.1 * least)
        yield (
            f"A worker's peak memory at K = {few} and {many:,}",
            f"{least:.0f}, {worker:.0f} MB",
            "600 MB, not growing",
            met,
        )
    one, two = ((many - few) / (runs[many, w][0] - runs[few, w][0]) for w in (1, 2))
    text = f"{two:.0f} / {one:.0f}"
    yield at_least("Samples a second past start-up, two workers / one", text, two / one, 1.8, quick)
    apart = float(np.abs(results.replicates - runs[many, 1][2].replicates).max())
    yield (
        "Largest difference in a replicate, two workers against one",
        f"{apart:.0g}",
        "1e-06",
        apart <= 1e-6,
    )
    for case, name in ("b", "milp_planning"), ("c", "operation"):
        seconds, _, results = study(name, many, 2)
        fast, solved = int((results.solver == 1).sum()), int((results.status == 1).sum())
        text = f"{duration(seconds)}; {fast:,} of {solved:,} samples on the fast solver"
        yield f"Case ({case}), K = {many:,}, the whole command on two workers", text, "", None


def growth(quick: bool) -> Iterator[Row]:
    steps = 4 * WEEK if quick else YEAR
    series = buq.synthetic_series(years=12)
    for name in ("lp_planning", "milp_planning", "operation"):
        model, times, peaks = model_of(name), [], []
        hint = model.solve(sample_of(series.isel(time=slice(-2 * YEAR, None)))).hint
        whole = sample_of(series.isel(time=slice(10 * steps)))
        parts = [sample_of(series.isel(time=slice(n * steps, (n + 1) * steps))) for n in range(10)]
        for samples in parts, [whole]:
            times.append(np.mean([fast_solve(model, each, hint)[1] for each in samples]))
            tracemalloc.start()
            model.solve(samples[0], hint=hint)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        slower, larger = times[1] / times[0], peaks[1] / peaks[0]
        text, met = f"{slower:.1f}×, {larger:.1f}×", bool(slower <= 12 and larger <= 10)
        yield (
            f"`{name}`, ten times the steps: time, arrays' memory",
            text,
            "12×, 10×",
            None if quick else met,
        )
    period = ["--period", "1980", "1981"] if quick else []
    seconds, _, peak, _ = watched([*BUQ, "solve", "milp_planning", "synthetic", *period])
    what = f"`buq solve milp_planning synthetic`, {2 if quick else 38} years as one problem"
    yield what, f"{duration(seconds)}, {peak:.0f} MB", "1,000 MB", peak < 1000


def measure(quick: bool) -> Iterator[Row]:
    warnings.simplefilter("ignore", buq.BuqWarning)
    yield "Series", Path(SERIES).name, "", None
    yield from side_by_side(buq.open_series(SERIES).load(), quick)
    yield from growth(quick)
    seconds = statistics.median(watched([*BUQ, "--help"])[0] for _ in range(5))
    yield "`buq --help`", duration(seconds), "500 ms", seconds < 0.5
