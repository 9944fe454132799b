"""Our solvers behind CVXPY's own interface for solvers."""

import logging
import time
from dataclasses import replace
from numbers import Integral
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.highs_conif import HIGHS

from buq_dask.errors import (
    BadInput,
    Infeasible,
    SolveError,
    TimeLimit,
    Unbounded,
    explains_memory_errors,
    suggest,
    warn,
)
from buq_dask.lp.cvxpy_data import program_of
from buq_dask.lp.program import LinearProgram
from buq_dask.optimizing.cvxpy_steps import complete_first, guessed_steps, steps_of_columns
from buq_dask.solver_names import SOLVER_TITLES, checked_gap, checked_threads
from buq_dask.solvers.auto import Shape, choose, in_turn, solve_with, warm_up
from buq_dask.solvers.blas import one_blas_thread
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.interior.structure import Unsuited
from buq_dask.solvers.result import Result, Settings

log = logging.getLogger(__name__)

_OPTIONS = ("gap", "mip_rel_gap", "time_limit")
_FEW_COLUMNS = 1500  # so few that any solver is quick, and nobody needs advice
_SLACK, _NOISE = 1e-4, 1e-12  # shares of a row's terms, and of the cost
_RESTATE = (
    "Give each dispatch variable a time axis, link each time step only to the one before it, and "
    "use few sums over time."
)
_said: set[str] = set()


class CvxpySolver(HIGHS):
    """Our solvers for a linear or mixed-integer CVXPY problem, in place of `cp.HIGHS`.

    The interior-point solver is fast because it uses the time steps. If it cannot solve
    the problem, PIQP or HiGHS solves it, and a warning says once how to restate it
    (docs/cvxpy.md). Values, duals and the status are set as with HiGHS.
    `problem.solver_stats.extra_stats` has the `solver` that answered, its `gap` and residuals.

    Parameters
    ----------
    steps : int, optional
        The length of the time axis. Default: the longest axis that many variables have.
    gap : float, optional
        The optimality gap to prove, as a share of the cost. Default: 1e-9.
    threads : int or None
        The most threads for the interior-point solver. None uses every core.

    Raises
    ------
    SolveError
        From `problem.solve(..., time_limit=seconds)`, if no optimum is proved in that time.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import buq_dask as buq
    >>> built, output = cp.Variable(nonneg=True), cp.Variable(3, nonneg=True)
    >>> cost = cp.Minimize(10 * built + cp.sum(output))
    >>> problem = cp.Problem(cost, [output <= built, output == [4, 6, 5]])
    >>> round(float(problem.solve(solver=buq.CvxpySolver())), 6)
    75.0
    >>> problem.solver_stats.extra_stats["solver"]
    'interior'
    """

    def __init__(
        self, steps: int | None = None, *, gap: float | None = None, threads: int | None = 1
    ) -> None:
        super().__init__()
        if steps is not None and (not isinstance(steps, Integral) or steps < 2):
            raise BadInput(
                f"steps: give the number of time steps, which is 2 or more, not {steps!r}."
            )
        self._steps, self._gap, self._threads = steps, checked_gap(gap), checked_threads(threads)

    # CVXPY compiles a problem with parameters again unless its solver equals the last one.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((self._steps, self._gap))

    def name(self) -> str:
        """The name that CVXPY shows."""
        return "BUQ_DASK"

    @explains_memory_errors
    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        """CVXPY calls this. There is no warm start, so no result depends on an earlier one."""
        for key in solver_opts.keys() - _OPTIONS:
            raise BadInput(f"CvxpySolver has no option '{key}'. {suggest(key, _OPTIONS)}")
        gap = solver_opts.get("gap", max(solver_opts.get("mip_rel_gap", 0), self._gap))
        began, (program, order, steps) = time.perf_counter(), self._program(data)
        found: dict[str, Any] = {"steps": steps, "is_mip": bool(program.is_integer.any())}
        try:
            settings = Settings(checked_gap(gap), threads=self._threads)
            result = _solved(program, steps, settings, solver_opts.get("time_limit"))
            found |= {"status": cp.OPTIMAL, "result": result}
            found["primal"] = result.primal[np.argsort(order)]
        except Infeasible as proof:
            found |= {"status": cp.INFEASIBLE, "ray": proof.ray}
        except Unbounded:
            found |= {"status": cp.UNBOUNDED, "ray": None}
        except TimeLimit:  # as a status, CVXPY would go on with values of 0
            raise
        except SolveError as error:
            raise cp.SolverError(str(error)) from None
        return found | {"seconds": time.perf_counter() - began}

    def _program(self, data: Any) -> tuple[LinearProgram, np.ndarray, int]:
        """With the order of its columns, and the number of steps."""
        stated = data["param_prob"]
        variables = sorted(stated.variables, key=lambda each: stated.var_id_to_col[each.id])
        shapes = [each.shape for each in variables]
        if self._steps and not any(self._steps in shape for shape in shapes):
            raise BadInput(
                f"steps: no variable has an axis of length {self._steps}. Give the number of time "
                "steps in this problem, or omit `steps`."
            )
        steps = self._steps or guessed_steps(shapes)
        step = steps_of_columns(shapes, steps, sp.csr_array(data["A"]))
        order = complete_first(shapes, steps)
        return program_of(data, order, step[order]), order, steps

    def invert(self, results: dict[str, Any], inverse_data: Any) -> Solution:
        """CVXPY calls this, to set the values of the problem."""
        rows = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        extra = {"steps": results["steps"]}
        stats = {cp.settings.SOLVE_TIME: results["seconds"], cp.settings.EXTRA_STATS: extra}

        def duals(by_row: np.ndarray) -> dict[int, Any]:
            return utilities.get_dual_values(0.0 - by_row, utilities.extract_dual_value, rows)

        if results["status"] != cp.OPTIMAL:
            ray = {} if results["ray"] is None or results["is_mip"] else duals(results["ray"])
            return failure_solution(results["status"], stats, ray)
        result: Result = results["result"]
        stats[cp.settings.NUM_ITERS] = result.iterations
        extra |= {"solver": result.solver, "gap": result.gap}
        extra |= {
            "primal_residual": result.residuals.primal,
            "dual_residual": result.residuals.dual,
        }
        value, primal = result.cost + inverse_data[cp.settings.OFFSET], results["primal"]
        dual = None if results["is_mip"] else duals(result.dual)
        return Solution(cp.OPTIMAL, value, {inverse_data[self.VAR_ID]: primal}, dual, stats)

    def cite(self, data: Any) -> str:
        """For `problem.solve(bibtex=True)`."""
        return "@misc{buq_dask, title = {buq\\_dask}, note = {See CITATION.cff in its source}}"


