"""Duals for what a restriction left out, which show whether any held capacity would pay.

A plant's worth follows from the prices alone. Storage that is left out has rows of its own, whose
duals no solve has set. Those come from a small program for each store: its best trade.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import SolveError
from buq_dask.lp import team
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.solvers.certificate import Certificate
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.grouping import parts_of, same_slots
from buq_dask.solvers.interior.iteration import Run, Target
from buq_dask.solvers.interior.structure import find_structure
from buq_dask.solvers.presolve import presolve
from buq_dask.solvers.result import Settings
from buq_dask.solvers.threads import side_by_side
from buq_dask.solvers.watching import doing
from buq_dask.solvers.working_set.restriction import Restriction

_BATCH = 24  # capacities in one trade. The work grows with their square
_TOUCHING = 1e-9  # of a typical demand: this near a limit, a row or a column is on it
_ROUNDING = 1e-11  # of a reduced cost, for prices near 1
_SETTLED = Target(primal_residual=1e-2, dual_residual=1e-4, gap=np.inf, mean=1e-7)


class Priced(NamedTuple):
    dual: np.ndarray  # by row of the whole program
    # By capacity: its reduced cost, as a share of its cost. It is negative if it would pay to
    # leave its bound, and the same for all the capacities of one store.
    loss: np.ndarray
    store: np.ndarray  # by capacity: the first capacity of its store, or -1 for a plant or a line


@doing("pricing the capacities that are left out")
def price(
    restriction: Restriction,
    primal: np.ndarray,
    dual: np.ndarray,
    margin: float,
    settings: Settings,
) -> Priced:
    """From values and duals of the whole program. A store's loss is at most `margin`."""
    whole, capacities = restriction.whole, restriction.capacities
    is_out = ~restriction.is_live & (whole.lower < whole.upper)
    rows = _trading_rows(restriction, is_out)
    dual[rows] = 0
    reduced = whole.cost - whole.earned(dual)
    worth = restriction.held * np.abs(whole.cost[capacities])
    loss = np.divide(reduced[capacities], worth, np.full(len(worth), np.inf), where=worth != 0)
    reduced[capacities] -= margin * worth
    stores = replace(whole, cost=reduced).rows(rows)
    is_out &= stores.is_used()
    store, is_store = np.full(len(worth), -1), is_out[capacities] & (worth != 0)
    if not is_store.any():
        return Priced(dual, loss, store)
    del reduced
    stores, columns = _moves(stores, primal, is_out, whole.power_unit)
    paid = np.zeros(len(columns))
    paid[stores.step == NO_STEP] = worth[is_out[capacities]]
    count, of_column, of_row, _ = parts_of(stores)
    _, first, part = np.unique(of_column[paid != 0], return_index=True, return_inverse=True)
    store[is_store] = np.flatnonzero(is_store)[first][part]
    sizes = np.bincount(of_column[paid != 0], minlength=count)
    batch = np.where(sizes > 0, (np.cumsum(sizes) - 1) // _BATCH, -1)

    def trade(number: int) -> None:
        is_own, own_rows = batch[of_column] == number, np.flatnonzero(batch[of_row] == number)
        own, step = same_slots(stores, is_own)
        some = replace(stores.rows(own_rows).columns(own).fixed_at_zero(~is_own[own]), step=step)
        dual[rows[own_rows]], gain = _best_trade(some, paid[own], of_column[own], settings.deadline)
        own = own[paid[own] != 0]
        loss[np.searchsorted(capacities, columns[own])] = margin - gain

    side_by_side(settings.threads, trade, np.unique(batch[sizes > 0]))
    return Priced(dual, loss, store)


def _trading_rows(restriction: Restriction, is_out: np.ndarray) -> np.ndarray:
    """The rows that were left out with a store, or with anything else of several variables."""
    whole = restriction.whole
    matrix, is_timed, length = whole.matrix, whole.step != NO_STEP, np.diff(whole.matrix.indptr)

    def count(is_column: np.ndarray) -> np.ndarray:
        is_entry = np.append(is_column[matrix.indices], False)
        return np.add.reduceat(is_entry, matrix.indptr[:-1], dtype=np.int32) * (length > 0)

    is_gone, timed = count(restriction.is_live) == 0, count(is_out & is_timed)
    is_trading = np.zeros(len(is_out), bool)
    is_trading[matrix.indices[np.repeat(is_gone & (timed > 1), length)]] = True
    whole.merged(is_trading)
    is_ratio = (timed == 0) & (count(is_out) > 1)  # as of a battery's charger and discharger
    return np.flatnonzero(is_gone & ((count(is_trading & is_out & is_timed) > 0) | is_ratio))


def _moves(
    program: LinearProgram, primal: np.ndarray, is_out: np.ndarray, unit: float
) -> tuple[LinearProgram, np.ndarray]:
    """The directions in which the left-out columns can move from `primal`, and those columns."""

    def cone(lower: np.ndarray, at: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
        rooms = (-1, at - lower), (1, upper - at)
        return [np.where(room > _TOUCHING * unit, sign * np.inf, 0.0) for sign, room in rooms]

    columns, step = same_slots(program, is_out)
    some = program.columns(columns)
    row_lower, row_upper = cone(program.row_lower, program.matrix @ primal, program.row_upper)
    ends = cone(some.lower, primal[columns], some.upper)
    lower, upper = (np.where(is_out[columns], end, 0) for end in ends)
    limits = {"row_lower": row_lower, "row_upper": row_upper, "lower": lower, "upper": upper}
    return replace(some, step=step, **limits), columns


@np.errstate(all="ignore")
def _best_trade(
    moves: LinearProgram, paid: np.ndarray, store: np.ndarray, deadline: Deadline
) -> tuple[np.ndarray, np.ndarray]:
    """The duals, and by paid capacity its store's rate of gain: 0 where they prove no gain.

    A proof needs only feasible duals, which come long before the optimum.
    """
    own, height = np.flatnonzero(paid), len(moves.row_lower)
    _, row = np.unique(store[own], return_inverse=True)
    # With one budget for each store, the best trade is the one with the best rate of return.
    typical = np.exp(np.bincount(row, np.log(np.abs(paid[own]))) / np.bincount(row))
    budgets = sp.csr_array((paid[own] / typical[row], (row, own)), (len(typical), len(paid)))
    budgeted = moves.with_rows(budgets, -np.inf, 1) if team.is_last() else moves
    try:
        presolved = presolve(Certificate(budgeted))
        scaled = presolved.program
        run = Run(scaled, find_structure(scaled, may_be_sparse=True), Settings(deadline=deadline))
    except SolveError:
        return np.zeros(height), np.full(len(own), np.inf)
    may_rise, may_fall = np.isinf(scaled.upper) | (paid > 0), np.isinf(scaled.lower) | (paid < 0)
    for now in run.iterates(_SETTLED):
        prices = run.kkt.prices() * (presolved.rows < height)
        reduced = scaled.cost - scaled.earned(prices)
        is_wrong = (may_rise & (reduced < -_ROUNDING)) | (may_fall & (reduced > _ROUNDING))
        if now.is_on_target or not team.anywhere(is_wrong.any()):
            break
    dual, gain = presolved.restore_dual(prices)[:height], np.full(len(typical), _ROUNDING)
    np.fmax.at(gain, row, (moves.earned(dual) - moves.cost)[own] / paid[own])
    return dual, np.where(team.largest(np.isin(store[own], store[is_wrong])), gain[row], 0)
