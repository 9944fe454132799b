"""A program with some capacities held at a bound, and without all that then cannot move.

Load shedding, and the capacities that a target needs, make any such restriction feasible.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from buq_dask.lp import team
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.solvers.certificate import Certificate
from buq_dask.solvers.grouping import places_in_step, rank_in_group, same_slots
from buq_dask.solvers.presolve import tightened
from buq_dask.solvers.sizes import column_terms, row_terms

# Where a capacity is held. Each is also the sign of the reduced cost that keeps it there.
AT_LOWER, FREE, AT_UPPER = 1, 0, -1
_PENALTY = 10.0  # times the largest cost of a capacity, all of which may fall on one step


class Restriction:
    """`whole` has its capacities' limits as bounds. `held` has an entry for each capacity."""

    def __init__(self, whole: LinearProgram, held: np.ndarray) -> None:
        self.whole = whole
        self.capacities = capacities = np.flatnonzero(whole.step == NO_STEP)
        lower, upper = whole.lower.copy(), whole.upper.copy()
        lower[capacities[held == AT_UPPER]] = upper[capacities[held == AT_UPPER]]
        upper[capacities[held == AT_LOWER]] = lower[capacities[held == AT_LOWER]]
        found = tightened(Certificate(replace(whole, lower=lower, upper=upper)))
        fixed = found.program
        self.is_live = fixed.lower < fixed.upper
        # Such as the discharger of a battery that is left out, which has nothing left to limit.
        is_idle = ~fixed.is_used()[capacities]
        is_idle &= (whole.cost >= 0)[capacities] & np.isfinite(fixed.lower[capacities])
        is_idle &= (held == FREE) & (fixed.lower == lower)[capacities]
        self.is_live[capacities[is_idle]], self.held = False, np.where(is_idle, AT_LOWER, held)
        self.columns, step = same_slots(whole, self.is_live)
        self._fixed = fixed.lower
        known = fixed.matrix @ self.restore(np.zeros(len(self.columns)))
        self.program = replace(
            fixed.columns(self.columns),
            row_lower=fixed.row_lower - known,
            row_upper=fixed.row_upper - known,
            step=step,
        )
        self._tightened = found._replace(certificate=Certificate(whole), program=whole)

    def restore(self, primal: np.ndarray) -> np.ndarray:
        values = self._fixed.copy()
        values[self.columns] = primal
        return values

    def snapped(self, primal: np.ndarray) -> np.ndarray:
        """Values of the whole program, with all that is left out put where it is held."""
        return np.where(self.is_live, primal, self._fixed)

    def own_dual(self, dual: np.ndarray) -> np.ndarray:
        return dual[self._tightened.is_kept]

    def restore_dual(self, dual: np.ndarray) -> np.ndarray:
        return self._tightened.restore_dual(dual)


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
