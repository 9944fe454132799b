"""PIQP, a general interior-point solver, for programs whose shape does not suit our own."""

from dataclasses import replace

import numpy as np
import piqp
import scipy.sparse as sp

from buq_dask.errors import SolveError
from buq_dask.lp.program import LinearProgram
from buq_dask.solvers.certificate import Certificate, require_proved, residual_ratio, status_of
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.direct import solve_direct
from buq_dask.solvers.face import Face, binding_at
from buq_dask.solvers.presolve import Presolved, presolve
from buq_dask.solvers.rays import require_solution
from buq_dask.solvers.result import Result, Settings
from buq_dask.solvers.ties import with_ties_broken

# A tenth of what the certificate asks, or less. Its own verdict is never taken on trust.
_SETTINGS = {
    "eps_abs": 1e-10,
    "eps_rel": 1e-11,
    "eps_duality_gap_abs": 1e-10,
    "eps_duality_gap_rel": 1e-11,
    "num_threads": 1,
}
_NEAR = 1e-4


def solve_piqp(program: LinearProgram, settings: Settings) -> Result:
    """It takes no integer variables."""
    certificate, deadline = Certificate(program), settings.deadline
    presolved = presolve(certificate)
    values, prices, iterations = _run_in_time(presolved, deadline)
    found = certificate.tidied(*presolved.restore_both(values, prices), settings.gap)
    primal, dual, residuals, *_ = found
    kept_gap = settings.kept_gap(len(primal))
    if settings.ties.is_complete and residuals.primal < _NEAR:
        # It ends too far from the optimal face to show what is tied, so HiGHS finds the corner.
        return replace(solve_direct(program, settings, primal), solver="piqp")
    if not residual_ratio(residuals, kept_gap) <= 1:
        require_solution(certificate, lambda each: _minimise(each, settings, False)[0])
    require_proved(residuals, kept_gap)
    status, cost = status_of(residuals, settings.gap), float(program.cost @ primal)
    result = Result("piqp", status, primal, dual, cost, residuals, iterations)
    if not settings.ties.levels:
        return result
    face = binding_at(presolved, values, prices)
    return with_ties_broken(result, certificate, face, settings, _minimise)


def _minimise(
    program: LinearProgram, settings: Settings, with_face: bool
) -> tuple[np.ndarray, Face | None]:
    presolved = presolve(Certificate(program))
    values, prices, _ = _run_in_time(presolved, settings.deadline)
    return presolved.restore(values), binding_at(presolved, values, prices) if with_face else None


def _run_in_time(presolved: Presolved, deadline: Deadline) -> tuple[np.ndarray, np.ndarray, int]:
    deadline.check()
    values, prices, iterations = _run(presolved.program)
    deadline.check()  # PIQP cannot be interrupted: in a study, the engine ends its process
    if not (np.isfinite(values).all() and np.isfinite(prices).all()):
        raise SolveError("Its solution has NaN or infinite values.")
    presolved.require_no_ray(prices)
    return values, prices, iterations


def _run(program: LinearProgram) -> tuple[np.ndarray, np.ndarray, int]:
    """The columns' values, the rows' duals and the iterations, however it ends."""
    live = np.flatnonzero(program.lower < program.upper)
    if not len(live):
        return program.lower, np.zeros(len(program.row_lower)), 0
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
    return values, prices, int(result.info.iter)
