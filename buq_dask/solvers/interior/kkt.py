"""The KKT solver: each block eliminates its steps, and the sum is a dense system for the border.

The border's part of the iterate is small. It is kept here, with the same formulas as the kernels.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from buq_dask.lp import team
from buq_dask.solvers.interior.block import FIRST_DUAL, FIRST_SLACK, Block, Measures
from buq_dask.solvers.interior.column_kernels import BOUND_REGULARISATION, LEAST_LEFT, Aim
from buq_dask.solvers.interior.layout import BlockLayout, Start
from buq_dask.solvers.interior.root import BorderSolver
from buq_dask.solvers.threads import side_by_side

# Regularisation bends a direction, but not the optimum, as residuals are found afresh each time.
PROXIMAL = 1e-8  # primal: it caps a column's weight, which would swamp all others in its rows
LEAST_PIVOT = 1e-12  # dual: for rows that are empty or repeat others
_DIAGONAL_REGULARISATION = 1 + 7e-16  # less than a block's: more would hold back the capacities


class _Move(NamedTuple):
    values: np.ndarray  # the columns', then the multipliers'
    slack: np.ndarray
    dual: np.ndarray


class SchurSolver:
    """It keeps the iterate, which is too large to pass in and out. Each block runs on a thread."""

    def __init__(self, layout: BlockLayout, start: Start | None = None) -> None:
        self._layout, self._border, border = layout, layout.border, layout.border
        self.blocks = [Block(steps, layout.elimination, has) for steps, has in layout.blocks]
        self._each = partial(side_by_side, len(self.blocks))
        self._count = len(border.cost)  # of the border's columns, which its multipliers follow
        self._size = self._count + len(border.limit)
        self._bounds_t, self._equations_t = border.bounds.T.tocsr(), border.equations.T.tocsr()
        self._pairs = border.of_slot[:, :, None] * (self._size + 1) + border.of_slot[:, None]
        bounds = sum(int(has.sum()) for _, has in layout.blocks) + len(border.floor)
        self.inequalities, self._steps = max(team.total(bounds), 1), team.total(layout.padded_steps)
        self._values, self._slack = np.zeros(self._size), np.maximum(-border.floor, FIRST_SLACK)
        self._dual = FIRST_SLACK * FIRST_DUAL / self._slack
        if start is not None:
            points, own = layout.warm(start)
            self._each(partial(Block.move_to, mean=start.mean), self.blocks, points)
            self._values, self._slack = np.append(own.values, own.multipliers), own.slack
            self._dual = start.mean / self._slack
            del points
        self._way = _Move(0 * self._values, 0 * self._slack, 0 * self._dual)
        self.least_pivot = LEAST_PIVOT
        self.step(0.0, 0.0, PROXIMAL)

    def state(self) -> list[np.ndarray]:
        """The iterate itself, not a copy."""
        own = np.array([self._proximal, self.least_pivot]), self._values, self._slack, self._dual
        return [*own, *(each for block in self.blocks for each in block.state())]

    def restore(self, state: list[np.ndarray]) -> None:
        for own, saved in zip(self.state(), state, strict=True):
            own[...] = saved
        proximal, self.least_pivot = state[0].tolist()
        self.step(0.0, 0.0, proximal)

    def _pieces(self, values: np.ndarray) -> np.ndarray:
        return np.append(values, 0.0)[self._border.of_slot]

    def _summed(self, pieces: Iterable[np.ndarray]) -> np.ndarray:
        return _scattered(self._border.of_slot, pieces, self._size + 1)[:-1]

    def step(self, primal: float, dual: float, proximal: float) -> None:
        way, count, border, self._proximal = self._way, self._count, self._border, proximal
        values, multipliers = self._values[:count], self._values[count:]
        values += primal * way.values[:count]
        multipliers += dual * way.values[count:]
        self._slack = np.maximum(self._slack + primal * way.slack, LEAST_LEFT * self._slack)
        self._dual = np.maximum(self._dual + dual * way.dual, LEAST_LEFT * self._dual)
        step = partial(Block.step, lengths=(primal, dual), proximal=proximal)
        stepped = self._each(step, self.blocks, self._pieces(self._values))
        pieces, parts = zip(*stepped, strict=True)
        self._residual = self._summed(pieces) + np.append(
            border.cost + self._equations_t @ multipliers - self._bounds_t @ self._dual,
            border.equations @ values - border.limit,
        )
        self._bound_residual = border.bounds @ values - border.floor - self._slack
        mean, is_shared = self._residual / self._steps, border.ids > 0  # sums over all steps
        own = Measures(
            gap=self._slack @ self._dual,
            cost=border.cost @ values,
            primal_residual=np.abs(np.append(mean[count:], self._bound_residual)).max(initial=0),
            dual_residual=np.abs(mean * ~is_shared)[:count].max(initial=0),
            largest_price=np.abs(np.append(multipliers, self._dual)).max(initial=0),
        )
        shared = border.ids[is_shared], mean[is_shared], np.add
        self.progress: Measures = team.combined(_measured, ([*parts, own], shared))

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Meanwhile it holds only the iterate, which is a third of its memory."""
        for block in self.blocks:
            block.clear()
        yield
        self.step(0.0, 0.0, self._proximal)

    def factorise(self, least_pivot: float) -> None:
        self.least_pivot = least_pivot
        self._schur = self._each(partial(Block.factorise, least_pivot=least_pivot), self.blocks)
        self.hold(np.zeros(0, int))

    def hold(self, columns: np.ndarray) -> None:
        """Factorise the border, with these capacities of the program kept where they are."""
        count, size = self._count, self._size + 1
        half = _scattered(self._pairs, self._schur, size * size).reshape(size, size)[:-1, :-1]
        half[count:, :count] += self._border.equations.toarray()
        self._regularised = self._slack + BOUND_REGULARISATION * self._dual
        one, other, bound, factor = self._border.products
        np.add.at(half, (one, other), factor * (self._dual / self._regularised)[bound] / 2)
        matrix = half + half.T
        diagonal = matrix.reshape(-1)[:: self._size + 1]
        diagonal[:count] += self._proximal
        diagonal[count:] -= self.least_pivot
        diagonal *= _DIAGONAL_REGULARISATION
        self._held = held = self._layout.in_border(columns)
        matrix[held] = matrix[:, held] = 0
        diagonal[held] = 1
        self._factor = BorderSolver(matrix, self._border.ids, self._border.is_inner)

    def _solve(self, sides: Iterable[np.ndarray], target: np.ndarray) -> _Move:
        side = self._summed(sides) - self._residual
        force = (target - self._dual * self._bound_residual) / self._regularised
        side[: self._count] += self._bounds_t @ force
        side[self._held] = 0
        values = self._factor.solve(side)
        moved = self._border.bounds @ values[: self._count]
        dual = force - self._dual * moved / self._regularised
        return _Move(values, (target - self._slack * dual) / self._dual, dual)

    def _predict(self) -> _Move:
        return self._solve(self._each(Block.eliminate, self.blocks), -self._slack * self._dual)

    def _correct(self, affine: np.ndarray, aim: Aim, target: np.ndarray) -> np.ndarray:
        sides = self._each(partial(Block.correct, aim=aim), self.blocks, self._pieces(affine))
        self._way = self._solve(sides, target)
        return np.max(self._each(Block.recover, self.blocks, self._pieces(self._way.values)), 0)

    def find_direction(self, centre: float, largest_rise: float) -> tuple[float, float]:
        """Mehrotra's, towards s·z = `centre`. Gives the primal and dual steps to the boundary."""
        affine = self._predict()
        second_order = np.minimum(-affine.slack * affine.dual, largest_rise)
        target = centre - self._slack * self._dual + second_order
        falls = self._correct(affine.values, (centre, largest_rise), target)
        own = -self._way.slack / self._slack, -self._way.dual / self._dual
        return tuple(1 / team.largest(np.column_stack([falls, own]).max(axis=1, initial=0.5)))

    def remaining_move(self) -> np.ndarray:
        """Each capacity's way to the optimum, by the affine direction. No step may follow."""
        still = [np.zeros(has_bound.shape[1:]) for _, has_bound in self._layout.blocks]
        return self._layout.columns(still, self._predict().values)

    def compliance(self, random: np.random.Generator) -> np.ndarray:
        """Each column's move for a random change near 1 in every cost. No step may follow.

        A column that the optimum holds in place moves by about s / z, and a tied one by 1 / ρ.
        """
        for block, (_, has_bound) in zip(self.blocks, self._layout.blocks, strict=True):
            block.perturb(random.random(has_bound.shape[1:]) - 0.5)
        self._residual[: self._count] = random.random(self._count) - 0.5
        self._correct(np.zeros(self._size), (0.0, 0.0), np.zeros(len(self._slack)))
        return self._layout.columns(map(Block.moves, self.blocks), self._way.values)

    def values(self) -> np.ndarray:
        """By column of the program."""
        return self._layout.columns(map(Block.values, self.blocks), self._values)

    def prices(self) -> np.ndarray:
        """By row of the program."""
        rows, reduced = map(np.concatenate, zip(*map(Block.duals, self.blocks), strict=True))
        return self._layout.prices(rows, self._values[self._count :], reduced, self._dual)


def _measured(asked: list[Any], _: object) -> list[Measures]:
    """From each member's measures, and its part of the shared columns' dual residual."""
    parts, shared = zip(*asked, strict=True)
    every = np.concatenate(parts)
    if len(asked) > 1:
        error = np.abs(np.concatenate(team.merge([*shared]))).max(initial=0)
        every = np.vstack([every, Measures(0, 0, 0, error, 0)])
    return [Measures(*every.sum(0)[:2].tolist(), *every.max(0)[2:].tolist())] * len(asked)


def _scattered(places: np.ndarray, pieces: Iterable[np.ndarray], size: int) -> np.ndarray:
    pairs = zip(places, pieces, strict=True)
    return sum((np.bincount(at.ravel(), each.ravel(), size) for at, each in pairs), np.zeros(size))
