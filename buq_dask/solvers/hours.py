"""The steps of one sample, each solved on its own at given capacities."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from buq_dask.solvers import hours_kernel as kernel
from buq_dask.solvers.statement import TieRule
from buq_dask.solvers.template import Template

TABLE_BYTES = 48 * 2**20


class Hours:
    """`inputs` is (input, step), with a last row of ones. Imbalance is allowed, at `penalty`."""

    def __init__(
        self, template: Template, inputs: np.ndarray, rule: TieRule, penalty: float
    ) -> None:
        self.template, self.inputs, self.count = template, inputs, inputs.shape[1]
        self._program, self._table = _tables(template, rule, penalty)
        by_step = np.ascontiguousarray(inputs.T)
        demand = by_step @ template.demand.T
        self.peak = float(np.abs(demand).max(axis=0).sum()) or 1.0
        self._tolerance = 1e-13 * self.peak
        m, columns = demand.shape[1], len(self._program.fixed)
        basic = np.empty((self.count, m), np.uint16)
        basic[0] = np.arange(columns - m, columns)
        self._steps = kernel.Steps(
            by_step,
            demand,
            basic,
            basis=np.full(self.count, kernel.UNKNOWN, np.int32),
            emptied=np.zeros(1, np.int64),
            group=np.zeros(self.count, np.uint16),
            sums=np.zeros((2, 1, len(template.least) + 1)),
        )
        self._limits: np.ndarray | None = None

    def solve(self, capacities: np.ndarray) -> None:
        program, is_first = self._program, self._limits is None
        limits = np.append(capacities, 0.0)[program.capacity_of] * program.per_capacity
        self._limits = limits + program.fixed
        kernel.sweep(program, self._table, self._steps, self._limits, self._tolerance, is_first)

    def group(self, last: np.ndarray | None = None) -> int:
        """Group the solved steps, for a cut each. The marked ones get the last groups.

        Returns how many groups the others have.
        """
        last = np.zeros(self.count, bool) if last is None else last
        groups, counts = np.zeros(self.count, np.uint16), [0]
        costs = self.template.cost @ self.dispatch()[0] if len(self.template.least) else None
        for steps in np.flatnonzero(~last), np.flatnonzero(last):
            if len(steps):
                own = np.zeros(1, int) if costs is None else _groups_by_rank(costs[steps])
                groups[steps] = counts[-1] + own
            counts.append(counts[-1] + (int(own.max()) + 1 if len(steps) else 0))
        sums = np.zeros((2, counts[-1], self._steps.sums.shape[2]))
        self._steps = self._steps._replace(group=groups, sums=sums)
        kernel.recount(self._program, self._table, self._steps)
        return counts[1]

    def cuts(self) -> np.ndarray:
        """Each group's cost is at least its row times (capacities, 1): exactly so where solved."""
        total, error = self._steps.sums
        return (total + error) / self.count

    def dispatch(self) -> tuple[np.ndarray, bool]:
        """The values as (variable, step), and whether every step balances."""
        assert self._limits is not None
        values, imbalance = kernel.dispatch(
            self._program, self._table, self._steps, self._limits, self._tolerance
        )
        return values, imbalance <= 1e-10 * self.peak


GROUPS = 48


def _groups_by_rank(costs: np.ndarray) -> np.ndarray:
    """Capacities turn on the dearest few steps, so groups grow geometrically down the ranking."""
    edges = np.unique(np.geomspace(1, len(costs) + 1, GROUPS + 1).round().astype(int))
    groups = np.empty(len(costs), int)
    groups[np.argsort(-costs)] = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    return groups


@lru_cache(maxsize=4)
def _tables(
    template: Template, rule: TieRule, penalty: float
) -> tuple[kernel.StepProgram, kernel.Table]:
    """Samples share a table. It saves time, and changes no result."""
    program = _step_program(template, rule, penalty)
    m, n = template.balance.shape
    bases = max(TABLE_BYTES // 4 // (18 * m + 16), 2)
    listed = max(TABLE_BYTES // 16, 2 * (m * m + n + 3 * m))
    return program, kernel.Table(
        counts=np.zeros(2, np.int64),
        slots=np.full(2 * bases + 1, kernel.UNKNOWN, np.int32),
        basic=np.empty((bases, m), np.uint16),
        prices=np.empty((bases, m)),
        after=np.empty((bases, m, 2), np.int32),
        spans=np.zeros(2 * bases + 1, np.uint32),
        row=np.empty(listed, np.uint16),
        column=np.empty(listed, np.uint16),
        value=np.empty(listed),
    )


def _step_program(template: Template, rule: TieRule, penalty: float) -> kernel.StepProgram:
    m, n = template.balance.shape
    by_column = np.vstack([template.balance.T, np.eye(m), -np.eye(m), np.eye(m)])
    columns, rows = np.nonzero(by_column)
    random = np.random.default_rng(0)
    ties = [template.layout.hourly_vector(level) for level in rule.dispatch]
    # The last level leaves no tie at all, so that pivots cannot go round in a circle.
    costs = np.zeros((len(ties) + 2, n + 3 * m))
    costs[:-1, :n] = [template.cost, *ties]
    costs[0, n : n + 2 * m] = penalty
    costs[-1, : n + 2 * m] = random.uniform(1, 2, n + 2 * m)

    def extended(values: np.ndarray, rest: float) -> np.ndarray:
        return np.append(values, np.full(3 * m, rest))

    return kernel.StepProgram(
        costs,
        starts=np.searchsorted(columns, np.arange(n + 3 * m + 1)).astype(np.uint32),
        rows=rows.astype(np.uint16),
        entries=by_column[columns, rows],
        fixed=np.concatenate([template.fixed, np.full(2 * m, np.inf), np.zeros(m)]),
        per_capacity=extended(template.per_capacity, 0),
        capacity_of=extended(template.capacity_of, len(template.least)).astype(np.uint16),
        input_of=extended(template.input_of, template.demand.shape[1] - 1).astype(np.uint16),
        keys=random.integers(2**40, size=n + 3 * m),
    )
