"""Benders' duals, held against the whole program and against HiGHS's prices."""

import pytest
from generated_networks import FEATURES, make_network, make_sample

from buq_dask.models.network.model import NetworkModel
from buq_dask.solvers.auto import solve_with
from buq_dask.solvers.benders.solve import solve_benders
from buq_dask.solvers.certificate import Certificate, residual_ratio
from buq_dask.solvers.result import Settings


def solved(seed, features, steps=20):
    model = NetworkModel(make_network(seed, 4, 8, 5, features))
    problem = model.problem(make_sample(seed, model.network, steps, features))
    result = solve_benders(problem, Settings(ties=model._ties(problem, with_rival=False)))
    return problem.program.with_integers_fixed(result.primal), result


@pytest.mark.parametrize("feature", FEATURES)
def test_the_duals_prove_the_optimum_of_the_whole_program(feature):
    program, result = solved(3, [feature])
    assert result.solver == "fast" and result.iterations > 0
    assert (
        residual_ratio(Certificate(program).check(result.primal, result.dual).residuals, 1e-9) <= 1
    )


def test_what_demand_pays_is_what_it_pays_with_highs():
    program, result = solved(5, ["losses"], steps=60)
    is_balance = program.row_lower == program.row_upper
    ours, theirs = (
        each.dual[is_balance] @ program.row_upper[is_balance]
        for each in (result, solve_with("direct", program, Settings()))
    )
    assert ours == pytest.approx(theirs, rel=1e-7) and ours > 0
