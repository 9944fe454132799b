"""Build and solve a sample in Calliope, and check that a user's own math can be resampled."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput
from buq_dask.models.base import Sample
from buq_dask.models.calliope.inputs import Inputs, quiet_calliope
from buq_dask.models.framework import highs_options, require_optimal

_SPANS_TIME = re.compile(r"over\s*=\s*(\[[^\]]*)?timesteps|timestep_weights")
_READS_DATES = re.compile(r"group_datetime|timesteps\s*[<>=]+\s*['\"]?\d{4}")
_CHECKED_STEPS = 4


def _build(calliope: Any, inputs: Inputs, sample: Sample) -> Any:
    model = calliope.Model(inputs.on(sample), calliope.schemas.CalliopeAttrs(**inputs.settings))
    model.build()
    return model


def solve_in_calliope(inputs: Inputs, sample: Sample, time_limit: float | None) -> xr.Dataset:
    with quiet_calliope() as calliope:
        model = _build(calliope, inputs, sample)
        model.solve(solver_options=highs_options(time_limit), postprocessing_active=False)
    require_optimal("Calliope", model.runtime.termination_condition)
    return model.results


def check_own_math(inputs: Inputs, source: Sample) -> None:
    """Refuse equations that ask something else of a period than of that period twice."""
    if dated := _READS_DATES.search(inputs.own_math):
        raise BadInput(
            f"{inputs.origin}: its own math reads the calendar ({dated[0]}), which a sample does "
            "not keep. Give what depends on the date as a time series."
        )
    if not _SPANS_TIME.search(inputs.own_math):
        return
    period = {name: values[:_CHECKED_STEPS] for name, values in source.values.items()}
    with quiet_calliope() as calliope:
        once, twice = (
            _totals(_build(calliope, inputs, replace(source, values=values)))
            for values in (period, {name: np.tile(v, 2) for name, v in period.items()})
        )
    for name, rows in once.items():
        if rows.shape != twice[name].shape or not np.allclose(rows, twice[name], 1e-9, 0):
            raise BadInput(
                f"{inputs.origin}: '{name}' in its math sums over timesteps in a way that depends "
                "on their number, so it would mean something else in each length of sample. "
                "Multiply what it sums by timestep_weights."
            )


def _totals(model: Any) -> dict[str, np.ndarray]:
    """For each equation: its coefficients on all flows, on all capacities, and its constant.

    They are scaled to add up to 1, since twice an equation is the same equation.
    """
    backend = model.backend
    hourly = [each for each in backend.variables.values() if "timesteps" in each.dims]
    flows = [v.index for each in hourly for v in each.values[each.notnull().values]]

    def shares(expression: Any) -> np.ndarray:
        columns, weights = expression.unique_elements()
        is_flow = np.isin(columns, flows)
        bounds = [abs(bound) for bound in expression.bounds or () if np.isfinite(bound)]
        parts = np.array(
            [*(np.abs(weights[which]).sum() for which in (is_flow, ~is_flow)), sum(bounds)]
        )
        return parts / (parts.sum() or 1)

    objective = model.config.build.objective
    totals = {objective: shares(1 * backend.objectives[objective].item())}
    for name, rows in backend.constraints.items():
        row = rows.isel(timesteps=[1], missing_dims="ignore")  # the first has no step before it
        totals[name] = np.array([shares(each.expr()) for each in row.values[row.notnull().values]])
    return totals
