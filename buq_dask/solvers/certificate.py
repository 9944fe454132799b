"""Check an interior solution with nothing but the program's own matrices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.solvers.program import Answer, LinearProgram, SolverName

LARGEST_GAP = 1e-9
LARGEST_BREACH = 1e-7  # of a typical demand, or of the row's own terms
# A design on its own weather is short or not by a rounding error, which no solver can resolve, and
# which the price of unmet demand magnifies. Only that part of a gap may be wider.
_ROUNDING, _LARGEST_ROUNDING_GAP = 1e-9, 1e-7
NOISE = 1e-8  # of a typical demand: how far an interior solution stays from where it would end
_FAR = 1e6  # in typical demands: a program with no solution within this has none


class DualBound(NamedTuple):
    """No solution costs less than value − leak · |x|."""

    value: float
    leak: np.ndarray  # reduced costs of the wrong sign, where a column has no bound to take them


def dual_bound(program: LinearProgram, cost: np.ndarray, prices: np.ndarray) -> DualBound:
    """Weak duality, which holds for any `prices` of the rows."""
    limit = np.where(prices > 0, program.row_lower, program.row_upper)
    is_held = np.isfinite(limit)
    prices = prices * is_held
    reduced = cost - program.matrix.T @ prices
    bound = np.where(reduced > 0, program.lower, program.upper)
    is_bounded = np.isfinite(bound)
    value = prices @ np.where(is_held, limit, 0) + reduced @ np.where(is_bounded, bound, 0)
    return DualBound(float(value), np.abs(reduced) * ~is_bounded)


def excess_cost(program: LinearProgram, values: np.ndarray, prices: np.ndarray) -> float:
    """By how much `values` may cost more than the optimum, if that is about as large as they.

    The program's powers are near 1.
    """
    bound = dual_bound(program, program.cost, prices)
    return float(program.cost @ values - bound.value + bound.leak @ np.maximum(np.abs(values), 1))


def rounding_cost(program: LinearProgram, values: np.ndarray, prices: np.ndarray) -> float:
    """The part of the gap that moving equations by less than HiGHS's tolerance would close."""
    residual = program.matrix @ values - program.row_upper
    is_rounding = (program.row_lower == program.row_upper) & (np.abs(residual) < _ROUNDING)
    return abs(float(prices[is_rounding] @ residual[is_rounding]))


def proves_infeasible(program: LinearProgram, prices: np.ndarray) -> bool:
    """Farkas's lemma, for a program whose powers are near 1."""
    bound = dual_bound(program, np.zeros(len(program.cost)), prices)
    return bool(
        bound.value > _FAR * bound.leak.sum() + LARGEST_BREACH * np.abs(prices).max(initial=0)
    )


def noise(program: LinearProgram) -> np.ndarray:
    """By column, a change that no equation would notice."""
    matrix, largest = program.matrix, np.ones(len(program.cost))
    in_equation = np.repeat(program.row_lower == program.row_upper, np.diff(matrix.indptr))
    large = np.flatnonzero(in_equation & (np.abs(matrix.data) > 1))
    np.maximum.at(largest, matrix.indices[large], np.abs(matrix.data[large]))
    return NOISE * program.power_unit / largest


def snapped(program: LinearProgram, values: np.ndarray, within: np.ndarray) -> np.ndarray:
    """With what all but touches a bound put on it: what is not built must be 0, and not noise."""
    values = np.where(program.upper - values < within, program.upper, values)
    values = np.where(values - program.lower < within, program.lower, values)
    return values * (np.abs(values) >= within) + 0.0


def proven(
    program: LinearProgram,
    values: np.ndarray,
    bound: float,
    solver: SolverName,
    rounding: float = 0.0,
) -> Answer:
    """The answer, if it keeps every constraint and its cost meets the bound."""
    _require_feasible(program, values)
    inside = np.clip(values, program.lower, program.upper)
    answer = Answer(inside, float(program.cost @ values), bound, solver)
    # Against all the money that changes hands, since costs and revenues may cancel.
    money = float(np.abs(program.cost) @ np.abs(values))
    allowed = LARGEST_GAP * money + min(rounding, _LARGEST_ROUNDING_GAP * money)
    if not abs(answer.cost - bound) <= allowed:
        raise SolveError(f"It proves a gap of only {answer.gap:.1e}.")
    return answer


def _require_feasible(program: LinearProgram, values: np.ndarray) -> None:
    unit, matrix = program.power_unit, program.matrix
    activity = matrix @ values
    breach = np.maximum(program.row_lower - activity, activity - program.row_upper)
    doubtful = np.flatnonzero(~(breach <= LARGEST_BREACH * unit))
    terms = abs(matrix[doubtful]) @ np.abs(values)
    outside = np.maximum(program.lower - values, values - program.upper) / unit
    worst = np.max(np.append(breach[doubtful] / np.maximum(terms, unit), outside), initial=0)
    if not worst <= LARGEST_BREACH:
        raise SolveError(f"Its solution breaks a constraint by {worst:.1e}.")
