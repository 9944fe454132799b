"""The optimal face: what may differ between optima, and the program in those differences."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from buq_dask.lp.program import LinearProgram, with_bounds_split
from buq_dask.solvers.presolve import Presolved


class Face(NamedTuple):
    values: np.ndarray  # a point in the middle of it
    is_movable: np.ndarray  # by column. It errs towards True
    is_at_bound: np.ndarray  # by column: its reduced cost holds it there
    is_binding: np.ndarray  # by row: its dual holds it at its limit


def binding_at(
    presolved: Presolved, values: np.ndarray, dual: np.ndarray, is_movable: np.ndarray | None = None
) -> Face:
    """From a scaled interior solution, where one of each slack and its dual is all but 0."""
    scaled, original = presolved.program, presolved.certificate.program

    def is_held(price: np.ndarray, at: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.abs(price) > np.abs(at - np.where(price > 0, low, high))

    reduced = scaled.cost - scaled.earned(dual)
    is_at_bound = is_held(reduced, values, scaled.lower, scaled.upper)
    is_at_bound |= scaled.lower == scaled.upper
    is_at_bound[presolved.substitution.columns] = is_at_bound[presolved.costless] = False
    is_binding = np.zeros(len(original.row_lower), bool)
    activity = scaled.matrix @ values
    is_binding[presolved.rows] = is_held(dual, activity, scaled.row_lower, scaled.row_upper)
    is_movable = ~is_at_bound if is_movable is None else is_movable
    # A costless column is as small as the others let it be, so it moves only with them.
    is_movable[presolved.costless] = False
    rows = abs(presolved.loosened.matrix)
    is_movable[presolved.costless] = (rows.T @ (rows @ is_movable))[presolved.costless] > 0
    shared = presolved.costless[np.diff(rows[:, presolved.costless].tocsc().indptr) > 1]
    is_movable[shared] = True
    is_movable = scaled.merged(is_movable)
    return Face(presolved.restore(values), is_movable, is_at_bound, is_binding)


def moves_from(
    program: LinearProgram,
    values: np.ndarray,
    columns: np.ndarray,
    unit: float,
    is_binding: np.ndarray | bool = False,
) -> LinearProgram:
    """The program in the moves of some columns from `values`, for which no move is a solution."""
    some = program.columns(columns)
    rows = np.flatnonzero(np.diff(some.matrix.indptr))
    some, activity = some.rows(rows), (program.matrix @ values)[rows]
    is_open = ~((program.row_lower == program.row_upper) | is_binding)[rows]
    moves = replace(
        some,
        row_lower=np.where(is_open, np.minimum(some.row_lower - activity, 0), 0) / unit,
        row_upper=np.where(is_open, np.maximum(some.row_upper - activity, 0), 0) / unit,
        lower=np.minimum(some.lower - values[columns], 0) / unit,
        upper=np.maximum(some.upper - values[columns], 0) / unit,
        is_integer=np.zeros(len(columns), bool),
    )
    return with_bounds_split(moves)
