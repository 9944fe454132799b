"""The dual simplex method for every step, on a cache of bases that fills as it is used."""

from typing import NamedTuple

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.solvers.compiling import entry, inlined, inner, signed

_ROUNDING = 1e-12  # a reduced cost this small beside its parts is zero
_SMALLEST_PIVOT = 1e-9
UNKNOWN = -1
# What a sweep does to the sums. The first starts each step from the basis of the one before.
FIRST, COUNT_ALL, COUNT_CHANGES = range(3)


class StepProgram(NamedTuple):
    """Columns: the model's, then a shortfall and a surplus for each row, then a starting basis."""

    costs: np.ndarray  # (level, column): the cost, then each objective that breaks its ties
    rows: np.ndarray  # (column, 2): where its entries are; a line has two, and a generator one
    entries: np.ndarray
    fixed: np.ndarray
    per_capacity: np.ndarray
    capacity_of: np.ndarray
    input_of: np.ndarray
    keys: np.ndarray  # random numbers whose sum names a basis


class BasisCache(NamedTuple):
    """What follows from each basis, none of which depends on a step's data."""

    counts: np.ndarray  # of bases, and of the times that the cache was emptied
    slots: np.ndarray  # a hash table of bases
    basic: np.ndarray  # (basis, row), sorted
    prices: np.ndarray  # (basis, row)
    after: np.ndarray  # (basis, row, side): where a pivot on that violation leads
    # Basis b has its inverse at spans[2b]:spans[2b+1] of the lists below, as (row, column, value),
    # and up to spans[2b+2] its variables at their upper bounds, as (-, column, reduced cost).
    spans: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray


class Steps(NamedTuple):
    inputs: np.ndarray  # (step, input)
    demand: np.ndarray  # (step, row)
    basic: np.ndarray  # (step, row): outlives the cache's contents
    basis: np.ndarray  # each step's place in the cache, or UNKNOWN
    emptied: np.ndarray  # how often the cache had been emptied when `basis` was written
    group: np.ndarray
    # Each group's cost is at least its sums times (capacities, 1), at any capacities.
    sums: np.ndarray  # (group, capacity + 1, 2): a sum and its rounding error


class Scratch(NamedTuple):
    basic: np.ndarray  # (row)
    vectors: np.ndarray  # (2, row)
    matrix: np.ndarray  # (row, 2 × row)
    prices: np.ndarray  # (level, row, 2): a price and the size of its parts
    direction: np.ndarray  # (column)


@inner
def _price(program: StepProgram, cache: BasisCache, basis: int, prices: np.ndarray) -> None:
    for level in range(len(prices)):
        for row in range(prices.shape[1]):
            prices[level, row, 0] = prices[level, row, 1] = 0.0
        for at in range(cache.spans[2 * basis], cache.spans[2 * basis + 1]):
            part = program.costs[level, cache.basic[basis, cache.row[at]]] * cache.value[at]
            prices[level, cache.column[at], 0] += part
            prices[level, cache.column[at], 1] += abs(part)


@inlined
def _reduced_cost(
    program: StepProgram, prices: np.ndarray, level: int, column: int
) -> tuple[float, float]:
    """A column's reduced cost, and its rounding error."""
    cost = program.costs[level, column]
    size = abs(cost)
    for end in range(2):
        cost -= program.entries[column, end] * prices[level, program.rows[column, end], 0]
        size += abs(program.entries[column, end]) * prices[level, program.rows[column, end], 1]
    return (cost if abs(cost) > _ROUNDING * size else 0.0), _ROUNDING * size


@inner
def _invert(program: StepProgram, basic: np.ndarray, work: np.ndarray) -> None:
    """Gauss-Jordan that skips zeros. The inverse is left in the right half of `work`."""
    m = len(basic)
    for row in range(m):
        for column in range(2 * m):
            work[row, np.uint64(column)] = column == m + row
    for place in range(m):
        for end in range(2):
            work[program.rows[basic[place], end], place] += program.entries[basic[place], end]
    for place in range(m):
        best = place
        for row in range(place + 1, m):
            if abs(work[row, place]) > abs(work[best, place]):
                best = row
        if abs(work[best, place]) < _SMALLEST_PIVOT:
            raise SolveError("The basis of a subproblem is singular.")
        scale, source, target = 1 / work[best, place], work[best], work[place]
        if best != place or scale != 1.0:
            for column in range(2 * m):
                source[column], target[column] = target[column], source[column] * scale
        for row in range(m):
            factor, other = work[row, place], work[row]
            if row != place and factor != 0.0:
                for column in range(2 * m):
                    other[column] -= factor * target[column]


