"""A linear program as matrices, whoever stated it, and what a solver says of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp

SolverName = Literal["fast", "interior", "piqp", "direct"]  # "fast" is Benders, "direct" HiGHS
# Each rule for ties is objectives, of which each is minimised among the optima of the last.
Rules = Sequence[Sequence[np.ndarray]]
NO_STEP = -1
# A mean price this far under the one that scaled the costs makes a solver start again, rescaled.
LOW_PRICE = 2.0**-12
_PENALTY = 1e6  # times the next dearest: such a cost is a "big M", and says nothing of prices


@dataclass(frozen=True)
class LinearProgram:
    """Minimise cost · x, with row_lower ≤ matrix @ x ≤ row_upper and lower ≤ x ≤ upper."""

    cost: np.ndarray
    matrix: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray
    step: np.ndarray  # of each column, or NO_STEP for a capacity and the like

    @cached_property
    def steps(self) -> int:
        return int(self.step.max(initial=NO_STEP)) + 1

    @cached_property
    def power_unit(self) -> float:
        """A typical demand."""
        return typical(self.row_upper[self.row_lower == self.row_upper])

    @property
    def cost_unit(self) -> float:
        """A typical running cost, for one step."""
        running = without_penalties(self.cost[self.step == self.steps // 2])
        return typical(running if running.any() else self.cost / max(self.steps, 1))

    def columns(self, which: np.ndarray) -> LinearProgram:
        """With the others at zero."""
        names = "cost", "lower", "upper", "is_integer", "step"
        kept = {name: getattr(self, name)[which] for name in names}
        return replace(self, matrix=self.matrix[:, which], **kept)

    def rows(self, which: np.ndarray) -> LinearProgram:
        ends = self.row_lower[which], self.row_upper[which]
        return replace(self, matrix=self.matrix[which], row_lower=ends[0], row_upper=ends[1])


@dataclass(frozen=True)
class Answer:
    """An optimum. No solution is cheaper than `bound`."""

    values: np.ndarray
    cost: float
    bound: float
    solver: SolverName

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.bound)


def with_bounds_split(program: LinearProgram) -> LinearProgram:
    """The same program, with each inequality on one column as a bound of that column."""
    matrix = program.matrix
    is_bound = (np.diff(matrix.indptr) == 1) & (program.row_lower < program.row_upper)
    is_bound[is_bound] = matrix.data[matrix.indptr[:-1][is_bound]] != 0
    entry = matrix.indptr[:-1][is_bound]
    column, factor = matrix.indices[entry], matrix.data[entry]
    ends = program.row_lower[is_bound] / factor, program.row_upper[is_bound] / factor
    lower, upper = program.lower.copy(), program.upper.copy()
    np.maximum.at(lower, column, np.minimum(*ends))
    np.minimum.at(upper, column, np.maximum(*ends))
    return replace(program.rows(~is_bound), lower=lower, upper=upper)


def typical(values: np.ndarray) -> float:
    """The power of two nearest the median size of what is not zero. Scaling by it is exact."""
    sizes = np.abs(values[values != 0])
    return float(2 ** np.round(np.log2(np.median(sizes)))) if sizes.size else 1.0


def without_penalties(costs: np.ndarray) -> np.ndarray:
    sizes = np.unique(np.abs(costs[costs != 0]))
    jumps = np.flatnonzero(sizes[1:] > _PENALTY * sizes[:-1])
    return costs[np.abs(costs) <= sizes[jumps[-1]]] if len(jumps) else costs


def relative_gap(cost: float, bound: float) -> float:
    size = max(abs(cost), abs(bound))
    return abs(cost - bound) / size if size else 0.0
