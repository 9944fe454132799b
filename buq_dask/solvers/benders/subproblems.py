"""The steps of one sample, each solved on its own at given capacities."""

from functools import lru_cache

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.solvers.benders import subproblem_kernel as kernel
from buq_dask.solvers.benders.form import Form, TieRule
from buq_dask.solvers.deadline import Deadline

CACHE_BYTES = 48 * 2**20
# More groups take fewer sweeps, and a slower master.
_GROUPS_A_CAPACITY, _MOST_GROUPS = 8, 300
_NO_RESULT = np.zeros((0, 0))


class Subproblems:
    """`inputs` is (input, step), with a last row of ones. Imbalance is allowed, at `penalty`."""

    def __init__(
        self, form: Form, inputs: np.ndarray, rule: TieRule, penalty: float, deadline: Deadline
    ) -> None:
        self.form, self.inputs, self.count = form, inputs, inputs.shape[1]
        self.rule, self.deadline = rule, deadline
        self._program, self._cache, self._scratch = _shared_arrays(form, rule, penalty)
        self.peak = float(np.abs(form.demand @ inputs).max(axis=1).sum()) or 1.0
        by_step = np.ascontiguousarray(inputs.T)
        m, columns = len(form.demand), len(self._program.fixed)
        basic = np.empty((self.count, m), np.uint16)
        basic[0] = np.arange(columns - m, columns)
        self._steps = kernel.Steps(
            by_step,
            by_step @ form.demand.T,
            basic,
            basis=np.empty(self.count, np.int32),
            emptied=np.zeros(1, np.int64),
            group=np.zeros(self.count, np.uint16),
            sums=np.zeros((0, 0, 2)),
        )
        self._mode, self.sweeps = kernel.FIRST, 0
        # If it is a list, each sweep adds its cuts and the prices behind them.
        self.history: list[tuple[np.ndarray, np.ndarray]] | None = None

    def group(self, capacities: np.ndarray, last: np.ndarray | None = None) -> int:
        """Solve the steps, and group them for a cut each. Those marked get the last groups.

        Returns how many groups the others have.
        """
        groups, counts = np.zeros(self.count, np.uint16), [0]
        costs = self.form.cost @ self.dispatch(capacities)[0] if len(capacities) else None
        most = min(_GROUPS_A_CAPACITY * len(capacities), _MOST_GROUPS)
        last = np.zeros(self.count, bool) if last is None else last
        for steps in np.flatnonzero(~last), np.flatnonzero(last):
            own = np.zeros(len(steps), int) if costs is None else _by_rank(costs[steps], most)
            groups[steps] = counts[-1] + own
            counts.append(counts[-1] + int(own.max(initial=-1)) + 1)
        if self._mode == kernel.FIRST:
            self.solve(capacities)
        sums = np.zeros((counts[-1], len(capacities) + 1, 2))
        if self.history:
            self.history.clear()
        self._steps, self._mode = self._steps._replace(group=groups, sums=sums), kernel.COUNT_ALL
        self.solve(capacities)
        return counts[1]

    def solve(self, capacities: np.ndarray, result: np.ndarray = _NO_RESULT) -> float:
        program, mode = self._program, self._mode
        limits = np.append(capacities, 0.0)[program.capacity_of] * program.per_capacity
        limits += program.fixed
        self._mode, self.sweeps = kernel.COUNT_CHANGES, self.sweeps + 1
        tolerance = 1e-13 * self.peak
        prices = _NO_RESULT if self.history is None else np.empty(self._steps.demand.shape)
        state = program, self._cache, self._steps, self._scratch
        imbalance = kernel.sweep(*state, limits, tolerance, mode, result, prices)
        if self.history is not None:
            self.history.append((self.cuts(), prices))
        return imbalance

    def prices_of(self, cuts: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the prices behind some cuts of the `history`, as (step, row)."""
        total = np.zeros(self._steps.demand.shape)
        for cut, group, weight in zip(cuts, groups, weights, strict=True):
            prices = next(p for c, p in self.history or () if (c[group] == cut).all())
            total += weight * (self._steps.group == group)[:, None] * prices
        return total

    def cuts(self) -> np.ndarray:
        """Each group's cost is at least its row times (capacities, 1): exactly so where solved."""
        sums = self._steps.sums
        return (sums[..., 0] + sums[..., 1]) / self.count

    def dispatch(self, capacities: np.ndarray) -> tuple[np.ndarray, bool]:
        """The values as (variable, step), and whether every step balances."""
        values = np.zeros((len(self.form.cost), self.count))
        return values, self.solve(capacities, values) <= 1e-10 * self.peak


def _by_rank(costs: np.ndarray, most: int) -> np.ndarray:
    """The most expensive steps decide the capacities, so they get the smallest groups."""
    edges = np.unique(np.rint(len(costs) * (np.arange(most + 1) / most) ** 2.5).astype(int))
    groups = np.empty(len(costs), int)
    groups[np.argsort(-costs)] = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    return groups


@lru_cache(maxsize=3)
def _shared_arrays(
    form: Form, rule: TieRule, penalty: float
) -> tuple[kernel.StepProgram, kernel.BasisCache, kernel.Scratch]:
    """Samples share a cache. It saves time, and changes no result."""
    program = _step_program(form, rule, penalty)
    m, (levels, columns) = len(form.balance), program.costs.shape
    bases = max(CACHE_BYTES // 4 // (18 * m + 16), 2)
    listed = max(CACHE_BYTES // 16, 2 * (m * m + columns))
    cache = kernel.BasisCache(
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
    shapes = (2, m), (m, 2 * m), (levels, m, 2), columns
    return program, cache, kernel.Scratch(np.empty(m, np.uint16), *map(np.empty, shapes))


def _step_program(form: Form, rule: TieRule, penalty: float) -> kernel.StepProgram:
    m, n = form.balance.shape
    if max(n + 3 * m, form.demand.shape[1]) >= 2**16:
        raise SolveError("A time step has too many variables.")
    by_column = np.vstack([form.balance.T, np.eye(m), -np.eye(m), np.eye(m)])
    padded = np.pad(by_column, ((0, 0), (0, 1)))
    rows = np.argsort(padded == 0, axis=1, kind="stable")[:, :2]
    random = np.random.default_rng(0)
    # The last level leaves no tie at all, so that the simplex method cannot cycle.
    costs = np.zeros((len(rule.dispatch) + 2, n + 3 * m))
    costs[:-1, :n] = [form.cost, *rule.dispatch]
    costs[0, n : n + 2 * m] = penalty
    costs[-1, : n + 2 * m] = random.uniform(1, 2, n + 2 * m)

    def extended(values: np.ndarray, rest: float) -> np.ndarray:
        return np.append(values, np.full(3 * m, rest))

    return kernel.StepProgram(
        costs,
        rows=(rows % m).astype(np.uint16),
        entries=np.take_along_axis(padded, rows, axis=1),
        fixed=np.concatenate([form.fixed, np.full(2 * m, np.inf), np.zeros(m)]),
        per_capacity=extended(form.per_capacity, 0),
        capacity_of=extended(form.capacity_of, len(form.least)).astype(np.uint16),
        input_of=extended(form.input_of, form.demand.shape[1] - 1).astype(np.uint16),
        keys=random.integers(2**40, size=n + 3 * m),
    )
