"""Choose solvers from a program's shape, and try them in turn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.direct import solve_direct
from buq_dask.solvers.program import Answer, LinearProgram, SolverName


class Choice(NamedTuple):
    solvers: tuple[SolverName, ...]  # each hands over to the next
    reason: str


def choose(program: LinearProgram) -> Choice:
    return Choice(("direct",), "HiGHS takes any program")


def solve_program(
    program: LinearProgram, deadline: Deadline, ties: Sequence[np.ndarray] = ()
) -> Answer:
    """A proven optimum. `ties` are objectives that choose among the optima, one after another."""
    return solve_direct(program, [ties], deadline)[0]
