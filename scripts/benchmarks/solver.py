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
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from benchmarks.engine import ROOT, Row, watched
from generated_networks import make_network, spread_over
from network_checks import largest_difference, model_of, sample_of, with_ramp_limit

import buq_dask as buq
from buq_dask.errors import TimeLimit
from buq_dask.models.base import Sample, Solution
from buq_dask.models.network.formulation import state
from buq_dask.models.network.inputs import InputRows
from buq_dask.models.network.model import NetworkModel
from buq_dask.models.network.ties import tie_rules
from buq_dask.solvers.benders import subproblems
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.direct import solve_direct

REAL = Path(os.environ.get("BUQ_REFERENCE_DATA", ROOT.parent / "shared")) / "data/europe_11y.csv"
SERIES = str(REAL) if REAL.exists() else "synthetic"
YEAR, WEEK, QUICK = 8760, 168, 96
GENERATED_LIMIT = 180  # seconds: 12 weeks of 20 buses would take the direct solver far longer
METHODS = ("dual", "primal", "ipm")
BUQ = [sys.executable, "-m", "buq_dask"]


@dataclass
class Case:
    name: str
    model: NetworkModel
    steps: int
    target: float | None
    pypsa_steps: int  # fewer, or PyPSA would add half an hour
    is_generated: bool = False

    def solve(self, years: list[xr.Dataset], steps: int) -> tuple[str, Sample, Solution, float]:
        """The start of the last year, from the optimum of that of the year before."""
        before, sample = (self.sample(year, steps) for year in years[-2:])
        hint = self.model.solve(before, hint={}).hint if self.model.is_fast else {}
        return f"{self.name}, {length(steps)}", sample, *median_solve(self.model, sample, hint)

    def sample(self, year: xr.Dataset, steps: int) -> Sample:
        year = year.isel(time=slice(steps))
        return sample_of(spread_over(self.model.network, year) if self.is_generated else year)


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.0f} ms"


def length(steps: int) -> str:
    if steps == YEAR:
        return "1 year"
    return f"{steps // 24} days" if steps % WEEK else f"{steps // WEEK} weeks"


def at_least(what: str, text: str, ratio: float, target: float | None, quick: bool) -> Row:
    shown = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2f}"
    if target is None or quick:
        return what, f"{text}: {shown}×", "", None
    return what, f"{text}: **{shown}×**", f"{target:,}×", ratio >= target


def median_solve(
    model: NetworkModel, sample: Sample, hint: Any, time_limit: float | None = None
) -> tuple[Any, float]:
    """Of five, or as many as start within 15 s. Each starts with an empty table of bases."""
    times = []
    while len(times) < 5 and sum(times) < 15:
        subproblems._tables.cache_clear()
        solution, seconds = timed(model.solve, sample, hint=hint, time_limit=time_limit)
        times.append(seconds)
    return solution, statistics.median(times)


def cases() -> list[Case]:
    milp, generated = model_of("milp_planning"), NetworkModel(make_network(0, 20, 40, 30))
    ramp, tight = (with_ramp_limit("lp_planning", limit) for limit in (0.2, 0.01))
    stiff = model_of("operation").with_parameters({"generators.ccgt_region3.ramp_limit": 0.01})
    return [
        Case("`lp_planning`", model_of("lp_planning"), YEAR, 2500, YEAR),
        Case("`milp_planning`", milp, YEAR, 1000, 0),
        Case("`milp_planning`", milp, 12 * WEEK, 200, 12 * WEEK),
        Case("`lp_planning` with nuclear's ramp limit", ramp, YEAR, 200, 12 * WEEK),
        Case("`operation`", model_of("operation"), YEAR, 100, 12 * WEEK),
        Case("20 buses, 30 lines, 40 generators", generated, 12 * WEEK, 30, 0, True),
        Case("20 buses, 30 lines, 40 generators", generated, 2 * WEEK, None, 2 * WEEK, True),
        Case("Worst case: `lp_planning`, ramp limit 1%", tight, 8 * WEEK, 0.8, 2 * WEEK),
        Case("Worst case: `operation`, ramp limit 1%", stiff, 12 * WEEK, 0.8, 2 * WEEK),
        Case("`storage_planning`", model_of("storage_planning"), 3 * WEEK, None, 3 * WEEK),
    ]


