"""A program on a few of its steps, whose optimum hints at which capacities the whole one builds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.solvers.grouping import places_in_step

_RUN = 8  # consecutive steps, so that daily storage has something to do
_DAY = 24  # steps. For any usual length of step, that is a whole number of days


def spread_steps(steps: int, count: int) -> np.ndarray:
    """About `count` steps, in runs over the whole horizon. The time of day runs on between them."""
    runs = max(count // _RUN, 1)
    skipped = (np.arange(runs) + 0.5) / runs * (steps - runs * _RUN) // _DAY * _DAY
    chosen = np.arange(runs * _RUN) + np.repeat(skipped.astype(int), _RUN)
    # These two hold the starting and the final levels of storage.
    chosen[0], chosen[-1] = 0, steps - 1
    return chosen


def on_steps(program: LinearProgram, chosen: np.ndarray) -> LinearProgram:
    """Each chosen step follows the one chosen before, and stands for as many as all others do.

    The columns of no step keep their order.
    """
    step, steps, weight = program.step, program.steps, program.steps / len(chosen)
    renumbered = np.full(steps + 1, -2)
    renumbered[chosen], renumbered[NO_STEP] = np.arange(len(chosen)), NO_STEP
    columns, place = np.flatnonzero(renumbered[step] > -2), places_in_step(program)
    position = np.full((len(chosen) + 1, place.max() + 1), -1)
    position[renumbered[step[columns]], place[columns]] = np.arange(len(columns))

    of_entries = np.append(step.astype(np.int32)[program.matrix.indices], np.int32(NO_STEP))
    starts = program.matrix.indptr[:-1]
    last = np.maximum.reduceat(of_entries, starts)
    of_entries[of_entries == NO_STEP] = steps
    span = last - np.minimum.reduceat(of_entries, starts)
    is_wrap = (span == steps - 1) & (np.diff(program.matrix.indptr) < steps)
    is_total, row_step = (span > 1) & ~is_wrap, np.where(is_wrap, 0, last)
    rows = np.flatnonzero(is_total | (renumbered[row_step] > -2))
    rows = rows[np.diff(program.matrix.indptr)[rows] > 0]
    some, is_total, row_step = program.rows(rows), is_total[rows], row_step[rows]

    entries = some.matrix.tocoo()
    row, column = entries.row, entries.col
    is_lag = ~is_total[row] & (step[column] != NO_STEP) & (step[column] != row_step[row])
    at = np.where(is_lag, (renumbered[row_step[row]] - 1) % len(chosen), renumbered[step[column]])
    target = np.where(at > -2, position[at, place[column]], -1)
    is_account = _accounts(some, entries, place, is_lag, row_step)
    adds_up = (np.bincount(row, is_account, len(rows)) > 0) & (some.row_lower == some.row_upper)
    is_weighted = (is_total | adds_up)[row] & (step[column] != NO_STEP) & ~is_account
    kept = target >= 0
    values = np.where(is_weighted, weight, 1) * entries.data
    matrix = sp.csr_array((values[kept], (row[kept], target[kept])), (len(rows), len(columns)))
    some = some.columns(columns)
    cost = some.cost * np.where(some.step == NO_STEP, 1, weight)
    return replace(some, cost=cost, matrix=matrix, step=renumbered[some.step])


def _accounts(
    program: LinearProgram,
    entries: sp.coo_array,
    place: np.ndarray,
    is_lag: np.ndarray,
    row_step: np.ndarray,
) -> np.ndarray:
    """By entry: whether it is a level that adds up over the horizon, as emitted CO2 does.

    Such a level has no cycle, and no capacity that is paid for.
    """
    row, column = entries.row, entries.col
    is_timed = program.step[column] != NO_STEP
    is_paid = np.bincount(row, ~is_timed & (program.cost[column] != 0)) > 0
    is_account = np.zeros(place.max() + 1, bool)
    is_account[place[column[is_lag]]] = True
    is_account[place[column[(is_lag & (row_step[row] == 0)) | (is_timed & is_paid[row])]]] = False
    return is_timed & is_account[place[column]]
