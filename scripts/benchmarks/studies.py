"""The example studies as whole commands, by the wall clock."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from benchmarks.engine import ROOT, Row, watched
from benchmarks.measuring import BUQ, SERIES, at_least, duration

import buq_dask as buq

# The examples add single years, the jackknife and further lengths to this.
PAPERS_STUDY = """
series: synthetic
model: {model}
point_period: {{last: 10}}
source_period: {{last: 10}}
lengths: {{months: [1y]}}
"""


class Run(NamedTuple):
    seconds: float
    worker_megabytes: float
    results: xr.Dataset


def study(name: str, samples: int, workers: int, *, as_in_paper: bool = False) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        path = ROOT / f"configs/{name}.yaml"
        if as_in_paper:
            path = Path(folder, path.name)
            path.write_text(PAPERS_STUDY.format(model=name))
        options = ["--series", SERIES, "--samples", str(samples), "--workers", str(workers)]
        command = ["run", str(path), "--out", f"{folder}/results.zarr"]
        seconds, _, _, worker = watched([*BUQ, *command, *options])
        return Run(seconds, worker, buq.open_results(f"{folder}/results.zarr").load())


def whole_command(name: str, run: Run, target: float | None = None) -> Row:
    """`target` is in seconds."""
    solver, solved = run.results.solver, int((run.results.status == 1).sum())
    usual = int(np.bincount(solver.values[run.results.status.values == 1]).max())
    what = f"`{name}.yaml`, K = {run.results.sizes['sample']:,}, the whole command on two workers"
    text = f"**{duration(run.seconds)}**; {usual:,} of {solved:,} samples with no fallback"
    met = target and run.seconds <= target and usual >= 0.99 * solved
    return what, text, f"{target} s, 99%" if target else "", met


def workers_and_memory(quick: bool) -> Iterator[Row]:
    many, few = (100, 10) if quick else (1000, 100)
    runs = {(k, w): study("lp_planning", k, w) for k in (many, few) for w in (2, 1)}
    yield whole_command("lp_planning", runs[many, 2], None if quick else 60)
    least, most = (runs[k, 2].worker_megabytes for k in (few, many))
    what, text = f"A worker's peak memory at K = {few} and {many:,}", f"{least:.0f}, {most:.0f} MB"
    yield what, text, "600 MB, not growing", None if quick else most < min(600, 1.1 * least)
    one, two = (runs[many, w].seconds - runs[few, w].seconds for w in (1, 2))
    what, text = "Time past start-up, one worker / two", f"{duration(one)} / {duration(two)}"
    yield at_least(what, text, one / two, 1.8, quick)
    apart = float(np.abs(runs[many, 2].results.replicates - runs[many, 1].results.replicates).max())
    what = "Largest difference in a replicate, two workers against one"
    yield what, f"{apart:.0g}", "1e-06", apart <= 1e-6


def papers_study(quick: bool) -> Row:
    samples = 100 if quick else 1000
    runs = (study("lp_planning", samples, 2, as_in_paper=True) for _ in range(3))
    seconds = statistics.median(run.seconds for run in runs)
    what = f"The paper's case (a), K = {samples:,}, the whole command on two workers"
    return what, f"**{duration(seconds)}**", "60 s", None if quick else seconds <= 60


def measure(quick: bool) -> Iterator[Row]:
    seconds = statistics.median(watched([*BUQ, "--help"])[0] for _ in range(5))
    yield "`buq --help`", duration(seconds), "500 ms", seconds < 0.5
    yield papers_study(quick)
    yield from workers_and_memory(quick)
    for name in ("milp_planning", "operation"):
        yield whole_command(name, study(name, 100 if quick else 1000, 2))
    if not quick:
        yield whole_command("storage_planning", study("storage_planning", 200, 2), 900)
