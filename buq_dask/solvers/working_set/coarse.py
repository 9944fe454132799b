"""A program on a few of its steps, whose optimum hints at which capacities the whole one builds."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from buq_dask.lp import team
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.lp.stretch import DAY
from buq_dask.solvers.grouping import places_in_step

RUN = 8  # consecutive steps, so that daily storage has something to do


def spread_steps(steps: int, count: int) -> np.ndarray:
    """About `count` steps, in runs over the whole horizon. The time of day runs on between them."""
    runs = max(count // RUN, 1)
    skipped = (np.arange(runs) + 0.5) / runs * (steps - runs * RUN) // DAY * DAY
    chosen = np.arange(runs * RUN) + np.repeat(skipped.astype(int), RUN)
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
    is_earlier = program.is_earlier
    own = np.flatnonzero(~is_earlier[columns])
    position[renumbered[step[columns[own]]], place[columns[own]]] = own

    of_entries = np.append(step.astype(np.int32)[program.matrix.indices], np.int32(NO_STEP))
    starts = program.matrix.indptr[:-1]
    last = np.maximum.reduceat(of_entries, starts)
    of_entries[of_entries == NO_STEP] = steps
    span = last - np.minimum.reduceat(of_entries, starts)
    is_wrap = (span == steps - 1) & (np.diff(program.matrix.indptr) < steps) & team.is_alone()
    is_total, row_step = (span > 1) & ~is_wrap, np.where(is_wrap, 0, last)
    rows = np.flatnonzero(is_total | (renumbered[row_step] > -2))
    rows = rows[np.diff(program.matrix.indptr)[rows] > 0]
    some, is_total, row_step = program.rows(rows), is_total[rows], row_step[rows]

    entries = some.matrix.tocoo()
    row, column = entries.row, entries.col
    is_lag = ~is_total[row] & (step[column] != NO_STEP) & (step[column] != row_step[row])
    at = np.where(is_lag, (renumbered[row_step[row]] - 1) % len(chosen), renumbered[step[column]])
    target = np.where(at > -2, position[at, place[column]], -1)
    target[is_earlier[column]] = np.searchsorted(columns, column[is_earlier[column]])
    is_account = _accounts(some, entries, place, is_lag | is_earlier[column], row_step)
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
    is_cycle = is_lag & (row_step[row] == 0) & team.is_first()
    levels, others = (
        team.joined(np.unique(place[column[is_one]]))
        for is_one in (is_lag, is_cycle | (is_timed & is_paid[row]))
    )
    return is_timed & np.isin(place[column], np.setdiff1d(levels, others))
