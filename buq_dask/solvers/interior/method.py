"""The interior-point iteration: from a cold start to the middle of the optimal face."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from buq_dask.errors import Infeasible, SolveError
from buq_dask.solvers.certificate import (
    LARGEST_GAP,
    NOISE,
    excess_cost,
    noise,
    proves_infeasible,
    rounding_cost,
    snapped,
)
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.interior.layout import Layout
from buq_dask.solvers.interior.newton import Newton, Progress
from buq_dask.solvers.interior.structure import find_structure
from buq_dask.solvers.presolve import Presolved, presolve
from buq_dask.solvers.program import LOW_PRICE, NO_STEP, LinearProgram

# Done: these errors, for powers and prices near 1, and a tenth of the gap that must be proven.
_PRIMAL_ERROR, _DUAL_ERROR, _GAP = 1e-9, 1e-6, LARGEST_GAP / 10
_SHARP = 1e-15  # a mean s·z at which what is tied, at a bound or between them is plain to see
_ROUNDING = 1e-18  # and one past which nothing more can be gained
_MOST_ITERATIONS = 300  # a year takes about 60
# Small errors can still add up to a gap. Then it goes on, more for feasibility than for s·z.
_SPARE_ITERATIONS, _SPARE_CENTRING = 15, 0.5
_SHARE_OF_GAP = 0.3  # the rest is left for the move to a corner
_PATIENCE = 25  # iterations in which neither the gap nor an error halves

# Tuned on storage models and PyPSA networks. No value within a factor of two does much worse.
_LEAST_CENTRING, _MOST_CENTRING = 0.05, 0.2
_LARGEST_RISE = 10  # times the mean s·z: a larger second-order term is a wild guess
_TO_BOUNDARY = 0.9
# A few of a year's million bounds block each step. So until the gap is this small, steps go on past
# them, and their slacks or duals are clipped. It more than halves the work.
_BOLD_UNTIL = 1e-7
_BOLD_PRIMAL, _BOLD_DUAL = (100, 0.55), (5, 0.85)  # times the safe step, and at most

_MOST_RESTARTS = 2  # for `LOW_PRICE`. A program that costs nothing would take any number
_HIGHER_PRICE = 64.0  # and for prices that ran away, as they can from a start far below them
_NEAR = 1e-3  # errors below this let the iterate's cost stand for the optimum's
_SUSPECT_PRICE = 1e4  # times the dearest cost: prices that grow past it hint at infeasibility
# A column that moves this far for a change of 1 in its cost may be tied. See `Newton.compliance`.
_YIELDING, _YIELDING_CAPACITY = 1e-3, 0.1


class TooDear(SolveError):
    """No solution is cheaper than the cutoff."""


class _Mispriced(Exception):
    def __init__(self, price: float) -> None:
        self.price = price


class _Checked(NamedTuple):
    values: np.ndarray  # scaled
    bound: float
    is_proven: bool


class Centre(NamedTuple):
    values: np.ndarray
    tidy: np.ndarray  # see `snapped`
    bound: float
    rounding: float  # see `rounding_cost`
    is_movable: np.ndarray | None  # the columns that may differ between optima, if asked for


@np.errstate(all="ignore")
def find_centre(
    program: LinearProgram, deadline: Deadline, *, with_face: bool, cutoff: float = math.inf
) -> Centre:
    """Whole numbers are relaxed."""
    presolved = presolve(program)
    structure = find_structure(presolved.program)
    for restarts_left in range(_MOST_RESTARTS, -1, -1):
        attempt = _Attempt(program, presolved, Newton(Layout(presolved.program, structure)))
        try:
            attempt.run(deadline, cutoff, restarts_left > 0)
            break
        except _Mispriced as mispriced:
            presolved = presolved.repriced(mispriced.price)
    scaled, (values, bound, is_proven) = presolved.program, attempt.checked
    rounding = 0.0 if is_proven else rounding_cost(scaled, values, attempt.newton.prices())
    rounding *= presolved.cost_unit
    tidy = presolved.restore(snapped(scaled, values, noise(program) / presolved.column_unit))
    is_movable = _movable(attempt.newton, presolved) if with_face else None
    return Centre(presolved.restore(values), tidy, bound, rounding, is_movable)


class _Attempt:
    """One run from a cold start. It is the certificate that judges where it ends."""

    def __init__(self, program: LinearProgram, presolved: Presolved, newton: Newton) -> None:
        self._program, self._presolved, self.newton = program, presolved, newton

    def run(self, deadline: Deadline, cutoff: float, may_restart: bool) -> None:
        scaled, newton, spare = self._presolved.program, self.newton, _SPARE_ITERATIONS
        suspect = _SUSPECT_PRICE * np.abs(scaled.cost).max(initial=1)
        for now, is_done in _iterations(newton):
            deadline.check()
            if now.largest_price > suspect and proves_infeasible(scaled, newton.prices()):
                raise Infeasible("The model is infeasible.")
            is_near = max(now.primal_error, now.dual_error) < _NEAR
            if may_restart and is_near and abs(now.cost) + now.gap < LOW_PRICE * scaled.steps:
                raise _Mispriced(LOW_PRICE)
            is_near &= cutoff < math.inf and now.gap < _NEAR * abs(now.cost)
            if is_near and self._check().bound > cutoff:
                raise TooDear
            if is_done:
                self.checked, spare = self._check(), spare - 1
                if self.checked.is_proven or spare < 0:
                    return
        if may_restart and now.largest_price > 1 / LOW_PRICE:
            raise _Mispriced(_HIGHER_PRICE)
        raise SolveError("It does not converge.")

    def _check(self) -> _Checked:
        presolved, scaled = self._presolved, self._presolved.program
        values = self.newton.values() + np.where(scaled.lower < scaled.upper, 0, scaled.lower)
        excess = excess_cost(scaled, values, self.newton.prices())
        bound = self._program.cost @ presolved.restore(values) - excess * presolved.cost_unit
        is_proven = abs(excess) <= _SHARE_OF_GAP * LARGEST_GAP * (
            np.abs(scaled.cost * values).sum()
        )
        return _Checked(values, float(bound), is_proven)


def _movable(newton: Newton, presolved: Presolved) -> np.ndarray:
    """The columns that give way to a small change in the costs. Two tries, lest one cancel out."""
    random, program = np.random.default_rng(0), presolved.program

    def compliance() -> np.ndarray:
        moves = (presolved.restore_move(newton.compliance(random)) for _ in range(2))
        return np.maximum(*map(np.abs, moves)) / presolved.column_unit

    # A capacity feels the pull of every step, and its least give would carry all of them along.
    newton.factorise()
    is_settled = np.abs(newton.remaining_move()) < NOISE * (np.abs(newton.values()) + 0.1)
    is_held = (
        is_settled
        & (program.step == NO_STEP)
        & (compliance() < _YIELDING_CAPACITY * math.sqrt(program.steps))
    )
    newton.hold(is_held)
    is_movable = compliance() > _YIELDING
    is_movable[(program.step == NO_STEP) & ~is_held] = True
    is_movable[presolved.costless] = True
    return is_movable


def _iterations(newton: Newton) -> Iterator[tuple[Progress, bool]]:
    """Each iterate, and whether it looks done. They end when nothing improves short of that."""
    centring, is_bold, is_done = _MOST_CENTRING, True, False
    best, idle = np.full(3, math.inf), 0
    for _ in range(_MOST_ITERATIONS):
        now = newton.progress
        if not math.isfinite(sum(now)):
            raise SolveError("Its numbers overflow.")
        mean, gap = now.gap / newton.inequalities, now.gap / (abs(now.cost) + 1e-3)
        left = np.array([now.primal_error / _PRIMAL_ERROR, now.dual_error / _DUAL_ERROR, 0])
        left[2] = max(gap / _GAP, mean / _SHARP)
        has_halved = (left < best / 2) & (best > 1)
        best, idle = np.where(has_halved, left, best), 0 if has_halved.any() else idle + 1
        is_done |= (
            bool((left < 1).all()) or 0 < mean < _ROUNDING or (idle > _PATIENCE and gap < _GAP)
        )
        yield now, is_done
        if is_done:
            centring = _SPARE_CENTRING
        elif idle > _PATIENCE:
            if not is_bold:
                return
            best, idle, is_bold = left, 0, False
        newton.factorise()
        reach = newton.find_direction(centring * mean, _LARGEST_RISE * mean)
        primal, dual = (min(1.0, _TO_BOUNDARY * each) for each in reach)
        centring = min(max((1 - min(primal, dual)) ** 2, _LEAST_CENTRING), _MOST_CENTRING)
        if is_bold and gap > _BOLD_UNTIL:
            primal, dual = _bold(primal, *_BOLD_PRIMAL), _bold(dual, *_BOLD_DUAL)
        newton.step(primal, dual)


def _bold(safe: float, times: float, most: float) -> float:
    return max(safe, min(times * safe, most))
