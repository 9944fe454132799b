"""Choose solvers from a program's shape, and try them in turn."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import Infeasible, SolveError, SplitFailed, TimeLimit, Unbounded
from buq_dask.lp.problem import Problem, constraining, is_bounded
from buq_dask.lp.program import NO_STEP, LinearProgram, is_too_dense
from buq_dask.lp.template import Filled, Template
from buq_dask.solver_names import SOLVER_TITLES
from buq_dask.solvers.benders.form import Form, form_of
from buq_dask.solvers.checkpoints import checkpoints_for, numbers_of
from buq_dask.solvers.magnitudes import with_magnitudes
from buq_dask.solvers.result import LARGE, Result, Settings, Ties
from buq_dask.solvers.watching import watched

log = logging.getLogger(__name__)
_T = TypeVar("_T")
_FINAL = TimeLimit, Infeasible, Unbounded, SplitFailed

# With fewer columns HiGHS is quicker, more so with integers, as its nodes start from each other.
_FEW_COLUMNS, _FEW_IF_INTEGER = 1500, 10_000
# Benders' master grows fast with the capacities, and our method with the steps. They were even at
# 35 capacities for two weeks, and at 70 for half a year.
_FEW_CAPACITIES, _EVEN_CAPACITIES = 40, 8.5
_STALLED = (
    "A solve could not reach the gap of {:g}. Its solution is kept, because its cost is proved to "
    "be within 1e-6 (relative) of the optimal cost."
)


class Choice(NamedTuple):
    solvers: tuple[str, ...]  # each falls back to the next
    reason: str

    def __str__(self) -> str:
        return f"{SOLVER_TITLES[self.solvers[0]]}, because {self.reason}"


class Shape(NamedTuple):
    """What the choice of solver goes by."""

    capacities: int
    steps: int
    timed: int  # columns, over all steps
    has_integer_capacities: bool
    has_integer_steps: bool
    is_separable: bool = False  # a template has shown that only ramps tie one step to another

    @classmethod
    def of(cls, program: LinearProgram) -> Shape:
        is_timed, is_integer = program.step != NO_STEP, program.is_integer
        timed = int(is_timed.sum())
        integers = bool(is_integer[~is_timed].any()), bool(is_integer[is_timed].any())
        return cls(len(is_timed) - timed, program.steps, timed, *integers)

    @classmethod
    def of_template(cls, template: Template, steps: int) -> Shape:
        count = template.untimed[1]
        untimed, timed = np.split(template.is_integer, [count])
        is_separable = isinstance(form_of(template), Form)
        return cls(count, steps, steps * len(timed), any(untimed), any(timed), is_separable)


def choose(stated: Problem | LinearProgram | Shape, *, is_rule_complete: bool = False) -> Choice:
    """The solvers for a program, quickest first.

    Without a complete rule for ties, a simplex and an interior solution differ. Size then has no
    say, since all the samples of a study must get the same kind.
    """
    if isinstance(stated, Filled):
        stated = Shape.of_template(stated.template, stated.steps)
    elif isinstance(stated, Problem):
        stated = stated.program
    shape = stated if isinstance(stated, Shape) else Shape.of(stated)
    if shape.is_separable and is_rule_complete:
        rest = choose(shape._replace(is_separable=False), is_rule_complete=True).solvers
        has_many = shape.capacities > max(_FEW_CAPACITIES, _EVEN_CAPACITIES * shape.steps**0.25)
        if has_many and rest[0] == "interior" and not shape.has_integer_capacities:
            return Choice(("interior", "fast", *rest[1:]), "it has many capacities for its length")
        return Choice(("fast", *rest), "only ramp limits can link its time steps")
    if shape.has_integer_steps:
        return Choice(("direct",), "its time steps have integer variables, as in unit commitment")
    few = _FEW_IF_INTEGER if shape.has_integer_capacities else _FEW_COLUMNS
    if is_rule_complete and shape.timed < few:
        return Choice(("direct",), "it is small")
    general: tuple[str, ...] = ("direct",) if shape.has_integer_capacities else ("piqp", "direct")
    if is_too_dense(shape.capacities, shape.timed) or not shape.timed:
        return Choice(general, "too many of its variables belong to no single time step")
    return Choice(("interior", *general), "only neighbouring time steps and a few sums are linked")


def solve(problem: Problem, settings: Settings, solvers: Sequence[str] = ()) -> Result:
    """A checked solution, by the `solvers` in turn, or else by those that suit the problem."""

    def attempt(solver: str) -> Result:
        if solver == "fast":
            from buq_dask.solvers.benders.solve import solve_benders

            assert isinstance(problem, Filled)
            return solve_benders(problem, settings)
        with _with_checkpoints(solver, problem, settings) as own:
            if solver == "interior":
                from buq_dask.solvers.split.solve import solve_split

                if found := solve_split(problem, own, functools.partial(solve_with, solver)):
                    return found
            ties = own.ties.mapped(lambda level: level[problem.columns.key])
            result = solve_with(solver, constraining(problem), replace(own, ties=ties))
        dual = np.zeros(len(problem.program.row_lower))
        dual[is_bounded(problem.program)] = result.dual
        return replace(result, dual=dual)

    is_complete = settings.ties.is_complete
    return in_turn(solvers or choose(problem, is_rule_complete=is_complete).solvers, attempt)


@contextmanager
def _with_checkpoints(
    solver: str, stated: Problem | LinearProgram, settings: Settings
) -> Iterator[Settings]:
    def numbers() -> list[np.ndarray]:
        asked = [np.array(settings.gap), *settings.ties.levels]
        if not isinstance(stated, Filled):
            return asked + numbers_of(stated.program if isinstance(stated, Problem) else stated)
        template = stated.template
        return [*asked, stated.series, template.families, template.constants, template.factors.data]

    columns = stated.steps * len(stated.keys) if isinstance(stated, Filled) else len(stated.cost)
    if solver != "interior" or columns < LARGE:
        yield settings
        return
    with checkpoints_for(numbers) as checkpoints:
        yield replace(settings, checkpoints=checkpoints)


def solve_program(
    program: LinearProgram, settings: Settings, solvers: Sequence[str] = ()
) -> Result:
    """As `solve`, for a program with no names."""
    solvers = solvers or choose(program, is_rule_complete=settings.ties.is_complete).solvers

    def attempt(solver: str) -> Result:
        with _with_checkpoints(solver, program, settings) as own:
            return solve_with(solver, program, own)

    return in_turn(solvers, attempt)


def in_turn(solvers: Sequence[str], attempt: Callable[[str], _T]) -> _T:
    """The first attempt that succeeds. Benders alone cannot prove a model infeasible."""
    for solver, successor in pairwise(solvers):
        try:
            return attempt(solver)
        except SolveError as reason:
            if isinstance(reason, TimeLimit if solver == "fast" else _FINAL):
                raise
            titles = SOLVER_TITLES[solver], SOLVER_TITLES[successor]
            log.info("Falling back from %s to %s. %s", *titles, reason)
    return attempt(solvers[-1])


def solve_with(solver: str, program: LinearProgram, settings: Settings) -> Result:
    # Each is imported when it is needed, since that takes longer than a small solve.
    result = None
    run: Callable[[LinearProgram, Settings], Result]
    if solver == "interior":
        from buq_dask.solvers.interior.solve import solve_interior as run
        from buq_dask.solvers.working_set.solve import solve_on_working_set

        result = solve_on_working_set(program, settings)
    elif solver == "piqp":
        from buq_dask.solvers.piqp import solve_piqp as run
    else:
        from buq_dask.solvers.direct import solve_direct as run
    height, width = program.matrix.shape
    if result is None:
        program, ties = with_magnitudes(program, settings.ties)
        try:
            result = run(program, replace(settings, ties=ties))
        except (Infeasible, Unbounded) as proof:
            if proof.ray is not None:
                proof.ray = proof.ray[: width if isinstance(proof, Unbounded) else height]
            raise
    stalled = [_STALLED.format(settings.gap)] if result.status == "stalled" else []
    result = result.mapped(lambda x: x[:width], lambda y: y[:height])
    return replace(result, warnings=(*result.warnings, *stalled))


def warm_up(choice: Choice, template: Template | None = None) -> None:
    """Compile our method's loops, or load them, before any clock is started."""
    first, *rest = choice.solvers
    if first != "fast":
        return _warm_up(first)
    from buq_dask.solvers.benders import solve

    form = template and form_of(template)
    assert isinstance(form, Form)
    solve.warm_up(form)
    if form.lazy_rows:  # which often make it fall back
        _warm_up(rest[0])


@functools.cache
def _warm_up(solver: str) -> None:
    # One capacity, and two equally cheap ways to meet a demand of 1 in one step.
    matrix = sp.csr_array([[0.0, 1, 1], [-1, 1, 0]])
    limits = np.array([[1, -np.inf], [1, 0]])
    bounds = np.zeros(3), np.full(3, np.inf)
    cost, step = np.array([1.0, 1, 2]), np.array([NO_STEP, 0, 0])
    program = LinearProgram(cost, matrix, limits[0], limits[1], *bounds, np.zeros(3, bool), step)
    with watched(lambda _: None):
        solve_with(solver, program, Settings(ties=Ties([np.array([1.0, 0, 0])], is_complete=True)))
