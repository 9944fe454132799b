"""What the solvers' benchmarks share: the series, the clock, and the wording of a ratio."""

import os
import statistics
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import xarray as xr
from benchmarks.engine import ROOT, Row

import buq_dask as buq

DATA = Path(os.environ.get("BUQ_REFERENCE_DATA", ROOT.parent / "shared")) / "data"
SERIES = str(DATA / "europe_11y.csv") if (DATA / "europe_11y.csv").exists() else "synthetic"
YEAR, WEEK, QUICK = 8760, 168, 96
BUQ = [sys.executable, "-m", "buq_dask"]


@cache
def years() -> list[xr.Dataset]:
    return [year for _, year in buq.open_series(SERIES).load().groupby("time.year")]


def median_time(function: Callable[[], Any]) -> tuple[Any, float]:
    """CPU seconds: of five calls, or as many as start within 15 s."""
    times = []
    while len(times) < 5 and sum(times) < 15:
        began = time.process_time()
        result = function()
        times.append(time.process_time() - began)
    return result, statistics.median(times)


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
