"""Solve a linopy model with our solvers, or have linopy do it, and leave the result in it."""

import logging
import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from buq_dask.errors import Infeasible, SolveError, TimeLimit, Unbounded, some, warn
from buq_dask.lp.problem import Problem, constraining, is_bounded
from buq_dask.models import failures
from buq_dask.models.framework.calling import highs_options
from buq_dask.models.pypsa.linopy_model import read_model
from buq_dask.models.pypsa.ties import throughput_of
from buq_dask.optimizing.request import MIP_GAPS, TIME_LIMITS, OptimizeRequest
from buq_dask.solver_names import SOLVER_TITLES
from buq_dask.solvers.auto import Shape, choose, solve_program, warm_up
from buq_dask.solvers.blas import one_blas_thread
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.result import Result, Settings, Ties
from buq_dask.solvers.watching import shown_if_slow

log = logging.getLogger(__name__)
_UNREPORTED_OPTIONS = (
    *(*TIME_LIMITS, *MIP_GAPS, "sanitize_zeros", "sanitize_infinities"),
    *("log_to_console", "progress", "io_api", "threads"),
)
_TIME_NAMES = ("time", "times", "timestep", "timesteps", "snapshots", "hour", "hours", "t", "step")
_NEGLIGIBLE = 1e-6  # of the largest weight in a proof


class Termination(NamedTuple):
    status: str
    condition: str
    failure: str | None = None  # why the model holds no solution


def solve_model(model: Any, request: OptimizeRequest) -> Termination:
    import highspy

    model.reset_solution()
    model.solver = None  # that of an earlier solve
    try:
        return _solve(model, request)
    finally:
        # Or HiGHS would refuse the user's next solve, if that asks for more threads than ours.
        highspy.Highs.resetGlobalScheduler(True)


def _solve(model: Any, request: OptimizeRequest) -> Termination:
    for key in ("remote", "mock_solve"):
        if request.options.get(key):
            return _by_linopy(model, request, f"`{key}` is given")
    if model.objective.expression.empty:
        return _by_linopy(model, request, "it has no objective")
    matrices = _sanitized(model, request).matrices
    problem = read_model(model, matrices, *time_of(model))
    if reason := _unsuited(problem, request):
        return _by_linopy(model, request, reason)
    sign = -1.0 if model.objective.sense == "max" else 1.0
    began = time.monotonic()
    try:
        result = _result(problem, sign, request)
    except Infeasible as proof:
        return _failed(model, "infeasible", _why_infeasible(problem, proof.ray))
    except Unbounded as proof:
        return _failed(model, "unbounded", _why_unbounded(problem, proof.ray))
    except TimeLimit:
        return _failed(model, "time_limit", _why_unsolved("time_limit", request.time_limit))
    except SolveError as error:
        warn(f"Our solvers proved no optimum, so the result is not checked. {error}")
        if request.time_limit:
            left = max(request.time_limit - (time.monotonic() - began), 1e-3)
            request = replace(request, time_limit=left)
        return _by_linopy(model, request, "our solvers failed")
    for message in result.warnings:
        warn(message)
    primal = _by_label(model.variables, matrices.vlabels, result.primal)
    rows = matrices.clabels[is_bounded(problem.program)]
    dual = _by_label(model.constraints, rows, sign * result.dual)
    objective = float(problem.program.cost @ result.primal)
    return _assign(model, result.solver, primal=primal, dual=dual, objective=objective)


def time_of(model: Any) -> tuple[str, pd.Index]:
    """PyPSA's dimension, or else the longest with dates or a name for time, or else the longest.

    A wrong guess makes a solve slower, and never wrong.
    """
    indexes = [
        (str(dim), variable.labels.get_index(dim))
        for _, variable in model.variables.items()
        for dim in variable.dims
    ]

    def likelihood(found: tuple[str, pd.Index]) -> tuple[bool, bool, int]:
        name, index = found
        has_dates = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
        return name == "snapshot", has_dates or name.lower() in _TIME_NAMES, len(index)

    unique = (found for found in indexes if found[1].is_unique)
    return max(unique, key=likelihood, default=("", pd.Index([])))


def _sanitized(model: Any, request: OptimizeRequest) -> Any:
    """As before linopy's own solve, which drops a constraint whose coefficients are all 0."""
    if request.options.get("sanitize_zeros", True):
        model.constraints.sanitize_zeros()
    if request.options.get("sanitize_infinities", True):
        model.constraints.sanitize_infinities()
    model.constraints.label_index.invalidate()  # or it may still list the rows that are gone
    return model


def _unsuited(problem: Problem, request: OptimizeRequest) -> str | None:
    """Why linopy must solve it."""
    program = problem.program
    if problem.not_linear:
        return problem.not_linear
    if not is_bounded(program).any():
        return "it has no constraints"
    is_missing = ~np.isfinite(program.cost) | np.isnan(program.lower) | np.isnan(program.upper)
    is_missing[program.matrix.indices[~np.isfinite(program.matrix.data)]] = True
    if is_missing.any():
        keys = problem.columns.named(np.flatnonzero(is_missing))
        return f"a cost, bound or coefficient of {some(keys)} is NaN or infinite"
    if Shape.of(program).has_integer_steps and _has_another_solver(request):
        return "its time steps have integer variables, as in unit commitment"
    return None


