"""Find the step that a program repeats: which of its rows and columns play the same part in each.

A *slot* is such a part. A step may leave any slot empty, so steps need only be much alike.
"""

from dataclasses import dataclass

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.lp import team
from buq_dask.lp.program import NO_STEP, Csr, LinearProgram
from buq_dask.solvers.compiling import entry
from buq_dask.solvers.grouping import places_in_step, rank_in_group

# The kinds of row.
BOUND = 0  # one column of a step against one capacity, which costs no factorisation
BANDED = 1  # columns of one step, and of the one before it
BORDER = 2  # any other: a yearly cap, or a row of capacities alone
LOWER, UPPER = 0, 1
_MOST_PADDING = 4  # slots in all steps, over those that are filled
_FEW_CELLS = 5000  # so few that padding costs nothing


class Unsuited(SolveError):
    """The program's shape would make this method slow."""


class NothingToChoose(Unsuited):
    pass


@dataclass(frozen=True)
class Structure:
    """Arrays by row or by column of a program."""

    kind: np.ndarray
    row_step: np.ndarray
    row_slot: np.ndarray  # of a banded row
    column_slot: np.ndarray  # of a column that has a step and is not fixed, else -1
    bound_entries: np.ndarray  # (side, column, 2): where its row holds it and its capacity, or -1
    bound_row: np.ndarray  # (side, column)

    @property
    def rows(self) -> int:
        return int(self.row_slot.max(initial=-1)) + 1

    @property
    def columns(self) -> int:
        return int(self.column_slot.max(initial=-1)) + 1


def find_structure(program: LinearProgram, *, may_be_sparse: bool = False) -> Structure:
    """`program` is presolved."""
    matrix, step = program.matrix, program.step.astype(np.int64)
    is_live = program.lower < program.upper
    place = places_in_step(program).astype(np.int64)
    is_timed = is_live & (step != NO_STEP)
    # A team has no other solver for ties among the capacities alone.
    if not team.anywhere((is_timed if team.is_alone() else is_live).any()):
        raise NothingToChoose("All the variables of its time steps are fixed.")
    is_used = np.bincount(place[is_timed], minlength=place.max() + 1) > 0
    column_slot = np.where(is_timed, np.cumsum(is_used)[place] - 1, -1)
    height, width = matrix.shape
    found = Structure(
        kind=np.zeros(height, np.int8),
        row_step=np.zeros(height, np.int32),
        row_slot=np.full(height, -1, np.int32),
        column_slot=column_slot.astype(np.int32),
        bound_entries=np.full((2, width, 2), -1, np.int32),
        bound_row=np.full((2, width), -1, np.int32),
    )
    # Such as spill, which PyPSA states only where there is inflow. Its row is the same without it.
    is_masked = (np.bincount(place) < program.steps) & (program.place is not None)
    signature = np.zeros(height, np.int64)
    _sort_rows(
        program.csr,
        (program.row_lower, program.row_upper, program.lower, program.upper),
        (step, place, is_masked, program.steps, np.full((2, place.max() + 1), -1)),
        (program.is_earlier, program.link is None),
        (found.kind, found.row_step, signature, found.bound_entries, found.bound_row),
    )
    banded = np.flatnonzero(found.kind == BANDED)
    # Rows on the same columns, such as ramps up and down, are told apart by their order.
    _, family = np.unique(signature[banded], return_inverse=True)
    _, in_step = np.unique(family * program.steps + found.row_step[banded], return_inverse=True)
    twin = rank_in_group(in_step)
    key = family * (twin.max(initial=0) + 1) + twin
    found.row_slot[banded] = np.unique(key, return_inverse=True)[1]
    cells = team.total((found.rows + found.columns) * program.steps)
    filled = team.total(len(banded) + is_timed.sum())
    if cells > _MOST_PADDING * filled + _FEW_CELLS and not may_be_sparse:
        raise Unsuited("Its time steps differ too much in their variables and constraints.")
    return found


@entry
def _sort_rows(
    matrix: Csr,
    limits: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    timing: tuple[np.ndarray, np.ndarray, np.ndarray, int, np.ndarray],
    cuts: tuple[np.ndarray, bool],
    found: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """A row's signature hashes the places of its own step's columns, fixed ones too."""
    starts, columns, values = matrix
    row_lower, row_upper, lower, upper = limits
    step, place, is_masked, steps, capacity_of = timing
    (is_earlier, may_wrap), (kind, row_step, signature, bound_entries, bound_row) = cuts, found
    for row in range(len(kind)):
        first, last, timed, untimed, own, other, is_inner = steps, -1, 0, 0, 0, 0, False
        for index in range(starts[row], starts[row + 1]):
            column = columns[index]
            is_live = lower[column] < upper[column]
            if step[column] == NO_STEP:
                if is_live:
                    untimed, other = untimed + 1, index
                continue
            first, last = min(first, step[column]), max(last, step[column])
            is_inner |= 0 < step[column] < steps - 1 or not may_wrap
            if is_live:
                timed, own = timed + 1, index
        has_floor, has_ceiling = row_lower[row] > -np.inf, row_upper[row] < np.inf
        is_pair = timed == 1 and untimed == 1 and not is_earlier[columns[own]]
        if is_pair and has_floor != has_ceiling:
            column = columns[own]
            side = LOWER if has_floor == (values[own] > 0) else UPPER
            is_open = np.isinf(lower[column] if side == LOWER else upper[column])
            usual = capacity_of[side, place[column]]
            if is_open and bound_row[side, column] < 0 and (usual < 0 or usual == columns[other]):
                capacity_of[side, place[column]] = columns[other]
                bound_entries[side, column, 0], bound_entries[side, column, 1] = own, other
                kind[row], bound_row[side, column] = BOUND, row
                continue
        if timed == 0 or (last - first > 1 and (is_inner or first > 0 or last < steps - 1)):
            kind[row] = BORDER
            continue
        kind[row], row_step[row] = BANDED, last if last - first <= 1 else 0  # a cycle's wrap
        hashed = 1 if row_lower[row] == row_upper[row] else 2
        for index in range(starts[row], starts[row + 1]):
            column = columns[index]
            is_own = step[column] == row_step[row] and not is_earlier[column]
            if is_own and not is_masked[place[column]]:
                mixed = (place[column] + 1) * 6364136223846793005  # Knuth's multiplier
                hashed += (mixed ^ (mixed >> 29)) * 6364136223846793005
        signature[row] = hashed
