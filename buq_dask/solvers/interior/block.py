"""A block of consecutive steps, which owns their part of the iterate and of the factor.

In an iteration, only sums and *pieces* of the border go in and out. A piece is an array of
(slot, lane). No block refers to another, or to the whole program, so each can run anywhere.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from buq_dask.solvers.interior import cholesky_kernels as cholesky
from buq_dask.solvers.interior import column_kernels as kernels
from buq_dask.solvers.interior.elimination import TILE, Elimination, SplitRows
from buq_dask.solvers.interior.layout import COST, FLOOR, ITEMS, PackedSteps, Point
from buq_dask.solvers.interior.simd import LANES, vectors

FIRST_SLACK, FIRST_DUAL = 10.0, 3.0  # well inside every bound, for powers and prices near 1
_DIAGONAL_REGULARISATION = 1 + 4e-15  # a factor, which outweighs the rounding of each entry
_WIDE_SLOTS = 300  # from which the Schur complement outgrows the cache, and BLAS is quicker
_BLAS_ROWS = 2048  # in one product


class Measures(NamedTuple):
    gap: float  # Σ s·z
    cost: float
    primal_residual: float
    dual_residual: float
    largest_price: float


class Block:
    """An iteration calls the methods from `factorise` to `step` in order."""

    def __init__(self, steps: PackedSteps, pattern: Elimination, has_bound: np.ndarray) -> None:
        self._steps, self._pattern = steps, pattern
        packs, n, m, k = len(steps.where), steps.columns, steps.rows, steps.slots
        self._point = kernels.Variables(
            columns=vectors(packs, n, kernels.FIELDS),
            multipliers=vectors(packs + 1, m),
            border=vectors(k),
            dual_residual=vectors(packs, n),
            row_residual=vectors(packs + 1, m),
        )
        self.clear()
        self._work, self._sums = vectors(k // TILE, 2 * m, TILE), vectors(4)

        def item(number: int) -> np.ndarray:
            return steps.numbers.take(steps.where[:, number : steps.first_entry : ITEMS], axis=0)

        # Columns start at 0, and every s·z is the same. A costly column starts near its bound.
        columns, cost = self._point.columns, item(COST)
        for side, sign in enumerate((1, -1)):
            slack = np.maximum(-sign * item(FLOOR + 2 * side), FIRST_SLACK)
            slack /= 1 + np.maximum(sign / FIRST_DUAL * cost, 0)
            columns[:, :, kernels.SLACK + side] = np.where(has_bound[side], slack, 1)
            columns[:, :, kernels.DUAL + side] = has_bound[side] * FIRST_SLACK * FIRST_DUAL / slack

    def clear(self) -> None:
        """Drop the direction and the system. Zeros take no memory until they are written to."""
        steps, pattern = self._steps, self._pattern
        packs, n, m, k = len(steps.where), steps.columns, steps.rows, steps.slots
        self._way = kernels.Direction(
            vectors(packs, n, kernels.DIRECTION_FIELDS), vectors(packs + 1, m), vectors(k)
        )
        self._system = kernels.System(
            normal=vectors(packs + 2, len(pattern.rows)),
            coupling=vectors(packs + 1, len(pattern.coupled_rows)),
            schur=vectors(k, k),
            row_side=vectors(packs + 1, m),
            border_side=vectors(k),
        )

    def state(self) -> list[np.ndarray]:
        return [self._point.columns, self._point.multipliers, self._point.border]

    def move_to(self, point: Point, mean: float) -> None:
        columns = self._point.columns
        columns[:, :, kernels.VALUE], self._point.multipliers[:-1] = point.values, point.multipliers
        for side, slack in enumerate(point.slack):
            has_bound = columns[:, :, kernels.DUAL + side] > 0
            columns[:, :, kernels.SLACK + side] = slack = np.where(has_bound, slack, 1)
            columns[:, :, kernels.DUAL + side] = has_bound * mean / slack

    def factorise(self, least_pivot: float) -> np.ndarray:
        """Gives its part of the Schur complement, which the transpose completes."""
        pattern, system = self._pattern, self._system
        cholesky.factorise(pattern, _DIAGONAL_REGULARISATION, least_pivot, system.normal)
        self._work.fill(0)
        if pattern.early_tiles * TILE < _WIDE_SLOTS:
            cholesky.complement(pattern, system.normal, system.coupling, self._work, system.schur)
        else:
            self._complement_by_blas()
        return system.schur

    def _complement_by_blas(self) -> None:
        pattern, system, packs = self._pattern, self._system, len(self._steps.where)
        rows, matrices = SplitRows.of(pattern), (system.normal, system.coupling, system.schur)
        most, slots = -(-_BLAS_ROWS // max(len(rows.dense), 1)), self._steps.slots
        # Only the last pack touches the levels after the lanes.
        for first, end in pairwise([*range(0, packs - 1, most), packs - 1, packs]):
            width = slots if end == packs else pattern.early_tiles * TILE
            dense = np.empty((LANES, width, end - first, len(rows.dense)))
            cholesky.wide_complement(pattern, matrices, rows, first, self._work, dense)
            for lane, own in enumerate(dense.reshape(LANES, width, -1)):
                system.schur[:width, :width, lane] += own @ own.T / 2

    def eliminate(self) -> np.ndarray:
        """Gives its piece of the border's right-hand side."""
        pattern, system, rows = self._pattern, self._system, self._system.row_side
        rows += self._point.row_residual
        self._way.multipliers[:] = rows
        cholesky.substitute(pattern, system.normal, rows)
        cholesky.couple(pattern, system.coupling, rows, system.border_side, True)
        return system.border_side

    def correct(self, affine: np.ndarray, aim: kernels.Aim) -> np.ndarray:
        """As `eliminate`, for the corrector that follows this move of the border."""
        self._substitute(affine)
        self._system.row_side.fill(0)
        self._system.border_side.fill(0)
        kernels.correct(self._steps, self._point, self._way, aim, self._proximal, self._system)
        return self.eliminate()

    def recover(self, move: np.ndarray) -> np.ndarray:
        """Complete the direction. Gives the fastest relative fall of any s, and of any z."""
        self._substitute(move)
        kernels.recover(self._steps, self._point, self._way, self._proximal, self._sums)
        return self._sums[:2].max(axis=1)

    def step(
        self, border: np.ndarray, lengths: tuple[float, float], proximal: float
    ) -> tuple[np.ndarray, Measures]:
        """`border` has stepped already. Gives its piece of the border's residual too."""
        point, system, sums, self._proximal = self._point, self._system, self._sums, proximal
        point.multipliers[:] += lengths[1] * self._way.multipliers
        for each in (point.row_residual, *system):
            each.fill(0)
        state, residual = (self._steps, self._pattern, point, self._way), np.zeros(border.shape)
        kernels.advance(*state, lengths, proximal, border, system, residual, sums)
        point.border[:] = border
        error = np.abs(point.row_residual).max(initial=sums[3].max())
        price = np.abs(point.multipliers).max(initial=0)
        return residual, Measures(sums[0].sum(), sums[1].sum(), error, sums[2].max(), price)

    def _substitute(self, move: np.ndarray) -> None:
        pattern, system, way = self._pattern, self._system, self._way
        way.border[:] = move
        cholesky.couple(pattern, system.coupling, way.multipliers, way.border, False)
        cholesky.substitute(pattern, system.normal, way.multipliers)

    def perturb(self, change: np.ndarray) -> None:
        """Let the next corrector answer this change in the costs."""
        self._point.dual_residual[:] = change
        for each in self._way:
            each.fill(0)

    def values(self) -> np.ndarray:
        return self._point.columns[:, :, kernels.VALUE]

    def moves(self) -> np.ndarray:
        return self._way.columns[:, :, kernels.MOVE]

    def duals(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows' multipliers, and the reduced costs: bounds take up the dual residual."""
        point, columns = self._point, self._point.columns
        net = columns[:, :, kernels.DUAL] - columns[:, :, kernels.DUAL + 1]
        return point.multipliers[:-1], net + point.dual_residual
