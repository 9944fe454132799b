"""Steps of unequal weight: how a number of a program follows them, and representative days."""

from dataclasses import replace

import numpy as np

from buq_dask.lp.problem import ABSENT, Problem
from buq_dask.lp.program import NO_STEP

WEIGHTINGS = 9


def ramp_durations(durations: np.ndarray) -> np.ndarray:
    """From the middle of the step before to the middle of each step."""
    return (durations + np.roll(durations, 1)) / 2


def weighted(
    values: np.ndarray, weighting: np.ndarray, weights: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """`values` is (step, family) for steps of weight 1, and `weights` is (shares, durations)."""
    (share, own), before = weights[:, at], weights[1, at - 1]
    one = np.ones(len(at))
    factors = np.c_[one, share, own, share / own, 1 / own, 1 / before, (own + before) / 2, one, one]
    found = values * factors[:, weighting]
    for code, exponent in ((7, own), (8, before)):  # a standing loss compounds
        kept = values[:, weighting == code]
        found[:, weighting == code] = np.sign(kept) * np.abs(kept) ** exponent[:, None]
    return found


def in_cycles(problem: Problem, steps: int) -> Problem:
    """Each run of so many steps follows its own end, and not the run before."""
    if not steps:
        return problem
    program, columns = problem.program, problem.columns
    entries = program.matrix.tocoo(copy=True)
    of_row, of_column = problem.rows.step[entries.row], columns.step[entries.col]
    is_outside = (
        (of_row != NO_STEP) & (of_column != NO_STEP) & (of_row // steps != of_column // steps)
    )
    if not is_outside.any():
        return problem
    within = of_row[is_outside] // steps * steps + of_column[is_outside] % steps
    moved = columns.positions[columns.key[entries.col[is_outside]], within]
    entries.col[is_outside] = np.where(moved == ABSENT, entries.col[is_outside], moved)
    entries.data[is_outside] *= moved != ABSENT
    matrix = entries.tocsr()
    matrix.eliminate_zeros()
    rewired = replace(program, matrix=matrix)
    return Problem(
        rewired, columns, problem.rows, names=problem.names, not_linear=problem.not_linear
    )
