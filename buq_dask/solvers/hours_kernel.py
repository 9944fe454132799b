"""The dual simplex method for every step at once, on a table of bases that fills as it is used.

All the compiled functions that call each other stay in this file: numba's cache does not notice
a change in another.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from buq_dask.errors import SolveError

_ROUNDING = 1e-12  # a reduced cost this small beside its parts is zero
_SMALLEST_PIVOT = 1e-9
UNKNOWN = -1


class StepProgram(NamedTuple):
    """Columns: the model's, then a shortfall and a surplus for each row, then a starting basis."""

    costs: np.ndarray  # (level, column): the cost, then each objective that breaks its ties
    starts: np.ndarray  # the matrix, by columns
    rows: np.ndarray
    entries: np.ndarray
    fixed: np.ndarray
    per_capacity: np.ndarray
    capacity_of: np.ndarray
    input_of: np.ndarray
    keys: np.ndarray  # random numbers whose sum names a basis


class Table(NamedTuple):
    """What follows from each basis, none of which depends on a step's data."""

    counts: np.ndarray  # of bases, and of the times that the table was emptied
    slots: np.ndarray  # a hash table of bases
    basic: np.ndarray  # (basis, row), sorted
    prices: np.ndarray  # (basis, row)
    after: np.ndarray  # (basis, row, side): where a pivot on that breach leads
    # Basis b has its inverse at spans[2b]:spans[2b+1] of the lists below, as (row, column, value),
    # and up to spans[2b+2] its variables at their upper bounds, as (-, column, reduced cost).
    spans: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray


class Steps(NamedTuple):
    inputs: np.ndarray  # (step, input)
    demand: np.ndarray  # (step, row)
    basic: np.ndarray  # (step, row): outlives the table's contents
    basis: np.ndarray  # each step's place in the table, or UNKNOWN
    emptied: np.ndarray  # how often the table had been emptied when `basis` was written
    group: np.ndarray
    # Each group's cost is at least sums[0] + sums[1] times (capacities, 1), at any capacities.
    sums: np.ndarray  # (2, group, capacity + 1): a sum and its rounding error


@njit(cache=True)
def _level_prices(program: StepProgram, table: Table, basis: int) -> tuple[np.ndarray, np.ndarray]:
    """Each level's prices, and the sizes of their parts."""
    costs, basic = program.costs, table.basic[basis]
    prices, sizes = np.zeros((len(costs), len(basic))), np.zeros((len(costs), len(basic)))
    for at in range(table.spans[2 * basis], table.spans[2 * basis + 1]):
        for level in range(len(costs)):
            part = costs[level, basic[table.row[at]]] * table.value[at]
            prices[level, table.column[at]] += part
            sizes[level, table.column[at]] += abs(part)
    return prices, sizes


@njit(cache=True, inline="always")
def _reduced_cost(
    program: StepProgram, prices: np.ndarray, sizes: np.ndarray, level: int, column: int
) -> tuple[float, float]:
    """A column's reduced cost, and its rounding error."""
    cost = program.costs[level, column]
    size = abs(cost)
    for at in range(program.starts[column], program.starts[column + 1]):
        cost -= program.entries[at] * prices[level, program.rows[at]]
        size += abs(program.entries[at]) * sizes[level, program.rows[at]]
    return (cost if abs(cost) > _ROUNDING * size else 0.0), _ROUNDING * size


@njit(cache=True)
def _invert(program: StepProgram, basic: np.ndarray) -> np.ndarray:
    """Gauss-Jordan that skips zeros: at these sizes, several times as quick as LAPACK."""
    m = len(basic)
    work = np.zeros((m, 2 * m))
    for place in range(m):
        work[place, m + place] = 1.0
        for at in range(program.starts[basic[place]], program.starts[basic[place] + 1]):
            work[program.rows[at], place] = program.entries[at]
    for place in range(m):
        best = place
        for row in range(place + 1, m):
            if abs(work[row, place]) > abs(work[best, place]):
                best = row
        pivot = work[best, place]
        if abs(pivot) < _SMALLEST_PIVOT:
            raise SolveError("A step's basis is singular.")
        for column in range(place, 2 * m):
            scaled = work[best, column] / pivot
            work[best, column] = work[place, column]
            work[place, column] = scaled
        for row in range(m):
            factor = work[row, place]
            if row != place and factor != 0.0:
                for column in range(place, 2 * m):
                    work[row, column] -= factor * work[place, column]
    return work[:, m:]


