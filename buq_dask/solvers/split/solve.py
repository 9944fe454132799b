"""Solve a template's problem in stretches, so that no process builds the whole matrix."""

import copy
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from buq_dask.errors import Infeasible, SolveError, SplitFailed, TimeLimit
from buq_dask.lp import team
from buq_dask.lp.problem import Problem
from buq_dask.lp.stretch import STRETCH_COLUMNS, steps_of, stretch_of, stretches_for
from buq_dask.lp.template import Filled, Template
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.grouping import places_in_step
from buq_dask.solvers.result import Result, Settings
from buq_dask.solvers.split.crew import in_threads
from buq_dask.solvers.split.hosts import current_hosts
from buq_dask.solvers.working_set.solve import first_choice

log = logging.getLogger(__name__)

Solve = Callable[..., Result]  # of a program and its settings

_LONGEST_WHOLE = 1.5  # stretches. The leader solves coarse programs up to this length by itself
_LARGEST_WHOLE = 4  # stretches. So much the leader takes over if its workers find no optimum


def solve_split(problem: Problem, settings: Settings, solve: Solve) -> Result | None:
    """None if it is to be solved whole. The rule for ties has a weight for each key."""
    if not isinstance(problem, Filled):
        return None
    hosts, checkpoints, template = current_hosts.get(), settings.checkpoints, problem.template
    cores = hosts.cores() if hosts else settings.threads
    size = stretches_for(template, problem.steps, cores, is_asked=bool(hosts))
    if size == 1:
        hosts = None

    def saves() -> list[tuple[int, int]]:
        return (checkpoints and checkpoints.saves()) or [(0, size)]

    # A checkpoint holds for its own stretches, which any number of cores can share.
    if (size := saves()[0][1]) == 1 and not hosts:
        return None
    width = len(problem.keys) - problem.untimed
    most = round(_LONGEST_WHOLE * STRETCH_COLUMNS / width)
    chosen = first_choice(problem, replace(settings, checkpoints=None), most)
    own = replace(settings, deadline=Deadline(), threads=1, chosen=chosen)  # the leader keeps time
    work = partial(_solve_stretch, template, problem.series, own, solve)
    try:
        if hosts:
            parts = hosts.run(work, size, settings.deadline, lambda: saves()[0][0] / 1e9)
        else:
            parts = in_threads(work, size, settings.threads, settings.deadline)
    except (TimeLimit, Infeasible, SplitFailed):
        raise
    except SolveError as reason:
        if hosts and problem.steps * width > _LARGEST_WHOLE * STRETCH_COLUMNS:
            raise SplitFailed(
                f"The split solve has failed. {reason} Solve one year to see if the model is "
                "infeasible or unbounded. Or do not split it: use `split: false` or no client."
            ) from None
        log.info("The split solve has failed, so the problem is solved in one piece. %s", reason)
        return None
    return _joined(problem, parts)


def _solve_stretch(
    template: Template, series: np.ndarray, settings: Settings, solve: Solve
) -> Result:
    """By the columns and rows of `Filled.between`, without the copies of levels."""
    program, is_kept = stretch_of(Filled(template, series))
    keys, untimed, place = len(template.columns), template.untimed[1], places_in_step(program)
    totals, start = int((place >= keys).sum()), settings.start
    ties = settings.ties.mapped(lambda level: np.pad(level, (0, totals))[place])
    start = None if start is None else np.pad(start, (0, totals))
    own = replace(settings, ties=ties, start=start, checkpoints=copy.copy(settings.checkpoints))
    result = solve(program, own)
    width = untimed + len(steps_of(series.shape[1], *team.seat.get()[:2])) * (keys - untimed)
    dual = np.zeros(len(is_kept))
    dual[is_kept] = result.dual
    return result.mapped(
        lambda x: x[:width], lambda _: dual if settings.needs_dual else np.zeros(0)
    )


def _joined(problem: Filled, parts: list[Result]) -> Result:
    def joined(name: str, untimed: int) -> np.ndarray:
        arrays = [getattr(part, name) for part in parts]
        return np.concatenate([arrays[-1][:untimed], *(each[untimed:] for each in arrays)])

    rows, columns = problem.template.untimed
    rival = None if parts[-1].rival is None else joined("rival", columns)
    primal, dual = joined("primal", columns), joined("dual", rows)
    return replace(parts[-1], primal=primal, dual=dual, rival=rival)
