"""Whether two problems ask the same, whatever the order and the scale of their rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from buq_dask.lp.problem import ABSENT, Key, Problem, is_bounded
from buq_dask.lp.program import NO_STEP, LinearProgram

_ROUNDING = 1e-10  # of rows that are scaled to a size of 1
_COST_ROUNDING = 1e-9  # relative


class _Sides:
    """Each finite side of each row and column, as a number that only an equal limit shares."""

    def __init__(self, program: LinearProgram, columns: sp.sparray | None = None) -> None:
        """`columns` states the program's columns in terms of others."""
        matrix = sp.vstack([program.matrix, sp.eye_array(len(program.cost))], format="csr")
        matrix = matrix if columns is None else matrix @ columns
        size = abs(matrix) @ np.ones(matrix.shape[1])
        mark = matrix @ np.random.default_rng(0).uniform(-1, 1, matrix.shape[1])
        # A row with no limits reports a value, which must be the same too.
        upper = np.where(is_bounded(program), program.row_upper, 0)
        sides = np.r_[upper, program.upper, -program.row_lower, -program.lower]
        size, mark = np.tile(size, 2), np.r_[mark, -mark]
        kept = np.flatnonzero(np.isfinite(sides) & ((size > 0) | (sides < 0)))
        size = np.where(size > 0, size, 1.0)[kept]
        self._marks = mark[kept] / size + np.pi * np.arcsinh(sides[kept] / size)
        self._origin = kept % matrix.shape[0]

    def not_in(self, other: _Sides) -> np.ndarray:
        """The rows, or the number of rows plus the columns, with a side that `other` lacks."""
        marks = np.append(np.sort(other._marks), np.inf)
        above = marks[np.searchsorted(marks, self._marks - _ROUNDING)]
        return np.unique(self._origin[~(above <= self._marks + _ROUNDING)])


def differences(one: Problem, other: Problem) -> list[Key]:
    """The rows and columns that differ. `other` may have more columns, if they are fixed at 0."""
    places, program = other.columns.within(one.columns), other.program
    is_shared = places != ABSENT
    is_stray = ~is_shared & ((program.lower != 0) | (program.upper != 0))
    is_stray[is_shared] = program.is_integer[is_shared] != one.program.is_integer[places[is_shared]]
    entries = np.ones(is_shared.sum()), (np.flatnonzero(is_shared), places[is_shared])
    same = sp.csr_array(entries, (len(places), len(one.program.cost)))
    found = _differing(one, other, same) + other.columns.named(np.flatnonzero(is_stray))
    return list(dict.fromkeys(found))


def _differing(
    one: Problem, other: Problem, columns: sp.csr_array, excused: np.ndarray | tuple[()] = ()
) -> list[Key]:
    """`columns` states those of `other` by those of `one`. `excused` is as from `_Sides.not_in`."""
    in_one, in_other = _Sides(one.program), _Sides(other.program, columns)
    is_alike = np.isclose(one.cost, other.cost @ columns, rtol=_COST_ROUNDING, atol=0)
    return [
        *_named(one, in_one.not_in(in_other)),
        *_named(other, np.setdiff1d(in_other.not_in(in_one), excused).astype(int)),
        *one.columns.named(np.flatnonzero(~is_alike)),
    ]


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
    is_stock = columns.where(accumulates)
    everything = np.arange(len(folded))
    shape = len(folded), len(once.program.cost)
    fold = sp.csr_array((1.0 + is_stock, (everything, folded)), shape)
    swap = sp.csr_array((np.ones(len(folded)), (everything, swapped)), (len(folded),) * 2)
    single = _without_levels(once, once.columns.where(accumulates))
    double = _without_levels(twice, is_stock)
    one_sided = _Sides(double.program, swap).not_in(_Sides(double.program))
    limits = _differing(single, double, fold, one_sided)
    return Doubling(list(dict.fromkeys(limits)), _named(double, one_sided))


def _without_levels(problem: Problem, is_stock: np.ndarray) -> Problem:
    """A stock's level on the way is no part of the test: only its last one is."""
    program, rows = problem.program, problem.rows
    is_kept = (abs(program.matrix) @ is_stock == 0) | (rows.step == NO_STEP)
    is_kept &= is_bounded(program)
    rows = replace(rows, key=rows.key[is_kept], step=rows.step[is_kept])
    return Problem(program.rows(is_kept), problem.columns, rows)


def _named(problem: Problem, origins: np.ndarray) -> list[Key]:
    rows = len(problem.rows.key)
    in_rows, in_columns = origins[origins < rows], origins[origins >= rows] - rows
    return problem.rows.named(in_rows) + problem.columns.named(in_columns)
