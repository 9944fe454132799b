"""Check a solution with HiGHS, where the rule for ties leaves several that are all right."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from buq_dask.lp.problem import Key, Problem, constraining, is_bounded
from buq_dask.solvers.auto import solve_program
from buq_dask.solvers.result import Result, Settings


def nearest_optimum(
    problem: Problem, found: np.ndarray, settings: Settings, two_way: Collection[Key]
) -> Result:
    """Of the optima that HiGHS finds, the one whose totals are nearest to those of `found`.

    Each key's columns make one total, and one more if their costs differ. A `two_way`
    variable counts step by step, since its outputs sum each direction apart.
    `found` has no say in what is optimal. So if it is not, its outputs differ from the result's.
    """
    program, keys = constraining(problem), problem.columns.key
    is_apart = problem.columns.where(two_way.__contains__)
    keys = np.where(is_apart, len(problem.keys) + np.cumsum(is_apart), keys)
    width, count = len(keys), np.bincount(keys)
    mean_cost = np.bincount(keys, np.abs(program.cost)) / np.maximum(count, 1)
    by_cost = np.divide(program.cost, mean_cost[keys], np.zeros(width), where=mean_cost[keys] > 0)
    means, costs = (
        sp.csr_array((weights / count[keys], (keys, np.arange(width))))
        for weights in (1.0, by_cost)
    )
    varies = np.bincount(keys, (by_cost != 0) * np.abs(np.abs(by_cost) - 1)) > 1e-6
    totals = sp.vstack([means[count > 0], costs[varies]], format="csr")
    aims, each = totals @ found, sp.eye_array(totals.shape[0])
    wider = program.with_columns(np.full(2 * len(aims), -1))
    wider = wider.with_rows(sp.hstack([totals, each, -each]), aims, aims)
    spare = 0, 2 * len(aims)
    levels = [np.pad(level[problem.columns.key], spare) for level in settings.ties.levels]
    distance = np.pad(np.zeros(width), spare, constant_values=1)
    ties = replace(settings.ties, levels=[*levels, distance], rival=())
    result = solve_program(wider, replace(settings, ties=ties), ["direct"])
    dual = np.zeros(len(problem.rows.key))
    dual[is_bounded(problem.program)] = result.dual[: len(program.row_lower)]
    return replace(result, primal=result.primal[:width], dual=dual)
