"""Choose solvers from a program's shape, and try them in turn."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import Infeasible, SolveError, TimeLimit, Unbounded
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.solver_names import SOLVER_TITLES
from buq_dask.solvers.result import Result, Settings, Ties

log = logging.getLogger(__name__)
_T = TypeVar("_T")
_FINAL = TimeLimit, Infeasible, Unbounded

# With fewer columns HiGHS is quicker, more so on whole numbers, as its nodes start from each other.
_FEW_COLUMNS, _FEW_IF_WHOLE = 1500, 10_000
# Benders' master grows fast with the capacities, and our method with the steps. They were even at
# 35 capacities for two weeks, and at 70 for half a year.
_FEW_CAPACITIES, _EVEN_CAPACITIES = 40, 8.5
_MOST_CAPACITIES = 3000  # our method's work grows with their cube
_STALLED = (
    "A solve could not reach the gap of {:g}. Its solution is kept, because it is proved to be "
    "within 1e-6 of the optimal cost."
)


class Choice(NamedTuple):
    solvers: tuple[str, ...]  # each hands over to the next
    reason: str

    def __str__(self) -> str:
        return f"{SOLVER_TITLES[self.solvers[0]]}, as {self.reason}"


class Shape(NamedTuple):
    """What the choice of solver goes by."""

    capacities: int
    steps: int
    timed: int  # columns, over all steps
    has_whole_capacities: bool
    has_whole_steps: bool
    is_separable: bool = False  # a template has shown that only ramps tie one step to another

    @classmethod
    def of(cls, program: LinearProgram) -> Shape:
        is_timed, is_whole = program.step != NO_STEP, program.is_integer
        timed, whole = int(is_timed.sum()), int((is_whole & is_timed).sum())
        return cls(
            len(is_timed) - timed, program.steps, timed, bool(is_whole.sum() > whole), whole > 0
        )


def choose(program: LinearProgram | Shape, *, is_rule_complete: bool = False) -> Choice:
    """The solvers for a program, quickest first.

    Without a complete rule for ties, a simplex and an interior solution differ. Size then has no
    say, since all the samples of a study must get the same kind.
    """
    shape = program if isinstance(program, Shape) else Shape.of(program)
    if shape.is_separable:
        rest = choose(shape._replace(is_separable=False), is_rule_complete=is_rule_complete).solvers
        has_many = shape.capacities > max(_FEW_CAPACITIES, _EVEN_CAPACITIES * shape.steps**0.25)
        if has_many and rest[0] == "interior" and not shape.has_whole_capacities:
            return Choice(("interior", "fast", *rest[1:]), "it has many capacities for its length")
        return Choice(("fast", *rest), "only ramps can tie one step to another")
    if shape.has_whole_steps:
        return Choice(("direct",), "its steps have whole numbers, such as for commitment")
    if is_rule_complete and shape.timed < (
        _FEW_IF_WHOLE if shape.has_whole_capacities else _FEW_COLUMNS
    ):
        return Choice(("direct",), "it is small")
    general: tuple[str, ...] = ("direct",) if shape.has_whole_capacities else ("piqp", "direct")
    if shape.capacities > _MOST_CAPACITIES or not shape.timed:
        return Choice(general, "too much of it belongs to no one step")
    return Choice(("interior", *general), "each step is tied to its neighbours and to few totals")


def solve_program(
    program: LinearProgram,
    settings: Settings,
    *,
    throughput: np.ndarray | None = None,
    solvers: Sequence[str] = (),
) -> Result:
    """A checked solution, by the `solvers` in turn, or else by those that suit the program.

    `throughput` marks columns. Their sizes, summed, are minimised before any other rule for ties.
    """
    solvers = solvers or choose(program, is_rule_complete=settings.ties.is_complete).solvers
    height, width = program.matrix.shape
    if throughput is not None and throughput.any():
        program, first = _with_magnitudes(program, throughput)
        rest = (np.pad(level, (0, len(first) - width)) for level in settings.ties.levels)
        settings = replace(settings, ties=replace(settings.ties, levels=[first, *rest]))
    try:
        result = in_turn(solvers, lambda solver: solve_with(solver, program, settings))
    except (Infeasible, Unbounded) as proof:
        if proof.ray is not None:
            proof.ray = proof.ray[: width if isinstance(proof, Unbounded) else height]
        raise
    return replace(result, primal=result.primal[:width], dual=result.dual[:height])


def _with_magnitudes(
    program: LinearProgram, marked: np.ndarray
) -> tuple[LinearProgram, np.ndarray]:
    """With the objective Σ|x|, as 2u − x with u ≥ max(x, 0) where x may have either sign."""
    lower, upper = program.implied_bounds
    level = np.where(lower >= 0, 1.0, -1.0) * marked
    signed, width = np.flatnonzero(marked & (lower < 0) & (upper > 0)), len(level)
    if not (count := len(signed)):
        return program, level
    places = np.column_stack([signed, width + np.arange(count)]).ravel()
    entries = np.tile([-1.0, 1.0], count), places, 2 * np.arange(count + 1)
    rows = sp.csr_array(entries, (count, width + count))
    program = program.with_columns(program.step[signed]).with_rows(rows, 0, np.inf)
    return program, np.append(level, np.full(count, 2.0))


def in_turn(solvers: Sequence[str], attempt: Callable[[str], _T]) -> _T:
    """The first attempt that succeeds. Benders alone cannot prove a model infeasible."""
    for solver, successor in pairwise(solvers):
        try:
            return attempt(solver)
        except SolveError as reason:
            if isinstance(reason, TimeLimit if solver == "fast" else _FINAL):
                raise
            log_handover(solver, successor, reason)
    return attempt(solvers[-1])


def solve_with(solver: str, program: LinearProgram, settings: Settings) -> Result:
    # Each is imported when it is needed, since that takes longer than a small solve.
    if solver == "interior":
        from buq_dask.solvers.interior.solve import solve_interior as solve
    elif solver == "piqp":
        from buq_dask.solvers.piqp import solve_piqp as solve
    else:
        from buq_dask.solvers.direct import solve_direct as solve
    result = solve(program, settings)
    if result.status == "optimal":
        return result
    return replace(result, warnings=(*result.warnings, _STALLED.format(settings.gap)))


def log_handover(solver: str, successor: str, reason: SolveError) -> None:
    log.info(
        "Handing over from %s to %s. %s", SOLVER_TITLES[solver], SOLVER_TITLES[successor], reason
    )


def warm_up(choice: Choice) -> None:
    """Compile our method's loops, or load them, before any clock is started."""
    if choice.solvers[0] != "fast":
        _warm_up(choice.solvers[0])


@functools.cache
def _warm_up(solver: str) -> None:
    # One capacity, and two equally cheap ways to meet a demand of 1 in one step.
    matrix = sp.csr_array([[0.0, 1, 1], [-1, 1, 0]])
    limits = np.array([[1, -np.inf], [1, 0]])
    bounds = np.zeros(3), np.full(3, np.inf)
    cost, step = np.array([1.0, 1, 2]), np.array([NO_STEP, 0, 0])
    program = LinearProgram(cost, matrix, limits[0], limits[1], *bounds, np.zeros(3, bool), step)
    solve_with(solver, program, Settings(ties=Ties([np.array([1.0, 0, 0])], is_complete=True)))
