"""Networks with no storage, beside the fastest peer and beside the direct solver."""

import tracemalloc
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks.engine import Row, watched
from benchmarks.measuring import (
    BUQ,
    QUICK,
    SERIES,
    WEEK,
    YEAR,
    at_least,
    duration,
    length,
    median_time,
    years,
)
from benchmarks.peers import against_peers, twin_program
from generated_networks import make_network, spread_over
from network_checks import largest_difference, model_of, sample_of, with_ramp_limit

import buq_dask as buq
from buq_dask.models.base import Sample, Solution
from buq_dask.models.network.model import NetworkModel
from buq_dask.solver_names import SOLVER_TITLES
from buq_dask.solvers.benders import subproblems


@dataclass
class Case:
    name: str
    model: NetworkModel
    steps: int
    target: float | None = None
    is_generated: bool = False

    def solve(self, quick: bool) -> tuple[str, Sample, Solution, float]:
        """The start of the last year, from the optimum of that of the year before."""
        steps = QUICK if quick else self.steps
        before, sample = (year.isel(time=slice(steps)) for year in years()[-2:])
        if self.is_generated:
            before, sample = (spread_over(self.model.network, each) for each in (before, sample))
        hint, sample = self.model.solve(sample_of(before), hint={}).hint, sample_of(sample)
        solution, seconds = median_solve(self.model, sample, hint)
        name = f"{self.name}, {length(steps)}, by {SOLVER_TITLES[solution.solver]}"
        return name, sample, solution, seconds


def median_solve(model: NetworkModel, sample: Sample, hint: Any) -> tuple[Solution, float]:
    """Each starts with an empty cache of bases."""

    def solve() -> Solution:
        subproblems._shared_arrays.cache_clear()
        return model.solve(sample, hint=hint)

    return median_time(solve)


def beside_peers(quick: bool) -> Iterator[Row]:
    generated = NetworkModel(make_network(0, 20, 40, 30))
    ramp, tight = (with_ramp_limit("lp_planning", limit) for limit in (0.2, 0.01))
    for case in (
        Case("`lp_planning`", model_of("lp_planning"), YEAR),
        Case("`lp_planning` with nuclear's ramp limit", ramp, YEAR),
        Case("`lp_planning` with a ramp limit of 1%", tight, YEAR),
        Case("20 buses, 30 lines, 40 generators", generated, 12 * WEEK, is_generated=True),
    ):
        name, sample, _, seconds = case.solve(quick)
        yield against_peers(name, twin_program(case.model, sample), seconds, quick=quick)


def beside_direct(quick: bool) -> Iterator[Row]:
    """The peers have no integer variables. A year would take the direct solver many minutes."""
    stiff = model_of("operation").with_parameters({"generators.ccgt_region3.ramp_limit": 0.01})
    differences = []
    for case in (
        Case("`lp_planning`", model_of("lp_planning"), 12 * WEEK, 200),
        Case("`milp_planning`", model_of("milp_planning"), 12 * WEEK, 200),
        Case("`operation`", model_of("operation"), 12 * WEEK, 100),
        Case("`operation` with a ramp limit of 1%", stiff, 4 * WEEK, 0.8),
    ):
        name, sample, solution, seconds = case.solve(quick)
        expected, direct = median_solve(case.model.direct(), sample, {})
        differences.append(largest_difference(solution.outputs, expected.outputs)[0])
        text = f"{duration(direct)} / {duration(seconds)}"
        yield at_least(f"{name}: direct / ours", text, direct / seconds, case.target, quick)
    worst = max(differences)
    yield "Largest difference from direct in any output", f"{worst:.0e}", "1e-06", worst <= 1e-6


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
    yield from beside_peers(quick)
    yield from beside_direct(quick)
    yield from growth(quick)
