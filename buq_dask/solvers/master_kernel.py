"""The dual simplex method for the master: least cost · x plus each group's highest cut, in a box.

Each group has one *key* cut that stands for its cost, so the basis has a row for each capacity
only, however many groups there are. Those rows are bounds, or cuts held level with their key.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from buq_dask.errors import SolveError

_ROUNDING = 1e-14  # of the parts of a cut's value
_REFACTOR_EVERY = 40
_RECENT = 3  # cuts that no basis has held for this many solves are priced last
_NONE = -(2**31)


class Bundle(NamedTuple):
    counts: np.ndarray  # of cuts, and of solves
    cuts: np.ndarray  # (cut, capacity + 1): slopes, then the constant
    group: np.ndarray
    error: np.ndarray  # how far rounding may move each cut's value
    held: np.ndarray  # the solve at which each cut was last in the basis
    key: np.ndarray  # each group's
    active: np.ndarray  # each row's cut, or -1 - 2i for x[i]'s lower bound, -2 - 2i for its upper


@njit(cache=True, inline="always", fastmath={"reassoc", "contract"})
def _height(cuts: np.ndarray, cut: int, x: np.ndarray) -> float:
    height = cuts[cut, len(x)]
    for i in range(len(x)):
        height += cuts[cut, i] * x[i]
    return height


@njit(cache=True)
def add_cuts(bundle: Bundle, cuts: np.ndarray, x: np.ndarray, always: bool) -> tuple[float, int]:
    """Keep the groups' cuts that lie above the key at `x`. Returns their sum, and how many."""
    total, before = 0.0, bundle.counts[0]
    for group in range(len(cuts)):
        height, key = _height(cuts, group, x), bundle.key[group]
        total += height
        error = abs(cuts[group, -1])
        for i in range(len(x)):
            error += abs(cuts[group, i] * x[i])
        error *= _ROUNDING
        if always or height - _height(bundle.cuts, key, x) > 2 * (error + bundle.error[key]):
            new = bundle.counts[0]
            bundle.cuts[new] = cuts[group]
            bundle.group[new], bundle.error[new], bundle.held[new] = group, error, bundle.counts[1]
            bundle.counts[0] += 1
    return total, bundle.counts[0] - before


@njit(cache=True, inline="always")
def _state(bundle: Bundle, constraint: int, box: np.ndarray, rows: np.ndarray, place: int) -> None:
    """Write a constraint into `rows`, as row · (x, 1) ≤ 0."""
    n = rows.shape[1] - 1
    if constraint >= 0:
        key = bundle.key[bundle.group[constraint]]
        for i in range(n + 1):
            rows[place, i] = bundle.cuts[constraint, i] - bundle.cuts[key, i]
    else:
        i, is_upper = divmod(-1 - constraint, 2)
        for other in range(n):
            rows[place, other] = 0.0
        rows[place, i] = 1.0 if is_upper else -1.0
        rows[place, n] = -box[1, i] if is_upper else box[0, i]


