"""The dual simplex method for the master: least cost · x plus each group's highest cut, in a box.

Each group has one *key* cut that stands for its cost, so the basis has a row for each capacity
only, however many groups there are. Those rows are bounds, or cuts held level with their key.
"""

from typing import NamedTuple

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.solvers.compiling import entry, inlined, inner, signed, vectorised

_ROUNDING = 1e-14  # of the parts of a cut's value
_ON_BOUND = 1e-13  # of a capacity's typical size
_REFACTOR_EVERY = 50
_RECENT = 3  # cuts that no basis has held for this many solves are priced last
_NONE = -(2**31)


class Bundle(NamedTuple):
    counts: np.ndarray  # of cuts, and of solves
    cuts: np.ndarray  # (cut, capacity + 1): slopes, then the constant
    group: np.ndarray
    error: np.ndarray  # how far rounding may move each cut's value
    held: np.ndarray  # the solve at which each cut was last in the basis
    heights: np.ndarray  # of each cut at x
    order: np.ndarray  # the cuts, with those that are priced first in front


class MasterBasis(NamedTuple):
    key: np.ndarray  # each group's
    active: np.ndarray  # each row's cut, or -1 - 2i for x[i]'s lower bound, -2 - 2i for its upper
    # Each of these has one spare place at its end.
    rows: np.ndarray  # (row, capacity + 1), as row · (x, 1) ≤ 0
    edges: np.ndarray  # (row, capacity): along each, that row rises by 1 and no other moves
    multipliers: np.ndarray
    rates: np.ndarray


@vectorised
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    """Over the length of `right`."""
    total = 0.0
    for i in range(len(right)):
        total += left[i] * right[i]
    return total


@vectorised
def _length(vector: np.ndarray) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += abs(vector[i])
    return total


