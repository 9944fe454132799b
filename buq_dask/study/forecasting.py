"""The time and memory of each kind of solve, before a study starts."""

import math
import os
import time
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from buq_dask.engine.memory import fitting_at_once
from buq_dask.engine.plan import Plan
from buq_dask.engine.solves import DIRECT, POINT, pair_name
from buq_dask.engine.tasks.solving import cut
from buq_dask.errors import SolveError, TimeLimit, explain, warn

_FEWEST_STEPS, _LONGER = 8, 3  # of the first probe, and from each to the next
_ENOUGH_SECONDS, _MOST_SECONDS = 1.0, 20.0  # of the last probe, beyond the quickest, and in all


def forecast_of(plan: Plan, memory: float | None, *, probes: bool = True) -> xr.Dataset:
    """`memory` is what the workers share. Without `probes`, nothing is solved."""
    times, share = _probe_times(plan) if probes else ({}, 1.0)
    last, fixed, rows = max(times, default=1), min(times.values(), default=math.nan), []
    for group, steps in plan.steps.items():
        footprint = plan.footprint(group)
        peak = footprint.peak_bytes
        seconds = fixed + (times.get(last, math.nan) - fixed) * footprint.longer(steps, last)
        if steps < last and seconds >= 0:
            seconds = np.interp(steps, [*times], [*times.values()])
        seconds *= {POINT: 1, DIRECT: math.nan}.get(group.kind, share)
        at_once = 0 if peak > (memory or math.inf) else fitting_at_once(memory, peak) or math.nan
        rows.append((plan.most_counts[group], steps, seconds, peak, at_once))
    names = "solves", "steps", "cpu_seconds", "peak_bytes", "at_once"
    kinds = [f"{g.kind} {pair_name(g)}" if g.scheme else g.kind for g in plan.steps]
    columns = {name: ("kind", [row[i] for row in rows]) for i, name in enumerate(names)}
    return xr.Dataset(columns, {"kind": kinds})


def _probe_times(plan: Plan) -> tuple[dict[int, float], float]:
    """The seconds of longer and longer stretches, and the share that a solve with a hint takes."""
    times: dict[int, float] = {}
    longest, solver, hint, fault = max(plan.steps.values()), "", None, ""
    steps = min(_FEWEST_STEPS, longest)
    while longest not in times and np.ptp([*times.values()] or 0) < _ENOUGH_SECONDS:
        try:
            seconds, found, hint = _probe(plan, steps)
            # A solver's first solve loads its code, so it is done again.
            times[steps], solver = seconds if found == solver else _probe(plan, steps)[0], found
        except Exception as error:  # a model may take no short stretch, and say so in any way
            fault = explain(error)
            if steps == longest or isinstance(error, TimeLimit):
                break
        steps = min(_LONGER * steps, longest)
    if len(times) < 2 and longest not in times:
        warn(f"There is no forecast of time, because the model failed on a short period: {fault}")
        return {}, 1.0
    with suppress(SolveError):
        if hint is not None and len(hint):
            return times, _probe(plan, max(times), hint)[0] / times[max(times)]
    return times, 1.0


def _probe(plan: Plan, steps: int, hint: Any = None) -> tuple[float, str, Any]:
    """On whole days from all seasons. With a hint they are other days, as a sample's would be."""
    series, per_day = plan.point, max(round(24 / plan.point.step_hours), 1)
    solved = plan.setup.model.solved_steps(series)
    day, within = np.divmod(np.arange(steps), per_day)
    day = (day + (0.25 if hint is None else 0.75)) * max(len(solved) / per_day / (day[-1] + 1), 1)
    sample = cut(series, solved[(day.astype(int) * per_day + within) % len(solved)], series.start)
    began = time.process_time() + sum(os.times()[2:4])  # with a solver that is run as a program
    solution = plan.setup.model.solve(sample, hint=hint, time_limit=_MOST_SECONDS)
    return time.process_time() + sum(os.times()[2:4]) - began, solution.solver, solution.hint
