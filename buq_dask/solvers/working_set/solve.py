"""Find the working set in rounds, first on a few steps, and prove its optimum for the whole program."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from buq_dask.errors import Infeasible, SolveError, TimeLimit
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.solvers.certificate import Certificate, require_proved, status_of
from buq_dask.solvers.interior.method import Centre, Midway, find_centre, minimise
from buq_dask.solvers.presolve import Tightened, tightened
from buq_dask.solvers.result import Result, Settings
from buq_dask.solvers.ties import with_ties_broken
from buq_dask.solvers.watching import doing
from buq_dask.solvers.working_set.coarse import on_steps, spread_steps
from buq_dask.solvers.working_set.pricing import Priced, price
from buq_dask.solvers.working_set.restriction import AT_LOWER, AT_UPPER, FREE, Restriction

log = logging.getLogger(__name__)
import os
P=lambda n,v: float(os.environ.get(n,v))

_FEW_CAPACITIES = 100  # with fewer, the rounds cost more than they save
_LARGEST_SHARE = 0.6  # of the capacities: a larger set saves too little
_FEWEST_STEPS, _GROWTH = 32, P('GROW',4.5)  # of the coarse programs, and from each to the next
_COARSE_ROUNDS, _MOST_ROUNDS = int(P('CR',3)), 12
_ROUGH_GAP, _FINE_GAP = P('RG',1e-3), P('FG',1e-5)  # at which the prices are looked at
# Losses, as shares of a capacity's cost.
_MARGIN = P('M',0.05)  # a capacity that loses less may pay once the prices have moved
_STORE_MARGIN = P('SM',0.015)
_PLAIN_GAIN = -0.02  # rough prices prove no smaller gain
_TIED = 1e-6  # one that loses less could be in another optimum, which the rule for ties may prefer
_FEW_PLANTS, _FEW_STORES = P('FP',32), P('FS',8)  # may join in one round, or as many as are in
_UNBUILT = P('UB',3e-5)  # of the whole cost: at a rough gap, so little is left of what goes to its bound


class _Joined(Exception):
    """The round ends, since capacities have joined the set."""


def solve_on_working_set(certificate: Certificate, settings: Settings) -> Result | None:
    """None where a working set does not help. The whole program must then be solved."""
    program = certificate.program
    if np.count_nonzero(program.cost[program.step == NO_STEP]) < _FEW_CAPACITIES:
        return None
    try:
        return _Rounds(tightened(certificate), settings).solve()
    except TimeLimit:
        raise
    except SolveError as reason:
        log.debug("The whole program is solved, and no working set. %s", reason)
        return None


class _Rounds:
    def __init__(self, tight: Tightened, settings: Settings) -> None:
        self._tight, self._settings, whole = tight, settings, tight.program
        untimed = whole.step == NO_STEP
        lower, upper = whole.lower[untimed], whole.upper[untimed]
        self._may_be_held = (whole.cost[untimed] > 0) & np.isfinite(lower) & (lower < upper)
        self._held = AT_LOWER * self._may_be_held
        self._stays = np.zeros(len(lower), bool)
        if settings.start is not None:
            self._stays = (lower < settings.start) & (settings.start < upper)
            self._held[self._may_be_held & (settings.start >= upper)] = AT_UPPER
            self._held[self._stays] = FREE
        self._iterations, self._store = 0, np.arange(len(lower))

    def solve(self) -> Result:
        whole = self._tight.program
        with doing("choosing capacities"):
            for steps in _coarse_lengths(whole.steps):
                self._choose_on(on_steps(whole, spread_steps(whole.steps, steps)))
        for _ in range(_MOST_ROUNDS):
            try:
                return self._proved(self._restricted(whole))
            except _Joined:
                continue
        raise SolveError(f"Its set still grows after {_MOST_ROUNDS} rounds.")

    def _restricted(self, program: LinearProgram) -> Restriction:
        size, most = (self._held == FREE)[self._may_be_held].sum(), self._may_be_held.sum()
        if size > _LARGEST_SHARE * most:
            raise SolveError(f"It may build {size} of its {most} capacities.")
        log.debug("%d steps, with %d of %d capacities. %d", program.steps, size, most, ((self._held==FREE)&(np.bincount(self._store)[self._store]>1)).sum())
        while True:
            try:
                return Restriction(program, self._held)
            except Infeasible as proof:
                self._make_feasible(program, proof.ray)

    def _centre(
        self, part: Restriction, look: Callable[[np.ndarray, np.ndarray, float], None], gaps: list[float]
    ) -> tuple[Certificate, Centre]:
        """`look` gets the whole program's values and duals at each of the gaps."""

        def midway(primal: np.ndarray, dual: np.ndarray, gap: float, iteration: int) -> None:
            log.debug('  it %d gap %g',iteration,gap)
            self._iterations += iteration
            look(part.restore(primal), part.restore_dual(dual), gap)
            self._iterations -= iteration

        certificate, has_ties = Certificate(part.program), bool(self._settings.ties.levels)
        try:
            return certificate, find_centre(
                certificate, self._settings, with_face=has_ties, midway=Midway(gaps, midway)
            )
        except Infeasible as proof:
            ray = None if proof.ray is None else part.restore_dual(proof.ray, is_ray=True)
            self._make_feasible(part.whole, ray)
            raise _Joined from None

    def _make_feasible(self, program: LinearProgram, ray: np.ndarray | None) -> None:
        """Free the capacities on whose bounds the proof of infeasibility rests."""
        pull = 0 if ray is None else (program.matrix.T @ ray)[program.step == NO_STEP]
        if not (helps := self._held * pull > 0).any():
            raise SolveError("It may be infeasible.")
        self._held[helps] = FREE

    def _choose_on(self, coarse: LinearProgram) -> None:
        def look(primal: np.ndarray, dual: np.ndarray, gap: float) -> None:
            nonlocal gain
            self._hold_unbuilt(coarse, primal)
            part = Restriction(coarse, self._held)
            gain = self._join(self._priced(part, part.snapped(primal), dual, _MARGIN))
            raise _Joined

        gain, rounds = -np.inf, 0
        while gain < _PLAIN_GAIN and rounds < _COARSE_ROUNDS:
            try:
                part = self._restricted(coarse)
                solution = self._centre(part, look, [_ROUGH_GAP / 10])[1].solution
                look(part.restore(solution.primal), part.restore_dual(solution.dual), 0)
            except _Joined:
                rounds += 1

    def _hold_unbuilt(self, program: LinearProgram, primal: np.ndarray) -> None:
        at = np.flatnonzero(program.step == NO_STEP)
        least = _UNBUILT * (np.abs(program.cost) @ np.abs(primal))
        may_go = self._may_be_held & (self._held == FREE) & ~self._stays
        for side, end in (AT_UPPER, program.upper), (AT_LOWER, program.lower):
            money = np.where(self._may_be_held, np.abs(primal[at] - end[at]), 0) * program.cost[at]
            self._held[may_go & (np.bincount(self._store, money)[self._store] < least)] = side

    def _proved(self, part: Restriction) -> Result:
        def look(primal: np.ndarray, dual: np.ndarray, gap: float) -> None:
            priced = self._priced(part, primal, dual, _MARGIN)
            if priced.loss.min() < (_PLAIN_GAIN if gap > _FINE_GAP else 0):
                before=self._held.copy()
                if P('DROP',1): self._hold_unbuilt(part.whole, primal)
                cost=part.whole.cost[part.capacities]
                rc=(part.whole.cost-part.whole.matrix.T@dual)[part.capacities]
                is_plant=np.bincount(self._store)[self._store]==1
                self._held[(before==FREE)&is_plant&(self._held*rc<2*_MARGIN*cost)]=FREE
                self._stays|=self._held!=before
                log.debug('  dropped %d plants %d stores',((self._held!=before)&is_plant).sum(),((self._held!=before)&~is_plant).sum())
                self._join(priced)
                raise _Joined

        settings, whole = self._settings, self._tight.certificate
        certificate, centre = self._centre(part, look, [_ROUGH_GAP, _FINE_GAP])
        self._iterations += centre.iterations
        log.debug('  it %d done',centre.iterations)
        primal, dual, residuals, *_ = centre.solution
        priced = self._priced(part, part.restore(primal), part.restore_dual(dual), _TIED)
        if priced.loss.min() < _TIED:
            self._join(self._priced(part, part.restore(primal), part.restore_dual(dual), _MARGIN))
            self._held[priced.loss < _TIED] = FREE
            raise _Joined
        status = status_of(residuals, settings.gap)
        result = Result("interior", status, primal, dual, 0.0, residuals, self._iterations)
        if centre.face is not None:
            own = replace(settings, ties=settings.ties.mapped(lambda level: level[part.columns]))
            result = with_ties_broken(result, certificate, centre.face, own, minimise)
        log.debug('  ties done')
        primal, dual = part.restore(result.primal), self._tight.restore_dual(priced.dual)
        residuals = whole.check(primal, dual).residuals
        log.debug('  %s',residuals)
        require_proved(residuals, settings.kept_gap(len(primal)))
        return replace(
            result,
            status=status_of(residuals, settings.gap),
            primal=primal,
            dual=dual,
            cost=float(whole.program.cost @ primal),
            residuals=residuals,
            rival=None if result.rival is None else part.restore(result.rival),
        )

    def _priced(
        self, part: Restriction, primal: np.ndarray, dual: np.ndarray, margin: float
    ) -> Priced:
        with doing("pricing the capacities that are left out"):
            p= price(part, primal, dual, margin, self._settings)
        log.debug('  priced: viol plants %d stores %d min %g cost %.6g',((p.loss<0)&(p.store<0)).sum(),((p.loss<0)&(p.store>=0)).sum(),p.loss.min(),part.whole.cost@primal)
        self._store = np.where(p.store < 0, self._store, np.minimum(self._store, p.store))
        return p

    def _join(self, priced: Priced) -> float:
        """Free the capacities that lose least. Gives the lowest loss.

        Like ones at many buses all seem to pay until a few are built, so the set at most doubles.
        """
        size = (self._held == FREE)[self._may_be_held].sum()
        for is_kind, most, margin in (
            (priced.store < 0, max(_FEW_PLANTS, size), _MARGIN),
            (priced.store >= 0, max(_FEW_STORES, size // P('SD',6)), _STORE_MARGIN),
        ):
            losses = np.unique(priced.loss[is_kind & (priced.loss < margin)])[: int(most)]
            self._held[is_kind & np.isin(priced.loss, losses)] = FREE
        return float(priced.loss.min())


def _coarse_lengths(steps: int) -> Iterator[int]:
    count = int(np.log(steps / _FEWEST_STEPS) / np.log(_GROWTH) + 0.3)
    return (round(steps / _GROWTH**level) for level in range(count, 0, -1))
