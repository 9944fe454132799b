"""The direct solver: the whole program in HiGHS, checked like any other solver's answer."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import Infeasible, SolveError
from buq_dask.lp.program import LinearProgram, typical
from buq_dask.solver_names import DEFAULT_GAP
from buq_dask.solvers.certificate import Certificate, residual_ratio, status_of
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.highs import Highs
from buq_dask.solvers.presolve import presolve
from buq_dask.solvers.rays import is_final, require_no_dual_ray, require_solution
from buq_dask.solvers.result import STALLED_GAP, Result, Settings


class _Scale(NamedTuple):
    """HiGHS's tolerances are absolute. It sees each number in these units."""

    rows: np.ndarray
    columns: np.ndarray
    cost: float


def solve_direct(
    program: LinearProgram, settings: Settings, near: np.ndarray | None = None
) -> Result:
    """No solver follows this one, so it tries other scales until its answer is proved.

    `near` is another solver's optimum, from which HiGHS reaches a corner sooner.
    """
    certificate = Certificate(program)
    found: list[Result] = []
    failure = SolveError()
    for scale in _scales(certificate, found):
        try:
            found.append(_solve(certificate, scale, settings, near))
        except SolveError as reason:
            if is_final(reason, program):
                raise
            failure = reason
            if not found:
                require_solution(certificate, partial(_plain, scale=scale, settings=settings))
        if found and found[-1].status == "optimal":
            return found[-1]
    best = min(found, key=lambda each: residual_ratio(each.residuals, settings.gap), default=None)
    if best is None:
        raise SolveError(f"{failure} This could not be confirmed. Check the units in the model.")
    if not residual_ratio(best.residuals, max(settings.gap, STALLED_GAP)) <= 1:
        raise SolveError(
            f"No solver can prove an optimum: {best.residuals}. The model may be badly "
            "scaled. Look for very large costs or limits, and for very small demands."
        )
    return best


def _scales(certificate: Certificate, found: list[Result]) -> Iterator[_Scale]:
    """By a typical demand and running cost, then by what was spent, then by each row's own size."""
    program = certificate.program
    unit = program.typical_demand
    rows, columns = (np.full(count, unit) for count in program.matrix.shape)
    yield _Scale(rows, columns, program.cost_unit * unit)
    spent = certificate.money(found[-1].primal) / max(program.steps, 1) if found else 0.0
    # With no answer to go by, the largest cost may have been too large for HiGHS.
    cost = typical(np.array([spent or np.abs(program.cost).max(initial=0) * unit / 2**20]))
    yield _Scale(rows, columns, cost)
    own = [np.exp2(np.round(np.log2(np.where(each, each, unit)))) for each in certificate.sizes]
    items = np.abs(program.cost) * own[1]
    for each in (cost, min(items[items > 0], default=cost)):
        yield _Scale(own[0], own[1], each)


def _in_highs(program: LinearProgram, scale: _Scale, limit: Deadline) -> tuple[Highs, np.ndarray]:
    """With the units of its columns."""
    columns = np.where(program.is_integer, 1.0, scale.columns)
    matrix = sp.diags_array(1 / scale.rows) @ program.matrix @ sp.diags_array(columns)
    scaled = replace(
        program,
        cost=program.cost * columns / scale.cost,
        matrix=sp.csr_array(matrix),
        row_lower=program.row_lower / scale.rows,
        row_upper=program.row_upper / scale.rows,
        lower=program.lower / columns,
        upper=program.upper / columns,
    )
    return Highs(scaled, limit), columns


def _plain(program: LinearProgram, scale: _Scale, settings: Settings) -> np.ndarray:
    return _solve(Certificate(program), scale, Settings(deadline=settings.deadline)).primal


def _solve(
    certificate: Certificate, scale: _Scale, settings: Settings, near: np.ndarray | None = None
) -> Result:
    program, ties = certificate.program, settings.ties
    highs, unit = _in_highs(program, scale, settings.deadline)
    # As if all columns had one unit, since a rule's weights are for the program's own.
    rules = [
        [level * unit / np.median(scale.columns) for level in rule]
        for rule in (ties.levels, ties.rival)[: 1 + bool(ties.rival)]
    ]
    gap = settings.gap / 2 if settings.gap > DEFAULT_GAP else 0.0
    if near is not None:
        highs.start_near(near / unit)
    try:
        if highs.has_integers and ties.ranks_integers:
            vertices = []
            for rule in rules:
                highs.choose_integers(rule, gap)
                vertices += highs.solve(rule)
        else:
            highs.choose_integers((), gap)
            vertices = highs.solve(*rules)
    except Infeasible:
        if not highs.has_integers:
            restore = partial(_by_row, certificate, 0 * program.cost, scale=scale)
            require_no_dual_ray(certificate, highs.dual_ray(), restore)
            presolve(certificate)  # it has the ray for bounds that cross, and for an empty row
        raise
    primal, rival = vertices[0].values * unit, vertices[1].values * unit if ties.rival else None
    if highs.has_integers:
        certificate = Certificate(program.with_integers_fixed(primal))
    dual = _by_row(certificate, program.cost, vertices[0].dual * scale.cost, scale)
    primal, dual, residuals, *_ = certificate.tidied(primal, dual, settings.gap)
    cost = float(program.cost @ primal)
    if highs.has_integers:
        left = (cost - vertices[-1].bound * scale.cost) / (certificate.money(primal) or 1.0)
        residuals = residuals._replace(gap=max(residuals.gap, left))
    status = status_of(residuals, settings.gap)
    return Result("direct", status, primal, dual, cost, residuals, highs.iterations, rival)


def _by_row(
    certificate: Certificate, cost: np.ndarray, scaled: np.ndarray, scale: _Scale
) -> np.ndarray:
    """The duals of all rows, from those of the rows that HiGHS did not get as bounds."""
    program = certificate.program
    is_bound, dual = program.is_bound_row, np.zeros(len(program.row_lower))
    dual[~is_bound] = scaled / scale.rows[~is_bound]
    dual *= np.isfinite(np.where(dual > 0, program.row_lower, program.row_upper))
    inside = np.clip(0, *program.implied_bounds)
    certificate.add_bound_duals(cost, dual, inside, np.ones(len(cost), bool), is_bound)
    return dual
