"""PIQP, a general interior-point solver, for programs whose shape does not suit our own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import piqp
import scipy.sparse as sp

from buq_dask.errors import Infeasible, SolveError
from buq_dask.solvers.certificate import excess_cost, noise, proven, proves_infeasible, snapped
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.highs import Highs
from buq_dask.solvers.presolve import presolve
from buq_dask.solvers.program import Answer, LinearProgram, Rules

# A tenth of what the certificate asks, or less. Its own verdict is never taken on trust.
_SETTINGS = {
    "eps_abs": 1e-10,
    "eps_rel": 1e-11,
    "eps_duality_gap_abs": 1e-10,
    "eps_duality_gap_rel": 1e-11,
    "num_threads": 1,
}


def solve_piqp(program: LinearProgram, rules: Rules, deadline: Deadline) -> list[Answer]:
    """The optimum under each rule for ties. It has no whole numbers."""
    presolved = presolve(program)
    scaled = presolved.program
    deadline.check()
    values, prices = _run(scaled)
    deadline.check()  # PIQP cannot be interrupted: in a study, the engine ends its process
    if not (np.isfinite(values).all() and np.isfinite(prices).all()):
        raise SolveError("Its numbers are not finite.")
    if proves_infeasible(scaled, prices):
        raise Infeasible("The model is infeasible.")
    near = presolved.restore(snapped(scaled, values, noise(program) / presolved.column_unit))
    if not any(map(len, rules)):
        found = presolved.restore(values)
        bound = program.cost @ found - excess_cost(scaled, values, prices) * presolved.cost_unit
        return [replace(proven(program, found, float(bound), "piqp"), values=near)] * len(rules)
    highs = Highs(program, program.cost_unit, deadline, "primal")
    highs.start_near(near)
    return [proven(program, each.values, each.bound, "piqp") for each in highs.solve(*rules)]


def _run(program: LinearProgram) -> tuple[np.ndarray, np.ndarray]:
    """The columns' values and the rows' prices, however it ends."""
    live = np.flatnonzero(program.lower < program.upper)
    if not len(live):
        raise SolveError("It has nothing to choose.")
    values = np.where(program.lower < program.upper, 0, program.lower)
    known, some = program.matrix @ values, program.columns(live)
    low, high = program.row_lower - known, program.row_upper - known
    is_equality = program.row_lower == program.row_upper
    solver = piqp.SparseSolver()
    for name, value in _SETTINGS.items():
        setattr(solver.settings, name, value)
    solver.setup(
        sp.csc_matrix((len(live), len(live))),
        some.cost,
        sp.csc_matrix(some.matrix[is_equality]),
        high[is_equality],
        sp.csc_matrix(some.matrix[~is_equality]),
        low[~is_equality],
        high[~is_equality],
        some.lower,
        some.upper,
    )
    solver.solve()
    result, prices = solver.result, np.zeros(len(low))
    values[live] = result.x
    prices[is_equality], prices[~is_equality] = -result.y, result.z_l - result.z_u
    return values, prices