@inner
def _append(program: StepProgram, cache: BasisCache, scratch: Scratch) -> int:
    """Work out `scratch.basic` afresh, so that nothing depends on the path that led to it."""
    basis, m = cache.counts[0], len(scratch.basic)
    at = signed(cache.spans[2 * basis])
    _invert(program, scratch.basic, scratch.matrix)
    for row in range(m):
        cache.basic[basis, row] = scratch.basic[row]
        cache.after[basis, row, 0] = cache.after[basis, row, 1] = UNKNOWN
        for column in range(m):
            value = scratch.matrix[row, m + column]
            cache.row[at], cache.column[at], cache.value[at] = row, column, value
            at += abs(value) > 1e-14
    cache.spans[2 * basis + 1] = at
    _price(program, cache, basis, scratch.prices)
    for row in range(m):
        cache.prices[basis, row] = scratch.prices[0, row, 0]
    for column in range(len(program.fixed) - m):
        for level in range(len(program.costs)):
            cost, _ = _reduced_cost(program, scratch.prices, level, column)
            if cost < 0.0:
                if program.fixed[column] == np.inf:
                    raise SolveError("A price exceeds the penalty for unmet demand.")
                cache.column[at], cache.value[at] = column, cost if level == 0 else 0.0
                at += 1
            if cost != 0.0:
                break
    cache.spans[2 * basis + 2] = at
    cache.counts[0] += 1
    return basis


@inner
def _choose(
    program: StepProgram, cache: BasisCache, scratch: Scratch, basis: int, row: int, is_over: int
) -> int:
    """The column that enters when `row`'s leaves at a bound. Ties go to the next level of cost."""
    m, inverse_row, direction = len(scratch.basic), scratch.vectors[0], scratch.direction
    for column in range(len(direction)):
        direction[column] = 1.0
    for other in range(m):
        inverse_row[other] = direction[cache.basic[basis, other]] = 0.0
    for at in range(cache.spans[2 * basis], cache.spans[2 * basis + 1]):
        if cache.row[at] == row:
            inverse_row[cache.column[at]] = cache.value[at] if is_over else -cache.value[at]
    for at in range(cache.spans[2 * basis + 1], cache.spans[2 * basis + 2]):
        direction[cache.column[at]] = -1.0
    _price(program, cache, basis, scratch.prices)
    best, best_rate = UNKNOWN, 0.0
    for column in range(len(direction) - m):
        rate = 0.0
        for end in range(2):
            rate += program.entries[column, end] * inverse_row[program.rows[column, end]]
        if rate * direction[column] < _SMALLEST_PIVOT:
            continue
        if best == UNKNOWN:
            best, best_rate = column, rate
            continue
        for level in range(len(program.costs)):
            cost, error = _reduced_cost(program, scratch.prices, level, column)
            best_cost, best_error = _reduced_cost(program, scratch.prices, level, best)
            difference = cost / rate - best_cost / best_rate
            if abs(difference) > error / abs(rate) + best_error / abs(best_rate):
                if difference < 0:
                    best, best_rate = column, rate
                break
    if best == UNKNOWN:
        raise SolveError("A subproblem has no pivot column.")
    return best


@inner
def _find(program: StepProgram, cache: BasisCache, steps: Steps, scratch: Scratch) -> int:
    """The place of `scratch.basic` in the cache, which is emptied first if it is full."""
    basic, count, m = scratch.basic, cache.counts[0], len(scratch.basic)
    room = len(cache.value) - signed(cache.spans[2 * count])
    if count == len(cache.basic) or room <= m * m + len(program.fixed):
        cache.counts[0] = 0
        cache.counts[1] += 1
        for slot in range(len(cache.slots)):
            cache.slots[slot] = UNKNOWN
    if steps.emptied[0] != cache.counts[1]:
        steps.emptied[0] = cache.counts[1]
        for step in range(len(steps.basis)):
            steps.basis[step] = UNKNOWN
    slot = 0
    for row in range(m):
        slot += program.keys[basic[row]]
        while row and basic[row - 1] > basic[row]:
            basic[row - 1], basic[row] = basic[row], basic[row - 1]
            row -= 1
    while True:
        slot = (slot + 1) % len(cache.slots)
        if cache.slots[slot] == UNKNOWN:
            cache.slots[slot] = _append(program, cache, scratch)
        row = 0
        while row < m and cache.basic[cache.slots[slot], row] == basic[row]:
            row += 1
        if row == m:
            return signed(cache.slots[slot])


