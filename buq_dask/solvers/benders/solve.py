"""Benders: each step on its own, the capacities by cuts, and violations in windows.

It gives a proven optimum, or raises `SolveError` so that another solver is tried.
"""

from contextlib import suppress

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.lp.template import Filled
from buq_dask.solvers.benders.form import Form, TieRule, form_of
from buq_dask.solvers.benders.master import MasterSolution, best_capacities
from buq_dask.solvers.benders.subproblems import Subproblems
from buq_dask.solvers.certificate import require_proved
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.result import Residuals, Result, Settings
from buq_dask.solvers.watching import watched

# The optimum is flat: a wider gap can hide gigawatts, which would pass for weather.
LARGEST_GAP = 1e-11
_SKETCH_STEPS = 400
_warm: set[bool] = set()


def solve_benders(problem: Filled, settings: Settings) -> Result:
    """The `settings` have a complete rule for ties, by the template's keys."""
    form, ties, deadline = form_of(problem.template), settings.ties, settings.deadline
    if isinstance(form, str):
        raise SolveError(f"It cannot solve this problem, because {form}.")
    inputs = np.vstack([problem.series, np.ones(problem.steps)])
    if inputs[np.unique(form.input_of)].min() < 0:
        raise SolveError("An availability is negative.")
    start, rule = settings.start, form.tie_rule(ties.levels, ties.ranks_integers)
    if start is not None:
        start = np.linalg.lstsq(form.to_untimed[:, :-1], start - form.to_untimed[:, -1])[0]
    subproblems, master, values, cost, gap = _solve(form, inputs, rule, start, deadline)
    primal, dual, rival = _primal(form, master, values), np.zeros(0), None
    residuals, sweeps = Residuals(np.nan, np.nan, gap), subproblems.sweeps
    if settings.needs_dual:
        from buq_dask.solvers.benders.duals import with_duals

        _, dual, residuals, *_ = with_duals(problem, primal, subproblems, master, values)
        require_proved(residuals, settings.gap)
    if ties.rival and (master.may_be_tied or ties.ranks_integers):
        rule = form.tie_rule(ties.rival, ties.ranks_integers)
        rival = _primal(form, *_solve(form, inputs, rule, master.capacities, deadline)[1:3])
    return Result("fast", "optimal", primal, dual, cost + form.fixed_cost, residuals, sweeps, rival)


def _primal(form: Form, master: MasterSolution, values: np.ndarray) -> np.ndarray:
    return np.append(form.to_untimed @ np.append(master.capacities, 1), values.T @ form.to_timed.T)


def _solve(
    form: Form, inputs: np.ndarray, rule: TieRule, start: np.ndarray | None, deadline: Deadline
) -> tuple[Subproblems, MasterSolution, np.ndarray, float, float]:
    """With the values as (variable, step), the cost and the gap."""
    subproblems, master, values = _solve_relaxed(form, inputs, rule, start, deadline)
    if form.lazy_rows:
        from buq_dask.solvers.benders.windows import with_lazy_rows

        master, values = with_lazy_rows(subproblems, master, values)
    cost = form.capacity_cost @ master.capacities + form.cost @ values.mean(axis=1)
    gap = abs(cost - master.bound) / (max(abs(cost), abs(master.bound)) or 1.0)
    if not gap <= LARGEST_GAP:
        raise SolveError(f"It cannot close the gap below {gap:.1e}.")
    return subproblems, master, values, float(cost), float(gap)


def warm_up(form: Form) -> None:
    """Compile the loops, or load them, so that no solve's time limit has to cover that."""
    if (kind := bool(len(form.least))) not in _warm:
        _warm.add(kind)
        idle = np.append(np.zeros(form.demand.shape[1] - 1), 1)[:, None]
        rule = TieRule((1.0,) * len(form.least), ((1.0,) * len(form.cost),), False)
        with suppress(SolveError), watched(lambda stage: None):  # it is not the user's solve
            _solve_relaxed(form, idle, rule, None, Deadline())


def _solve_relaxed(
    form: Form, inputs: np.ndarray, rule: TieRule, start: np.ndarray | None, deadline: Deadline
) -> tuple[Subproblems, MasterSolution, np.ndarray]:
    """The optimum without the lazy rows."""
    steps = inputs.shape[1]
    # As a share of the peak demand: about how far a capacity varies between samples.
    share = 1 / max(len(form.least), 4)
    radius = 0.1 * share * max(8760 / steps, 0.1) ** 0.5
    if start is None and steps > 4 * _SKETCH_STEPS and len(form.least):
        spread = (np.arange(_SKETCH_STEPS) * (5**0.5 - 1) / 2 % 1 * steps).astype(int)
        sketch = _solve_relaxed(form, inputs[:, np.sort(spread)], rule, None, deadline)
        start, radius = sketch[1].capacities, 0.3 * share
    elif start is None:
        start, radius = form.least, share
    start = np.clip(start, form.least, form.most)
    # Demand that must be met may go unmet at a penalty, which is then shown to be unused.
    building = (form.capacity_cost / form.power_per_capacity).sum() * steps
    penalty = 4.0 ** np.ceil(np.log2(building + np.abs(form.cost).sum() or 1.0) / 2 + 1)
    for factor in (1, 256):
        subproblems = Subproblems(form, inputs, rule, penalty * factor, deadline)
        subproblems.group(start)
        master = best_capacities(subproblems, start, radius)
        values, is_balanced = subproblems.dispatch(master.capacities)
        if is_balanced:
            return subproblems, master, values
        start = master.capacities
    raise SolveError("It finds no solution that meets the demand.")
