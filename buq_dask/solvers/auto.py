"""Choose solvers from a program's shape, and try them in turn."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from buq_dask.errors import Infeasible, SolveError, TimeLimit
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.direct import solve_direct
from buq_dask.solvers.program import NO_STEP, Answer, LinearProgram, Rules, SolverName

log = logging.getLogger(__name__)
_T = TypeVar("_T")

TITLES = {
    "fast": "the Benders solver",
    "interior": "the interior-point solver",
    "piqp": "PIQP",
    "direct": "HiGHS",
}
# With fewer columns HiGHS is quicker, more so on whole numbers, as its nodes start from each other.
_FEW_COLUMNS, _FEW_IF_WHOLE = 1500, 10_000
# Benders' master grows fast with the capacities, and our method with the steps. They were even at
# 35 capacities for two weeks, and at 70 for half a year.
_FEW_CAPACITIES, _EVEN_CAPACITIES = 40, 8.5
_MOST_CAPACITIES = 3000  # our method's work grows with their cube


class Choice(NamedTuple):
    solvers: tuple[SolverName, ...]  # each hands over to the next
    reason: str

    def __str__(self) -> str:
        return f"{TITLES[self.solvers[0]]}, as {self.reason}"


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


def choose(program: LinearProgram | Shape, *, has_ties: bool = False) -> Choice:
    """The solvers for a program, quickest first.

    With no rule for ties a simplex and an interior solution differ, so size then has no say: all
    the samples of a study must get the same kind.
    """
    shape = program if isinstance(program, Shape) else Shape.of(program)
    if shape.is_separable:
        rest = choose(shape._replace(is_separable=False), has_ties=has_ties).solvers
        has_many = shape.capacities > max(_FEW_CAPACITIES, _EVEN_CAPACITIES * shape.steps**0.25)
        if has_many and rest[0] == "interior" and not shape.has_whole_capacities:
            return Choice(("interior", "fast", *rest[1:]), "it has many capacities for its length")
        return Choice(("fast", *rest), "only ramps can tie one step to another")
    if shape.has_whole_steps:
        return Choice(("direct",), "its steps have whole numbers, such as for commitment")
    if has_ties and shape.timed < (_FEW_IF_WHOLE if shape.has_whole_capacities else _FEW_COLUMNS):
        return Choice(("direct",), "it is small")
    general: tuple[SolverName, ...] = (
        ("direct",) if shape.has_whole_capacities else ("piqp", "direct")
    )
    if shape.capacities > _MOST_CAPACITIES or not shape.timed:
        return Choice(general, "too much of it belongs to no one step")
    return Choice(("interior", *general), "each step is tied to its neighbours and to few totals")


def solve_program(
    program: LinearProgram, deadline: Deadline, ties: Sequence[np.ndarray] = ()
) -> Answer:
    """A proven optimum. `ties` are objectives that choose among the optima, one after another."""
    solvers = choose(program, has_ties=bool(len(ties))).solvers
    return in_turn(solvers, lambda solver: solve_with(solver, program, [ties], deadline))[0]


def in_turn(solvers: Sequence[SolverName], attempt: Callable[[SolverName], _T]) -> _T:
    """The first attempt that succeeds. Benders alone cannot prove a model infeasible."""
    for solver, successor in pairwise(solvers):
        try:
            return attempt(solver)
        except SolveError as reason:
            if isinstance(reason, TimeLimit if solver == "fast" else (TimeLimit, Infeasible)):
                raise
            log_handover(solver, successor, reason)
    return attempt(solvers[-1])


def solve_with(
    solver: SolverName,
    program: LinearProgram,
    rules: Rules,
    deadline: Deadline,
    *,
    rank_integers: bool = False,
) -> list[Answer]:
    """The optimum under each rule for ties."""
    if solver == "interior":
        from buq_dask.solvers.interior.solve import solve_interior

        return solve_interior(program, rules, deadline)
    if solver == "piqp":
        from buq_dask.solvers.piqp import solve_piqp

        return solve_piqp(program, rules, deadline)
    return solve_direct(program, rules, deadline, rank_integers=rank_integers)


def log_handover(solver: SolverName, successor: SolverName, reason: SolveError) -> None:
    log.info("Handing over from %s to %s. %s", TITLES[solver], TITLES[successor], reason)


def warm_up(choice: Choice) -> None:
    """Compile our method's loops, or load them, before any clock is started."""
    if choice.solvers[0] == "interior":
        from buq_dask.solvers.interior import solve

        solve.warm_up()