@inlined
def _add(sums: np.ndarray, group: int, place: int, term: float) -> None:
    """Keep the rounding error too: large terms come and go, and must leave nothing behind."""
    old = sums[group, place, 0]
    new = sums[group, place, 0] = old + term
    taken = new - old
    sums[group, place, 1] += (old - (new - taken)) + (term - taken)


@inlined
def _count(
    program: StepProgram, cache: BasisCache, steps: Steps, step: int, basis: int, sign: float
) -> None:
    """Add a step's dual objective, which is linear in the capacities, to its group's."""
    group, constant = signed(steps.group[step]), 0.0
    for row in range(cache.prices.shape[1]):
        constant += cache.prices[basis, row] * steps.demand[step, row]
    for at in range(cache.spans[2 * basis + 1], cache.spans[2 * basis + 2]):
        column = cache.column[at]
        rent = cache.value[at] * steps.inputs[step, program.input_of[column]]
        constant += rent * program.fixed[column]
        slope = sign * rent * program.per_capacity[column]
        _add(steps.sums, group, signed(program.capacity_of[column]), slope)
    _add(steps.sums, group, steps.sums.shape[1] - 1, sign * constant)


@entry
def sweep(
    program: StepProgram,
    cache: BasisCache,
    steps: Steps,
    scratch: Scratch,
    limits: np.ndarray,
    tolerance: float,
    mode: int,
    result: np.ndarray,
    prices: np.ndarray,
) -> float:
    """Make every step optimal under `limits`.

    A `result` of zeros, (variable, step), gets the values; the largest imbalance is then returned.
    `prices`, (step, row), gets the balances' duals unless it is empty.
    """
    m, left, values = len(scratch.basic), scratch.vectors[0], scratch.vectors[1]
    basis, imbalance = UNKNOWN, 0.0
    for step in range(len(steps.basis)):
        inputs, pivots = steps.inputs[step], 0
        if mode != FIRST:
            basis = signed(steps.basis[step])
        if basis == UNKNOWN or step == 0:  # `_find` also notices if others have emptied the cache
            for row in range(m):
                scratch.basic[row] = steps.basic[step, row]
            basis = steps.basis[step] = _find(program, cache, steps, scratch)
        while True:
            for row in range(m):
                left[row], values[row] = steps.demand[step, row], 0.0
            for at in range(cache.spans[2 * basis + 1], cache.spans[2 * basis + 2]):
                column = cache.column[at]
                upper = limits[column] * inputs[program.input_of[column]]
                for end in range(2):
                    left[program.rows[column, end]] -= program.entries[column, end] * upper
            for at in range(cache.spans[2 * basis], cache.spans[2 * basis + 1]):
                values[cache.row[at]] += cache.value[at] * left[cache.column[at]]
            worst, leaving = tolerance, UNKNOWN
            for row in range(m):
                column = cache.basic[basis, row]
                over = values[row] - limits[column] * inputs[program.input_of[column]]
                violation = over if over > -values[row] else -values[row]
                if violation > worst:
                    worst, leaving = violation, row
            if leaving == UNKNOWN:
                break
            if pivots == 0 and mode == COUNT_CHANGES:
                _count(program, cache, steps, step, basis, -1.0)
            pivots += 1
            if pivots > 100 * len(limits):
                raise SolveError("The simplex method cycles in a subproblem.")
            is_over = signed(values[leaving] > 0)
            after = signed(cache.after[basis, leaving, is_over])
            if after == UNKNOWN:
                for row in range(m):
                    scratch.basic[row] = cache.basic[basis, row]
                scratch.basic[leaving] = _choose(program, cache, scratch, basis, leaving, is_over)
                emptied = cache.counts[1]
                after = _find(program, cache, steps, scratch)
                if cache.counts[1] == emptied:
                    cache.after[basis, leaving, is_over] = after
            basis = after
        if pivots or mode == FIRST:
            steps.basis[step] = basis
            for row in range(m):
                steps.basic[step, row] = cache.basic[basis, row]
        if mode == COUNT_ALL or (pivots and mode == COUNT_CHANGES):
            _count(program, cache, steps, step, basis, 1.0)
        if len(prices):
            for row in range(m):
                prices[step, row] = cache.prices[basis, row]
        if len(result):
            for at in range(cache.spans[2 * basis + 1], cache.spans[2 * basis + 2]):
                column = cache.column[at]
                result[column, step] = limits[column] * inputs[program.input_of[column]]
            for row in range(m):
                column = cache.basic[basis, row]
                upper = limits[column] * inputs[program.input_of[column]]
                if column >= len(result):
                    imbalance = max(imbalance, abs(values[row]))
                elif values[row] > tolerance:
                    result[column, step] = min(values[row], upper)
    return imbalance
