"""What an interior-point method needs done first: no trivial rows, few free columns, one scale."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import Infeasible
from buq_dask.solvers.compiling import entry
from buq_dask.solvers.program import NO_STEP, LinearProgram, typical, without_penalties

_TOUCHING = 1e-12  # bounds this close, in units of a typical demand, are one
_CROSSING = 1e-9  # and bounds that cross by more cannot be met, as in HiGHS
_MOST_PASSES = 8  # nearly all is found in two
_LONGEST_PIVOT_ROW = 12  # substituting a longer one would fill in more than it saves


@dataclass(frozen=True)
class Substitution:
    """Free columns that were eliminated: x[columns] = offset + matrix @ x."""

    columns: np.ndarray
    offset: np.ndarray
    matrix: sp.csr_array


@dataclass(frozen=True)
class Presolved:
    """`program` keeps every column in its place. Those that are gone are fixed."""

    program: LinearProgram
    column_unit: np.ndarray
    cost_unit: float
    substitution: Substitution
    costless: np.ndarray  # capacities that cost nothing
    loosened: LinearProgram  # the rows that they make needless

    def restore(self, scaled: np.ndarray) -> np.ndarray:
        """The original's values, with as little of each costless capacity as they need."""
        values = self.restore_move(scaled)
        values[self.substitution.columns] += self.substitution.offset
        rows, least = self.loosened, self.loosened.lower[self.costless]
        values[self.costless] = np.where(np.isfinite(least), least, 0.0)
        entries = rows.matrix[:, self.costless].tocoo()
        activity = (rows.matrix @ values)[entries.row]
        limit = np.where(entries.data > 0, rows.row_lower[entries.row], rows.row_upper[entries.row])
        more = np.zeros(len(self.costless))
        np.maximum.at(more, entries.col, (limit - activity) / entries.data)
        values[self.costless] += more
        return values

    def repriced(self, price: float) -> Presolved:
        """With what was `price` in the scaled program as 1."""
        program = replace(self.program, cost=self.program.cost / price)
        return replace(self, program=program, cost_unit=self.cost_unit * price)

    def restore_move(self, scaled: np.ndarray) -> np.ndarray:
        move = scaled * self.column_unit
        move[self.substitution.columns] = self.substitution.matrix @ move
        return move


def presolve(original: LinearProgram) -> Presolved:
    """Whole numbers are relaxed. Raises `Infeasible` where the bounds alone show it."""
    power_unit = original.power_unit
    program = _without_trivial_rows(original, power_unit)
    costless, is_loose = _costless_capacities(program)
    loosened = program.rows(np.flatnonzero(is_loose))
    if len(costless):
        program = _fixed_at_zero(program.rows(~is_loose), costless)
    program, substitution = _without_free_columns(program)
    program, column_unit, cost_unit = _scaled(program, power_unit)
    return Presolved(program, column_unit, cost_unit, substitution, costless, loosened)


def _without_trivial_rows(program: LinearProgram, unit: float) -> LinearProgram:
    matrix, lower, upper = program.matrix, program.lower + 0.0, program.upper + 0.0
    is_kept = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    rows = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data + 0.0
    limits = program.row_lower + 0.0, program.row_upper + 0.0
    if (lower > upper).any() or not _tighten(*rows, *limits, lower, upper, is_kept, unit):
        raise Infeasible("The model is infeasible.")
    kept = replace(program.rows(is_kept), lower=lower, upper=upper)
    kept.matrix.eliminate_zeros()
    return kept


