"""Why a solver found no optimum: the program may be infeasible, or unbounded."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from buq_dask.errors import Infeasible, SolveError, TimeLimit, Unbounded
from buq_dask.lp import team
from buq_dask.lp.program import LinearProgram
from buq_dask.solvers.certificate import PRIMAL_TOLERANCE, Certificate

# A solver's ray is a large multiple of a true one, plus what is left of an ordinary solution.
_CUTOFFS = (1e-5, 1e-8, 1e-11)


def cleaned(ray: np.ndarray) -> list[np.ndarray]:
    """Candidates for a check, with more and more of the small entries."""
    largest = team.largest(np.abs(ray).max(initial=0))
    if not 0 < largest < np.inf:
        return []
    return [np.where(np.abs(ray) > cutoff * largest, ray / largest, 0) for cutoff in _CUTOFFS]


def require_no_dual_ray(
    certificate: Certificate, ray: np.ndarray, restore: Callable[[np.ndarray], np.ndarray]
) -> None:
    """`ray` is in a solver's scaled rows, and `restore` gives it by row of the program."""
    for candidate in map(restore, cleaned(ray)):
        if certificate.proves_infeasible(candidate):
            raise Infeasible("The model is infeasible.", candidate)


def is_final(reason: SolveError, program: LinearProgram) -> bool:
    """A time limit, or proved infeasibility. If integer variables cause that, there is no ray."""
    if isinstance(reason, Infeasible):
        return reason.ray is not None or any(program.is_integer)
    return isinstance(reason, TimeLimit)


def require_solution(
    certificate: Certificate, minimise: Callable[[LinearProgram], np.ndarray]
) -> None:
    """Raises `Infeasible` or `Unbounded` if a ray proves it, and else does nothing.

    `minimise` gives a program's solution, or raises `Infeasible` with a checked ray. It gets the
    program without costs, and then the one whose optimum is the steepest ray.
    """
    program = certificate.program
    try:
        feasible = certificate.tidy(minimise(replace(program, cost=0 * program.cost)))
        residuals = certificate.check(feasible, np.zeros(len(program.row_lower))).residuals
        if residuals.primal > PRIMAL_TOLERANCE:
            return
        cone = program.recession_cone()
        lower, upper = cone.implied_bounds
        falls, rises = (cone.cost > 0) & (lower < 0), (cone.cost < 0) & (upper > 0)
        if not (falls.any() or rises.any()):
            return
        box = {"lower": np.where(falls, -1, cone.lower), "upper": np.where(rises, 1, cone.upper)}
        steepest = np.clip(minimise(replace(cone, **box)), lower, upper)
    except SolveError as reason:
        if is_final(reason, program):
            raise
        return
    for ray in cleaned(steepest):
        if certificate.proves_unbounded(ray):
            raise Unbounded("The model is unbounded.", ray)
