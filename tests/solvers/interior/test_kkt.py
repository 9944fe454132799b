"""The KKT solver's directions against dense solves of the whole Newton system."""

import numpy as np
import pytest
import scipy.sparse as sp

from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.solvers.interior import block, elimination
from buq_dask.solvers.interior.block import FIRST_DUAL, FIRST_SLACK
from buq_dask.solvers.interior.column_kernels import BOUND_REGULARISATION
from buq_dask.solvers.interior.kkt import SchurSolver
from buq_dask.solvers.interior.layout import BlockLayout
from buq_dask.solvers.interior.structure import BANDED, BORDER, BOUND, find_structure

PROXIMAL, PIVOT = 1e-3, 1e-12


def plan(steps, spread):
    """Wind, gas and a cyclic store, under a cap. Each equation is scaled by up to 10^±spread."""
    random, one = np.random.default_rng(steps), np.eye(steps)
    wind, gas, flow, level = (np.eye(4 * steps + 2)[each : 4 * steps : 4] for each in range(4))
    turbines, store = np.eye(4 * steps + 2)[-2:]
    equations = np.vstack(
        [wind + gas + flow, (one - 0.9 * np.roll(one, 1, 0)) @ level + flow, gas.sum(0)]
    )
    limits = np.r_[random.uniform(1, 2, steps), np.zeros(steps), 0.3 * steps]
    scale = 10 ** random.uniform(-spread, spread, len(limits))
    bounds = np.vstack([wind - np.outer(random.uniform(0.1, 1, steps), turbines), level - store])
    return LinearProgram(
        cost=np.r_[np.tile([0.1, 3, 0, 0], steps), steps, 0.1 * steps],
        matrix=sp.csr_array(np.vstack([scale[:, None] * equations, bounds])),
        row_lower=np.r_[scale * limits, np.full(2 * steps, -np.inf)],
        row_upper=np.r_[scale * limits, np.zeros(2 * steps)],
        lower=np.r_[np.tile([0, 0, -1.0, 0], steps), 0, 0],
        upper=np.r_[np.tile([np.inf, 2, 1, np.inf], steps), 50, np.inf],
        is_integer=np.zeros(4 * steps + 2, bool),
        step=np.r_[np.repeat(np.arange(steps), 4), NO_STEP, NO_STEP],
    )


class Dense:
    """Minimise c·x with A x = b and G x − h = s ≥ 0, from the same start."""

    def __init__(self, program):
        matrix, unit = program.matrix.toarray(), np.eye(len(program.cost))
        is_equation, has_upper = program.row_lower == program.row_upper, program.upper < np.inf
        self.c, self.A, self.b = program.cost, matrix[is_equation], program.row_upper[is_equation]
        self.G = np.vstack([unit, -unit[has_upper], -matrix[~is_equation]])
        self.h = np.r_[program.lower, -program.upper[has_upper], -program.row_upper[~is_equation]]
        dearness = np.maximum(self.G @ (self.c * (program.step != NO_STEP)) / FIRST_DUAL, 0)
        self.x, self.y = 0 * self.c, 0 * self.b
        self.s = np.maximum(-self.h, FIRST_SLACK) / (1 + dearness)
        self.z = FIRST_SLACK * FIRST_DUAL / self.s

    def direction(self, target):
        """The moves of x, y, s and z that change each s·z by `target`."""
        A, G, n, m, k = self.A, self.G, len(self.x), len(self.y), len(self.s)
        matrix = np.block(
            [
                [PROXIMAL * np.eye(n), A.T, -G.T],
                [A, -PIVOT * np.eye(m), np.zeros((m, k))],
                [G, np.zeros((k, m)), np.diag(self.s / self.z + BOUND_REGULARISATION)],
            ]
        )
        side = np.r_[
            G.T @ self.z - A.T @ self.y - self.c,
            self.b - A @ self.x,
            target / self.z + self.s + self.h - G @ self.x,
        ]
        x, y, z = np.split(np.linalg.solve(matrix, side), [n, n + m])
        return x, y, (target - self.s * z) / self.z, z


@pytest.mark.slow
@pytest.mark.parametrize(("blocks", "is_wide"), [(1, False), (3, False), (2, True)])
@pytest.mark.parametrize(("steps", "spread"), [(5, 0), (24, 0), (27, 0), (27, 2)])
def test_each_iterate_is_that_of_a_dense_solve(steps, spread, blocks, is_wide, monkeypatch):
    program = plan(steps, spread)
    if is_wide:  # its slots are sorted, and BLAS takes some rows, a few steps at a time
        monkeypatch.setattr(block, "_WIDE_SLOTS", 0)
        monkeypatch.setattr(block, "_BLAS_ROWS", 2)
        monkeypatch.setattr(elimination, "_FEW_SLOTS", 0)
        monkeypatch.setattr(elimination, "_DENSE", 0.5 if steps == 24 else 2)
        monkeypatch.delattr(block.cholesky, "complement")
    structure = find_structure(program)
    assert list(np.bincount(structure.kind)[[BOUND, BANDED, BORDER]]) == [2 * steps, 2 * steps, 1]
    kkt, dense = SchurSolver(BlockLayout(program, structure, blocks)), Dense(program)
    kkt.step(0.0, 0.0, PROXIMAL)
    assert kkt.inequalities == len(dense.s)
    for _ in range(8):
        products = dense.s * dense.z
        centre, rise = 0.2 * products.mean(), 0.5 * products.mean()
        *_, s, z = dense.direction(-products)
        x, y, s, z = dense.direction(centre - products + np.minimum(-s * z, rise))
        reach = 1 / max(0.5, *(-s / dense.s)), 1 / max(0.5, *(-z / dense.z))
        kkt.factorise(PIVOT)
        assert kkt.find_direction(centre, rise) == pytest.approx(reach, rel=1e-6)

        primal, dual = np.minimum(0.8 * np.array(reach), 1).tolist()  # so that nothing is clipped
        kkt.step(primal, dual, PROXIMAL)
        dense.x, dense.s = dense.x + primal * x, dense.s + primal * s
        dense.y, dense.z = dense.y + dual * y, dense.z + dual * z
        assert kkt.values() == pytest.approx(dense.x, rel=1e-6, abs=1e-7)
        assert kkt.prices()[: len(y)] == pytest.approx(-dense.y, rel=1e-6, abs=1e-7)
        assert kkt.progress[:2] == pytest.approx((dense.s @ dense.z, dense.c @ dense.x), rel=1e-6)