@njit(cache=True)
def _factor(
    bundle: Bundle, cost: np.ndarray, box: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The edges, along each of which one row rises by 1 and no other moves, and the multipliers."""
    n = len(cost)
    scaled, sizes = np.empty((n, n)), np.zeros(n)
    for row in range(n):
        _state(bundle, bundle.active[row], box, rows, row)
        for i in range(n):
            sizes[row] = max(sizes[row], abs(rows[row, i]))
        for i in range(n):
            scaled[i, row] = rows[row, i] / sizes[row]
    inverse, gradient = np.linalg.inv(scaled), cost.copy()
    for key in bundle.key:
        for i in range(n):
            gradient[i] += bundle.cuts[key, i]
    edges, multipliers = np.empty((n, n)), np.zeros(n)
    for row in range(n):
        for i in range(n):
            edges[row, i] = inverse[row, i] / sizes[row]
            multipliers[row] -= edges[row, i] * gradient[i]
    return edges, multipliers


@njit(cache=True, fastmath={"reassoc", "contract"})
def _settle(rows: np.ndarray, edges: np.ndarray, x: np.ndarray) -> None:
    """Move `x` to where every row of the basis is zero. Doing so again removes rounding."""
    for row in range(len(x)):
        height = _height(rows, row, x)
        for i in range(len(x)):
            x[i] -= height * edges[row, i]


@njit(cache=True, fastmath={"reassoc", "contract"})
def _worst_breach(
    bundle: Bundle,
    box: np.ndarray,
    x: np.ndarray,
    priced: np.ndarray,
    heights: np.ndarray,
    has_moved: bool,
) -> int:
    """A bound that `x` breaks, or else the cut in `priced` that is furthest above its key."""
    worst, entering = 0.0, _NONE
    for i in range(len(x)):
        breach = max(box[0, i] - x[i], x[i] - box[1, i]) - 1e-13 * box[2, i]
        if breach > worst:
            worst, entering = breach, -1 - 2 * i - int(x[i] > box[1, i])
    if entering != _NONE:
        return entering
    cuts, group, key, error = bundle.cuts, bundle.group, bundle.key, bundle.error
    if has_moved:
        for cut in priced:
            heights[cut] = _height(cuts, cut, x)
    for cut in priced:
        its_key = key[group[cut]]
        breach = heights[cut] - heights[its_key] - error[cut] - error[its_key]
        if breach > worst:
            worst, entering = breach, cut
    return entering


@njit(cache=True, inline="always")
def _group_of(bundle: Bundle, constraint: int) -> int:
    return np.int64(bundle.group[constraint]) if constraint >= 0 else -1


@njit(cache=True, fastmath={"reassoc", "contract"})
def _key_edge(
    bundle: Bundle, edges: np.ndarray, multipliers: np.ndarray, group: int, edge: np.ndarray
) -> float:
    """Write the edge along which a group's key rises above its other cuts; give its multiplier."""
    multiplier = 1.0
    edge[:] = 0.0
    for row in range(len(edge)):
        if _group_of(bundle, bundle.active[row]) == group:
            multiplier -= multipliers[row]
            for i in range(len(edge)):
                edge[i] -= edges[row, i]
    return multiplier


@njit(cache=True, inline="always", fastmath={"reassoc", "contract"})
def _along(edges: np.ndarray, edge: int, rows: np.ndarray) -> tuple[float, float]:
    """How fast the entering row rises along an edge, and the edge's length."""
    rate = length = 0.0
    for i in range(edges.shape[1]):
        rate += edges[edge, i] * rows[-1, i]
        length += abs(edges[edge, i])
    return rate, length


@njit(cache=True, fastmath={"reassoc", "contract"})
def _enter(
    bundle: Bundle,
    entering: int,
    box: np.ndarray,
    rows: np.ndarray,
    edges: np.ndarray,
    multipliers: np.ndarray,
) -> bool:
    """One pivot. Returns whether the basis's rows, and so `x`, have changed."""
    n, own = len(edges), _group_of(bundle, entering)
    _state(bundle, entering, box, rows, n)
    smallest = 0.0
    for i in range(n):
        rounding = _ROUNDING * abs(bundle.cuts[entering, i]) if entering >= 0 else 0.0
        smallest = max(smallest, 1e-10 * abs(rows[n, i]) + rounding)
    rates, key_edge = np.empty(n), np.empty((1, n))
    step, leaving, is_key, is_alone = np.inf, _NONE, False, own >= 0
    seen = np.zeros(len(bundle.key), np.bool_)
    for row in range(n):
        rates[row], length = _along(edges, row, rows)
        if rates[row] > smallest * length and max(multipliers[row], 0.0) < step * rates[row]:
            step, leaving, is_key = max(multipliers[row], 0.0) / rates[row], row, False
        group = _group_of(bundle, bundle.active[row])
        if group >= 0 and not seen[group]:
            seen[group], is_alone = True, is_alone and group != own
            multiplier = max(_key_edge(bundle, edges, multipliers, group, key_edge[0]), 0.0)
            rate, length = _along(key_edge, 0, rows)
            rate += group == own
            if rate > smallest * length and multiplier < step * rate:
                step, leaving, is_key = multiplier / rate, row, True
    if is_alone and step >= 1.0:
        bundle.key[own] = entering
        multipliers -= rates
        return False
    if leaving == _NONE:
        raise SolveError("The master has no row to pivot on.")
    if is_key:  # the key trades places with a cut of its group, and leaves from there
        group = _group_of(bundle, bundle.active[leaving])
        multipliers[leaving] = _key_edge(bundle, edges, multipliers, group, key_edge[0])
        edges[leaving] = key_edge[0]
        bundle.key[group], bundle.active[leaving] = bundle.active[leaving], bundle.key[group]
        for row in range(n):
            if _group_of(bundle, bundle.active[row]) == group:
                _state(bundle, bundle.active[row], box, rows, row)
        _state(bundle, entering, box, rows, n)
        rates[leaving], _ = _along(edges, leaving, rows)
    for i in range(n):
        edges[leaving, i] /= rates[leaving]
    for row in range(n):
        if row != leaving and rates[row] != 0.0:
            multipliers[row] -= step * rates[row]
            for i in range(n):
                edges[row, i] -= rates[row] * edges[leaving, i]
    multipliers[leaving], bundle.active[leaving] = step, entering
    for i in range(n + 1):
        rows[leaving, i] = rows[n, i]
    return True


@njit(cache=True)
def minimise(bundle: Bundle, cost: np.ndarray, box: np.ndarray, x: np.ndarray) -> float:
    """Move `x` to the optimum, and give its value. `box` is (lower, upper, typical size)."""
    n, count = len(x), bundle.counts[0]
    bundle.counts[1] += 1
    rows, heights = np.empty((n + 1, n + 1)), np.empty(count)
    everything = np.arange(count).astype(np.uint32)
    priced, n_priced = np.empty(count, np.uint32), 0
    is_priced = bundle.held[:count] >= bundle.counts[1] - _RECENT
    for cut in everything:
        if is_priced[cut]:
            priced[n_priced] = cut
            n_priced += 1
    edges, multipliers = _factor(bundle, cost, box, rows)
    updates, has_moved = 0, True
    for _ in range(1000 + 200 * (n + len(bundle.key))):
        if has_moved:
            _settle(rows, edges, x)
            if updates == 0:
                _settle(rows, edges, x)
        entering = _worst_breach(bundle, box, x, priced[:n_priced], heights, has_moved)
        if entering == _NONE and n_priced < count:
            entering = _worst_breach(bundle, box, x, everything, heights, True)
            for cut in everything:
                if not is_priced[cut] and heights[cut] > heights[bundle.key[bundle.group[cut]]]:
                    priced[n_priced], is_priced[cut] = cut, True
                    n_priced += 1
        if entering == _NONE and updates == 0:
            return _finish(bundle, cost, box, x)
        if entering != _NONE:
            has_moved = _enter(bundle, entering, box, rows, edges, multipliers)
            updates += has_moved
        if entering == _NONE or updates == _REFACTOR_EVERY:
            edges, multipliers = _factor(bundle, cost, box, rows)
            updates, has_moved = 0, True
    raise SolveError("The master's pivots go round in a circle.")


@njit(cache=True)
def _finish(bundle: Bundle, cost: np.ndarray, box: np.ndarray, x: np.ndarray) -> float:
    for constraint in bundle.active:
        if constraint >= 0:
            bundle.held[constraint] = bundle.counts[1]
    value = 0.0
    for i in range(len(x)):
        for side in range(2):
            if abs(x[i] - box[side, i]) <= 1e-13 * box[2, i]:
                x[i] = box[side, i]
        value += cost[i] * x[i]
    for key in bundle.key:
        bundle.held[key] = bundle.counts[1]
        value += _height(bundle.cuts, key, x)
    return value


@njit(cache=True)
def least_slope(bundle: Bundle, cost: np.ndarray, box: np.ndarray) -> float:
    """The least rise in the objective on leaving the basis, for a move of the typical size."""
    n = len(cost)
    edges, multipliers = _factor(bundle, cost, box, np.empty((n, n + 1)))
    least, edge = np.inf, np.empty(n)
    for row in range(n):
        constraint = bundle.active[row]
        if constraint >= 0:
            multiplier = _key_edge(bundle, edges, multipliers, _group_of(bundle, constraint), edge)
            least = min(least, multiplier / np.abs(edge / box[2]).max())
        elif box[0, (-1 - constraint) // 2] == box[1, (-1 - constraint) // 2]:
            continue
        least = min(least, multipliers[row] / np.abs(edges[row] / box[2]).max())
    return least