def agreement(what: str, differences: list[float]) -> Row:
    worst = max(differences)
    return f"Largest difference in any output, {what}", f"{worst:.0e}", "1e-06", worst <= 1e-6


def beside_direct(years: list[xr.Dataset], quick: bool) -> Iterator[Row]:
    differences = []
    for case in filter(lambda case: case.model.is_fast, cases()):
        name, sample, solution, seconds = case.solve(years, QUICK if quick else case.steps)
        limit = GENERATED_LIMIT if case.is_generated else None
        try:
            expected, direct = median_solve(case.model.direct(), sample, {}, limit)
        except TimeLimit:
            direct, how = GENERATED_LIMIT, " (direct stopped unfinished, so a lower bound)"
        else:
            differences.append(largest_difference(solution.outputs, expected.outputs)[0])
            how = "" if solution.solver == "fast" else " (handed over)"
        text = f"{duration(direct)} / {duration(seconds)}"
        yield at_least(f"{name}: direct / fast{how}", text, direct / seconds, case.target, quick)
        if case.name == "`lp_planning`":
            yield from whole_studies(direct, quick)
    yield agreement("fast against direct", differences)


def beside_pypsa(years: list[xr.Dataset], quick: bool) -> Iterator[Row]:
    from pypsa_twin import solve_twin

    logging.disable(logging.WARNING)
    differences = []
    for case in filter(lambda case: case.pypsa_steps, cases()):
        name, sample, solution, seconds = case.solve(years, QUICK if quick else case.pypsa_steps)
        with banners_to_stderr():
            expected, theirs = timed(solve_twin, case.model.network, sample)
        differences.append(largest_difference(*map(untied, (solution.outputs, expected)))[0])
        text = f"{duration(theirs)} / {duration(seconds)}"
        yield at_least(f"{name}: PyPSA / {solution.solver}", text, theirs / seconds, None, quick)
    yield agreement("ours against PyPSA", differences)


def untied(outputs: dict[str, float]) -> dict[str, float]:
    """Stores can swap charging hours, and PyPSA has no rule for it: only their sum is fixed."""
    kept = {name: value for name, value in outputs.items() if not name.startswith("charge_")}
    stores = [name for name in outputs if name.startswith("energy_cap_")]
    return kept | {"charge": sum(outputs[n.replace("energy_cap", "charge", 1)] for n in stores)}


@contextmanager
def banners_to_stderr() -> Iterator[None]:
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


def highs_methods(year: xr.Dataset, quick: bool) -> Iterator[Row]:
    """For the networks that only the direct solver takes."""
    capped = model_of("lp_planning").with_parameters({"emissions_cap": 5e7})
    for name, model, steps in (
        ("`storage_planning`", model_of("storage_planning"), 2 * WEEK),
        ("`lp_planning` under an emissions cap", capped, 4 * WEEK),
    ):
        sample = sample_of(year.isel(time=slice(QUICK if quick else steps)))
        statement = state(model.network, InputRows(model.network).read(sample), 1.0)
        rules = tie_rules(model.network)[:1]
        times = [timed(solve_direct, statement, rules, Deadline(), each)[1] for each in METHODS]
        what = f"{name}, {length(sample.steps)}: dual simplex, primal simplex, interior point"
        yield what, ", ".join(map(duration, times)), "", None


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
    # In turns, so that a slow spell of the machine does not fall on one side alone.
    rounds = [
        {(k, w): study("lp_planning", k, w) for k in (many, few) for w in (2, 1)}
        for _ in range(1 if quick else 3)
    ]
    runs = {
        size: sorted((each[size] for each in rounds), key=lambda run: run[0])[len(rounds) // 2]
        for size in rounds[0]
    }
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
            times.append(np.mean([median_solve(model, each, hint)[1] for each in samples]))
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
    years = [year for _, year in buq.open_series(SERIES).load().groupby("time.year")]
    yield from beside_direct(years, quick)
    yield from beside_pypsa(years, quick)
    yield from highs_methods(years[-1], quick)
    yield from growth(quick)
    seconds = statistics.median(watched([*BUQ, "--help"])[0] for _ in range(5))
    yield "`buq --help`", duration(seconds), "500 ms", seconds < 0.5
