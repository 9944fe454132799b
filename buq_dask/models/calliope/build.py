"""Let Calliope state a sample's problem, and read its matrices from its HiGHS backend."""

import threading
from collections import defaultdict
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
import xarray as xr

from buq_dask.lp.problem import ABSENT, Axis, Duals, Problem, Solved
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.models.base import Sample
from buq_dask.models.calliope.inputs import Inputs, quiet_calliope
from buq_dask.models.framework.calling import highs_options, require_optimal
from buq_dask.timeaxis import HOURS_PER_YEAR

_REPORTED = "cost"  # the one expression that outputs need: free rows carry it
_BUILDING = threading.Lock()
_ONE = "one"  # a column fixed at 1, for the constants in those rows
_SIZES = ("flow_cap", "storage_cap", "area_use")
_FLOWS = ("flow_in", "flow_out", "flow_export", "source_use", "unmet_demand", "unused_supply")


def build_problem(inputs: Inputs, sample: Sample) -> Problem:
    with quiet_calliope() as calliope:
        return _read(_backend(calliope, inputs, sample), inputs, sample)


def solve_in_calliope(inputs: Inputs, sample: Sample, time_limit: float | None) -> Solved:
    """As `model.solve()` does it, but without evaluating every expression afterwards."""
    with quiet_calliope() as calliope:
        backend = _backend(calliope, inputs, sample)
        highs = backend._instance
        for option, value in highs_options(time_limit).items():
            highs.setOptionValue(option, value)
        highs.solve()
        require_optimal("Calliope", highs.modelStatusToString(highs.getModelStatus()))
        problem, found = _read(backend, inputs, sample), highs.getSolution()
        if problem.has_integers:
            return Solved(problem, np.r_[found.col_value, 1.0])
        dual = np.pad(found.row_dual, (0, len(problem.rows.key) - len(found.row_dual)))
        duals = Duals(problem, dual * _to_yearly(highs.getLp(), inputs, sample))
        return Solved(problem, np.r_[found.col_value, 1.0], duals)


def _to_yearly(lp: Any, inputs: Inputs, sample: Sample) -> float:
    """From the objective to a yearly cost that is minimised."""
    import highspy

    sense = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    return sense * HOURS_PER_YEAR / (sample.hours * inputs.weight(sample))


def _backend(calliope: Any, inputs: Inputs, sample: Sample) -> Any:
    model = calliope.Model(inputs.on(sample), calliope.schemas.CalliopeAttrs(**inputs.settings))
    import highspy

    class Silent(highspy.Highs):
        """HiGHS 1.15 prints a banner as it gets its first variable, before any option is set."""

        def __init__(self) -> None:
            super().__init__()
            self.setOptionValue("output_flag", False)

    with _BUILDING, patch.object(highspy, "Highs", Silent):
        model.build()
    return model.backend


def _positions(array: xr.DataArray) -> xr.DataArray:
    found = [getattr(each, "index", ABSENT) for each in array.values.ravel()]
    return array.copy(data=np.array(found, int).reshape(array.shape))


def _read(backend: Any, inputs: Inputs, sample: Sample) -> Problem:
    import highspy

    highs = backend._instance
    highs.ensureColwise()
    lp, times = highs.getLp(), backend.inputs.indexes["timesteps"]
    height, width, entries = lp.num_row_, lp.num_col_, lp.a_matrix_
    matrix = sp.csc_array((entries.value_, entries.index_, entries.start_), (height, width))
    matrix.resize(height, width + 1)
    variables = [(name, _positions(each)) for name, each in backend.variables.items()]
    constraints = [(name, _positions(each)) for name, each in backend.constraints.items()]
    reports = sp.csr_array((0, width + 1))
    if (costs := backend.global_expressions.get(_REPORTED)) is not None:
        is_there = costs.notnull().values
        reports = _as_rows(costs.values[is_there], width)
        places = np.where(is_there, height - 1 + is_there.cumsum().reshape(costs.shape), ABSENT)
        constraints.append((_REPORTED, costs.copy(data=places)))
    matrix = sp.csr_array(sp.vstack([matrix, reports]))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    columns = Axis.of([*variables, (_ONE, xr.DataArray(width))], width + 1, "timesteps", times)
    is_integer = np.zeros(width + 1, bool)
    is_integer[: len(lp.integrality_)] = [
        k == highspy.HighsVarType.kInteger for k in lp.integrality_
    ]
    free = np.full(reports.shape[0], np.inf)
    program = LinearProgram(
        cost=np.r_[lp.col_cost_, 0.0] * _to_yearly(lp, inputs, sample),
        matrix=matrix,
        row_lower=np.r_[lp.row_lower_, -free],
        row_upper=np.r_[lp.row_upper_, free],
        lower=np.r_[lp.col_lower_, 1.0],
        upper=np.r_[lp.col_upper_, 1.0],
        is_integer=is_integer,
        step=columns.step,
    )
    rows = Axis.of(constraints, matrix.shape[0], "timesteps", times)
    reason = "its series decide which equations apply" if inputs.series_choose_equations else None
    return Problem(program, columns, rows, no_template=reason)


def _as_rows(expressions: np.ndarray, width: int) -> sp.csr_array:
    """With each one's constant in the column `width`."""
    import highspy

    rows, columns, values = [], [], []
    for row, each in enumerate(expressions):
        terms = highspy.highs.highs_linear_expression() + each
        rows += [row] * (len(terms.idxs) + 1)
        columns += [*terms.idxs, width]
        values += [*terms.vals, terms.constant or 0.0]
    return sp.csr_array((values, (rows, columns)), (len(expressions), width + 1))


def results_of(solved: Solved) -> xr.Dataset:
    """What outputs need of Calliope's `results`."""
    problem, arrays = solved.problem, {}
    for axis, values, names in (
        (problem.columns, solved.values, (*_SIZES, *_FLOWS, "storage")),
        (problem.rows, problem.program.matrix @ solved.values, (_REPORTED,)),
    ):
        numbers = defaultdict(list)
        for number, key in enumerate(axis.keys):
            numbers[key.name].append(number)
        for name in (name for name in names if name in numbers):
            arrays[name] = _array(axis, numbers[name], values)
    return xr.Dataset(dict(zip(arrays, xr.align(*arrays.values(), join="outer"), strict=True)))


def _array(axis: Axis, numbers: list[int], values: np.ndarray) -> xr.DataArray:
    positions = axis.positions[numbers]
    is_timed = (positions[:, NO_STEP] == ABSENT).all()
    positions = positions[:, :NO_STEP] if is_timed else positions[:, NO_STEP]
    labels = [dict(axis.keys[number].labels) for number in numbers]
    found = {
        dim: np.unique([each[dim] for each in labels], return_inverse=True) for dim in labels[0]
    }
    coords = {dim: each[0] for dim, each in found.items()}
    table = np.full((*map(len, coords.values()), *positions.shape[1:]), np.nan)
    table[tuple(each[1] for each in found.values())] = np.where(
        positions == ABSENT, np.nan, values[positions]
    )
    return xr.DataArray(table, coords, [*coords, "timesteps"][: table.ndim])