@one_blas_thread()
def _result(problem: Problem, sign: float, request: OptimizeRequest) -> Result:
    """By the problem's columns, and by those of its rows that constrain anything."""
    program = replace(constraining(problem), cost=sign * problem.program.cost)
    # No samples are compared with this solve, so its size may decide the solver.
    choice = choose(program, is_rule_complete=True)
    height, width = program.matrix.shape
    log.info(
        "Solving %s variables and %s constraints with %s.", f"{width:,}", f"{height:,}", choice
    )
    unused = [key for key in request.options if key.lower() not in _UNREPORTED_OPTIONS]
    if unused := [request.solver_name] * (request.solver_name != "highs") + unused:
        log.info("These solver settings are not used for this model: %s.", some(unused))
    warm_up(choice)
    gap = request.gap_for(has_integers=bool(program.is_integer.any()))
    marked = throughput_of(problem)[problem.columns.key]
    ties = Ties([marked] if marked.any() else [])
    settings = Settings(gap, Deadline(request.time_limit), ties, threads=request.thread_count())
    began = time.monotonic()
    with shown_if_slow(request.options.get("progress") is not False):
        result = solve_program(program, settings, choice.solvers)
    title, seconds = SOLVER_TITLES[result.solver], time.monotonic() - began
    log.info("Solved by %s in %.2f s, to a gap of %.0e.", title, seconds, result.gap)
    return result


def _by_label(container: Any, labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """As linopy takes values from a solver, with NaN for what is masked."""
    spread = np.full(max(each.range[1] for _, each in container.items()), math.nan)
    spread[labels] = values + 0.0  # which leaves no -0.0
    return spread


def _assign(model: Any, solver: str, **solution: Any) -> Termination:
    from linopy import constants

    status = constants.Status.from_termination_condition("optimal")
    found = constants.Solution(**solution)
    result = constants.Result(status, found, solver_name=SOLVER_TITLES[solver])
    return Termination(*model.assign_result(result))


def _failed(model: Any, condition: str, failure: str) -> Termination:
    """Not through `assign_result`, which would log a time limit as a success."""
    from linopy.constants import Status

    model.reset_solution()
    model.objective.set_value(math.nan)
    model.status = Status.from_termination_condition(condition).status.value
    model.termination_condition = condition
    return Termination(model.status, condition, failure)


def _has_another_solver(request: OptimizeRequest) -> bool:
    from linopy import available_solvers

    is_remote = bool(request.options.get("remote"))
    name = request.solver_name
    return name != "highs" and (is_remote or name in available_solvers)


def _by_linopy(model: Any, request: OptimizeRequest, reason: str) -> Termination:
    name, options = request.solver_name, dict(request.options)
    if _has_another_solver(request):
        if request.gap or (request.time_limit and not {*map(str.lower, options)} & {*TIME_LIMITS}):
            warn(f"`gap` and `time_limit` are not passed to {name}. Set them in `solver_options`.")
    else:
        if name != "highs":
            warn(f"The solver '{name}' is not installed, so HiGHS is used, without its options.")
            name, options = "highs", {}
        ours: dict[str, Any] = {"mip_rel_gap": request.gap_for(has_integers=True)}
        ours |= {"time_limit": request.time_limit} if request.time_limit else {}
        is_shown = bool(options.get("log_to_console") or options.get("log_fn"))
        shown = {"output_flag": is_shown, "log_to_console": False}
        options = highs_options(None) | shown | options | ours
    title = "HiGHS" if name == "highs" else name
    log.info("Solving with %s through linopy, because %s.", title, reason)
    status, condition = model.solve(solver_name=name, **{"reformulate_sos": "auto"} | options)
    if status == "ok" and condition in ("optimal", "suboptimal"):
        return Termination(status, condition)
    return _failed(model, condition, _why_unsolved(condition, request.time_limit))


def _why_infeasible(problem: Problem, ray: np.ndarray | None) -> str:
    """`ray` weighs the rows that constrain anything, so that their sum is a contradiction."""
    said = "The model is infeasible: no solution meets all its constraints."
    if ray is None or not ray.any():
        return said
    keys, weights = problem.rows.key[is_bounded(problem.program)], np.abs(ray)
    totals = np.bincount(keys, np.where(weights > _NEGLIGIBLE * weights.max(), weights, 0))
    heaviest = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
    return f"{said} The conflict involves {some(problem.rows.keys[key] for key in heaviest)}."


def _why_unbounded(problem: Problem, ray: np.ndarray | None) -> str:
    if ray is None:
        return _why_unsolved("unbounded", None)
    if any(name.endswith("nodal_balance") for name in problem.names):
        limit = "`p_nom_max` or `e_nom_max`"
        return str(failures.unbounded("The network", problem.growing(ray), limit))
    return (
        "The model is unbounded: its objective improves without limit as "
        f"{some(problem.growing(ray))} change. Give one of them a bound, or correct its cost."
    )


def _why_unsolved(condition: str, time_limit: float | None) -> str:
    if condition == "time_limit":
        within = f"{time_limit:g} s" if time_limit else "the time limit"
        return (
            f"No optimum was proved within {within}, so no solution is kept. Raise the time "
            "limit, or accept a wider gap."
        )
    return f"The model has no solution. The solver ended with the condition '{condition}'."
