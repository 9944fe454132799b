"""Mehrotra's predictor and corrector: the step lengths, the centring and the regularisation."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from buq_dask.lp.program import LOW_PRICE, LinearProgram
from buq_dask.solvers.interior.block import Measures
from buq_dask.solvers.interior.kkt import LEAST_PIVOT, PROXIMAL, SchurSolver
from buq_dask.solvers.interior.layout import BlockLayout, Start, blocks_for
from buq_dask.solvers.interior.structure import Structure
from buq_dask.solvers.result import Settings
from buq_dask.solvers.watching import report

_MOST_ITERATIONS = 300  # a year takes about 60
_PATIENCE = 25  # iterations in which neither the gap nor a residual halves
_NEARLY = 10, 1, 0.03  # times the target's primal error, dual error and s·z
_ROUNDING = 1e-19  # a mean s·z past which nothing more can be gained

# Tuned on storage models and PyPSA networks. No value within a factor of two does much worse.
_LEAST_CENTRING, _MOST_CENTRING = 0.05, 0.2
_LATE_CENTRING = 0.5  # past the target, the residuals matter more than s·z
_LARGEST_RISE = 10  # times the mean s·z: a larger second-order term is a wild guess
_TO_BOUNDARY = 0.9
# A few of a year's million bounds block each step. So until the gap is small, steps go on past
# them, and their slacks or duals are clipped. It more than halves the work.
_BOLD_PRIMAL, _BOLD_DUAL = (100, 0.55), (5, 0.85)  # times the safe step, and at most
# With hundreds of columns in a step, more of them block each dual step.
_WIDE_BOLD_DUAL, _WIDE_CENTRING = (30, 0.85), 0.4
_WIDE_UNTIL = 1e-3  # a gap. Below it, such steps leave a residual that is slow to clear
# A column moves at most its reduced cost over the proximal term in one step. The level of a large
# store must go far for a tiny gain, so the term falls with s·z. A fixed one makes the end crawl.
_LEAST_PROXIMAL, _PROXIMAL_SHARE = 1e-13, 1e-2
# Rows whose columns are all at bounds have tiny pivots. Their inverses reach the border, where the
# rounding then keeps the dual residual up. A larger least pivot helps, but slows the primal.
_LATE, _MOST_PIVOT, _STUCK = 1e-9, 1e-8, 1e-11  # a mean s·z, a pivot, and a residual


class Target(NamedTuple):
    """Where an iterate looks finished, for powers and prices near 1."""

    primal_residual: float
    dual_residual: float
    gap: float
    mean: float  # of s·z
    cost: float = 0.0  # at prices of 1. Where the cost is lower, `mean` falls with it
    bold_until: float = 1e-7  # a gap
    is_wide: bool = False


class Iterate(NamedTuple):
    number: int
    progress: Measures
    gap: float  # the method's own estimate
    is_on_target: bool  # once it has been, or can get no closer
    idle: int  # iterations since anything halved
    is_nearly_there: bool  # only the primal error is left, which large storage levels keep up


class Run:
    """The iteration on a presolved program, with its time limit and its checkpoints.

    If `slot` has a checkpoint of this program, it resumes from there, with the same blocks.
    """

    def __init__(
        self,
        program: LinearProgram,
        structure: Structure,
        settings: Settings,
        slot: str = "",
        start: Start | None = None,
    ) -> None:
        checkpoints, self._deadline = settings.checkpoints, settings.deadline
        self._offer = checkpoints.saver(slot, program) if checkpoints else lambda _: None
        saved = checkpoints and checkpoints.take(slot, program)
        self._first = int(saved[0][0]) if saved else 0
        blocks = int(saved[0][1]) if saved else blocks_for(program, structure, settings.threads)
        self.kkt = SchurSolver(BlockLayout(program, structure, blocks), None if saved else start)
        if saved:
            self.kkt.restore(saved[1:])

    def iterates(self, target: Target) -> Iterator[Iterate]:
        kkt = self.kkt
        for now in iterate(kkt, target, self._first):
            self._deadline.check()
            self._offer(lambda: [np.array([now.number, len(kkt.blocks)]), *kkt.state()])  # noqa: B023
            yield now


def iterate(kkt: SchurSolver, target: Target, first: int = 0) -> Iterator[Iterate]:
    """Each iterate in turn. They end when nothing improves, or the numbers overflow.

    A solve that is resumed has done `first` iterations already.
    """
    most_centring = _WIDE_CENTRING if target.is_wide else _MOST_CENTRING
    patience = _PATIENCE * (2 if target.is_wide else 1)  # no other solver would take it
    centring, is_bold, is_on_target, pivot = most_centring, True, False, kkt.least_pivot
    best, idle, before = np.full(3, math.inf), 0, kkt.progress
    for count in range(first, first + _MOST_ITERATIONS):
        now = kkt.progress
        if not math.isfinite(sum(now)):
            return
        mean, gap = now.gap / kkt.inequalities, now.gap / (abs(now.cost) + 1e-3)
        price = min(max(abs(now.cost) / target.cost, LOW_PRICE), 1) if target.cost else 1
        left = np.divide([now.primal_residual, now.dual_residual, gap, mean / price], target[:4])
        left = np.append(left[:2], left[2:].max())
        has_halved = (left < best / 2) & (best > 1)
        best, idle = np.where(has_halved, left, best), 0 if has_halved.any() else idle + 1
        is_on_target |= bool((left < 1).all()) or 0 < mean < _ROUNDING
        report(count, gap)
        yield Iterate(count, now, gap, is_on_target, idle, bool((left < _NEARLY).all()))
        if is_on_target:
            centring = _LATE_CENTRING if left[:2].max() > 1e-2 else centring
        elif idle > patience:
            if not is_bold or gap < target.bold_until:
                return
            best, idle, is_bold = left, 0, False
        if mean < _LATE:
            pivot = _balanced_pivot(pivot, before, now)
        before = now
        kkt.factorise(pivot)
        reach = kkt.find_direction(centring * mean, _LARGEST_RISE * mean)
        primal, dual = (min(1.0, _TO_BOUNDARY * each) for each in reach)
        centring = min(max((1 - min(primal, dual)) ** 2, _LEAST_CENTRING), most_centring)
        if is_bold and gap > target.bold_until:
            bold_dual = _WIDE_BOLD_DUAL if target.is_wide and gap > _WIDE_UNTIL else _BOLD_DUAL
            primal, dual = _bold(primal, *_BOLD_PRIMAL), _bold(dual, *bold_dual)
        kkt.step(primal, dual, min(max(_PROXIMAL_SHARE * mean, _LEAST_PROXIMAL), PROXIMAL))


def _balanced_pivot(pivot: float, before: Measures, now: Measures) -> float:
    if now.dual_residual > max(before.dual_residual / 2, 100 * now.primal_residual, _STUCK):
        return min(10 * pivot, _MOST_PIVOT)
    if now.primal_residual > max(before.primal_residual / 2, now.dual_residual):
        return max(pivot / 10, LEAST_PIVOT)
    return pivot


def _bold(safe: float, times: float, most: float) -> float:
    return max(safe, min(times * safe, most))
