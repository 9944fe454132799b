"""A proven optimum by our interior-point method, or a `SolveError` for the fallback solver."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from buq_dask.errors import Infeasible, SolveError
from buq_dask.lp import team
from buq_dask.lp.program import LinearProgram
from buq_dask.solver_names import DEFAULT_GAP
from buq_dask.solvers.certificate import Certificate, Checked, status_of
from buq_dask.solvers.interior.method import (
    Centre,
    CutOff,
    Midway,
    NotConverged,
    Warm,
    find_centre,
    minimise,
)
from buq_dask.solvers.rays import require_solution
from buq_dask.solvers.result import Result, Settings
from buq_dask.solvers.ties import with_ties_broken
from buq_dask.solvers.watching import doing

_INTEGRALITY = 1e-6  # as near an integer as this, a capacity is one
_MOST_NODES = 2000  # each takes a whole solve, where HiGHS's start from the last


def solve_interior(
    program: LinearProgram,
    settings: Settings,
    midway: Midway | None = None,
    warm: Warm | None = None,
) -> Result:
    """Only columns with no step may be integer variables."""
    certificate, has_ties = Certificate(program), bool(settings.ties.levels)
    try:
        if program.is_integer.any():
            certificate, centre = _branch_and_bound(program, settings, has_ties)
        else:
            centre = find_centre(
                certificate, settings, with_face=has_ties, midway=midway, warm=warm
            )
    except NotConverged:
        if team.is_alone() and not (program.is_integer.any() or warm):
            require_solution(certificate, lambda each: minimise(each, settings, False)[0])
        raise
    primal, dual, residuals, *_ = centre.solution
    status, cost = status_of(residuals, settings.gap), program.dot(program.cost, primal)
    result = Result("interior", status, primal, dual, cost, residuals, centre.iterations)
    if centre.face is None:
        return result
    with doing("breaking ties"):
        return with_ties_broken(result, certificate, centre.face, settings, minimise)


def _branch_and_bound(
    program: LinearProgram, settings: Settings, has_ties: bool
) -> tuple[Certificate, Centre]:
    """The program with its integer variables fixed at their best, and its centre."""
    integers, order, iterations = np.flatnonzero(program.is_integer), count(), 0
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[integers] = np.ceil(lower[integers] - _INTEGRALITY)
    upper[integers] = np.floor(upper[integers] + _INTEGRALITY)
    best: Checked | None = None
    # Under a complete rule, a node that may equal the best is searched too, so none goes unseen.
    ranks = has_ties and settings.ties.is_complete and settings.gap <= DEFAULT_GAP
    margin, cutoff, bound = settings.gap / 2 * (1 if ranks else -1), math.inf, math.inf
    waiting = [(-math.inf, 0, lower[integers], upper[integers])]
    while waiting:
        # Depth first until there is a solution to prune by, and then the lowest bound first.
        least, _, low, high = heapq.heappop(waiting) if best else waiting.pop()
        lower[integers], upper[integers] = low, high
        if least < cutoff:
            node = Certificate(replace(program, lower=lower.copy(), upper=upper.copy()))
            try:
                centre = find_centre(node, settings, with_face=ranks, cutoff=cutoff)
                least = max(least, centre.solution.bound)
                iterations += centre.iterations
            except (Infeasible, CutOff):
                least = cutoff if best else math.inf
        if least >= cutoff:
            bound = min(bound, least)
            continue
        found = centre.solution
        values = found.primal[integers]
        if np.abs(values - np.round(values)).max() > _INTEGRALITY:
            for side in _branches(values, low, high, program.cost[integers]):
                waiting.append((least, next(order) + 1, *side))
            if best:
                heapq.heapify(waiting)
            if waiting[-1][1] > 2 * _MOST_NODES:
                raise SolveError(f"Branch and bound needs more than {_MOST_NODES:,} nodes.")
            continue
        is_tied = best is not None and best.bound - least <= settings.gap * abs(least)
        if centre.face is not None and (is_tied or centre.face.is_movable[integers].any()):
            raise SolveError("The integer variables may have several optimal values.")
        bound = min(bound, least)
        if best is None or program.cost @ found.primal < program.cost @ best.primal:
            best, cost = found, float(program.cost @ found.primal)
            cutoff = cost + margin * abs(cost)
        heapq.heapify(waiting)
    if best is None:
        raise Infeasible("The model is infeasible.")
    # The duals and the face are those of the program with its integer variables fixed.
    certificate = Certificate(program.with_integers_fixed(np.round(best.primal)))
    centre = find_centre(certificate, settings, with_face=has_ties)
    best = centre.solution
    gap = (program.cost @ best.primal - bound) / (certificate.money(best.primal) or 1.0)
    residuals = best.residuals._replace(gap=max(best.residuals.gap, float(gap)))
    if not residuals.gap <= settings.kept_gap(len(lower)):
        raise SolveError(f"Its integer variables leave a gap of {residuals.gap:.1e}.")
    iterations += centre.iterations
    return certificate, Centre(best._replace(residuals=residuals), iterations, centre.face)


def _branches(
    values: np.ndarray, lower: np.ndarray, upper: np.ndarray, cost: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Split the capacity whose rounding moves the most money. The nearer side comes last."""
    apart = np.abs(values - np.round(values))
    index = int(np.argmax(np.where(apart > _INTEGRALITY, apart * (np.abs(cost) + 1e-300), -1)))
    is_index, below = np.arange(len(values)) == index, math.floor(values[index])
    down = lower, np.where(is_index, below, upper)
    up = np.where(is_index, below + 1, lower), upper
    yield from (up, down) if values[index] - below < 0.5 else (down, up)