@njit(cache=True)
def _append(program: StepProgram, table: Table, basic: np.ndarray) -> int:
    """Work out a basis afresh, so that nothing depends on the path that led to it."""
    basis, m = table.counts[0], len(basic)
    at = np.int64(table.spans[2 * basis])
    table.basic[basis] = basic
    table.after[basis] = UNKNOWN
    inverse = _invert(program, basic)
    for row in range(m):
        for column in range(m):
            if abs(inverse[row, column]) > 1e-14:
                table.row[at], table.column[at], table.value[at] = row, column, inverse[row, column]
                at += 1
    table.spans[2 * basis + 1] = at
    prices, sizes = _level_prices(program, table, basis)
    table.prices[basis] = prices[0]
    for column in range(len(program.fixed) - m):
        for level in range(len(prices)):
            cost, _ = _reduced_cost(program, prices, sizes, level, column)
            if cost < 0.0:
                if np.isinf(program.fixed[column]):
                    raise SolveError("A step's prices are beyond the penalty for imbalance.")
                table.column[at], table.value[at] = column, cost if level == 0 else 0.0
                at += 1
            if cost != 0.0:
                break
    table.spans[2 * basis + 2] = at
    table.counts[0] += 1
    return basis


@njit(cache=True)
def _find(program: StepProgram, table: Table, steps: Steps, basic: np.ndarray) -> int:
    """The place of a basis in the table, which is emptied first if it is full."""
    count, m = table.counts[0], len(basic)
    room = len(table.value) - np.int64(table.spans[2 * count])
    if count == len(table.basic) or room < m * m + len(program.fixed):
        table.counts[0] = 0
        table.counts[1] += 1
        table.slots[:] = UNKNOWN
    if steps.emptied[0] != table.counts[1]:
        steps.emptied[0] = table.counts[1]
        steps.basis[:] = UNKNOWN
    slot = 0
    for column in basic:
        slot += program.keys[column]
    while True:
        slot = (slot + 1) % len(table.slots)
        basis = table.slots[slot]
        if basis == UNKNOWN:
            table.slots[slot] = _append(program, table, basic)
            return table.slots[slot]
        row = 0
        while row < m and table.basic[basis, row] == basic[row]:
            row += 1
        if row == m:
            return basis


@njit(cache=True)
def _pivot(
    program: StepProgram, table: Table, steps: Steps, basis: int, row: int, is_over: int
) -> int:
    """The basis after `row`'s variable leaves at a bound. Ties go to the next level of cost."""
    basic = table.basic[basis].copy()
    m, n = len(basic), len(program.fixed) - len(basic)
    inverse_row, direction = np.zeros(m), np.ones(n + m)
    for at in range(table.spans[2 * basis], table.spans[2 * basis + 1]):
        if table.row[at] == row:
            inverse_row[table.column[at]] = table.value[at] if is_over else -table.value[at]
    for at in range(table.spans[2 * basis + 1], table.spans[2 * basis + 2]):
        direction[table.column[at]] = -1.0
    for column in basic:
        direction[column] = 0.0
    prices, sizes = _level_prices(program, table, basis)
    best, best_rate = UNKNOWN, 0.0
    for column in range(n):
        rate = 0.0
        for at in range(program.starts[column], program.starts[column + 1]):
            rate += program.entries[at] * inverse_row[program.rows[at]]
        if rate * direction[column] < _SMALLEST_PIVOT:
            continue
        if best == UNKNOWN:
            best, best_rate = column, rate
            continue
        for level in range(len(prices)):
            cost, error = _reduced_cost(program, prices, sizes, level, column)
            best_cost, best_error = _reduced_cost(program, prices, sizes, level, best)
            difference = cost / rate - best_cost / best_rate
            if abs(difference) > error / abs(rate) + best_error / abs(best_rate):
                if difference < 0:
                    best, best_rate = column, rate
                break
    if best == UNKNOWN:
        raise SolveError("A step has no variable to pivot on.")
    basic[row] = best
    emptied = table.counts[1]
    found = _find(program, table, steps, np.sort(basic))
    if table.counts[1] == emptied:
        table.after[basis, row, is_over] = found
    return found


@njit(cache=True, inline="always")
def _add(sums: np.ndarray, group: int, place: int, term: float) -> None:
    """Keep the rounding error too: large terms come and go, and must leave nothing behind."""
    old = sums[0, group, place]
    new = old + term
    taken = new - old
    sums[0, group, place] = new
    sums[1, group, place] += (old - (new - taken)) + (term - taken)


