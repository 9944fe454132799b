"""The interior-point iteration: from a cold start to the middle of the optimal face."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from buq_dask.errors import Infeasible, SolveError
from buq_dask.solvers.certificate import LARGEST_GAP, excess_cost, proves_infeasible, snapped
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.interior.layout import Layout
from buq_dask.solvers.interior.newton import Newton, Progress
from buq_dask.solvers.interior.structure import find_structure
from buq_dask.solvers.presolve import Presolved, presolve
from buq_dask.solvers.program import LOW_PRICE, NO_STEP, LinearProgram

# Done: these errors, for powers and prices near 1, and a tenth of the gap that must be proven.
_PRIMAL_ERROR, _DUAL_ERROR, _GAP = 1e-9, 1e-6, LARGEST_GAP / 10
_SHARP = 1e-14  # a mean s·z at which the columns that are tied stand clear of the others
_ROUNDING = 1e-18  # and one past which nothing more can be gained
_MOST_ITERATIONS = 300  # a year takes about 60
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
_NEAR = 1e-3  # errors below this let the iterate's cost stand for the optimum's
_SUSPECT_PRICE = 1e4  # times the dearest cost: prices that grow past it hint at infeasibility
# A column that moves this far for a change of 1 in its cost may be tied. See `Newton.compliance`.
_YIELDING, _YIELDING_CAPACITY = 1e-3, 0.1
_SETTLED = 1e-8  # how far any other may be from where it would end


class TooDear(SolveError):
    """No solution is cheaper than the cutoff."""


class Centre(NamedTuple):
    values: np.ndarray
    bound: float
    is_movable: np.ndarray | None  # the columns that may differ between optima, if asked for


@np.errstate(all="ignore")
def find_centre(
    program: LinearProgram, deadline: Deadline, *, with_face: bool, cutoff: float = math.inf
) -> Centre:
    """Whole numbers are relaxed."""
    presolved = presolve(program)
    structure = find_structure(presolved.program)

    def solution() -> tuple[np.ndarray, float]:
        values = newton.values() + np.where(scaled.lower < scaled.upper, 0, scaled.lower)
        excess = excess_cost(scaled, values, newton.prices()) * presolved.cost_unit
        return values, float(program.cost @ presolved.restore(values)) - excess

    for restarts_left in range(_MOST_RESTARTS, -1, -1):
        scaled = presolved.program
        newton = Newton(Layout(scaled, structure))
        suspect = _SUSPECT_PRICE * np.abs(scaled.cost).max(initial=1)
        for now in _iterations(newton, _SHARP if with_face else math.inf):
            deadline.check()
            if now.largest_price > suspect and proves_infeasible(scaled, newton.prices()):
                raise Infeasible("The model is infeasible.")
            is_near = max(now.primal_error, now.dual_error) < _NEAR
            if is_near and restarts_left and abs(now.cost) + now.gap < LOW_PRICE * program.steps:
                presolved = presolved.repriced(LOW_PRICE)
                break
            is_near &= cutoff < math.inf and now.gap < _NEAR * abs(now.cost)
            if is_near and solution()[1] > cutoff:
                raise TooDear
        else:
            break
    values, bound = solution()
    if not with_face:
        return Centre(presolved.restore(snapped(scaled, values)), bound, None)
    is_movable = _movable(newton, presolved)
    values = np.where(is_movable, values, snapped(scaled, values, _SETTLED))
    return Centre(presolved.restore(values), bound, is_movable)


def _movable(newton: Newton, presolved: Presolved) -> np.ndarray:
    """The columns that give way to a small change in the costs. Two tries, lest one cancel out."""
    random, program = np.random.default_rng(0), presolved.program

    def compliance() -> np.ndarray:
        moves = (presolved.restore_move(newton.compliance(random)) for _ in range(2))
        return np.maximum(*map(np.abs, moves)) / presolved.column_unit

    # A capacity feels the pull of every step, and its least give would carry all of them along.
    newton.factorise()
    is_settled = np.abs(newton.remaining_move()) < _SETTLED * (np.abs(newton.values()) + 0.1)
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


def _iterations(newton: Newton, wanted_product: float) -> Iterator[Progress]:
    """Step until done, or until nothing improves. It is the certificate that judges the result."""
    centring, is_bold = _MOST_CENTRING, True
    best, idle = np.full(3, math.inf), 0
    for _ in range(_MOST_ITERATIONS):
        now = newton.progress
        if not math.isfinite(sum(now)):
            raise SolveError("Its numbers overflow.")
        yield now
        mean, gap = now.gap / newton.inequalities, now.gap / (abs(now.cost) + 1e-3)
        left = np.array([now.primal_error / _PRIMAL_ERROR, now.dual_error / _DUAL_ERROR, 0])
        left[2] = max(gap / _GAP, mean / wanted_product)
        if (left < 1).all() or 0 < mean < _ROUNDING:
            return
        has_halved = (left < best / 2) & (best > 1)
        best, idle = np.where(has_halved, left, best), 0 if has_halved.any() else idle + 1
        if idle > _PATIENCE:
            if gap < _GAP:
                return
            if not is_bold:
                break
            best, idle, is_bold = left, 0, False
        newton.factorise()
        reach = newton.find_direction(centring * mean, _LARGEST_RISE * mean)
        primal, dual = (min(1.0, _TO_BOUNDARY * each) for each in reach)
        centring = min(max((1 - min(primal, dual)) ** 2, _LEAST_CENTRING), _MOST_CENTRING)
        if is_bold and gap > _BOLD_UNTIL:
            primal, dual = _bold(primal, *_BOLD_PRIMAL), _bold(dual, *_BOLD_DUAL)
        newton.step(primal, dual)
    raise SolveError("It does not converge.")


def _bold(safe: float, times: float, most: float) -> float:
    return max(safe, min(times * safe, most))
