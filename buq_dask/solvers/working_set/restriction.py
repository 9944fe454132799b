"""A program with some capacities held at a bound, and without all that then cannot move."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.solvers.certificate import Certificate
from buq_dask.solvers.grouping import same_slots
from buq_dask.solvers.presolve import tightened

# Where a capacity is held. Each is also the sign of the reduced cost that keeps it there.
AT_LOWER, FREE, AT_UPPER = 1, 0, -1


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