@njit(cache=True, inline="always")
def _count(
    program: StepProgram, table: Table, steps: Steps, step: int, basis: int, sign: float
) -> None:
    """Add a step's dual objective, which is linear in the capacities, to its group's."""
    group, constant = steps.group[step], 0.0
    for row in range(table.prices.shape[1]):
        constant += table.prices[basis, row] * steps.demand[step, row]
    for at in range(table.spans[2 * basis + 1], table.spans[2 * basis + 2]):
        column = table.column[at]
        rent = table.value[at] * steps.inputs[step, program.input_of[column]]
        constant += rent * program.fixed[column]
        slope = sign * rent * program.per_capacity[column]
        _add(steps.sums, group, program.capacity_of[column], slope)
    _add(steps.sums, group, steps.sums.shape[2] - 1, sign * constant)


@njit(cache=True, inline="always")
def _basic_values(
    program: StepProgram,
    table: Table,
    steps: Steps,
    step: int,
    basis: int,
    limits: np.ndarray,
    left: np.ndarray,
    values: np.ndarray,
) -> None:
    for row in range(len(left)):
        left[row], values[row] = steps.demand[step, row], 0.0
    for at in range(table.spans[2 * basis + 1], table.spans[2 * basis + 2]):
        column = table.column[at]
        upper = limits[column] * steps.inputs[step, program.input_of[column]]
        for entry in range(program.starts[column], program.starts[column + 1]):
            left[program.rows[entry]] -= program.entries[entry] * upper
    for at in range(table.spans[2 * basis], table.spans[2 * basis + 1]):
        values[table.row[at]] += table.value[at] * left[table.column[at]]


@njit(cache=True)
def sweep(
    program: StepProgram,
    table: Table,
    steps: Steps,
    limits: np.ndarray,
    tolerance: float,
    is_first: bool,
) -> None:
    """Make every step optimal under `limits`. The first sweep leaves the sums to `recount`."""
    m = steps.demand.shape[1]
    left, values = np.empty(m), np.empty(m)
    basis = _find(program, table, steps, steps.basic[0])
    for step in range(len(steps.basis)):
        if not is_first:  # or else the step before gives the start
            basis = steps.basis[step]
            if basis == UNKNOWN:
                basis = steps.basis[step] = _find(program, table, steps, steps.basic[step])
        pivots = 0
        while True:
            _basic_values(program, table, steps, step, basis, limits, left, values)
            worst, leaving = tolerance, UNKNOWN
            for row in range(m):
                column = table.basic[basis, row]
                upper = limits[column] * steps.inputs[step, program.input_of[column]]
                breach = max(-values[row], values[row] - upper)
                if breach > worst:
                    worst, leaving = breach, row
            if leaving == UNKNOWN:
                break
            if pivots == 0 and not is_first:
                _count(program, table, steps, step, basis, -1.0)
            pivots += 1
            if pivots > 100 * len(limits):
                raise SolveError("A step's pivots go round in a circle.")
            is_over = int(values[leaving] > 0)
            known = table.after[basis, leaving, is_over]
            basis = known if known >= 0 else _pivot(program, table, steps, basis, leaving, is_over)
        if pivots or is_first:
            steps.basis[step] = basis
            for row in range(m):
                steps.basic[step, row] = table.basic[basis, row]
            if not is_first:
                _count(program, table, steps, step, basis, 1.0)


@njit(cache=True)
def recount(program: StepProgram, table: Table, steps: Steps) -> None:
    """Add every step to the sums, which must be zero."""
    _find(program, table, steps, steps.basic[0])
    for step in range(len(steps.basis)):
        basis = steps.basis[step]
        if basis == UNKNOWN:
            basis = steps.basis[step] = _find(program, table, steps, steps.basic[step])
        _count(program, table, steps, step, basis, 1.0)


@njit(cache=True)
def dispatch(
    program: StepProgram, table: Table, steps: Steps, limits: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """The model's variables as (variable, step) after a sweep, and the largest imbalance."""
    m = steps.demand.shape[1]
    n = len(limits) - 3 * m
    left, values = np.empty(m), np.empty(m)
    result, imbalance = np.zeros((n, len(steps.basis))), 0.0
    _find(program, table, steps, steps.basic[0])
    for step in range(len(steps.basis)):
        basis = steps.basis[step]
        if basis == UNKNOWN:
            basis = steps.basis[step] = _find(program, table, steps, steps.basic[step])
        _basic_values(program, table, steps, step, basis, limits, left, values)
        for at in range(table.spans[2 * basis + 1], table.spans[2 * basis + 2]):
            column = table.column[at]
            result[column, step] = limits[column] * steps.inputs[step, program.input_of[column]]
        for row in range(m):
            column = table.basic[basis, row]
            if column >= n:
                imbalance = max(imbalance, abs(values[row]))
            elif values[row] > tolerance:
                upper = limits[column] * steps.inputs[step, program.input_of[column]]
                result[column, step] = min(values[row], upper)
    return result, imbalance
