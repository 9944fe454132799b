"""The natural size of each row and column, read from the program's numbers next to it.

An error is judged against the terms of its own row. Where all of those are zero, as in storage
that is not built, it is judged against these sizes. They change with the units as the row does,
and a large or a small number in an unrelated row does not change them.
"""

import numpy as np

from buq_dask.lp import team
from buq_dask.lp.program import Csr, LinearProgram
from buq_dask.solvers.compiling import entry

_MOST_ROUNDS = 12  # a level is two rows away from a demand. What is not reached has the size 0
_LEAST_LIMIT = 1e-5  # of its columns' size. A limit such as -1e-17 is a rounding error in the data


def primal_sizes(program: LinearProgram) -> tuple[np.ndarray, np.ndarray]:
    """Of the rows and of the columns. They come from the nearest demands, or else limits."""
    limits = _largest_finite(program.row_lower, program.row_upper)
    rows, columns = limits * (program.row_lower == program.row_upper), np.zeros(len(program.cost))
    _spread_all(program, rows, columns, is_dual=False)
    if team.anywhere(not (rows.all() and columns.all())):
        rows = np.where(rows > 0, rows, limits)
        columns = np.where(columns > 0, columns, _largest_finite(program.lower, program.upper))
        _spread_all(program, rows, columns, is_dual=False)
    return np.where(limits > 0, np.clip(limits, _LEAST_LIMIT * rows, rows), rows), columns


def _largest_finite(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.maximum(*(np.where(np.isinf(end), 0, np.abs(end)) for end in (lower, upper)))


def dual_sizes(program: LinearProgram) -> np.ndarray:
    """Of each column's reduced cost. They come from the nearest costs."""
    columns = np.abs(program.cost)
    _spread_all(program, np.zeros(len(program.row_lower)), columns, is_dual=True)
    return columns


def smallest_change(program: LinearProgram, row_sizes: np.ndarray) -> np.ndarray:
    """By column, the least change that moves one of its rows by that row's size."""
    columns = np.full(len(program.cost), np.inf)
    _offer(program.csr, row_sizes, columns, False)
    return np.where(np.isfinite(program.merged(columns, np.minimum)), columns, 0)


def row_terms(program: LinearProgram, primal: np.ndarray) -> np.ndarray:
    """|matrix| @ |primal|, with no copy of the matrix."""
    rows = np.zeros(len(program.row_lower))
    _add_terms(program.csr, rows, np.abs(primal, dtype=float), False)
    return rows


def column_terms(program: LinearProgram, dual: np.ndarray) -> np.ndarray:
    columns = np.zeros(len(program.cost))
    _add_terms(program.csr, np.abs(dual, dtype=float), columns, True)
    return program.merged(columns)


@entry
def _add_terms(matrix: Csr, rows: np.ndarray, columns: np.ndarray, is_dual: bool) -> None:
    starts, indices, values = matrix
    for row in range(len(rows)):
        for place in range(starts[row], starts[row + 1]):
            if is_dual:
                columns[indices[place]] += abs(values[place]) * rows[row]
            else:
                rows[row] += abs(values[place]) * columns[indices[place]]


def _spread_all(
    program: LinearProgram, rows: np.ndarray, columns: np.ndarray, *, is_dual: bool
) -> None:
    """What has no size takes the smallest that a neighbour offers, in rounds."""
    for _ in range(_MOST_ROUNDS):
        offers = np.full(len(columns), np.inf)
        _offer(program.csr, rows, offers, is_dual)
        is_new = (columns == 0) & np.isfinite(program.merged(offers, np.minimum))
        columns[is_new] = offers[is_new]
        if not team.anywhere(_take(program.csr, rows, columns, is_dual)):
            return


@entry
def _offer(matrix: Csr, rows: np.ndarray, offers: np.ndarray, is_dual: bool) -> None:
    starts, indices, values = matrix
    for row in range(len(rows)):
        if rows[row] == 0:
            continue
        for place in range(starts[row], starts[row + 1]):
            factor, column = abs(values[place]), indices[place]
            size = rows[row] * factor if is_dual else rows[row] / factor
            if 0 < size < offers[column]:
                offers[column] = size


@entry
def _take(matrix: Csr, rows: np.ndarray, columns: np.ndarray, is_dual: bool) -> bool:
    """Whether any row got a size. A row is as large as its largest term, but a dual is as small
    as the least cost that it must resolve."""
    (starts, indices, values), has_grown = matrix, False
    for row in range(len(rows)):
        if rows[row] > 0:
            continue
        for place in range(starts[row], starts[row + 1]):
            factor, size = abs(values[place]), columns[indices[place]]
            if factor * size > 0:
                has_grown = True
                if not is_dual:
                    rows[row] = max(rows[row], size * factor)
                elif rows[row] == 0 or size / factor < rows[row]:
                    rows[row] = size / factor
    return has_grown
