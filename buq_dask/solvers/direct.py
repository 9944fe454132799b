"""The direct solver: the whole program in HiGHS."""

import numpy as np

from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.highs import Highs
from buq_dask.solvers.program import LOW_PRICE, Answer, LinearProgram, Rules


def solve_direct(
    program: LinearProgram,
    rules: Rules,
    deadline: Deadline,
    *,
    rank_integers: bool = False,
) -> list[Answer]:
    """The optimum under each rule for ties."""
    answers = _solve(program, program.cost_unit, rules, deadline, rank_integers)
    spent = np.abs(program.cost) @ np.abs(answers[0].values)
    price = float(spent) / (max(program.steps, 1) * program.power_unit)
    if 0 < price < LOW_PRICE * program.cost_unit:  # so the costs that matter were lost in rounding
        return _solve(program, price, rules, deadline, rank_integers)
    return answers


def _solve(
    program: LinearProgram, cost_unit: float, rules: Rules, deadline: Deadline, rank_integers: bool
) -> list[Answer]:
    highs = Highs(program, cost_unit, deadline, "dual")
    if not highs.has_integers:
        vertices = highs.solve(*rules)
        bound = vertices[0].bound
    elif rank_integers:
        vertices = []
        for ties in rules:
            bound = highs.choose_integers(ties)
            vertices += highs.solve(ties)
    else:
        bound = highs.choose_integers()
        vertices = highs.solve(*rules)
    return [Answer(each.values, each.cost, bound, "direct") for each in vertices]
