"""Whether two programs ask the same, whatever the order and the scale of their rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from buq_dask.lp.problem import ABSENT, Key, Problem
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.models.base import Sample

_ROUNDING = 1e-11  # of rows that are scaled to a size of 1
_COST_ROUNDING = 1e-9  # relative


@dataclass(frozen=True)
class Limits:
    """Each finite side of each row and column, as a point that only an equal limit shares."""

    points: np.ndarray
    origin: np.ndarray  # the row, or the number of rows plus the column

    @classmethod
    def of(cls, program: LinearProgram, columns: sp.sparray | None = None) -> Limits:
        """`columns` states the program's columns in terms of others."""
        matrix = sp.vstack([program.matrix, sp.eye_array(len(program.cost))], format="csr")
        matrix = matrix if columns is None else matrix @ columns
        size = abs(matrix) @ np.ones(matrix.shape[1])
        mark = matrix @ np.random.default_rng(0).uniform(-1, 1, matrix.shape[1])
        sides = np.r_[program.row_upper, program.upper, -program.row_lower, -program.lower]
        size, mark = np.tile(size, 2), np.r_[mark, -mark]
        kept = np.flatnonzero(np.isfinite(sides) & ((size > 0) | (sides < 0)))
        size = np.where(size > 0, size, 1.0)[kept]
        points = np.c_[mark[kept] / size, np.arcsinh(sides[kept] / size)]
        return cls(points, kept % matrix.shape[0])

    def not_in(self, other: Limits) -> np.ndarray:
        """The origins of the limits that `other` lacks."""
        distance, _ = KDTree(other.points).query(self.points, distance_upper_bound=_ROUNDING)
        return np.unique(self.origin[np.isinf(distance)])


def costs_differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isclose(one, other, rtol=_COST_ROUNDING, atol=0))


class Doubling(NamedTuple):
    """What keeps a period and that period twice from having the same yearly figures."""

    limits: list[Key]  # that mean something else at each length
    starts: list[Key]  # that hold at the first or the last step alone


def doubling_test(
    once: Problem, twice: Problem, accumulates: Callable[[Key], bool] = lambda _: False
) -> Doubling:
    """Compare the equations, so that a limit counts even where it does not bind.

    If swapping its halves leaves the doubled problem as it is, it has an optimum with equal halves,
    as the mean of two optima is one. With equal halves it must be the single problem.
    A variable that `accumulates`, such as a stock, is twice as large after twice the time.
    """
    steps, columns = once.columns.steps, twice.columns
    is_timed = columns.step != NO_STEP
    folded = columns.within(once.columns, np.where(is_timed, columns.step % steps, NO_STEP))
    later = np.where(is_timed, (columns.step + steps) % (2 * steps), NO_STEP)
    swapped = columns.within(columns, later)
    if len(strays := np.flatnonzero((folded == ABSENT) | (swapped == ABSENT))):
        return Doubling(columns.named(strays), [])
    is_stock = _which(twice, accumulates)
    everything = np.arange(len(folded))
    shape = len(folded), len(once.program.cost)
    fold = sp.csr_array((1.0 + is_stock, (everything, folded)), shape)
    swap = sp.csr_array((np.ones(len(folded)), (everything, swapped)), (len(folded),) * 2)
    single = _without_levels(once, _which(once, accumulates))
    double = _without_levels(twice, is_stock)
    in_once, in_twice = Limits.of(single), Limits.of(double, fold)
    one_sided = Limits.of(double, swap).not_in(Limits.of(double))
    limits = _named(once, in_once.not_in(in_twice))
    limits += _named(twice, np.setdiff1d(in_twice.not_in(in_once), one_sided))
    limits += once.columns.named(costs_differ(single.cost, double.cost @ fold))
    return Doubling(list(dict.fromkeys(limits)), _named(twice, one_sided))


def _which(problem: Problem, chosen: Callable[[Key], bool]) -> np.ndarray:
    return np.array([chosen(key) for key in problem.columns.keys], bool)[problem.columns.key]


def _without_levels(problem: Problem, is_stock: np.ndarray) -> LinearProgram:
    """A stock's level on the way is no part of the test: only its last one is."""
    program = problem.program
    is_free = (abs(program.matrix) @ is_stock > 0) & (problem.rows.step != NO_STEP)
    return replace(
        program,
        row_lower=np.where(is_free, -np.inf, program.row_lower),
        row_upper=np.where(is_free, np.inf, program.row_upper),
    )


def _named(problem: Problem, origins: np.ndarray) -> list[Key]:
    rows = len(problem.rows.key)
    in_rows, in_columns = origins[origins < rows], origins[origins >= rows] - rows
    return problem.rows.named(in_rows) + problem.columns.named(in_columns)


def telling_steps(source: Sample, count: int) -> Sample:
    """`count` real steps, or a multiple, in which each series has every sign that it ever has.

    A limit on evening hours shows only if an evening is among them.
    """
    signs = np.sign(np.array(list(source.values.values())))
    unseen = np.concatenate([signs == sign for sign in (-1, 0, 1)])
    chosen = []
    while unseen.any():
        chosen.append(int(unseen.sum(axis=0).argmax()))
        unseen = unseen[~unseen[:, chosen[-1]]]
    spread = np.linspace(0, source.steps - 1, -len(chosen) % count).astype(int)
    positions = np.r_[chosen, spread].astype(int)
    return Sample(
        {name: each[positions] for name, each in source.values.items()},
        source.step_hours,
        source.start,
    )


def repeated(sample: Sample) -> Sample:
    return replace(sample, values={name: np.tile(each, 2) for name, each in sample.values.items()})
