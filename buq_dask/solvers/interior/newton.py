"""The iterate of the interior-point method, and the Newton directions from it.

The kernels hold the steps' part. The border's is small, and is done here with the same formulas.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from buq_dask.solvers.interior import cholesky_kernels as cholesky
from buq_dask.solvers.interior import column_kernels as kernels
from buq_dask.solvers.interior.elimination import TILE
from buq_dask.solvers.interior.layout import COST, FLOOR, ITEMS, Layout
from buq_dask.solvers.interior.simd import LANES, vectors

# Regularisation bends a direction, but not the optimum, as residuals are found afresh each time.
PROXIMAL = 1e-8  # primal: it caps a column's weight, which would swamp all others in its rows
LEAST_PIVOT = 1e-12  # dual: for rows that are empty or repeat others
# Each diagonal entry grows by these, to outweigh its own rounding. The border's are so large that
# more would hold back the capacities.
_INFLATION, _BORDER_INFLATION = 1 + 4e-15, 1 + 7e-16
# A start well inside every bound, for powers and prices near 1.
_FIRST_SLACK, _FIRST_DUAL = 10.0, 3.0


class Progress(NamedTuple):
    cost: float
    gap: float  # Σ s·z
    primal_error: float
    dual_error: float
    largest_price: float


class _BorderDirection(NamedTuple):
    values: np.ndarray  # the columns', then the multipliers'
    slack: np.ndarray
    dual: np.ndarray


class Newton:
    """An iteration is `factorise`, `find_direction` and `step`."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._steps, self._pattern = layout, layout.steps, layout.elimination
        self._border = border = layout.border
        blocks, n, m, k = layout.blocks, self._steps.columns, self._steps.rows, self._steps.slots
        self._point = kernels.Iterate(
            columns=vectors(blocks, n, kernels.FIELDS),
            multipliers=vectors(blocks + 1, m),
            border=vectors(k),
            dual_residual=vectors(blocks, n),
            row_residual=vectors(blocks + 1, m),
        )
        self._way = kernels.Direction(
            vectors(blocks, n, kernels.DIRECTION_FIELDS), vectors(blocks + 1, m), vectors(k)
        )
        self._system = kernels.System(
            normal=vectors(blocks + 2, len(self._pattern.rows)),
            coupling=vectors(blocks + 1, len(self._pattern.coupled_rows)),
            schur=vectors(k, k),
            row_side=vectors(blocks + 1, m),
            border_side=vectors(k),
        )
        self._work, self._sums = vectors(k // TILE, 2 * m, TILE), vectors(4)
        self._count = len(border.cost)  # of the border's columns, which its multipliers follow
        self._size = self._count + len(border.limit)
        self._values = np.zeros(self._size)
        self._bounds_t, self._equations_t = border.bounds.T.tocsr(), border.equations.T.tocsr()
        self._pairs = (border.of_slot[:, None] * (self._size + 1) + border.of_slot[None, :]).ravel()
        self.inequalities = max(int(layout.has_bound.sum()) + len(border.floor), 1)
        self.proximal = PROXIMAL  # a change counts from the next step
        self.least_pivot = LEAST_PIVOT
        self._start()

    def _start(self) -> None:
        """Columns are at 0, and every s·z is the same. A dear column starts near its bound."""
        steps, product = self._steps, _FIRST_SLACK * _FIRST_DUAL

        def item(number: int) -> np.ndarray:
            return steps.numbers.take(steps.where[:, number : steps.first_entry : ITEMS], axis=0)

        cost = item(COST)
        for side, (sign, has_bound) in enumerate(zip((1, -1), self._layout.has_bound, strict=True)):
            slack = np.maximum(-sign * item(FLOOR + 2 * side), _FIRST_SLACK)
            slack /= 1 + np.maximum(sign / _FIRST_DUAL * cost, 0)
            self._point.columns[:, :, kernels.SLACK + side] = np.where(has_bound, slack, 1)
            self._point.columns[:, :, kernels.DUAL + side] = has_bound * product / slack
        self._slack = np.maximum(-self._border.floor, _FIRST_SLACK)
        self._dual = product / self._slack
        self._advance(0.0, 0.0)

    def _in_lanes(self, values: np.ndarray) -> np.ndarray:
        return np.append(values, 0.0)[self._border.of_slot]

    def _from_lanes(self, lanes: np.ndarray) -> np.ndarray:
        return np.bincount(self._border.of_slot.ravel(), lanes.ravel(), self._size + 1)[:-1] + 0.0

    def step(self, primal: float, dual: float) -> None:
        way, count, left = self._border_way, self._count, kernels.LEAST_LEFT
        self._values[:count] += primal * way.values[:count]
        self._values[count:] += dual * way.values[count:]
        self._slack = np.maximum(self._slack + primal * way.slack, left * self._slack)
        self._dual = np.maximum(self._dual + dual * way.dual, left * self._dual)
        self._point.multipliers[:] += dual * self._way.multipliers
        self._advance(primal, dual)

    def refresh(self, proximal: float) -> None:
        """Set up the system again at the same iterate."""
        self.proximal = proximal
        self._advance(0.0, 0.0)

    def _advance(self, primal: float, dual: float) -> None:
        point, border, system, sums = self._point, self._border, self._system, self._sums
        lanes, residual = self._in_lanes(self._values), np.zeros(point.border.shape)
        for each in (point.row_residual, *system):
            each.fill(0)
        state = self._steps, self._pattern, point, self._way
        kernels.advance(*state, (primal, dual), self.proximal, lanes, system, residual, sums)
        point.border[:] = lanes
        values, multipliers = self._values[: self._count], self._values[self._count :]
        self._residual = self._from_lanes(residual) + np.append(
            border.cost + self._equations_t @ multipliers - self._bounds_t @ self._dual,
            border.equations @ values - border.limit,
        )
        self._bound_residual = border.bounds @ values - border.floor - self._slack
        # The border's residuals are sums over all steps.
        mean, rows = np.abs(self._residual) / (self._layout.blocks * LANES), point.row_residual
        largest = [rows.max(initial=0), -rows.min(initial=0)]
        errors = [largest, sums[3], mean[self._count :], np.abs(self._bound_residual)]
        self.progress = Progress(
            cost=float(sums[1].sum() + border.cost @ values),
            gap=float(sums[0].sum() + self._slack @ self._dual),
            primal_error=float(np.concatenate(errors).max()),
            dual_error=float(np.append(mean[: self._count], sums[2]).max()),
            largest_price=float(
                max(
                    np.abs(each).max(initial=0)
                    for each in (multipliers, point.multipliers, self._dual)
                )
            ),
        )

    def factorise(self) -> None:
        pattern, blocks, system = self._pattern, self._layout.blocks, self._system
        cholesky.factorise(pattern, blocks, _INFLATION, self.least_pivot, system.normal)
        self._work.fill(0)
        cholesky.complement(
            pattern, blocks, system.normal, system.coupling, self._work, system.schur
        )
        self._factorise_border()

    def hold(self, is_held: np.ndarray) -> None:
        """Keep some of the program's capacities where they are, until the next `factorise`."""
        self._factorise_border(self._layout.in_border(is_held))

    def _factorise_border(self, held: np.ndarray | None = None) -> None:
        system, count, size = self._system, self._count, self._size + 1
        half = np.bincount(self._pairs, system.schur.ravel(), size * size).astype(float, copy=False)
        half = half.reshape(size, size)[:-1, :-1]
        half[count:, :count] += self._border.equations.toarray()
        self._softened = self._slack + kernels.SOFTENING * self._dual
        rows, columns, bound, factor = self._border.products
        np.add.at(half, (rows, columns), factor * (self._dual / self._softened)[bound] / 2)
        matrix = half + half.T
        diagonal = matrix.reshape(-1)[:: self._size + 1]
        diagonal[:count] += self.proximal
        diagonal[count:] -= self.least_pivot
        diagonal *= _BORDER_INFLATION
        self._scale = 1 / np.sqrt(np.maximum(np.abs(diagonal), 1.0))
        if held is not None:
            self._scale[held] = 0
        matrix *= self._scale
        matrix *= self._scale[:, None]
        diagonal += self._scale == 0
        self._lu = lapack.dgetrf(matrix.T, overwrite_a=True)[:2] if self._size else ()

    def _solve(self, target: np.ndarray) -> _BorderDirection:
        """The moves of the multipliers and the border, for the sides that a kernel has left."""
        pattern, blocks, system, way = self._pattern, self._layout.blocks, self._system, self._way
        rows = system.row_side
        rows += self._point.row_residual
        way.multipliers[:] = rows
        cholesky.substitute(pattern, blocks, system.normal, rows)
        cholesky.to_border(pattern, blocks, system.coupling, rows, system.border_side)
        side = self._from_lanes(system.border_side) - self._residual
        force = (target - self._dual * self._bound_residual) / self._softened
        side[: self._count] += self._bounds_t @ force
        values = self._scale * lapack.dgetrs(*self._lu, self._scale * side)[0] if self._lu else side
        way.border[:] = self._in_lanes(values)
        cholesky.from_border(pattern, blocks, system.coupling, way.border, way.multipliers)
        cholesky.substitute(pattern, blocks, system.normal, way.multipliers)
        rows.fill(0)
        system.border_side.fill(0)
        dual = force - self._dual * (self._border.bounds @ values[: self._count]) / self._softened
        return _BorderDirection(values, (target - self._slack * dual) / self._dual, dual)

    def find_direction(self, centre: float, largest_rise: float) -> tuple[float, float]:
        """Mehrotra's, towards s·z = `centre`. Gives the primal and dual steps to the boundary."""
        affine = self._solve(-self._slack * self._dual)
        second_order = np.minimum(-affine.slack * affine.dual, largest_rise)
        self._correct(centre, largest_rise, centre - self._slack * self._dual + second_order)
        way, falls = self._border_way, self._sums[:2].max(axis=1)
        rates = -way.slack / self._slack, -way.dual / self._dual
        primal, dual = (
            1 / rate.max(initial=max(fall, 0.5)) for rate, fall in zip(rates, falls, strict=True)
        )
        return float(primal), float(dual)

    def _correct(self, centre: float, largest_rise: float, target: np.ndarray) -> None:
        state = self._steps, self._point, self._way
        kernels.correct(*state, (centre, largest_rise), self.proximal, self._system)
        self._border_way = self._solve(target)
        kernels.recover(*state, self.proximal, self._sums)

    def remaining_move(self) -> np.ndarray:
        """Each capacity's way to the optimum, by the affine direction. No step may follow."""
        affine = self._solve(-self._slack * self._dual)
        return self._layout.columns(
            np.zeros(self._point.dual_residual.shape), affine.values[: self._count]
        )

    def compliance(self, random: np.random.Generator) -> np.ndarray:
        """Each column's move for a random change near 1 in every cost. No step may follow.

        A column that the optimum holds in place moves by about s / z, and a tied one by 1 / ρ.
        """
        reduced, way = self._point.dual_residual, self._way
        reduced[:] = random.random(reduced.shape) - 0.5
        self._residual[: self._count] = random.random(self._count) - 0.5
        for each in (*way, self._system.row_side, self._system.border_side):
            each.fill(0)
        self._correct(0.0, 0.0, np.zeros(len(self._slack)))
        of_border = self._border_way.values[: self._count]
        return self._layout.columns(way.columns[:, :, kernels.MOVE], of_border)

    def values(self) -> np.ndarray:
        """By column of the program."""
        of_steps = self._point.columns[:, :, kernels.VALUE]
        return self._layout.columns(of_steps, self._values[: self._count])

    def prices(self) -> np.ndarray:
        """By row of the program."""
        duals = np.moveaxis(self._point.columns[:, :, kernels.DUAL :], 2, 0)
        # The duals of a column's bounds take up its dual residual, as far as their signs allow.
        net = duals[0] - duals[1] + self._point.dual_residual
        duals = np.maximum([net, -net], 0)
        wide = self._values[self._count :]
        return self._layout.prices(self._point.multipliers, wide, duals, self._dual)
