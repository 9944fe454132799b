"""Group a program's columns, in one pass: sorting millions of them would take too long."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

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
