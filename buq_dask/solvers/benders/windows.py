"""Ramp limits and minimum loads: state in full only the steps around those that break them.

Each round solves a relaxation of the whole problem. One that breaks nothing is its optimum.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import SolveError
from buq_dask.lp.program import LinearProgram, typical
from buq_dask.solvers.benders.form import CAPACITY, CONSTANT, restate, stated_rows
from buq_dask.solvers.benders.master import MasterSolution, best_capacities
from buq_dask.solvers.benders.subproblems import Subproblems
from buq_dask.solvers.highs import Highs, Vertex

# Past this share of the steps, summed over all rounds, solving the whole program is about as quick.
_LARGEST_SHARE, _LARGEST_SHARE_IF_FIXED = 0.3, 0.5
_INTEGER_STEPS = 100  # what it costs HiGHS to start on integers, in steps
_FEW_STEPS = 72  # so few are quick either way, and get several rounds whatever their share
_FIRST_MARGIN = 2
_BATCH_STEPS = 400
_MOST_CUT_ROUNDS, _MOST_INTEGER_ROUNDS = 300, 8


def with_lazy_rows(
    subproblems: Subproblems, master: MasterSolution, values: np.ndarray
) -> tuple[MasterSolution, np.ndarray]:
    """The optimum with the lazy rows, from the one without them."""
    form, steps, relaxed = subproblems.form, subproblems.count, master.capacities
    is_stated, is_integer = np.zeros(steps, bool), np.zeros(steps, bool)
    share = _LARGEST_SHARE if len(relaxed) else _LARGEST_SHARE_IF_FIXED
    allowed = share * steps if steps > _FEW_STEPS else 1000
    unproven = abs(form.cost @ values.mean(axis=1) - master.bound)
    has_ramps = any((row["lag"] > 0).any() for row in form.lazy_rows)
    margin = _FIRST_MARGIN * has_ramps
    while True:
        violations = _violations(subproblems, master.capacities, values)
        if not violations.any():
            return replace(master, is_stated=is_stated), values
        # Inside a window, only a fraction of a unit can be at fault.
        inside = violations & is_stated & np.roll(is_stated, int(has_ramps))
        is_stated |= _around(violations, margin)
        is_integer |= _runs_holding(inside, is_stated)
        margin *= 2
        # With no capacities to choose, the windows that broke nothing stay as they are.
        is_open = is_stated if len(relaxed) else _runs_holding(violations, is_stated)
        has_integers = form.is_integer_capacity.any() or is_integer[is_open].any()
        allowed -= is_open.sum() + _INTEGER_STEPS * has_integers
        if allowed < 0:
            raise SolveError(f"Ramps or minimum loads affect {is_stated.mean():.0%} of time steps.")
        if len(relaxed):
            master, values = Windows(subproblems, is_open, is_integer, relaxed).solve()
            continue
        for batch in _batches(is_open):
            values[:, batch], gap = _solve_apart(subproblems, batch, is_integer[batch])
            unproven += gap
        master = replace(master, bound=form.cost @ values.mean(axis=1) - unproven)


def _violations(subproblems: Subproblems, capacities: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Integer variables cost nothing, so `values` first gets their least feasible values."""
    form, inputs, steps = subproblems.form, subproblems.inputs, subproblems.count
    tolerance = 2e-10 * subproblems.peak
    values[form.is_integer] = 0.0
    sums = []
    for row in form.lazy_rows:
        total = np.zeros(steps)
        factors: dict[int, np.ndarray] = {}
        for _, lag, column, series, value in row.tolist():
            factor = value * inputs[series]
            if lag == CONSTANT:
                total += factor
            elif lag == CAPACITY:
                total += factor * capacities[column]
            elif form.is_integer[column] and lag == 0:
                factors[column] = factors.get(column, 0.0) + factor
            else:
                total[lag:] += factor[lag:] * values[column, : steps - lag]
        total[: row["lag"].max(initial=0)] = 0.0  # the first step follows no other
        for column, factor in factors.items():
            needed = np.divide(tolerance - total, factor, out=np.zeros(steps), where=factor < 0)
            np.maximum(values[column], np.ceil(needed), out=values[column])
        sums.append((total, factors))
    is_violated = np.zeros(steps, bool)
    for total, factors in sums:
        is_violated |= total + sum(f * values[column] for column, f in factors.items()) > tolerance
    return is_violated


