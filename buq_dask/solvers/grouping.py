"""Group a program's columns, in one pass: sorting millions of them would take too long."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from buq_dask.lp import team
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.solvers.compiling import entry


def rank_in_group(groups: np.ndarray) -> np.ndarray:
    rank = np.empty(len(groups), np.int64)
    _count_off(groups.astype(np.int64), np.zeros(groups.max(initial=0) + 1, np.int64), rank)
    return rank


@entry
def _count_off(groups: np.ndarray, seen: np.ndarray, rank: np.ndarray) -> None:
    for index in range(len(groups)):
        rank[index] = seen[groups[index]]
        seen[groups[index]] += 1


def places_in_step(program: LinearProgram) -> np.ndarray:
    return rank_in_group(program.step + 1) if program.place is None else program.place


def same_slots(program: LinearProgram, is_used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The used columns, with others so that all steps have the same ones. And their new steps."""
    is_timed, place = program.step != NO_STEP, places_in_step(program)
    timed = np.flatnonzero(is_used & is_timed)
    if not (len(timed) or team.is_alone()):  # a member needs a step, even one with nothing in it
        timed = np.flatnonzero(is_timed)[:1]
    has_place = np.bincount(place[timed], minlength=place.max() + 1) > 0
    has_step = np.bincount(program.step[timed], minlength=program.steps + 1) > 0
    columns = np.flatnonzero(is_used | (is_timed & has_place[place] & has_step[program.step]))
    step = np.where(is_timed[columns], np.cumsum(has_step)[program.step[columns]] - 1, NO_STEP)
    return columns, step


def connected_parts(matrix: sp.csr_array) -> tuple[int, np.ndarray, np.ndarray]:
    """How many parts share no row, and the part of each column and of each row."""
    height, width = matrix.shape
    starts = np.pad(matrix.indptr, (width, 0))
    graph = sp.csr_array((matrix.data, matrix.indices, starts), (width + height,) * 2)
    count, part = connected_components(graph, directed=False)
    return count, part[:width], part[width:]


class Partition(NamedTuple):
    """The first `shared` parts have shared columns, and have the same number in every member."""

    count: int  # type: ignore[assignment]
    of_column: np.ndarray
    of_row: np.ndarray
    shared: int = 0

    def holding(self, columns: np.ndarray) -> np.ndarray:
        """By column, whether its part has one of these."""
        has_one = np.bincount(self.of_column[columns], minlength=self.count) > 0
        has_one[: self.shared] = team.largest(has_one[: self.shared])
        return has_one[self.of_column]


def parts_of(program: LinearProgram) -> Partition:
    """As `connected_parts`, over the team."""
    count, of_column, of_row = connected_parts(program.matrix)
    if program.link is None:
        return Partition(count, of_column, of_row)
    own = of_column[program.shared]
    shared, numbers = team.combined(_join_parts, (program.ids, own))
    renumbered = shared + np.arange(count, dtype=np.int32)
    renumbered[own] = numbers
    return Partition(shared + count, renumbered[of_column], renumbered[of_row], shared)


def _join_parts(asked: list[Any], _: object) -> list[Any]:
    """Two shared columns are in one part if any member has them in one."""
    ids, column = np.unique(np.concatenate([ids for ids, _ in asked]), return_inverse=True)
    own = np.concatenate([len(asked) * parts.astype(int) + n for n, (_, parts) in enumerate(asked)])
    parts, row = np.unique(own, return_inverse=True)
    graph = sp.csr_array((np.ones(len(row)), (row, column)), (len(parts), len(ids)))
    count, of_column, _ = connected_parts(graph)
    return [(count, of_column[np.searchsorted(ids, each)]) for each, _ in asked]
