"""The primal simplex method on small dense tableaus, from a point that need not be a vertex.

A part's variables are moves from that point: first its columns', then its rows'. All start at 0.
"""

from typing import NamedTuple

import numpy as np

from buq_dask.solvers.compiling import entry, inner
from buq_dask.solvers.highs import OPTIMAL, TIED

_LEAST_PIVOT = 1e-9
_ROUNDING = 1e-13  # an entry this small is the remains of a cancellation
_HARRIS_TOLERANCE = 1e-11  # by which a bound may be passed, for the sake of a larger pivot
_PIVOTS_EACH = 20  # for each variable. Two are usual, so more means a cycle


class Parts(NamedTuple):
    """A block-diagonal program, with each part's rows and columns side by side."""

    row_starts: np.ndarray
    column_starts: np.ndarray
    entry_starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    levels: np.ndarray  # (objective, column)


class Tableau(NamedTuple):
    tableau: np.ndarray  # flat: the rows, then the objectives
    variable: np.ndarray  # at each place: those that are not basic, then the basic ones
    value: np.ndarray  # by variable
    lower: np.ndarray
    upper: np.ndarray


@inner
def _entering(work: Tableau, prices: int, n: int) -> int:
    best, gain = -1, OPTIMAL
    for place in range(n):
        price, each = work.tableau[prices + place], work.variable[place]
        bound = work.lower[each] if price > 0 else work.upper[each]
        if abs(price) > gain and work.value[each] != bound:
            best, gain = place, abs(price)
    return best


@inner
def _room(work: Tableau, each: int, rate: float) -> float:
    room = work.upper[each] - work.value[each] if rate > 0 else work.value[each] - work.lower[each]
    return max(room, 0.0)


@inner
def _pivot(work: Tableau, height: int, n: int, row: int, place: int) -> None:
    tableau = work.tableau
    chosen = tableau[row * n : (row + 1) * n]
    inverse = 1 / chosen[place]
    for column in range(n):
        chosen[column] *= -inverse
    chosen[place] = inverse
    for other in range(height):
        line = tableau[other * n : (other + 1) * n]
        factor = line[place]
        if other != row:
            line[place] = 0
            if abs(factor) > _ROUNDING:
                for column in range(n):
                    line[column] += factor * chosen[column]
    work.variable[place], work.variable[n + row] = work.variable[n + row], work.variable[place]


@inner
def _minimise(work: Tableau, m: int, n: int, height: int, level: int) -> bool:
    prices = (m + level) * n
    for _ in range(_PIVOTS_EACH * (m + n)):
        place = _entering(work, prices, n)
        if place < 0:
            # Whatever has a price stays where it is, so that later levels keep this optimum.
            for other in range(n):
                if abs(work.tableau[prices + other]) > TIED:
                    each = work.variable[other]
                    work.lower[each] = work.upper[each] = work.value[each]
            return True
        sign, moving = -1.0 if work.tableau[prices + place] > 0 else 1.0, work.variable[place]
        length = longest = _room(work, moving, sign)
        for row in range(m):
            rate = sign * work.tableau[row * n + place]
            if abs(rate) > _LEAST_PIVOT:
                room = _room(work, work.variable[n + row], rate)
                longest = min(longest, (room + _HARRIS_TOLERANCE) / abs(rate))
        if longest == np.inf:
            return False
        leaving, pivot = -1, 0.0
        for row in range(m if longest < length else 0):
            rate = sign * work.tableau[row * n + place]
            if abs(rate) > max(abs(pivot), _LEAST_PIVOT):
                reach = _room(work, work.variable[n + row], rate) / abs(rate)
                if reach <= longest:
                    leaving, pivot, length = row, rate, reach
        for row in range(m):
            work.value[work.variable[n + row]] += sign * length * work.tableau[row * n + place]
        work.value[moving] += sign * length
        stopped, rate = (moving, sign) if leaving < 0 else (work.variable[n + leaving], pivot)
        work.value[stopped] = work.upper[stopped] if rate > 0 else work.lower[stopped]
        if leaving >= 0:
            _pivot(work, height, n, leaving, place)
    return False


@entry
def solve_parts(parts: Parts, work: Tableau, moves: np.ndarray, is_solved: np.ndarray) -> None:
    """Minimise each level in turn, in every part that fits in the tableau."""
    levels = len(parts.levels)
    for part in range(len(is_solved)):
        top, left = parts.row_starts[part], parts.column_starts[part]
        m, n = parts.row_starts[part + 1] - top, parts.column_starts[part + 1] - left
        if (m + levels) * n > len(work.tableau) or m + n > len(work.value):
            continue
        for index in range((m + levels) * n):
            work.tableau[index] = 0
        for row in range(m):
            for index in range(parts.entry_starts[top + row], parts.entry_starts[top + row + 1]):
                work.tableau[row * n + parts.columns[index] - left] = parts.values[index]
            work.lower[n + row] = parts.row_lower[top + row]
            work.upper[n + row] = parts.row_upper[top + row]
        for column in range(n):
            work.lower[column] = parts.lower[left + column]
            work.upper[column] = parts.upper[left + column]
            for level in range(levels):
                work.tableau[(m + level) * n + column] = parts.levels[level, left + column]
        for each in range(m + n):
            work.variable[each], work.value[each] = each, 0
        is_solved[part] = True
        for level in range(levels):
            is_solved[part] = is_solved[part] and _minimise(work, m, n, m + levels, level)
        for column in range(n):
            moves[left + column] = work.value[column]
