"""What makes any working set feasible: load shedding, and the capacities that a target needs."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from buq_dask.lp import team
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.solvers.grouping import places_in_step, rank_in_group
from buq_dask.solvers.sizes import column_terms, row_terms

_PENALTY = 10.0  # times the dearest capacity, whose whole cost may fall on one step


def required_capacities(program: LinearProgram) -> np.ndarray:
    """By capacity: whether it is in a row of capacities alone that their lower bounds break."""
    is_untimed = program.step == NO_STEP
    least = program.matrix @ np.where(is_untimed & np.isfinite(program.lower), program.lower, 0)
    is_broken = (least < program.row_lower) | (least > program.row_upper)
    is_broken &= row_terms(program, ~is_untimed) == 0
    return column_terms(program, is_broken)[is_untimed] > 0


def with_shortfalls(program: LinearProgram) -> LinearProgram:
    """Each demand may be left unmet, at a price that makes what could meet it join the set."""
    matrix, place = program.matrix, places_in_step(program)
    is_demand = (program.row_lower == program.row_upper) & (program.row_lower != 0)
    rows = np.flatnonzero(is_demand & (np.diff(matrix.indptr) > 0))
    first, last = matrix.indices[matrix.indptr[rows]], matrix.indices[matrix.indptr[rows + 1] - 1]
    is_in_step = (program.step[first] == program.step[last]) & (program.step[last] != NO_STEP)
    is_in_step &= ~program.is_earlier[last]
    rows, first, last = rows[is_in_step], first[is_in_step], last[is_in_step]
    step, pair = program.step[last], place[first] * (place.max() + np.int64(1)) + place[last]
    twin = rank_in_group(np.unique(pair * program.steps + step, return_inverse=True)[1])
    own = np.unique(pair * (twin.max(initial=0) + 1) + twin, return_inverse=True)[1]
    where = rows.astype(matrix.indices.dtype), np.arange(len(rows), dtype=matrix.indices.dtype)
    entries = sp.csr_array((np.sign(program.row_lower[rows]), where), (matrix.shape[0], len(rows)))
    cost = _PENALTY * team.largest(np.abs(program.cost).max())
    place = np.append(place, place.max() + 1 + own)
    return program.with_columns(step, cost, entries=entries, place=place)
