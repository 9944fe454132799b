"""The certificate is given wrong answers on purpose, in any units."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from generated_networks import make_network, make_sample
from solver_checks import program_for, two_plants

from buq_dask.lp.program import LinearProgram
from buq_dask.solvers.auto import solve_with
from buq_dask.solvers.certificate import Certificate, residual_ratio
from buq_dask.solvers.result import Settings

BEST, PRICES = np.array([0.0, 3, 2, 5]), np.array([1.0, 2])


def residuals(program, primal, dual):
    return Certificate(program).check(np.array(primal, float), np.array(dual, float)).residuals


def dense(cost, rows, row_lower, row_upper, lower=0.0, upper=np.inf):
    ends = (np.full(len(cost), each, float) for each in (lower, upper))
    limits = (np.array(each, float) for each in (row_lower, row_upper))
    none = np.zeros(len(cost), int)
    matrix = sp.csr_array(np.array(rows, float))
    return LinearProgram(np.array(cost, float), matrix, *limits, *ends, none > 0, none)


def rescaled(program, seed):
    """In other units for each row, each column and the cost, with those units."""
    random = np.random.default_rng(seed)
    rows, columns = (10.0 ** random.integers(-6, 7, n) for n in program.matrix.shape)
    money = 10.0 ** random.integers(-9, 10)
    other = replace(
        program,
        cost=program.cost * columns / money,
        matrix=sp.csr_array(sp.diags_array(1 / rows) @ program.matrix @ sp.diags_array(columns)),
        row_lower=program.row_lower / rows,
        row_upper=program.row_upper / rows,
        lower=program.lower / columns,
        upper=program.upper / columns,
    )
    return other, columns, money / rows


def test_the_optimum_has_no_residuals():
    assert residuals(two_plants([3, 7]), BEST, PRICES) == (0, 0, 0)


def test_a_feasible_answer_that_is_dear_shows_its_excess_cost():
    found = residuals(two_plants([3, 7]), [1e-6, 3 - 1e-6, 2, 5], PRICES)
    assert found.gap == pytest.approx(1e-6 / 12, rel=1e-3) and max(found[:2]) < 1e-15


@pytest.mark.parametrize(
    "primal", [[0, 3 - 1e-5, 2, 5], [-1e-5, 3 + 1e-5, 2, 5], [0, 3, 2, np.nan]]
)
def test_an_answer_that_is_slightly_infeasible_fails(primal):
    assert residuals(two_plants([3, 7]), primal, PRICES).primal > 1e-6


@pytest.mark.parametrize("x", [0, 5, 1e12])
def test_minimise_minus_x_has_no_optimum(x):
    assert residuals(dense([-1], [[1]], [0], [np.inf]), [x], [0]).dual == 1


def test_prices_that_leave_a_cheaper_unlimited_column_prove_nothing():
    assert residuals(two_plants([3], [0.5]), [0, 3, 0], [1]).dual == pytest.approx(1 / 3)


def test_a_saving_by_a_broken_row_does_not_cancel_an_excess_cost():
    found = residuals(two_plants([3, 7]), [2e-7, 3 - 2e-7, 2 - 1e-7, 5], PRICES)
    assert found.gap == pytest.approx(2e-7 / 12, rel=1e-3)


@pytest.mark.parametrize("large", [1, 1e6, 1e12])
def test_a_large_row_does_not_hide_an_error_in_a_small_one(large):
    program = dense([1, 1], [[1, 0], [0, 1]], [large, 1], [large, 1])
    assert residuals(program, [large, 0.999], [1, 1]).primal == pytest.approx(1e-3)


@pytest.mark.parametrize("large", [1, 1e6, 1e12])
def test_a_large_cost_does_not_hide_an_error_in_a_small_one(large):
    program = dense([large, 1, 0.999], [[1, 0, 0], [0, 1, 1]], [1, 1], [1, 1])
    assert residuals(program, [1, 1, 0], [large, 1]).dual == pytest.approx(5e-4, rel=1e-3)


@pytest.fixture(scope="module")
def solved():
    network = make_network(3, 3, 6, 3, ["stores", "idle_store", "cap"])
    program = program_for(network, make_sample(3, network, 12))
    return program, solve_with("direct", program, Settings())


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("error", [0, 1e-5])
def test_no_residual_depends_on_the_units(solved, seed, error):
    program, best = solved
    random = np.random.default_rng(seed)
    primal = best.primal + error * random.uniform(size=len(best.primal))
    dual = best.dual * (1 + error * random.normal(size=len(best.dual)))
    other, columns, prices = rescaled(program, seed)
    found = residuals(other, primal / columns, dual / prices)
    assert found == pytest.approx(residuals(program, primal, dual), rel=1e-6, abs=1e-10)
    assert (
        (min(np.divide(found, (1e-7, 1e-8, 1e-9))) > 1)
        if error
        else residual_ratio(found, 1e-9) <= 1
    )


@pytest.mark.parametrize("seed", range(3))
def test_only_a_true_ray_proves_infeasibility(seed):
    def proves(demand, ray, penalties=()):
        program, _, prices = rescaled(two_plants(demand, penalties), seed)
        return Certificate(program).proves_infeasible(np.array(ray) / prices)

    assert proves([3, 10.001], [0, 1])
    assert not proves([3, 10], [0, 1]) and not proves([3, 11], [0, -1])
    assert not proves([3, 11], [0, 0]) and not proves([3, 1e15], [0, 1], penalties=[9])


@pytest.mark.parametrize("seed", range(3))
def test_only_a_true_ray_proves_unboundedness(seed):
    def proves(cost, ray, **ends):  # x sells what y makes
        program, columns, _ = rescaled(dense(cost, [[1, -1]], [0], [0], **ends), seed)
        return Certificate(program).proves_unbounded(np.array(ray) / columns)

    assert proves([-60, 50], [1, 1])
    assert not proves([-50, 50], [1, 1]) and not proves([-50, 60], [-1, -1])
    assert not proves([-60, 50], [1, 1 - 1e-6]) and not proves([-60, 50], [1, 1], upper=1e15)
