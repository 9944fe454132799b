"""Find the time steps of a CVXPY problem. A wrong guess makes a solve slower, and never wrong."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from buq_dask.lp.program import NO_STEP

Shape = tuple[int, ...]


def guessed_steps(shapes: Sequence[Shape]) -> int:
    """The longest axis that a good part of the columns have, or 0. Regions are rarely more."""
    columns: Counter[int] = Counter()
    for shape in shapes:
        columns.update(dict.fromkeys(set(shape) - {1}, math.prod(shape)))
    total = sum(map(math.prod, shapes))
    common = [n for n in columns if columns[n - 1] + columns[n] + columns[n + 1] >= total / 4]
    # A vector that is a few times as long as another axis holds several things for each step.
    in_tables = {n for shape in shapes if sum(each > 1 for each in shape) > 1 for n in shape}
    common = [
        n for n in common if n in in_tables or not any(n % m == 0 and m < n < m * m for m in common)
    ]
    # Levels may have one step more, and changes one less.
    near = [n for n in columns if common and max(common) - 2 <= n <= max(common)]
    return max(near, key=lambda n: (columns[n], -n), default=0)


def steps_of_columns(shapes: Sequence[Shape], steps: int, matrix: sp.csr_array) -> np.ndarray:
    """The variables' columns follow each other, each in Fortran order."""
    parts, has_axis = [], []
    for shape in shapes:
        fits = [axis for axis, n in enumerate(shape) if abs(n - steps) <= 1 and min(n, steps) > 1]
        step = np.full(shape, NO_STEP)
        if fits:
            axis = min(fits, key=lambda each: abs(shape[each] - steps))
            # Of one level more, the first belongs to no step. One change less lacks the first step.
            step = np.indices(shape, sparse=True)[axis] + steps - shape[axis] + 0 * step
        parts.append(step.ravel("F"))
        has_axis.append(np.full(step.size, bool(fits)))
    step, is_open = np.concatenate(parts), ~np.concatenate(has_axis)
    while steps > 2 and is_open.sum() >= steps - 1:
        found = _of_neighbours(step, is_open, matrix)
        if (found != NO_STEP).sum() < steps - 1:
            break
        step, is_open = np.maximum(step, found), is_open & (found == NO_STEP)
    return step


def _of_neighbours(step: np.ndarray, is_open: np.ndarray, matrix: sp.csr_array) -> np.ndarray:
    """A flattened variable, or one of many scalars, has the step of those that share its rows."""
    entries = matrix.tocoo()
    is_timed, is_own = step[entries.col] != NO_STEP, is_open[entries.col]
    ends = []
    for pick, start in ((np.minimum, len(step)), (np.maximum, NO_STEP)):
        by_row, by_column = np.full(matrix.shape[0], start), np.full(len(step), start)
        pick.at(by_row, entries.row[is_timed], step[entries.col[is_timed]])
        ends.append((pick, by_row, by_column))
    is_own &= (ends[1][1] - ends[0][1] <= 1)[entries.row]  # a sum over all steps says nothing
    for pick, by_row, by_column in ends:
        pick.at(by_column, entries.col[is_own], by_row[entries.row[is_own]])
    first, last = ends[0][2], ends[1][2]
    return np.where(last - first <= 1, last, NO_STEP)


def complete_first(shapes: Sequence[Shape], steps: int) -> np.ndarray:
    """An order in which a variable that a step lacks moves no other from its place in the step."""
    is_whole = [any(n in (steps, steps + 1) for n in shape) for shape in shapes]
    sizes = [math.prod(shape) for shape in shapes]
    return np.argsort(~np.repeat(is_whole, sizes), kind="stable")
