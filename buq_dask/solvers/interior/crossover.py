"""From the middle of the optimal face to the corner that a rule for ties chooses.

Once the columns that cannot move are fixed, the program falls apart, mostly into single steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.highs import Highs
from buq_dask.solvers.interior.simplex_kernel import Parts, Scratch, solve_parts
from buq_dask.solvers.program import LinearProgram, with_bounds_split

_LARGEST_TABLEAU = 250_000  # entries. HiGHS is quicker on a larger part
_BATCH_COLUMNS = 5000  # HiGHS's time grows faster than its program


def break_ties(
    program: LinearProgram,
    values: np.ndarray,
    is_movable: np.ndarray,
    rules: Sequence[Sequence[np.ndarray]],
    deadline: Deadline,
) -> list[np.ndarray]:
    """The cheapest solution that differs from `values` only where it may, under each rule.

    Cost comes first, so a column that was called movable in doubt does no harm.
    """
    columns = np.flatnonzero(is_movable)
    if not len(columns):
        return [values for _ in rules]
    power_unit, cost_unit = program.power_unit, program.cost_unit
    moves = _moves(program, values, columns, power_unit)
    height, width = moves.matrix.shape
    graph = sp.csr_array(
        (moves.matrix.data, moves.matrix.indices, np.pad(moves.matrix.indptr, (width, 0))),
        (width + height,) * 2,
    )
    count, part = connected_components(graph, directed=False)
    order, row_order = (np.argsort(each, kind="stable") for each in np.split(part, [width]))
    moves, columns = moves.rows(row_order).columns(order), columns[order]
    column_starts, row_starts = (
        np.append(0, np.cumsum(np.bincount(each, minlength=count)))
        for each in np.split(part, [width])
    )
    matrix = moves.matrix
    pattern = row_starts, column_starts, matrix.indptr.astype(int), matrix.indices.astype(int)
    limits = moves.row_lower, moves.row_upper, moves.lower, moves.upper
    work = Scratch(
        np.empty(_LARGEST_TABLEAU), np.empty(height + width, int), *np.empty((3, height + width))
    )
    corners = []
    for rule in rules:
        levels = np.array([moves.cost / cost_unit, *(level[columns] for level in rule)])
        found, is_solved = np.zeros(width), np.zeros(count, bool)
        solve_parts(Parts._make([*pattern, matrix.data, *limits, levels]), work, found, is_solved)
        batch = np.cumsum(np.diff(column_starts) * ~is_solved) // _BATCH_COLUMNS
        for number in np.unique(batch[~is_solved]):
            is_in = (batch == number) & ~is_solved
            rows, own = (np.repeat(is_in, np.diff(each)) for each in (row_starts, column_starts))
            some = moves.rows(rows).columns(np.flatnonzero(own))
            highs = Highs(some, cost_unit, deadline, "dual", power_unit=1.0)
            found[own] = highs.solve(list(levels[1:, own]))[0].values
        corners.append(values.copy())
        corners[-1][columns] += found * power_unit
    return corners


def _moves(
    program: LinearProgram, values: np.ndarray, columns: np.ndarray, unit: float
) -> LinearProgram:
    """The program in the moves of some columns from `values`, for which no move is a solution."""
    activity, is_equality = program.matrix @ values, program.row_lower == program.row_upper
    some = program.columns(columns)
    some = replace(
        some,
        row_lower=np.minimum(program.row_lower - activity, 0) * ~is_equality / unit,
        row_upper=np.maximum(program.row_upper - activity, 0) * ~is_equality / unit,
        lower=np.minimum(some.lower - values[columns], 0) / unit,
        upper=np.maximum(some.upper - values[columns], 0) / unit,
        is_integer=np.zeros(len(columns), bool),
    )
    return with_bounds_split(some.rows(np.diff(some.matrix.indptr) > 0))