@entry
def _tighten(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    row_lower: np.ndarray,
    row_upper: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    is_kept: np.ndarray,
    unit: float,
) -> bool:
    """Turn rows with one column that is not fixed into bounds. False if any cannot be met."""
    for _ in range(_MOST_PASSES):
        has_fixed = False
        for row in range(len(is_kept)):
            if not is_kept[row]:
                continue
            count, column, factor, known, largest = 0, 0, 0.0, 0.0, 0.0
            for place in range(starts[row], starts[row + 1]):
                each, value = columns[place], values[place]
                if lower[each] == upper[each]:
                    known += value * lower[each]
                    largest = max(largest, abs(value * lower[each]))
                elif value != 0:
                    count, column, factor = count + 1, each, value
                    if count > 1:
                        break
            if count > 1:
                continue
            is_kept[row] = False
            low, high = row_lower[row] - known, row_upper[row] - known
            if count == 0:
                if max(low, -high) > _CROSSING * max(unit, largest):
                    return False
                continue
            low, high = min(low / factor, high / factor), max(low / factor, high / factor)
            low, high = max(low, lower[column]), min(high, upper[column])
            if low - high > _CROSSING * unit:
                return False
            if high - low <= _TOUCHING * unit:
                low = high = min(low, upper[column])
                has_fixed = True
            lower[column], upper[column] = low, high
        if not has_fixed:
            break
    return True


def _costless_capacities(program: LinearProgram) -> tuple[np.ndarray, np.ndarray]:
    """Those that only loosen rows as they grow, and would run off to infinity. And their rows."""
    free = np.flatnonzero((program.step == NO_STEP) & (program.cost == 0) & np.isinf(program.upper))
    is_loose = np.zeros(len(program.row_lower), bool)
    if len(free):
        entries = program.matrix[:, free].tocoo()
        ends = program.row_lower[entries.row], program.row_upper[entries.row]
        is_held = np.zeros(len(free), bool)
        is_held[entries.col[np.isfinite(np.where(entries.data > 0, ends[1], ends[0]))]] = True
        is_loose[entries.row[~is_held[entries.col]]] = True
        free = free[~is_held]
    return free, is_loose


def _fixed_at_zero(program: LinearProgram, columns: np.ndarray) -> LinearProgram:
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[columns] = upper[columns] = 0
    return replace(program, lower=lower, upper=upper)


def _without_free_columns(program: LinearProgram) -> tuple[LinearProgram, Substitution]:
    """Substitute each free column from an equation that holds no other."""
    matrix, count = program.matrix, len(program.cost)
    is_free = np.isinf(program.lower) & np.isinf(program.upper) & (program.step != NO_STEP)
    if not is_free.any():
        return program, Substitution(np.zeros(0, int), np.zeros(0), sp.csr_array((0, count)))
    places = np.flatnonzero(is_free[matrix.indices])
    rows = np.searchsorted(matrix.indptr, places, side="right") - 1
    length = np.diff(matrix.indptr)[rows]
    is_fit = (np.bincount(rows)[rows] == 1) & (program.row_lower == program.row_upper)[rows]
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
    cost = program.cost + program.cost[columns] @ solved
    reduced = replace(
        others,
        cost=cost,
        matrix=sp.csr_array(others.matrix + uses @ solved),
        row_lower=others.row_lower - uses @ offset,
        row_upper=others.row_upper - uses @ offset,
    )
    return _fixed_at_zero(reduced, columns), Substitution(columns, offset, solved)


def _scaled(program: LinearProgram, power_unit: float) -> tuple[LinearProgram, np.ndarray, float]:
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
    column_size = np.where(in_rows > 0, in_rows, 1.0)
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
    return scaled, column_unit, cost_unit


def _largest(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def _price_of_a_step(cost: np.ndarray, program: LinearProgram) -> float:
    """About what one more unit of demand costs in one step, to build for or to run."""
    building = cost[program.step == NO_STEP] / max(program.steps, 1)
    running = without_penalties(cost[program.step == program.steps // 2])
    if building.any():
        return max(typical(building), typical(running) if running.any() else 0)
    # With nothing to build, prices rise to the dearest cost whenever supply is short.
    return typical(np.sqrt(typical(running) * np.abs(running).max(initial=0, keepdims=True)))
