"""Operating a design, against the free solve of the same years."""

import os
import time
from pathlib import Path

import numpy as np

import buq_dask as buq
from buq_dask.models import load_model
from buq_dask.models.base import Model, Sample
from buq_dask.study import inputs
from buq_dask.study.design import Design

Row = tuple[str, str, str, bool | None]


def cpu_seconds(model: Model, point: Sample, samples: list[Sample]) -> tuple[float, dict]:
    """The median over the samples, each started from the point estimate, and its outputs."""
    model = model.prepared(point)
    first, seconds = model.solve(point), []
    for sample in samples:
        began = time.process_time()
        model.solve(sample, hint=first.hint)
        seconds.append(time.process_time() - began)
    return float(np.median(seconds)), first.outputs


def measure(quick: bool) -> list[Row]:
    shared = os.environ.get("BUQ_REFERENCE_DATA", Path(__file__).parents[3] / "shared")
    real = Path(shared) / "data/europe_11y.csv"
    rows: list[Row] = []
    for name, count in (("lp_planning", 10), ("milp_planning", 10), ("storage_planning", 3)):
        model = load_model(name)
        series = buq.open_series(real) if real.exists() else None
        if series is None or not set(model.needs()) <= set(series):
            series = buq.synthetic_series(years=11)
        scheme = ("weeks", "4w") if quick and "storage" in name else ("months", "1y")
        point, *samples = (
            inputs.as_sample(series.isel(time=positions).assign_coords(time=times))
            for positions in buq.draw(series, *scheme, samples=count + 1)
            for times in [series.time.values[: len(positions)]]
        )
        free, plan = cpu_seconds(model, point, samples)
        fixed, _ = cpu_seconds(Design(plan, name).applied_to(model, series), point, samples)
        source = "synthetic" if series.attrs["synthetic"] else "real"
        what = f"`{name}`, {scheme[1]} of {source} series: with a design, and free"
        rows.append(
            (what, f"{1000 * fixed:,.0f}, {1000 * free:,.0f} ms", "no slower", fixed <= free)
        )
    return rows
