"""A program in HiGHS: scaled, solved to a proven optimum, and its ties broken."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from buq_dask.errors import Infeasible, SolveError
from buq_dask.lp.program import LinearProgram, with_bounds_split
from buq_dask.solvers.deadline import Deadline

OPTIMAL = 1e-9  # a scaled reduced cost below this is not worth a pivot
TIED = 1e-8  # and one below this is a tie
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-8,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": OPTIMAL,
    "small_matrix_value": 1e-12,
}
_PRIMAL, _DUAL, _DEVEX = 4, 1, 1
_USUAL: dict[str, str | int] = {
    "solver": "simplex",
    "simplex_strategy": _DUAL,
    "presolve": "choose",
    "simplex_dual_edge_weight_strategy": -1,
}
METHODS: dict[str, dict[str, str | int]] = {
    "dual": {},
    "primal": {"simplex_strategy": _PRIMAL},
    "integer": {"solver": "choose"},
    # On a few hundred steps, presolve and exact edge weights cost more than they save.
    "small": {"presolve": "off", "simplex_dual_edge_weight_strategy": _DEVEX},
}
_AT_BOUND = 1e-6  # for another solver's solution, scaled
_Status = highspy.HighsModelStatus


@dataclass(frozen=True)
class Vertex:
    values: np.ndarray
    dual: np.ndarray  # of the rows that are not bounds
    bound: float  # no solution is cheaper, whatever its integer variables are


class Highs:
    """HiGHS's tolerances are absolute, so it sees costs and powers in units of typical ones."""

    def __init__(
        self,
        program: LinearProgram,
        deadline: Deadline,
        method: str = "dual",
        units: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        """`method` is a key of `METHODS`. `units` are a typical cost and a typical power."""
        self._deadline, self._method, self.iterations = deadline, method, 0
        cost_unit, self._power_unit = units[0], units[1] / 16
        self._column_unit = np.where(program.is_integer, 1.0, self._power_unit)
        self._cost_unit = cost_unit * self._power_unit
        self._cost = program.cost * self._column_unit / self._cost_unit
        self._integers = np.flatnonzero(program.is_integer).astype(np.int32)
        self._columns = np.arange(len(self._cost), dtype=np.int32)
        program = with_bounds_split(program)
        self._lower = program.lower / self._column_unit
        self._upper = program.upper / self._column_unit
        self._row_lower, self._row_upper = np.empty(0), np.empty(0)
        self._highs: Any = highspy.Highs()  # its stubs lack some of its methods
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(len(self._cost), self._lower, self._upper)
        self._matrix = program.matrix
        self.add_rows(program.matrix, program.row_lower, program.row_upper)

    @property
    def has_integers(self) -> bool:
        return bool(self._integers.size)

    def add_rows(self, matrix: sp.csr_array, lower: np.ndarray, upper: np.ndarray) -> None:
        lower, upper = lower / self._power_unit, upper / self._power_unit
        entries = matrix.data * self._column_unit[matrix.indices] / self._power_unit
        status = self._highs.addRows(
            len(upper), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, entries
        )
        if status == highspy.HighsStatus.kError:
            raise SolveError("HiGHS does not accept the model's coefficients. Check their units.")
        self._row_lower = np.concatenate([self._row_lower, lower])
        self._row_upper = np.concatenate([self._row_upper, upper])

    def choose_integers(self, ties: Sequence[np.ndarray] = (), gap: float = 0.0) -> None:
        """Fix the integer variables, if there are any, at their optimum, ranked by `ties`."""
        if not self.has_integers:
            return
        highs, integers, count = self._highs, self._integers, len(self._integers)
        highs.changeColsBounds(count, integers, self._lower[integers], self._upper[integers])
        highs.changeColsIntegrality(count, integers, np.ones(count, np.uint8))
        objective = self._cost
        highs.setOptionValue("mip_rel_gap", gap)  # its default is worth several modules
        self._run(objective, "integer")
        self._mip_bound = highs.getInfo().mip_dual_bound
        chosen = highs.getSolution()
        for level in self._scaled(ties):
            reached = float(objective @ chosen.col_value)
            used = np.flatnonzero(objective).astype(np.int32)
            slack = 1e-12 * abs(reached) + 1e-7
            highs.addRow(-np.inf, reached + slack, len(used), used, objective[used])
            objective = level
            self._run(objective, "integer", start=chosen)
            chosen = highs.getSolution()
        added = np.arange(len(self._row_upper), highs.getNumRow(), dtype=np.int32)
        highs.deleteRows(len(added), added)
        self._rounded = np.round(np.array(chosen.col_value)[integers])
        highs.changeColsIntegrality(count, integers, np.zeros(count, np.uint8))
        highs.changeColsBounds(count, integers, self._rounded, self._rounded)

    def start_near(self, values: np.ndarray) -> None:
        """Find a basis on the face that `values` lie on, which is a far smaller program."""
        whole = [self._lower, self._upper, self._row_lower, self._row_upper]
        near = values / self._column_unit, self._matrix @ values / self._power_unit
        face = []
        for at, lower, upper in zip(near, whole[::2], whole[1::2], strict=True):
            is_low = at - lower < _AT_BOUND
            face += [np.where(~is_low & (upper - at < _AT_BOUND), upper, lower)]
            face += [np.where(is_low, lower, upper)]
        self._restrict(face)
        with suppress(Infeasible):  # a wrong guess only costs time
            self._run(self._cost, "dual")
        self._restrict(whole)

    def dual_ray(self) -> np.ndarray:
        """After `Infeasible`: the duals at the least violation. HiGHS's own ray may be missing."""
        highs, height = self._highs, len(self._row_upper)
        rows, ones = np.arange(height, dtype=np.int32), np.ones(height)
        for sign in (1, -1):
            highs.addCols(height, ones, 0 * ones, np.inf * ones, height, rows, rows, sign * ones)
        if (self._lower > self._upper).any():
            return 0 * ones
        self._run(0 * self._cost, "dual")
        return np.array(highs.getSolution().row_dual)

    def solve(self, *rules: Sequence[np.ndarray]) -> list[Vertex]:
        """The optimum with the integers as chosen, once for each rule that breaks its ties."""
        self._run(self._cost, self._method)
        lower, upper = self._lower.copy(), self._upper.copy()
        if self.has_integers:
            lower[self._integers] = upper[self._integers] = self._rounded
        whole = [lower, upper, self._row_lower, self._row_upper]
        first = self._highs.getSolution()
        bound = self._mip_bound if self.has_integers else self._dual_value(first, whole)
        dual = np.array(first.row_dual) * self._cost_unit / self._power_unit
        vertices = []
        for rule in rules:
            solution, face = first, whole
            for level in self._scaled(rule):
                face = _optimal_face(solution, face)
                self._restrict(face)
                self._run(level, "primal")
                solution = self._highs.getSolution()
            values = np.clip(solution.col_value, lower, upper)
            vertices.append(Vertex(values * self._column_unit, dual, bound * self._cost_unit))
        if any(rules):
            self._restrict(whole)
        return vertices

    def _scaled(self, levels: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [level * self._column_unit / self._power_unit for level in levels if level.any()]

    def _restrict(self, face: Sequence[np.ndarray]) -> None:
        rows = np.arange(len(face[2]), dtype=np.int32)
        self._highs.changeColsBounds(len(self._columns), self._columns, face[0], face[1])
        self._highs.changeRowsBounds(len(rows), rows, face[2], face[3])

    @staticmethod
    def _dual_value(solution: highspy.HighsSolution, bounds: Sequence[np.ndarray]) -> float:
        duals = np.concatenate([solution.col_dual, solution.row_dual])
        held = np.where(duals > 0, np.concatenate(bounds[::2]), np.concatenate(bounds[1::2]))
        finite = np.isfinite(held)
        return float(duals[finite] @ held[finite])

    def _run(
        self, objective: np.ndarray, method: str, start: highspy.HighsSolution | None = None
    ) -> None:
        highs = self._highs
        highs.changeColsCost(len(objective), self._columns, objective)
        for name, value in (_USUAL | METHODS[method]).items():
            highs.setOptionValue(name, value)
        if start is not None:
            highs.setSolution(start)
        # The limit of a simplex run counts all earlier runs; that of an integer run does not.
        spent = 0.0 if method == "integer" else highs.getRunTime()
        highs.setOptionValue("time_limit", spent + self._deadline.check())
        highs.run()
        if highs.getModelStatus() == _Status.kNotset:
            # The user's own solve has fixed another count of threads for this process.
            highs.setOptionValue("threads", 0)
            highs.run()
        if highs.getModelStatus() == _Status.kUnknown and method != "integer":
            # The simplex method can lose its way on an infeasible program.
            highs.clearSolver()
            highs.setOptionValue("solver", "ipx")
            highs.run()
        status = highs.getModelStatus()
        self.iterations += max(highs.getInfo().simplex_iteration_count, 0)
        if status == _Status.kTimeLimit:
            raise self._deadline.error()
        if status == _Status.kMemoryLimit:
            raise MemoryError
        if status == _Status.kInfeasible and objective is self._cost:
            raise Infeasible("HiGHS finds the model infeasible.")
        if status != _Status.kOptimal:
            raise SolveError(f"HiGHS found no optimum: {highs.modelStatusToString(status)}.")


def _optimal_face(
    solution: highspy.HighsSolution, bounds: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Bounds that admit just the optima: whatever has a price stays at its bound."""
    face: list[np.ndarray] = []
    duals = solution.col_dual, solution.row_dual
    for dual, lower, upper in zip(duals, bounds[::2], bounds[1::2], strict=True):
        price = np.array(dual)
        face.append(np.where((price < -TIED) & np.isfinite(upper), upper, lower))
        face.append(np.where((price > TIED) & np.isfinite(lower), lower, upper))
    return face
