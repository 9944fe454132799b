"""Presolve for interior-point methods, and the way back from it for primal and dual values.

It leaves no trivial rows, few free columns, and one scale.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import Infeasible, SolveError
from buq_dask.lp import team
from buq_dask.lp.program import NO_STEP, Csr, LinearProgram, typical
from buq_dask.solvers.certificate import ROUNDING, Certificate
from buq_dask.solvers.compiling import entry
from buq_dask.solvers.rays import require_no_dual_ray

_TOUCHING = 1e-12  # bounds this close, in units of a typical demand, are one
_CROSSING = 1e-8  # of a row's terms: a row that is further off cannot be met
_MOST_PASSES = 8  # nearly all is found in two
_LONGEST_PIVOT_ROW = 12  # substituting a longer one would fill in more than it saves


class Tightening(NamedTuple):
    """The rows that became bounds, in order, and for each column the row of each of its bounds."""

    rows: np.ndarray
    columns: np.ndarray  # of those rows
    source: np.ndarray  # (side, column), or -1
    ends: np.ndarray  # of each phase in `rows`. Between two phases, a team merges its bounds


class Tightened(NamedTuple):
    """A program whose rows with one free column have become bounds."""

    certificate: Certificate  # of the original
    program: LinearProgram
    is_kept: np.ndarray  # by row of the original
    tightening: Tightening

    def restore_dual(self, kept: np.ndarray) -> np.ndarray:
        dual, cost = np.zeros(len(self.is_kept)), self.program.cost
        dual[self.is_kept] = kept
        return _with_bound_duals(self.certificate, self.tightening, cost, dual)


class Substitution(NamedTuple):
    """Free columns that were eliminated: x[columns] = offset + matrix @ x, by their `rows`."""

    columns: np.ndarray
    offset: np.ndarray
    matrix: sp.csr_array
    rows: np.ndarray
    pivots: np.ndarray


@dataclass(frozen=True)
class Presolved:
    """`program` keeps every column in its place. Those that are gone are fixed."""

    certificate: Certificate  # of the original
    program: LinearProgram
    rows: np.ndarray  # the original's number of each row
    row_unit: np.ndarray
    column_unit: np.ndarray
    cost_unit: float
    tightening: Tightening
    substitution: Substitution
    costless: np.ndarray  # columns that cost nothing, and only loosen rows
    loosened: LinearProgram  # the rows that they make needless

    def restore(self, scaled: np.ndarray) -> np.ndarray:
        """The original's values, with as little of each costless column as they need."""
        values = self.restore_move(scaled)
        values[self.substitution.columns] += self.substitution.offset
        if not team.anywhere(len(self.costless)):
            return values
        rows = self.loosened
        least = rows.lower[self.costless]
        values[self.costless] = np.where(np.isfinite(least), least, 0.0)
        entries = rows.matrix[:, self.costless].tocoo()
        activity = (rows.matrix @ values)[entries.row]
        limit = np.where(entries.data > 0, rows.row_lower[entries.row], rows.row_upper[entries.row])
        more = np.zeros(len(values))
        np.maximum.at(more, self.costless[entries.col], (limit - activity) / entries.data)
        return values + rows.merged(more, np.maximum)

    def restore_move(self, scaled: np.ndarray) -> np.ndarray:
        move = scaled * self.column_unit
        move[self.substitution.columns] = self.substitution.matrix @ move
        return move

    def restore_dual(self, scaled: np.ndarray, *, is_ray: bool = False) -> np.ndarray:
        """By row of the original. A ray is the dual of the program without its costs."""
        original, gone = self.certificate.program, self.substitution
        cost, dual = original.cost * (not is_ray), np.zeros(len(original.row_lower))
        # Only the sign that has a limit to press on is a dual. The other is rounding.
        limit = np.where(scaled > 0, self.program.row_lower, self.program.row_upper)
        dual[self.rows] = scaled * np.isfinite(limit) * self.cost_unit / self.row_unit
        if len(gone.columns):
            dual[gone.rows] = (cost - original.matrix.T @ dual)[gone.columns] / gone.pivots
        return _with_bound_duals(self.certificate, self.tightening, cost, dual)

    def restore_both(self, values: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.restore(values), self.restore_dual(prices)

    def require_no_ray(self, prices: np.ndarray) -> None:
        """Raises `Infeasible` if these scaled duals prove it."""
        require_no_dual_ray(self.certificate, prices, partial(self.restore_dual, is_ray=True))

    def scale(self, primal: np.ndarray, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of `restore` and `restore_dual`."""
        return primal / self.column_unit, dual[self.rows] * self.row_unit / self.cost_unit

    def repriced(self, price: float) -> Presolved:
        """With what was `price` in the scaled program as 1."""
        program = replace(self.program, cost=self.program.cost / price)
        return replace(self, program=program, cost_unit=self.cost_unit * price)


def presolve(certificate: Certificate) -> Presolved:
    """Integer variables are relaxed. Raises `Infeasible` where the bounds alone show it."""
    power_unit = certificate.program.power_unit
    _, program, is_kept, tightening = tightened(certificate)
    rows = np.flatnonzero(is_kept)
    costless, is_loose = _costless_columns(program)
    loosened = program.rows(np.flatnonzero(is_loose))
    if len(costless):
        program, rows = program.rows(~is_loose).fixed_at_zero(costless), rows[~is_loose]
    program, substitution = _without_free_columns(program)
    rows, pivot_rows = np.delete(rows, substitution.rows), rows[substitution.rows]
    program, row_unit, column_unit, cost_unit = _scaled(program, power_unit)
    undone = tightening, substitution._replace(rows=pivot_rows), costless, loosened
    return Presolved(certificate, program, rows, row_unit, column_unit, cost_unit, *undone)


def tightened(certificate: Certificate) -> Tightened:
    program = certificate.program
    is_crossed = (program.lower > program.upper).any()
    if team.anywhere(is_crossed or (program.row_lower > program.row_upper).any()):
        raise Infeasible("The model is infeasible: a lower limit is above its upper limit.")
    lower, upper, height = program.lower + 0.0, program.upper + 0.0, len(program.row_lower)
    is_kept = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    limits = program.row_lower + 0.0, program.row_upper + 0.0, lower, upper
    order, columns = np.empty((2, height), np.int32)
    found = Tightening(order, columns, np.full((2, len(lower)), -1, np.int32), np.zeros(1, int))
    is_fixed, is_own, unit = lower == upper, np.ones(len(lower), bool), program.power_unit
    is_own[program.shared] = False
    flags = is_kept, is_fixed, is_own
    while True:
        count, broken, sign = _tighten(program.csr, limits, flags, found, unit)
        found = found._replace(ends=np.append(found.ends, count))
        has_fixed = _merge_bounds(program, (lower, upper), found.source, is_fixed)
        if team.anywhere(sign) or not has_fixed:
            break
    found = found._replace(rows=order[:count].copy(), columns=columns[:count].copy())
    if team.anywhere(sign):
        ray = sign * (np.arange(height) == broken)
        ray = _with_bound_duals(certificate, found, np.zeros(len(lower)), ray)
        if certificate.proves_infeasible(ray):
            raise Infeasible("The model is infeasible.", ray)
        raise SolveError("It cannot decide whether a very tight constraint can be met.")
    kept = replace(program.rows(is_kept), lower=lower, upper=upper)
    kept.matrix.eliminate_zeros()
    return Tightened(certificate, kept, is_kept, found)


def _merge_bounds(
    program: LinearProgram, bounds: tuple[np.ndarray, ...], source: np.ndarray, is_fixed: np.ndarray
) -> bool:
    """Shared columns get the team's tightest bounds, each from one row. Whether that fixed any."""
    if program.link is None:
        return False
    shared, (lower, upper), rank = program.shared, bounds, team.seat.get().rank
    for side, (bound, tightest) in enumerate(zip(bounds, (np.maximum, np.minimum), strict=True)):
        own = bound[shared]
        has_row = (program.merged(bound, tightest)[shared] == own) & (source[side, shared] >= 0)
        chosen = team.merged(program.ids, np.where(has_row, rank, -1), np.maximum)
        source[side, shared[chosen != rank]] = -1
    room, unit = (upper - lower)[shared], program.power_unit
    if team.anywhere((room < -_CROSSING * np.abs(lower[shared]) - _TOUCHING * unit).any()):
        raise Infeasible("The model is infeasible: a lower limit is above its upper limit.")
    fixed = shared[(room <= _TOUCHING * unit) & ~is_fixed[shared]]
    upper[fixed], is_fixed[fixed] = lower[fixed], True
    return team.anywhere(len(fixed))


@entry
def _tighten(
    matrix: Csr,
    limits: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    flags: tuple[np.ndarray, np.ndarray, np.ndarray],
    found: Tightening,
    unit: float,
) -> tuple[int, int, float]:
    """Turn rows with one column that is not fixed into bounds.

    Gives how many there are. Then a row that cannot be met, with 1 if it falls short, -1 if it is
    exceeded, and 0 if there is none. A shared column is fixed only once the team has agreed.
    """
    (starts, columns, values), (row_lower, row_upper, lower, upper) = matrix, limits
    (is_kept, is_fixed, is_own), done = flags, found.ends[-1]
    for _ in range(_MOST_PASSES):
        has_fixed = False
        for row in range(len(is_kept)):
            if not is_kept[row]:
                continue
            count, column, factor, known, terms = 0, 0, 0.0, 0.0, 0.0
            for place in range(starts[row], starts[row + 1]):
                each, value = columns[place], values[place]
                if is_fixed[each]:
                    known += value * lower[each]
                    terms += abs(value * lower[each])
                elif value != 0:
                    count, column, factor = count + 1, each, value
                    if count > 1:
                        break
            if count > 1:
                continue
            is_kept[row] = False
            low, high = row_lower[row] - known, row_upper[row] - known
            ends = (factor * lower[column], factor * upper[column]) if count else (0.0, 0.0)
            if low - max(ends) > _CROSSING * (terms + abs(row_lower[row])) + _TOUCHING * unit:
                return done, row, 1.0
            if min(ends) - high > _CROSSING * (terms + abs(row_upper[row])) + _TOUCHING * unit:
                return done, row, -1.0
            if count == 0:
                continue
            found.rows[done], found.columns[done], done = row, column, done + 1
            low, high = min(low / factor, high / factor), max(low / factor, high / factor)
            if low > lower[column]:
                lower[column], found.source[0, column] = min(low, upper[column]), row
            if high < upper[column]:
                upper[column], found.source[1, column] = max(high, lower[column]), row
            if upper[column] - lower[column] <= _TOUCHING * unit and is_own[column]:
                upper[column], is_fixed[column], has_fixed = lower[column], True, True
        if not has_fixed:
            break
    return done, 0, 0.0


def _with_bound_duals(
    certificate: Certificate, tightening: Tightening, cost: np.ndarray, dual: np.ndarray
) -> np.ndarray:
    """A column's reduced cost is the dual of the row that gave it its bound."""
    program, (reduced, terms) = certificate.program, certificate.reduced_costs(cost, dual)
    terms *= ROUNDING
    for phase in range(len(tightening.ends) - 1, 0, -1):
        before = reduced[program.shared]
        _assign(program.csr, tightening, phase, reduced, terms, dual)
        if phase > 1:
            change = team.merged(program.ids, reduced[program.shared] - before, np.add)
            reduced[program.shared] = before + change
    return dual


@entry
def _assign(
    matrix: Csr,
    tightening: Tightening,
    phase: int,
    reduced: np.ndarray,
    rounding: np.ndarray,
    dual: np.ndarray,
) -> None:
    """Backwards, since a row's other columns were fixed before it became a bound."""
    starts, columns, values = matrix
    for index in range(tightening.ends[phase] - 1, tightening.ends[phase - 1] - 1, -1):
        row, column = tightening.rows[index], tightening.columns[index]
        left = reduced[column]
        if abs(left) > rounding[column] and tightening.source[int(left < 0), column] == row:
            for place in range(starts[row], starts[row + 1]):
                if columns[place] == column:
                    dual[row] = left / values[place]
            for place in range(starts[row], starts[row + 1]):
                reduced[columns[place]] -= values[place] * dual[row]


def _costless_columns(program: LinearProgram) -> tuple[np.ndarray, np.ndarray]:
    """Those that only loosen rows as they grow, and would run off to infinity. And their rows."""
    matrix = program.matrix
    is_costless = (program.cost == 0) & np.isinf(program.upper)
    is_loose = np.zeros(len(program.row_lower), bool)
    places = np.flatnonzero(is_costless[matrix.indices])
    rows = np.repeat(np.arange(len(is_loose), dtype=np.int32), np.diff(matrix.indptr))[places]
    ahead = np.where(matrix.data[places] > 0, program.row_upper[rows], program.row_lower[rows])
    is_costless[matrix.indices[places[np.isfinite(ahead)]]] = False
    program.merged(is_costless, np.logical_and)
    is_loose[rows[is_costless[matrix.indices[places]]]] = True
    return np.flatnonzero(is_costless), is_loose


def _without_free_columns(program: LinearProgram) -> tuple[LinearProgram, Substitution]:
    """Substitute each free column from an equation that holds no other."""
    matrix, count = program.matrix, len(program.cost)
    is_free = np.isinf(program.lower) & np.isinf(program.upper) & (program.step != NO_STEP)
    if not team.anywhere(is_free.any()):
        none = np.zeros(0, int)
        return program, Substitution(none, np.zeros(0), sp.csr_array((0, count)), none, np.zeros(0))
    places = np.flatnonzero(is_free[matrix.indices])
    rows = np.searchsorted(matrix.indptr, places, side="right") - 1
    length = np.diff(matrix.indptr)[rows]
    is_fit = (np.bincount(rows)[rows] == 1) & (program.row_lower == program.row_upper)[rows]
    # A flow that equals its capacity would leave its other limit as a row of capacities alone.
    ends = matrix.indices[[matrix.indptr[rows], matrix.indptr[rows + 1] - 1]]
    is_fit &= (length != 2) | (program.step[ends] != NO_STEP).all(axis=0)
    if program.link is not None:
        is_fit &= program.link[matrix.indices[places]] == 0
    fit = np.flatnonzero(is_fit & (length <= _LONGEST_PIVOT_ROW))
    fit = fit[np.argsort(length[fit], kind="stable")]
    columns, first = np.unique(matrix.indices[places[fit]], return_index=True)
    rows, pivots = rows[fit[first]], matrix.data[places[fit[first]]]
    solved = matrix[rows]
    solved.data /= -np.repeat(pivots, np.diff(solved.indptr))
    solved.data[is_free[solved.indices]] = 0
    solved.eliminate_zeros()
    offset = program.row_upper[rows] / pivots
    others = program.rows(np.bincount(rows, minlength=matrix.shape[0]) == 0)
    uses = others.matrix[:, columns]
    others.matrix.data[np.bincount(columns, minlength=count)[others.matrix.indices] > 0] = 0
    cost = program.cost + program.merged(program.cost[columns] @ solved)
    reduced = replace(
        others,
        cost=cost,
        matrix=sp.csr_array(others.matrix + uses @ solved),
        row_lower=others.row_lower - uses @ offset,
        row_upper=others.row_upper - uses @ offset,
    )
    return reduced.fixed_at_zero(columns), Substitution(columns, offset, solved, rows, pivots)


def _scaled(
    program: LinearProgram, power_unit: float
) -> tuple[LinearProgram, np.ndarray, np.ndarray, float]:
    """Powers and prices near 1, and each row's and each capacity's largest entry too."""
    matrix, is_timed = program.matrix, program.step != NO_STEP
    is_live = program.lower < program.upper
    sizes, starts = np.abs(matrix.data) * is_live[matrix.indices], matrix.indptr[:-1]
    row_of = np.repeat(np.arange(len(starts)), np.diff(matrix.indptr))
    on_steps = is_timed[matrix.indices]
    row_size = _largest(row_of, sizes * on_steps, len(starts))
    unscaled = (row_size == 0)[row_of]
    held = np.flatnonzero(~on_steps & ~unscaled)
    in_rows = _largest(matrix.indices[held], sizes[held] / row_size[row_of[held]], len(is_timed))
    column_size = np.where(program.merged(in_rows, np.maximum) > 0, in_rows, 1.0)
    rest = np.flatnonzero(unscaled)
    row_size += _largest(row_of[rest], sizes[rest] / column_size[matrix.indices[rest]], len(starts))
    row_size[row_size == 0] = 1
    data = matrix.data / row_size[row_of] / column_size[matrix.indices]
    column_unit = power_unit / column_size
    cost = program.cost * column_unit
    cost_unit = _price_of_a_step(cost * is_live, program)
    scaled = replace(
        program,
        cost=cost / cost_unit,
        matrix=sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape),
        row_lower=program.row_lower / (row_size * power_unit),
        row_upper=program.row_upper / (row_size * power_unit),
        lower=program.lower / column_unit,
        upper=program.upper / column_unit,
    )
    return scaled, row_size * power_unit, column_unit, cost_unit


def _largest(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def _price_of_a_step(cost: np.ndarray, program: LinearProgram) -> float:
    """About what one more unit of demand costs in one step, to build for or to run."""
    building = team.joined(program.owned(cost)[program.step == NO_STEP]) / max(program.all_steps, 1)
    running = program.running_costs(cost)
    if building.any():
        return max(typical(building), typical(running) if running.any() else 0)
    # With nothing to build, prices rise to the largest cost whenever supply is short.
    return typical(np.sqrt(typical(running) * np.abs(running).max(initial=0, keepdims=True)))
