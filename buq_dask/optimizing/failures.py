"""Say why a model has no solution, by the names of its own variables and constraints."""

from __future__ import annotations

import numpy as np

from buq_dask.errors import some
from buq_dask.lp.problem import Problem, is_bounded
from buq_dask.models import failures

_NEGLIGIBLE = 1e-6  # of the largest weight in a proof


def infeasible(problem: Problem, ray: np.ndarray | None) -> str:
    """`ray` weighs the rows that constrain anything, so that their sum is a contradiction."""
    said = "The model is infeasible: no solution meets all its constraints."
    if ray is None or not ray.any():
        return said
    keys, weights = problem.rows.key[is_bounded(problem.program)], np.abs(ray)
    totals = np.bincount(keys, np.where(weights > _NEGLIGIBLE * weights.max(), weights, 0))
    heaviest = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
    return f"{said} The conflict involves {some(problem.rows.keys[key] for key in heaviest)}."


def unbounded(problem: Problem, ray: np.ndarray | None) -> str:
    if ray is None:
        return other("unbounded", None)
    if any(name.endswith("nodal_balance") for name in problem.names):
        limit = "`p_nom_max` or `e_nom_max`"
        return str(failures.unbounded("The network", problem.growing(ray), limit))
    return (
        "The model is unbounded: its objective improves without limit as "
        f"{some(problem.growing(ray))} change. Give one of them a bound, or correct its cost."
    )


def other(condition: str, time_limit: float | None) -> str:
    if condition == "time_limit":
        within = f"{time_limit:g} s" if time_limit else "the time limit"
        return (
            f"No optimum was proved within {within}, so no solution is kept. Raise the time "
            "limit, or accept a wider gap."
        )
    return f"The model has no solution. The solver ended with the condition '{condition}'."
