"""The direct solver: the whole problem, from CVXPY to HiGHS."""

from collections.abc import Sequence

import numpy as np

from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.highs import Highs
from buq_dask.solvers.statement import (
    Optimum,
    Statement,
    TieRule,
    compile_program,
    layout_of,
    relative_gap,
    typical,
)


def solve_direct(
    statement: Statement, rules: Sequence[TieRule], deadline: Deadline, method: str = "dual"
) -> list[Optimum]:
    """The optimum under each tie rule. `method` is a key of `highs.METHODS`."""
    program, layout = compile_program(statement), layout_of(statement)
    first = layout.n_capacities
    steps = (len(program.cost) - first) // layout.n_hourly
    hourly_cost = program.cost[first : first + layout.n_hourly]
    cost_unit = typical(hourly_cost if hourly_cost.any() else program.cost / steps)
    highs = Highs(program, cost_unit, deadline, method)
    levels = [layout.tie_levels(rule, steps) for rule in rules]
    if not highs.has_integers:
        vertices = highs.solve(*levels)
        bound = vertices[0].bound
    elif rules[0].ranks_integers:
        vertices = []
        for ties in levels:
            bound = highs.choose_integers(ties)
            vertices += highs.solve(ties)
    else:
        bound = highs.choose_integers()
        vertices = highs.solve(*levels)
    return [
        Optimum(
            layout.name(each.values[:first], np.reshape(each.values[first:], (steps, -1)).T),
            each.cost,
            relative_gap(each.cost, bound),
            may_be_tied=True,
        )
        for each in vertices
    ]
