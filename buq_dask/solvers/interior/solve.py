"""A proven optimum by our interior-point method, or a `SolveError` that hands the program over."""

from __future__ import annotations

import functools
import heapq
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import Infeasible, SolveError
from buq_dask.solvers.certificate import LARGEST_GAP, noise, proven, snapped
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.interior.crossover import break_ties
from buq_dask.solvers.interior.method import Centre, TooDear, find_centre
from buq_dask.solvers.program import NO_STEP, Answer, LinearProgram, Rules

_WHOLE = 1e-6  # as near a whole number as this, a capacity is one
_MOST_NODES = 2000  # each takes a whole solve, where HiGHS's start from the last


def solve_interior(program: LinearProgram, rules: Rules, deadline: Deadline) -> list[Answer]:
    """The optimum under each rule for ties. Only columns with no step may be whole numbers."""
    has_ties = any(map(len, rules))
    if program.is_integer.any():
        program, centre = _branch_and_bound(program, deadline, has_ties)
    else:
        centre = find_centre(program, deadline, with_face=has_ties)

    def answer(values: np.ndarray, tidy: np.ndarray) -> Answer:
        checked = proven(program, values, centre.bound, "interior", centre.rounding)
        return replace(checked, values=tidy)

    if centre.is_movable is None:
        return [answer(centre.values, centre.tidy)] * len(rules)
    within = noise(program)
    return [
        answer(corner, np.where(centre.is_movable, snapped(program, corner, within), centre.tidy))
        for corner in break_ties(program, centre.values, centre.is_movable, rules, deadline)
    ]


def _branch_and_bound(
    program: LinearProgram, deadline: Deadline, has_ties: bool
) -> tuple[LinearProgram, Centre]:
    """The program with its whole numbers fixed at their best, and its centre."""
    whole, order = np.flatnonzero(program.is_integer), count()
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[whole], upper[whole] = np.ceil(lower[whole] - _WHOLE), np.floor(upper[whole] + _WHOLE)
    best: Centre | None = None
    # Where ties matter, a node that may equal the best is searched too, so that none goes unseen.
    margin, cutoff, bound = LARGEST_GAP / 2 * (1 if has_ties else -1), math.inf, math.inf
    waiting = [(-math.inf, 0, lower[whole], upper[whole])]
    while waiting:
        # Depth first until there is a solution to prune by, and then the lowest bound first.
        least, _, lower[whole], upper[whole] = heapq.heappop(waiting) if best else waiting.pop()
        if least < cutoff:
            node = replace(program, lower=lower, upper=upper)
            try:
                centre = find_centre(node, deadline, with_face=has_ties, cutoff=cutoff)
                least = centre.bound
            except (Infeasible, TooDear):
                least = cutoff if best else math.inf
        if least >= cutoff:
            bound = min(bound, least)
            continue
        values = centre.values[whole]
        if np.abs(values - np.round(values)).max() > _WHOLE:
            for low, high in _branches(values, lower[whole], upper[whole], program.cost[whole]):
                waiting.append((least, next(order) + 1, low, high))
            if best:
                heapq.heapify(waiting)
            if waiting[-1][1] > 2 * _MOST_NODES:
                raise SolveError(f"Its whole numbers take over {_MOST_NODES:,} nodes.")
            continue
        is_tied = best is not None and best.bound - least <= LARGEST_GAP * abs(least)
        if centre.is_movable is not None and (is_tied or centre.is_movable[whole].any()):
            raise SolveError("Several choices of whole numbers may be equally cheap.")
        best, bound = centre, min(bound, least)
        cutoff = least + margin * abs(least)
        heapq.heapify(waiting)
    if best is None:
        raise Infeasible("The model is infeasible.")
    lower[whole] = upper[whole] = np.round(best.values[whole])
    program = replace(program, lower=lower, upper=upper)
    if (best.tidy[whole] != lower[whole]).any():
        best = find_centre(program, deadline, with_face=has_ties)
    return program, best._replace(bound=min(bound, best.bound))


def _branches(
    values: np.ndarray, lower: np.ndarray, upper: np.ndarray, cost: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Split the capacity whose rounding moves the most money. The nearer side comes last."""
    apart = np.abs(values - np.round(values))
    index = int(np.argmax(np.where(apart > _WHOLE, apart * (np.abs(cost) + 1e-300), -1)))
    is_index, below = np.arange(len(values)) == index, math.floor(values[index])
    down, up = (
        (lower, np.where(is_index, below, upper)),
        (np.where(is_index, below + 1, lower), upper),
    )
    yield from (up, down) if values[index] - below < 0.5 else (down, up)


@functools.cache
def warm_up() -> None:
    """Compile the loops, or load them, so that no solve's time limit has to cover that."""
    # One capacity, and two equally cheap ways to meet a demand of 1 in one step.
    matrix = sp.csr_array([[0.0, 1, 1], [-1, 1, 0]])
    limits = np.array([[1, -np.inf], [1, 0]])
    bounds = np.zeros(3), np.full(3, np.inf)
    cost, step = np.array([1.0, 1, 2]), np.array([NO_STEP, 0, 0])
    program = LinearProgram(cost, matrix, limits[0], limits[1], *bounds, np.zeros(3, bool), step)
    solve_interior(program, [[np.array([1.0, 0, 0])]], Deadline())