@one_blas_thread()
def _solved(program: LinearProgram, steps: int, asked: Settings, seconds: float | None) -> Result:
    choice, shape = choose(program), Shape.of(program)
    is_large = len(program.cost) >= _FEW_COLUMNS
    solvers = choice.solvers if is_large or choice.solvers[0] == "interior" else ("direct",)
    warm_up(choice._replace(solvers=solvers))
    settings = replace(asked, deadline=Deadline(seconds))

    def advise(solver: str, reason: str, advice: str) -> None:
        message = f"CvxpySolver uses {SOLVER_TITLES[solver]} for this problem, which is slower."
        if is_large and reason not in _said:
            _said.add(reason)
            warn(f"{message} {reason} {advice}")

    restate = f"No time axis was found. {_RESTATE}"
    if steps:
        restate = f"If the axis of length {steps:,} is not the time axis, set `steps`. {_RESTATE}"
    if shape.has_integer_steps:
        relax = "The fast solver accepts only integer capacities, so relax the others if you can."
        advise(solvers[0], "Its time steps have integer variables.", relax)
    elif solvers[0] != "interior":
        advise(solvers[0], "Too many of its variables belong to no time step.", restate)

    def attempt(solver: str) -> Result:
        try:
            return solve_with(solver, program, settings)
        except Unsuited as reason:
            advise(solvers[1], str(reason), restate)
            raise

    result = in_turn(solvers, attempt)
    for message in result.warnings:
        warn(message)
    # A limit that plainly does not bind has a dual of 0, and not of 1e-17.
    slack = program.row_upper - program.matrix @ result.primal
    is_slack = slack > _SLACK * (abs(program.matrix) @ np.abs(result.primal))
    is_noise = is_slack & (np.abs(result.dual) * slack <= _NOISE * abs(result.cost))
    return replace(result, dual=np.where(is_noise & np.isinf(program.row_lower), 0.0, result.dual))