@inlined
def _add_to(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@inlined
def _height(cut: np.ndarray, x: np.ndarray) -> float:
    return _dot(cut, x) + cut[len(x)]


@inlined
def _group_of(bundle: Bundle, constraint: int) -> int:
    return signed(bundle.group[constraint]) if constraint >= 0 else -1


@inner
def _state(
    bundle: Bundle, basis: MasterBasis, box: np.ndarray, constraint: int, place: int
) -> None:
    row, n = basis.rows[place], len(basis.active)
    if constraint >= 0:
        key = basis.key[bundle.group[constraint]]
        for i in range(n + 1):
            row[i] = bundle.cuts[constraint, i] - bundle.cuts[key, i]
    else:
        for i in range(n):
            row[i] = 0.0
        i, is_upper = (-1 - constraint) >> 1, (-1 - constraint) & 1
        row[i], row[n] = (1.0, -box[1, i]) if is_upper else (-1.0, box[0, i])


@inner
def _replace(basis: MasterBasis, place: int) -> None:
    """Update the edges for a new row at `place`, which rises along them by `basis.rates`."""
    edge, scale = basis.edges[place], 1 / basis.rates[place]
    for i in range(len(edge)):
        edge[i] *= scale
    for row in range(len(edge)):
        if row != place and basis.rates[row] != 0.0:
            _add_to(basis.edges[row], -basis.rates[row], edge)


@inner
def _factor(bundle: Bundle, basis: MasterBasis, cost: np.ndarray, box: np.ndarray) -> None:
    """Work the basis out afresh: from unit edges, bring in each row at its largest pivot."""
    n, edges, rates = len(cost), basis.edges, basis.rates
    for row in range(n):
        for i in range(n):
            edges[row, i] = row == i
    for row in range(n):
        _state(bundle, basis, box, basis.active[row], row)
        best = row
        for other in range(n):
            rates[other] = _dot(basis.rows[row], edges[other])
            if other > row and abs(rates[other]) > abs(rates[best]):
                best = other
        if not abs(rates[best]) > 0.0:
            raise SolveError("The basis of the master problem is singular.")
        rates[row], rates[best] = rates[best], rates[row]
        for i in range(n):
            edges[row, i], edges[best, i] = edges[best, i], edges[row, i]
        _replace(basis, row)
    for i in range(n):
        edges[n, i] = cost[i]
    for group in range(len(basis.key)):
        _add_to(edges[n], 1.0, bundle.cuts[basis.key[group]])
    for row in range(n):
        basis.multipliers[row] = -_dot(edges[row], edges[n])


@inner
def _key_edge(bundle: Bundle, basis: MasterBasis, group: int) -> float:
    """A key's multiplier. The spare edge becomes the one along which it tops its group."""
    n, multiplier = len(basis.active), 1.0
    for i in range(n):
        basis.edges[n, i] = 0.0
    for row in range(n):
        if _group_of(bundle, basis.active[row]) == group:
            multiplier -= basis.multipliers[row]
            _add_to(basis.edges[n], -1.0, basis.edges[row])
    return multiplier


@inner
def _enter(bundle: Bundle, basis: MasterBasis, box: np.ndarray, entering: int) -> bool:
    """One pivot. Returns whether the basis's rows, and so x, have changed."""
    edges, multipliers, rates, active = basis.edges, basis.multipliers, basis.rates, basis.active
    n, own = len(active), _group_of(bundle, entering)
    _state(bundle, basis, box, entering, n)
    new, smallest = basis.rows[n], 0.0
    for i in range(n):
        rounding = _ROUNDING * abs(bundle.cuts[entering, i]) if entering >= 0 else 0.0
        smallest = max(smallest, 1e-10 * abs(new[i]) + rounding)
    step, leaving, is_key, is_alone = np.inf, _NONE, False, own >= 0
    for row in range(n):
        rate = rates[row] = _dot(new, edges[row])
        multiplier = max(multipliers[row], 0.0)
        if rate > 0 and multiplier < step * rate and rate > smallest * _length(edges[row]):
            step, leaving, is_key = multiplier / rate, row, False
    for row in range(n):
        group = _group_of(bundle, active[row])
        if group < 0:
            continue
        is_alone, multiplier, rate = is_alone and group != own, 1.0, 1.0 * (group == own)
        for other in range(n):
            if _group_of(bundle, active[other]) == group:
                multiplier, rate = multiplier - multipliers[other], rate - rates[other]
        if rate > 0 and multiplier < step * rate:
            _key_edge(bundle, basis, group)
            if rate > smallest * _length(edges[n]):
                step, leaving, is_key = max(multiplier, 0.0) / rate, row, True
    if is_alone and step >= 1.0:
        basis.key[own] = entering
        _add_to(multipliers, -1.0, rates)
        return False
    if leaving == _NONE:
        raise SolveError("The master problem has no pivot row.")
    if is_key:  # the key trades places with a cut of its group, and leaves from there
        group = _group_of(bundle, active[leaving])
        multipliers[leaving] = _key_edge(bundle, basis, group)
        for i in range(n):
            edges[leaving, i] = edges[n, i]
        basis.key[group], active[leaving] = active[leaving], basis.key[group]
        for row in range(n):
            if _group_of(bundle, active[row]) == group:
                _state(bundle, basis, box, active[row], row)
    active[leaving] = entering
    _state(bundle, basis, box, entering, leaving)
    rates[leaving] = _dot(basis.rows[leaving], edges[leaving])
    _replace(basis, leaving)
    _add_to(multipliers, -step, rates)
    multipliers[leaving] = step
    return True


@inner
def _most_violated(
    bundle: Bundle, basis: MasterBasis, box: np.ndarray, x: np.ndarray, count: int, has_moved: bool
) -> int:
    """A bound that `x` breaks, or else the cut among the first `count` furthest over its key."""
    worst, entering, heights = 0.0, _NONE, bundle.heights
    for i in range(len(x)):
        violation = max(box[0, i] - x[i], x[i] - box[1, i]) - _ON_BOUND * box[2, i]
        if violation > worst:
            worst, entering = violation, -1 - 2 * i - (x[i] > box[1, i])
    if entering != _NONE:
        return entering
    if has_moved:
        for place in range(count):
            heights[bundle.order[place]] = _height(bundle.cuts[bundle.order[place]], x)
    for place in range(count):
        cut = bundle.order[place]
        key = basis.key[bundle.group[cut]]
        violation = heights[cut] - heights[key] - bundle.error[cut] - bundle.error[key]
        if violation > worst:
            worst, entering = violation, signed(cut)
    return entering


@inner
def _bring_forward(bundle: Bundle, basis: MasterBasis, priced: int, if_recent: bool) -> int:
    """Add to the first `priced` cuts those that were held recently, or else those over a key."""
    order = bundle.order
    for place in range(priced, bundle.counts[0]):
        cut = order[place]
        if (
            bundle.held[cut] >= bundle.counts[1] - _RECENT
            if if_recent
            else bundle.heights[cut] > bundle.heights[basis.key[bundle.group[cut]]]
        ):
            order[place], order[priced] = order[priced], cut
            priced += 1
    return priced


@entry
def minimise(
    bundle: Bundle, basis: MasterBasis, cost: np.ndarray, box: np.ndarray, x: np.ndarray
) -> float:
    """Move `x` to the optimum, and give its value. `box` is (lower, upper, typical size)."""
    n, count = len(x), bundle.counts[0]
    bundle.counts[1] += 1
    priced = _bring_forward(bundle, basis, signed(0), n >= 0)
    updates, has_moved = _REFACTOR_EVERY, n >= 0  # not literals, which would be compiled apart
    for _ in range(1000 + 200 * (n + len(basis.key))):
        if updates == _REFACTOR_EVERY:
            _factor(bundle, basis, cost, box)
            updates, has_moved = 0, True
        # Move to where every row is zero. Doing so again removes rounding.
        for _ in range(has_moved * (1 if updates else 2)):
            for row in range(n):
                _add_to(x, -_height(basis.rows[row], x), basis.edges[row])
        entering = _most_violated(bundle, basis, box, x, priced, has_moved)
        if entering == _NONE and priced < count:
            entering = _most_violated(bundle, basis, box, x, count, n >= 0)
            priced = _bring_forward(bundle, basis, priced, n < 0)
        if entering != _NONE:
            has_moved = _enter(bundle, basis, box, entering)
            updates += has_moved
        elif updates:
            updates = _REFACTOR_EVERY
        else:
            break
    else:
        raise SolveError("The simplex method cycles in the master problem.")
    for i in range(n):
        if basis.active[i] >= 0:
            bundle.held[basis.active[i]] = bundle.counts[1]
        for side in range(2):
            if abs(x[i] - box[side, i]) <= _ON_BOUND * box[2, i]:
                x[i] = box[side, i]
    value = _dot(cost, x)
    for group in range(len(basis.key)):
        bundle.held[basis.key[group]] = bundle.counts[1]
        value += _height(bundle.cuts[basis.key[group]], x)
    return value


@entry
def add_cuts(bundle: Bundle, basis: MasterBasis, cuts: np.ndarray, x: np.ndarray) -> float:
    """Keep the groups' cuts that are their first, or over their key at `x`. Returns their sum."""
    total = 0.0
    for group in range(len(cuts)):
        height, key, new = _height(cuts[group], x), basis.key[group], bundle.counts[0]
        total += height
        error = _ROUNDING * abs(cuts[group, len(x)])
        for i in range(len(x)):
            error += _ROUNDING * abs(cuts[group, i] * x[i])
        if key == new or height - _height(bundle.cuts[key], x) > 2 * (error + bundle.error[key]):
            for i in range(len(x) + 1):
                bundle.cuts[new, i] = cuts[group, i]
            bundle.group[new], bundle.error[new], bundle.order[new] = group, error, new
            bundle.held[new] = bundle.counts[1]
            bundle.counts[0] += 1
    return total
