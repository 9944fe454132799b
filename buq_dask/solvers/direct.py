"""The direct solver: the whole program in HiGHS."""

from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.highs import Highs
from buq_dask.solvers.program import Answer, LinearProgram, Rules


def solve_direct(
    program: LinearProgram,
    rules: Rules,
    deadline: Deadline,
    *,
    rank_integers: bool = False,
) -> list[Answer]:
    """The optimum under each rule for ties."""
    highs = Highs(program, program.cost_unit, deadline, "dual")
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
