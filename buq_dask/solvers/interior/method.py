"""From a cold start to the middle of the optimal face. The certificate judges where it ends."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.lp import team
from buq_dask.lp.program import LOW_PRICE, NO_STEP, LinearProgram
from buq_dask.solver_names import DEFAULT_GAP
from buq_dask.solvers.certificate import NOISE, Certificate, Checked, residual_ratio
from buq_dask.solvers.face import Face, binding_at
from buq_dask.solvers.interior.block import Measures
from buq_dask.solvers.interior.iteration import Run, Target
from buq_dask.solvers.interior.kkt import PROXIMAL, SchurSolver
from buq_dask.solvers.interior.layout import Start
from buq_dask.solvers.interior.structure import find_structure
from buq_dask.solvers.presolve import Presolved, presolve
from buq_dask.solvers.result import LARGE, STALLED_GAP, Settings

# At this mean s·z it is plain to see what is tied, at a bound or between them.
_SHARP = Target(primal_residual=1e-9, dual_residual=1e-6, gap=DEFAULT_GAP / 10, mean=1e-15)
_SLIVER, _SLIVER_MEAN = 2e-8, 1e-12
_NO_GAIN = 1e-10  # for each bound, where costs and powers are near 1
_SPARE_ITERATIONS = 20  # past the target, while the certificate does not hold
_LAST_ITERATIONS = 16  # of those. Before them, it must hold with the noise taken out
_SHARE_OF_GAP = 0.3  # the rest is left for breaking ties
_WIDE, _WIDE_LONGER = 200, 300  # columns in a step, and by how much smaller a gap ends bold steps
_CAUTIOUS_UNTIL = 3e-6  # the gap at which bold steps end, in a second try after a stall
_EARLY = 5  # iterations, in which the cost is too wild for a gap to mean anything
_IDLE_CHECKS = 5  # a solve that may be stalling keeps its best iterate, checked this often

_MOST_RESTARTS = 2  # for `LOW_PRICE`. A program that costs nothing would take any number
_HIGHER_PRICE = 64.0  # and for prices that ran away, as they can from a start far below them
_NEAR = 1e-3  # errors below this let the iterate's cost stand for the optimum's
_SUSPECT_PRICE = 1e4  # times the largest cost: prices that grow past it hint at infeasibility
# A column that moves this far for a change of 1 in its cost may be tied. See `compliance`.
_YIELDING, _YIELDING_CAPACITY = 1e-3, 0.1
_STALLED_NOISE = 100  # times the primal error that is left: so far it alone may move a capacity


class CutOff(SolveError):
    """No solution is cheaper than the cutoff."""


class NotConverged(SolveError):
    pass


class Midway(NamedTuple):
    """`look` gets the values, duals, gap and iteration at each gap. It may end the solve."""

    gaps: Sequence[float]
    look: Callable[[np.ndarray, np.ndarray, float, int], None]


class Warm(NamedTuple):
    """An iterate of a like program. As a start, it saves a third of the early iterations."""

    primal: np.ndarray
    dual: np.ndarray


class Centre(NamedTuple):
    solution: Checked
    iterations: int
    face: Face | None


@np.errstate(all="ignore")
def find_centre(
    certificate: Certificate,
    settings: Settings,
    *,
    with_face: bool,
    cutoff: float = math.inf,
    midway: Midway | None = None,
    warm: Warm | None = None,
) -> Centre:
    """Integer variables are relaxed. The gap may be up to `STALLED_GAP` if the program is large."""
    presolved, iterations = presolve(certificate), 0
    structure = find_structure(presolved.program)
    kept_gap = settings.kept_gap(certificate.program.size)
    is_cautious = settings.gap > DEFAULT_GAP
    for restarts_left in range(_MOST_RESTARTS, -1, -1):
        start, warm = warm and _start(presolved, warm), None
        attempt = _Attempt(
            presolved, Run(presolved.program, structure, settings, "centre", start), settings
        )
        del start
        price = attempt.run(cutoff, midway, may_restart=restarts_left > 0, is_cautious=is_cautious)
        iterations += attempt.iterations
        if attempt.best and residual_ratio(attempt.best.residuals, kept_gap) <= 1:
            face = attempt.face() if with_face else None
            return Centre(attempt.best, iterations, face)
        # Bold steps can leave a primal residual that never clears, and no other solver is quick.
        is_near = attempt.best and attempt.best.residuals.gap < kept_gap
        if price is not None:
            presolved = presolved.repriced(price)
        elif is_near and certificate.program.size >= LARGE and not is_cautious:
            is_cautious = True
        else:
            break
    reached = f": its gap stays at {attempt.best.residuals.gap:.1e}" if attempt.best else ""
    raise NotConverged(f"It does not converge{reached}.")


@np.errstate(all="ignore")
def minimise(
    program: LinearProgram, settings: Settings, with_face: bool
) -> tuple[np.ndarray, Face | None]:
    """Unchecked, for a rule for ties or a ray. The caller checks what it makes of the result."""
    presolved = presolve(Certificate(program))
    scaled = presolved.program
    if not team.anywhere((scaled.lower < scaled.upper).any()):
        return presolved.restore(scaled.lower), None
    run = Run(scaled, find_structure(scaled, may_be_sparse=True), settings, "ties")
    kkt = run.kkt
    mean = 1e-14 if with_face else 1e-12
    target = _SHARP._replace(primal_residual=1e-10, gap=math.inf, mean=mean)
    limits = (program.lower, program.upper), (program.row_lower, program.row_upper)
    must_move = any(((low > 0) | (high < 0)).any() for low, high in limits)
    may_stay = not (team.anywhere(must_move) or with_face)
    for now in run.iterates(target):
        # With nothing to gain, the face may have no interior, and the method would never end.
        gain = abs(now.progress.cost) + now.progress.gap
        is_dual_feasible = now.progress.dual_residual < target.dual_residual
        is_futile = gain < _NO_GAIN * kkt.inequalities and is_dual_feasible
        if may_stay and is_futile and program.size >= LARGE:
            return np.zeros(len(program.cost)), None
        if now.progress.largest_price > _SUSPECT_PRICE**2:
            presolved.require_no_ray(kkt.prices())
        # Near ties leave slivers of a face, thinner than the regularisation resolves.
        is_sliver = now.idle > 0 and now.progress.primal_residual < _SLIVER
        is_sliver &= now.progress.gap < _SLIVER_MEAN * kkt.inequalities
        if now.is_on_target or (is_sliver and is_dual_feasible):
            values, dual = _values(kkt, scaled), kkt.prices()
            face = _face(kkt, presolved, values, dual) if with_face else None
            return presolved.restore(values), face
    raise NotConverged("It does not converge.")


class _Attempt:
    """One run from a cold start."""

    def __init__(self, presolved: Presolved, run: Run, settings: Settings) -> None:
        self._presolved, self._run, self._kkt, self._settings = presolved, run, run.kkt, settings
        self.best: Checked | None = None
        self._progress_at_best: Measures | None = None
        self.iterations, self._gap = 0, settings.gap * _SHARE_OF_GAP

    def run(
        self, cutoff: float, midway: Midway | None, *, may_restart: bool, is_cautious: bool
    ) -> float | None:
        """Gives a price with which to start again, if prices are far from the scale of 1."""
        scaled, gap, spare = self._presolved.program, self._settings.gap, _SPARE_ITERATIONS
        suspect = _SUSPECT_PRICE * team.largest(np.abs(scaled.cost).max(initial=1))
        target = _SHARP._replace(gap=gap / 10, cost=scaled.all_steps)
        if is_cautious:  # bold steps leave a primal residual, which takes a while to clear
            bold_until = max(30 * gap, 1e-7) if gap > DEFAULT_GAP else _CAUTIOUS_UNTIL
            target = Target(1e-8, _SHARP.dual_residual, self._gap, math.inf, 0, bold_until)
        if scaled.size > max(LARGE, _WIDE * scaled.all_steps):
            # Its last iterations crawl without bold steps.
            target = target._replace(is_wide=True, bold_until=target.bold_until / _WIDE_LONGER)
        progress, gaps = self._kkt.progress, midway.gaps if midway else ()
        for now in self._run.iterates(target):
            self.iterations, progress = now.number, now.progress
            if progress.largest_price > suspect:
                self._presolved.require_no_ray(self._kkt.prices())
            is_near = _residual(progress) < _NEAR
            is_cheap = abs(progress.cost) + progress.gap < LOW_PRICE * scaled.all_steps
            if may_restart and is_near and is_cheap:
                return None if self._is_idle() else LOW_PRICE
            if is_near and cutoff < math.inf and now.gap < _NEAR and self._check().bound > cutoff:
                raise CutOff
            if midway and gaps and now.gap < gaps[0] and self.iterations > _EARLY:
                gaps = [each for each in gaps if each <= now.gap]
                with self._kkt.paused():
                    midway.look(*self._unscaled(), now.gap, self.iterations)
            is_finished = now.is_on_target or (now.is_nearly_there and scaled.size >= LARGE)
            may_be_stalling = now.gap < STALLED_GAP and now.idle and now.idle % _IDLE_CHECKS == 0
            if is_finished or may_be_stalling:
                is_clean = self._is_clean(self._check(may_keep_noise=spare <= _LAST_ITERATIONS))
                is_proved = self.best is not None and self._ratio(self.best) <= 1
                spare -= now.is_on_target
                is_late = spare < _LAST_ITERATIONS or now.idle > 2 * _IDLE_CHECKS
                if spare < 0 or (is_clean and is_finished) or (is_proved and is_late):
                    break
        return _HIGHER_PRICE if may_restart and progress.largest_price > 1 / LOW_PRICE else None

    def _unscaled(self) -> tuple[np.ndarray, np.ndarray]:
        presolved, kkt = self._presolved, self._kkt
        primal = presolved.restore(_values(kkt, presolved.program))
        return primal, presolved.restore_dual(kkt.prices())

    def _is_idle(self) -> bool:
        """Whether doing nothing is optimal, as where there is no demand."""
        presolved, scaled = self._presolved, self._presolved.program
        values, prices = np.clip(0, scaled.lower, scaled.upper), np.zeros(len(scaled.row_lower))
        idle = presolved.certificate.check(*presolved.restore_both(values, prices))
        if self._is_clean(idle):
            self.best, self._at_best, self._progress_at_best = idle, (values, prices), None
        return self.best is idle

    def _check(self, *, may_keep_noise: bool = False) -> Checked:
        presolved, certificate = self._presolved, self._presolved.certificate
        values, prices = _values(self._kkt, presolved.program), self._kkt.prices()
        primal, dual = presolved.restore_both(values, prices)
        if may_keep_noise:
            found = certificate.tidied(primal, dual, self._gap)
        else:
            found = certificate.check(certificate.tidy(primal), dual)
        # At no cost, no dual but 0 can close the gap.
        if not certificate.program.dot(certificate.program.cost, found.primal):
            free = certificate.check(found.primal, presolved.restore_dual(0 * prices))
            found = min(found, free, key=self._ratio)
        if self.best is None or self._ratio(found) <= max(self._ratio(self.best), 1):
            self.best, self._at_best = found, (values, prices)
            self._progress_at_best = self._kkt.progress
        return found

    def _ratio(self, found: Checked) -> float:
        return residual_ratio(found.residuals, self._gap)

    def _is_clean(self, found: Checked) -> bool:
        return self._ratio(found) <= 1 and found.saving <= self._gap

    def face(self) -> Face:
        values, prices = self._at_best
        # A solve that stalls goes on past its best iterate, and still knows what can move.
        now, then = self._kkt.progress, self._progress_at_best
        is_finite = math.isfinite(sum(now))
        if then and is_finite and now.gap <= then.gap and _residual(now) <= 2 * _residual(then):
            return _face(self._kkt, self._presolved, values, prices)
        return binding_at(self._presolved, values, prices)


def _residual(progress: Measures) -> float:
    return max(progress.primal_residual, progress.dual_residual)


def _start(presolved: Presolved, warm: Warm) -> Start:
    """At a gap of 1. From a smaller one, the steps are too short to build what is new."""
    values, prices = presolved.scale(*warm)
    scaled = presolved.program
    return Start(values, prices, abs(scaled.dot(scaled.cost, values)) / (2 * scaled.size))


def _values(kkt: SchurSolver, scaled: LinearProgram) -> np.ndarray:
    return kkt.values() + np.where(scaled.lower < scaled.upper, 0, scaled.lower)


def _face(kkt: SchurSolver, presolved: Presolved, values: np.ndarray, prices: np.ndarray) -> Face:
    """With only the columns that give way to a small change in the costs."""
    random, program = np.random.default_rng(0), presolved.program

    def compliance() -> np.ndarray:  # two tries, in case one cancels out
        moves = (presolved.restore_move(kkt.compliance(random)) for _ in range(2))
        return np.maximum(*map(np.abs, moves)) / presolved.column_unit

    # A capacity feels the pull of every step, and its least give would carry all of them along.
    kkt.step(0.0, 0.0, PROXIMAL)
    kkt.factorise(kkt.least_pivot)
    noise = max(NOISE, _STALLED_NOISE * kkt.progress.primal_residual * (program.size >= LARGE))
    is_settled = np.abs(kkt.remaining_move()) < noise * (np.abs(kkt.values()) + 0.1)
    is_stiff = compliance() < _YIELDING_CAPACITY * math.sqrt(program.all_steps)
    is_held = is_settled & (program.step == NO_STEP) & is_stiff
    kkt.hold(np.flatnonzero(is_held))
    is_movable = compliance() > _YIELDING
    is_movable[(program.step == NO_STEP) & ~is_held] = True
    return binding_at(presolved, values, prices, is_movable)