def _batches(is_stated: np.ndarray) -> list[np.ndarray]:
    """Whole windows, a few at a time, since HiGHS's time grows faster than its program."""
    steps = np.flatnonzero(is_stated)
    starts = np.flatnonzero(np.diff(steps, prepend=-2) > 1)
    _, firsts = np.unique(starts // _BATCH_STEPS, return_index=True)
    return np.split(steps, starts[firsts[1:]])


def _in_highs(subproblems: Subproblems, program: LinearProgram) -> Highs:
    cost_unit = typical(subproblems.form.cost / subproblems.count)
    return Highs(program, subproblems.deadline, "small", (cost_unit, program.typical_demand))


def _solve_apart(
    subproblems: Subproblems, steps: np.ndarray, is_integer: np.ndarray
) -> tuple[np.ndarray, float]:
    """Windows that no capacity ties to other steps: their values, and the cost left unproven."""
    program = restate(subproblems.form, subproblems.inputs, steps, is_integer, spare=0)
    highs, ties = _in_highs(subproblems, program), subproblems.rule.levels(len(steps))
    highs.choose_integers(ties if subproblems.rule.ranks_integers else ())
    [vertex] = highs.solve(ties)
    gap = program.cost @ vertex.values - vertex.bound
    return vertex.values.reshape(len(steps), -1).T, abs(float(gap))


def _around(is_marked: np.ndarray, margin: int) -> np.ndarray:
    near = np.flatnonzero(is_marked)[:, None] + np.arange(-margin - bool(margin), margin + 1)
    is_near = np.zeros(len(is_marked), bool)
    is_near[np.clip(near, 0, len(is_marked) - 1)] = True
    return is_near


def _runs_holding(is_marked: np.ndarray, is_stated: np.ndarray) -> np.ndarray:
    run = np.cumsum(~is_stated)
    return is_stated & np.isin(run, run[is_marked])


class Windows:
    """One program in HiGHS: the capacities, the stated steps, and cuts for all the others."""

    def __init__(
        self,
        subproblems: Subproblems,
        is_stated: np.ndarray,
        is_integer: np.ndarray,
        relaxed: np.ndarray,
        fixed_by: np.ndarray | None = None,
    ) -> None:
        """`fixed_by` is a solution as (variable, step), whose integer variables are then kept."""
        form, steps = subproblems.form, np.flatnonzero(is_stated)
        self._subproblems, self._steps, self._n = subproblems, steps, len(relaxed)
        # Solving the relaxation again leaves cuts that are dense just where they will be needed.
        self._groups = subproblems.group(relaxed, last=is_stated)
        near = best_capacities(subproblems, relaxed, 1e-3)
        # HiGHS sees only how far each group rises over its cut at that optimum: small numbers.
        self._keys = subproblems.cuts()[: self._groups]
        self._cuts, self._group_of = np.empty((0, self._n + 1)), np.empty(0, int)
        self._unit = typical(form.cost / subproblems.count)
        program = restate(form, subproblems.inputs, steps, is_integer[is_stated], self._groups)
        if fixed_by is not None:
            kept = fixed_by.T[steps]
            places = self._n + np.flatnonzero(np.tile(form.is_integer, len(kept)))
            program.lower[places] = program.upper[places] = kept[:, form.is_integer].ravel()
        self._is_row = ~program.is_bound_row
        program.cost[: self._n] += self._keys[:, :-1].sum(axis=0)
        program.cost[len(program.cost) - self._groups :] = self._unit
        self._columns = len(program.cost)
        self._highs = _in_highs(subproblems, program)
        is_other = near.groups < self._groups
        self._add(near.cuts[is_other], near.groups[is_other])

    def solve(self) -> tuple[MasterSolution, np.ndarray]:
        highs, rule = self._highs, self._subproblems.rule
        ties = rule.levels(len(self._steps), spare=self._groups)
        for _ in range(_MOST_INTEGER_ROUNDS):
            known = len(self._cuts)
            highs.choose_integers(ties if rule.ranks_integers else ())
            self._refine([])
            vertex = self._refine(ties)
            if not highs.has_integers or len(self._cuts) == known:
                break
        else:
            raise SolveError("The integer variables do not converge.")
        values, is_balanced = self._subproblems.dispatch(vertex.values[: self._n])
        if not is_balanced:
            raise SolveError("It finds no solution that meets the demand.")
        stated = vertex.values[self._n : self._columns - self._groups]
        values[:, self._steps] = stated.reshape(len(self._steps), -1).T
        capacities, bound = vertex.values[: self._n], vertex.bound + self._keys[:, -1].sum()
        return MasterSolution(capacities, bound, True, self._cuts, self._group_of), values

    def duals(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the other steps' balances, and of the stated steps' rows. Both are (step, row)."""
        of_rows, of_cuts = np.split(self._refine([]).dual, [self._is_row.sum()])
        weights, groups = -of_cuts / self._unit, np.arange(self._groups)
        used = np.flatnonzero(weights)
        of_keys = 1 - np.bincount(self._group_of, weights, self._groups)
        prices = self._subproblems.prices_of(self._keys, groups, of_keys)
        prices += self._subproblems.prices_of(self._cuts[used], self._group_of[used], weights[used])
        is_kept = stated_rows(self._subproblems.form, self._steps)
        stated = np.zeros(is_kept.size)
        stated[np.flatnonzero(is_kept)[self._is_row]] = of_rows
        return prices, stated.reshape(is_kept.shape)

    def _refine(self, ties: list[np.ndarray]) -> Vertex:
        """Solve, and add cuts, until the other steps cost what the cuts say."""
        for _ in range(_MOST_CUT_ROUNDS):
            [vertex] = self._highs.solve(ties)
            self._subproblems.solve(vertex.values[: self._n])
            cuts = self._subproblems.cuts()[: self._groups]
            point = np.append(vertex.values[: self._n], 1)
            known = self._keys @ point
            np.maximum.at(known, self._group_of, self._cuts @ point)
            new = np.flatnonzero(cuts @ point - known > 4e-14 * np.abs(cuts) @ np.abs(point))
            if not new.size:
                return vertex
            self._add(cuts[new], new)
        raise SolveError("The capacities do not converge.")

    def _add(self, cuts: np.ndarray, groups: np.ndarray) -> None:
        self._cuts = np.vstack([self._cuts, cuts])
        self._group_of = np.append(self._group_of, groups)
        rise = (cuts - self._keys[groups]) / self._unit
        rows, columns = np.nonzero(rise[:, :-1])
        entries = np.append(rise[rows, columns], -np.ones(len(cuts)))
        rows = np.append(rows, np.arange(len(cuts)))
        columns = np.append(columns, self._columns - self._groups + groups)
        matrix = sp.csr_array((entries, (rows, columns)), shape=(len(cuts), self._columns))
        self._highs.add_rows(matrix, np.full(len(cuts), -np.inf), -rise[:, -1])
