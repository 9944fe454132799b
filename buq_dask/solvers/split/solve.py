"""Solve a template's problem in stretches, so that no process builds the whole matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from buq_dask.lp import team
from buq_dask.lp.problem import Problem
from buq_dask.lp.stretch import can_be_cut, steps_of, stretch_of
from buq_dask.lp.template import Filled, Template
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.result import Result, Settings
from buq_dask.solvers.split.crew import in_threads
from buq_dask.solvers.working_set.solve import first_choice

Solve = Callable[..., Result]  # of a program and its settings

STRETCH_COLUMNS = 560_000  # a quarter of a year of 50 nodes. An iteration then takes about 0.3 s
_LONGEST_WHOLE = 1.5  # stretches. The leader solves coarse programs up to this length by itself
_FEWEST_STEPS = 32  # in a stretch: eight for each lane
_MANY_CAPACITIES = 100  # with fewer, a whole solve takes little more memory, and blocks suffice


def stretches_for(template: Template, steps: int, cores: int, *, is_asked: bool = False) -> int:
    """How many stretches suit so many cores. Unless a split `is_asked` for, only a large solve."""
    by_size = round(steps * (len(template.columns) - template.untimed[1]) / STRETCH_COLUMNS)
    is_large = by_size > 1 and template.untimed[1] >= _MANY_CAPACITIES
    if not (can_be_cut(template) and (is_asked or is_large)):
        return 1
    return max(min(-(-max(by_size, 2) // cores) * cores, steps // _FEWEST_STEPS), 1)


def solve_split(problem: Problem, settings: Settings, solve: Solve) -> Result | None:
    """None if it is not to be split. The rule for ties has a weight for each key."""
    if not isinstance(problem, Filled):
        return None
    size = stretches_for(problem.template, problem.steps, settings.threads)
    if size == 1:
        return None
    most = round(_LONGEST_WHOLE * STRETCH_COLUMNS / (len(problem.keys) - problem.untimed))
    chosen = first_choice(problem, settings, most)
    own = replace(settings, deadline=Deadline(), threads=1, chosen=chosen)  # the leader keeps time
    work = partial(_solve_stretch, problem.template, problem.series, own, solve)
    return _joined(problem, in_threads(work, size, settings.threads, settings.deadline))


def _solve_stretch(
    template: Template, series: np.ndarray, settings: Settings, solve: Solve
) -> Result:
    """By the columns and rows of `Filled.between`, without the copies of levels."""
    program, is_kept = stretch_of(Filled(template, series))
    keys, untimed, place = len(template.columns), template.untimed[1], program.place
    totals, start = int((place >= keys).sum()), settings.start  # type: ignore[operator]
    ties = settings.ties.mapped(lambda level: np.pad(level, (0, totals))[place])
    start = None if start is None else np.pad(start, (0, totals))
    result = solve(program, replace(settings, ties=ties, start=start))
    width = untimed + len(steps_of(series.shape[1], *team.seat.get()[:2])) * (keys - untimed)
    dual = np.zeros(len(is_kept))
    dual[is_kept] = result.dual
    return replace(
        result,
        primal=result.primal[:width],
        dual=dual if settings.needs_dual else np.zeros(0),
        rival=None if result.rival is None else result.rival[:width],
    )


def _joined(problem: Filled, parts: list[Result]) -> Result:
    def joined(name: str, untimed: int) -> np.ndarray:
        arrays = [getattr(part, name) for part in parts]
        return np.concatenate([arrays[-1][:untimed], *(each[untimed:] for each in arrays)])

    rows, columns = problem.template.untimed
    rival = None if parts[-1].rival is None else joined("rival", columns)
    return replace(
        parts[-1], primal=joined("primal", columns), dual=joined("dual", rows), rival=rival
    )
