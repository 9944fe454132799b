"""Find the working set in rounds, first on a few steps, and prove its optimum for the whole."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from buq_dask.errors import Infeasible, SolveError, TimeLimit
from buq_dask.lp import team
from buq_dask.lp.problem import constraining
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.lp.template import Filled
from buq_dask.solvers.certificate import Certificate, require_proved, status_of
from buq_dask.solvers.interior.method import Midway, NotConverged, Warm
from buq_dask.solvers.interior.solve import solve_interior
from buq_dask.solvers.interior.structure import NothingToChoose
from buq_dask.solvers.magnitudes import with_magnitudes
from buq_dask.solvers.result import Chosen, Residuals, Result, Settings, Ties
from buq_dask.solvers.watching import doing
from buq_dask.solvers.working_set.choice import STORE_MARGIN, WorkingSet
from buq_dask.solvers.working_set.coarse import RUN, on_steps, spread_steps
from buq_dask.solvers.working_set.pricing import Priced, price
from buq_dask.solvers.working_set.restriction import (
    Restriction,
    required_capacities,
    with_shortfalls,
)

log = logging.getLogger(__name__)

_FEW_CAPACITIES = 100  # with fewer, the rounds cost more than they save
_FEWEST_STEPS, _GROWTH = 32, 4.5  # of the coarse programs, and from each to the next
_COARSE_ROUNDS, _MOST_ROUNDS = 3, 12  # for each coarse program, and for the whole one
_ROUGH_GAP, _FINE_GAP = 2e-4, 3e-6  # at which a round looks at the prices
# Losses, as shares of a capacity's cost.
_SMALL_GAIN = -0.02  # not worth another round on a coarse program
_TIED = 1e-6  # one that loses less could be in another optimum, which the rule for ties may prefer

_T = TypeVar("_T")
Look = Callable[[np.ndarray, np.ndarray, float], None]  # at values and duals, and their gap


class _Changed(Exception):
    """The round ends, since the set has changed."""


def solve_on_working_set(program: LinearProgram, settings: Settings) -> Result | None:
    """None where a working set does not help, or fails. The whole program must then be solved."""
    if not _may_help(program):
        return None
    try:
        rounds = _Rounds(program, settings)
        return rounds.solve() if rounds.candidates >= _FEW_CAPACITIES else None
    except TimeLimit:
        raise
    except SolveError as reason:
        _say("No capacity can be left out of the problem. %s", reason)
        return None


def first_choice(filled: Filled, settings: Settings, most_steps: int) -> Chosen | None:
    """The rounds of up to so many steps, for a team to go on from. They are quicker if whole."""
    lengths = [each for each in _coarse_lengths(filled.steps) if each <= most_steps]
    if not lengths or filled.untimed < _FEW_CAPACITIES:
        return None
    chosen = spread_steps(filled.steps, lengths[-1])
    program = constraining(Filled(filled.template, filled.series[:, chosen]))
    return _Rounds(program, settings).choice(lengths[-1]) if _may_help(program) else None


def _may_help(program: LinearProgram) -> bool:
    paid = np.count_nonzero(program.cost[program.step == NO_STEP])
    return bool(paid >= _FEW_CAPACITIES and not program.is_integer.any())


class _Rounds:
    def __init__(self, program: LinearProgram, settings: Settings) -> None:
        self._given, self._settings, is_untimed = program, settings, program.step == NO_STEP
        # PyPSA states a capacity's limits as rows.
        first = program.matrix.indices.take(program.matrix.indptr[:-1], mode="clip")
        self._limits = np.flatnonzero(program.is_bound_row & is_untimed[first] & team.is_last())
        lower, upper = program.rows(self._limits).implied_bounds
        self._whole = replace(program, lower=lower, upper=upper)
        self._set = WorkingSet(self._whole, settings.start)
        self.candidates, self._iterations = self._set.candidates, 0
        self._warm: Warm | None = None
        self._steps_done = 0  # of the longest coarse program so far
        if settings.chosen:
            self._set.restore(settings.chosen.capacities)
            self._steps_done = settings.chosen.steps
        if saved := settings.checkpoints and settings.checkpoints.take("rounds"):
            self._steps_done, self._iterations, has_shortfalls = saved[0].tolist()
            self._set.restore(saved[1:])
            self._whole = with_shortfalls(self._whole) if has_shortfalls else self._whole

    def solve(self) -> Result:
        return self._feasibly(self._in_rounds)

    def choice(self, steps: int) -> Chosen:
        """After rounds on this program too, which stands for so many `steps`."""

        def choose() -> None:
            self._choose_on_coarse_programs()
            self._choose_on(self._whole)

        try:
            self._feasibly(choose)
        except TimeLimit:
            raise
        except SolveError as reason:  # the rounds that follow will find the same, if it matters
            _say("The first choice of capacities has ended early. %s", reason)
        return Chosen(self._set.state(), steps)

    def _feasibly(self, attempt: Callable[[], _T]) -> _T:
        try:
            return attempt()
        except Infeasible:
            self._set.keep(required_capacities(self._whole))
            self._whole, self._warm = with_shortfalls(self._whole), None
            return attempt()

    def _choose_on_coarse_programs(self) -> None:
        whole, every = self._whole, self._whole.all_steps
        for steps in _coarse_lengths(every):
            if steps > max(self._steps_done, RUN * team.seat.get().size):
                own = spread_steps(whole.steps, steps * whole.steps // every)
                self._choose_on(on_steps(whole, own))
                self._steps_done = steps

    def _in_rounds(self) -> Result:
        self._choose_on_coarse_programs()
        for _ in range(_MOST_ROUNDS):
            with suppress(_Changed):
                return self._proved(*self._round())
        raise SolveError(f"The working set still grows after {_MOST_ROUNDS} rounds.")

    @doing("choosing capacities")
    def _choose_on(self, coarse: LinearProgram) -> None:
        loss = -np.inf

        def look(primal: np.ndarray, dual: np.ndarray, gap: float) -> None:
            nonlocal loss
            was_large = self._set.is_large
            self._set.shrink(coarse, primal, dual, _ROUGH_GAP, once=False)
            part = Restriction(coarse, self._set.held)
            priced = price(part, part.snapped(primal), dual, STORE_MARGIN, self._settings)
            self._set.grow(priced)
            if was_large:
                self._set.require_small()
            loss = priced.loss.min()
            raise _Changed

        for _ in range(_COARSE_ROUNDS):
            with suppress(_Changed):
                part = self._restricted(coarse)
                found = self._solved(part, Ties(), look, [_ROUGH_GAP])
                look(found.primal, found.dual, found.gap)
            if loss > _SMALL_GAIN:
                return

    def _round(self) -> tuple[Result, Priced]:
        """The optimum on the set, unless a capacity outside the set would pay."""

        def look(primal: np.ndarray, dual: np.ndarray, gap: float) -> None:
            priced = price(part, primal, dual, STORE_MARGIN, self._settings)
            _say("At a gap of %.0e, %d capacities are profitable.", gap, (priced.loss < 0).sum())
            if priced.loss.min() < 0:
                self._set.shrink(part.whole, primal, dual, gap, once=True)
                self._set.grow(priced)
                self._warm = Warm(primal, priced.dual)
                raise _Changed

        part = self._restricted(self._whole)
        found = self._solved(part, self._settings.ties, look, [_ROUGH_GAP, _FINE_GAP])
        priced = price(part, found.primal, found.dual, _TIED, self._settings)
        if priced.loss.min() < _TIED:
            self._set.grow(priced._replace(loss=np.where(priced.loss < _TIED, -1, np.inf)))
            self._set.free(priced.loss < _TIED)
            self._warm = Warm(found.primal, priced.dual)
            raise _Changed
        return found, priced

    def _restricted(self, program: LinearProgram) -> Restriction:
        if program.all_steps >= _FEWEST_STEPS * _GROWTH:  # a smaller one is quick even if whole
            self._set.require_small()
        _say("A round has %d steps and %d capacities.", program.all_steps, self._set.size)
        if checkpoints := self._settings.checkpoints:
            counts = self._steps_done, self._iterations, self._whole.size > self._given.size
            checkpoints.begin("rounds", [np.array(counts), *self._set.state()])
        return Restriction(program, self._set.held)

    def _solved(self, part: Restriction, ties: Ties, look: Look, gaps: Sequence[float]) -> Result:
        """By the rows and columns of the program that was restricted, as `look` gets them too."""
        height, width = part.program.matrix.shape
        ties = ties.mapped(lambda w: np.pad(w, (0, len(part.is_live) - len(w)))[part.columns])
        part.program, ties = with_magnitudes(part.program, ties)
        before = self._iterations

        def midway(primal: np.ndarray, dual: np.ndarray, gap: float, iteration: int) -> None:
            self._iterations = before + iteration
            look(part.restore(primal[:width]), part.restore_dual(dual[:height]), gap)

        warm, self._warm = self._warm, None
        if warm:
            more_rows, more_columns = np.subtract(part.program.matrix.shape, (height, width))
            primal, dual = warm.primal[part.columns], part.own_dual(warm.dual)
            warm = Warm(np.pad(primal, (0, more_columns)), np.pad(dual, (0, more_rows)))
            del primal, dual
        try:
            settings = replace(self._settings, ties=ties)
            found = solve_interior(part.program, settings, Midway(gaps, midway), warm)
        except NothingToChoose:  # as where all demand is shed, until the first plant joins
            primal = np.clip(0, part.program.lower, part.program.upper)
            dual, exact = np.zeros(height), Residuals(0, 0, 0)
            found = Result("interior", "optimal", primal, dual, 0, exact, 0)
        except NotConverged:
            if warm:
                raise _Changed from None
            raise
        self._iterations = before + found.iterations
        return found.mapped(
            lambda x: part.restore(x[:width]), lambda y: part.restore_dual(y[:height])
        )

    def _proved(self, found: Result, priced: Priced) -> Result:
        """The certificate is of the program as it was given, whatever the rounds did."""
        program, settings, dual = self._given, self._settings, priced.dual
        primal = found.primal[: len(program.cost)]
        limits, reduced = Certificate(program.rows(self._limits)), program.cost.copy()
        reduced -= program.earned(dual)
        own, every = np.zeros(len(self._limits)), np.ones(len(self._limits), bool)
        limits.add_bound_duals(reduced, own, primal, program.step == NO_STEP, every)
        dual[self._limits] += own
        residuals = Certificate(program).check(primal, dual).residuals
        require_proved(residuals, settings.kept_gap(program.size))
        return replace(
            found,
            status=status_of(residuals, settings.gap),
            primal=primal,
            dual=dual,
            cost=program.dot(program.cost, primal),
            residuals=residuals,
            iterations=self._iterations,
        )


def _coarse_lengths(steps: int) -> Iterator[int]:
    count = int(np.log(max(steps / _FEWEST_STEPS, 1)) / np.log(_GROWTH) + 0.3)
    return (round(steps / _GROWTH**level) for level in range(count, 0, -1))


def _say(*message: Any) -> None:
    if team.is_last():
        log.debug(*message)
