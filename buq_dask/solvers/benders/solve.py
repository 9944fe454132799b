"""Benders: each step on its own, the capacities by cuts, and breaches in windows.

It gives a proven optimum, or raises `SolveError` to hand over.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.lp.program import relative_gap
from buq_dask.solvers.benders.master import MasterSolution, best_capacities
from buq_dask.solvers.benders.subproblems import Subproblems
from buq_dask.solvers.benders.template import Template
from buq_dask.solvers.certificate import require_proved
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.result import Residuals, Result, Settings
from buq_dask.solvers.statement import TieRule

# The optimum is flat: a wider gap can hide gigawatts, which would pass for weather.
LARGEST_GAP = 1e-11
_SKETCH_STEPS = 400
_warm: set[bool] = set()


def solve_benders(
    template: Template,
    inputs: np.ndarray,
    rules: Sequence[TieRule],
    hint: Mapping[str, np.ndarray] | None,
    settings: Settings,
    has_equal_costs: bool = False,
) -> Result:
    """`inputs` is (input, step). `hint` holds capacities to start from.

    The second of the `rules`, if there is one, is the rival.
    """
    inputs = np.vstack([inputs, np.ones(inputs.shape[1])])
    start = None if hint is None else template.layout.capacity_vector(hint)
    result, master = _solve(template, inputs, rules[0], start, settings)
    if len(rules) == 1 or not (master.may_be_tied or has_equal_costs):
        return result
    rival, _ = _solve(
        template, inputs, rules[1], master.capacities, replace(settings, needs_dual=False)
    )
    return replace(result, rival=rival.primal)


def _solve(
    template: Template,
    inputs: np.ndarray,
    rule: TieRule,
    start: np.ndarray | None,
    settings: Settings,
) -> tuple[Result, MasterSolution]:
    deadline = settings.deadline
    subproblems, master, values = _solve_relaxed(template, inputs, rule, start, deadline)
    if template.lazy_rows:
        from buq_dask.solvers.benders.windows import mend

        master, values = mend(subproblems, master, values, rule, deadline)
    parts = template.capacity_cost * master.capacities, template.cost * values.mean(axis=1)
    cost = float(sum(part.sum() for part in parts))
    gap = relative_gap(cost, master.bound)
    if not gap <= LARGEST_GAP:
        raise SolveError(f"It proves a gap of only {gap:.1e}.")
    primal, dual = np.append(master.capacities, values.T), np.zeros(0)
    residuals, sweeps = Residuals(np.nan, np.nan, gap), subproblems.sweeps
    if settings.needs_dual:
        from buq_dask.solvers.benders.duals import with_duals

        _, dual, residuals, *_ = with_duals(subproblems, master, primal, rule, deadline)
        require_proved(residuals, settings.gap)
    return Result("fast", "optimal", primal, dual, cost, residuals, sweeps), master


def warm_up(template: Template, rule: TieRule) -> None:
    """Compile the loops, or load them, so that no solve's time limit has to cover that."""
    kind = bool(len(template.least))
    if kind not in _warm:
        _warm.add(kind)
        idle = np.append(np.zeros(template.demand.shape[1] - 1), 1)[:, None]
        with suppress(SolveError):
            _solve_relaxed(template, idle, rule, None, Deadline())


def _solve_relaxed(
    template: Template,
    inputs: np.ndarray,
    rule: TieRule,
    start: np.ndarray | None,
    deadline: Deadline,
) -> tuple[Subproblems, MasterSolution, np.ndarray]:
    """The optimum without the lazy rows."""
    steps = inputs.shape[1]
    # As a share of the peak demand: about how far a capacity varies between samples.
    share = 1 / max(len(template.least), 4)
    radius = 0.1 * share * max(8760 / steps, 0.1) ** 0.5
    if start is None and steps > 4 * _SKETCH_STEPS and len(template.least):
        spread = (np.arange(_SKETCH_STEPS) * (5**0.5 - 1) / 2 % 1 * steps).astype(int)
        sketch = _solve_relaxed(template, inputs[:, np.sort(spread)], rule, None, deadline)
        start, radius = sketch[1].capacities, 0.3 * share
    elif start is None:
        start, radius = template.least, share
    start = np.clip(start, template.least, template.most)
    # Demand that must be met may go unmet at a penalty, which is then shown to be unused.
    building = (template.capacity_cost / template.power_per_capacity).sum() * steps
    penalty = 4.0 ** np.ceil(np.log2(building + np.abs(template.cost).sum() or 1.0) / 2 + 1)
    for factor in (1, 256):
        subproblems = Subproblems(template, inputs, rule, penalty * factor)
        subproblems.group(start)
        master = best_capacities(subproblems, rule, start, radius, deadline)
        values, is_balanced = subproblems.dispatch(master.capacities)
        if is_balanced:
            return subproblems, master, values
        start = master.capacities
    raise SolveError("It finds no way to meet demand.")
