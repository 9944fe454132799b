"""Presolve and postsolve. SciPy solves both programs, and each optimum is unique."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from buq_dask.errors import Infeasible
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.solvers.certificate import Certificate
from buq_dask.solvers.presolve import presolve

INF = np.inf
# Cost, lower bound and upper bound.
COLUMNS = {
    "cheap": (1, 0, INF),
    "dear": (5, 0, INF),
    "must_run": (7, 0, INF),
    "follower": (9, 0, INF),
    "flow": (0.5, -INF, INF),
    "far": (2, 0, INF),
    "line": (0, 0, INF),
    "plant": (0.25, 0, INF),
}
ROWS = {
    "balance": (10, {"cheap": 1, "dear": 1, "must_run": 1, "follower": 1, "flow": 1}, 10),
    "follows": (0, {"follower": 1, "must_run": -0.5}, INF),  # a bound, once `must_run` is fixed
    "fixes": (4, {"must_run": 2}, 4),
    "weak_limit": (-INF, {"cheap": 1}, 8),
    "limit": (-6, {"cheap": -2}, INF),
    "far_balance": (1, {"far": 1, "flow": -1.25}, 1),
    "far_limit": (-INF, {"far": 1, "plant": -1}, 0),
    "plant_limit": (-INF, {"plant": 1}, 3.5),
    "line_limit": (-INF, {"flow": 1, "line": -0.5}, 0),
    "unlimited": (-INF, {"cheap": 1, "dear": 1}, INF),
    "empty": (-1, {}, 1),
}


def stated(**changed_rows):
    lower, entries, upper = zip(*(ROWS | changed_rows).values(), strict=True)
    cost, *bounds = np.array(list(COLUMNS.values()), float).T.copy()
    matrix = sp.csr_array([[float(row.get(name, 0)) for name in COLUMNS] for row in entries])
    step = np.array([NO_STEP if name in ("line", "plant") else 0 for name in COLUMNS])
    limits = np.array(lower, float), np.array(upper, float)
    return LinearProgram(cost, matrix, *limits, *bounds, np.zeros(len(cost), bool), step)


def optimum(program):
    matrix = program.matrix.toarray()
    sides, limits = np.vstack([matrix, -matrix]), np.r_[program.row_upper, -program.row_lower]
    bounds, is_real = np.c_[program.lower, program.upper], np.isfinite(limits)
    found = linprog(program.cost, sides[is_real], limits[is_real], bounds=bounds)
    dual = np.zeros(len(limits))
    dual[is_real] = found.ineqlin.marginals
    return found.x, np.subtract(*np.split(dual, 2))


def named(names, numbers):
    return [list(names)[each] for each in numbers]


def test_each_reduction_is_taken():
    presolved = presolve(Certificate(stated()))
    bounds = named(ROWS, presolved.tightening.rows)
    assert bounds == ["fixes", "weak_limit", "limit", "plant_limit", "follows"]
    assert named(COLUMNS, presolved.costless) == ["line"]
    assert named(COLUMNS, presolved.substitution.columns) == ["flow"]
    assert named(ROWS, presolved.substitution.rows) == ["far_balance"]
    assert named(ROWS, presolved.rows) == ["balance", "far_limit"]
    is_fixed = presolved.program.lower == presolved.program.upper
    assert named(COLUMNS, np.flatnonzero(is_fixed)) == ["must_run", "flow", "line"]


@pytest.mark.parametrize("price", [1, 64])
@pytest.mark.parametrize(
    ("money", "power", "spread"), [(1, 1, 0), (1e9, 1e-6, 0), (1e-9, 1e6, 0), (1, 1, 3)]
)
def test_postsolve_gives_the_primal_and_dual_optimum_in_any_units(money, power, spread, price):
    plain, random = stated(), np.random.default_rng(0)
    primal, dual = optimum(plain)
    primal[list(COLUMNS).index("line")] = 4  # the least that carries the flow
    assert named(ROWS, np.flatnonzero(dual == 0)) == [
        "weak_limit",
        "line_limit",
        "unlimited",
        "empty",
    ]
    rows = 10 ** random.uniform(-spread, spread, len(ROWS))
    columns = 10 ** (random.uniform(-spread, spread, len(COLUMNS)) * (plain.step == NO_STEP))
    program = replace(
        plain,
        cost=plain.cost * columns * money,
        matrix=sp.csr_array(rows[:, None] * plain.matrix.toarray() * columns),
        row_lower=plain.row_lower * rows * power,
        row_upper=plain.row_upper * rows * power,
    )
    presolved = presolve(Certificate(program)).repriced(price)
    assert abs(presolved.program.matrix).max(axis=1).toarray() == pytest.approx(1)
    values, prices = optimum(presolved.program)
    assert presolved.restore(values) * columns / power == pytest.approx(primal, rel=1e-9)
    assert presolved.restore_dual(prices) * rows / money == pytest.approx(dual, rel=1e-9)


def test_bounds_that_cross_give_a_ray_through_every_row_that_made_them():
    program = stated(weak_limit=(-INF, {"follower": 1}, 0.5))
    with pytest.raises(Infeasible) as proof:
        presolve(Certificate(program))
    ray = proof.value.ray
    assert named(ROWS, np.flatnonzero(ray)) == ["follows", "fixes", "weak_limit"]
    limits = np.where(ray > 0, program.row_lower, program.row_upper)
    assert (program.matrix.T @ ray <= 0).all() and ray[ray != 0] @ limits[ray != 0] > 0
