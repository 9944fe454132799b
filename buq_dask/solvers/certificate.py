"""Check a solution, or a ray, with nothing but the program's own matrices.

Each error is a share of the terms that it is made of. So no check depends on units, or on the size
of unrelated rows, and no error can cancel another. docs/solver.md states what is proved.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import SolveError
from buq_dask.lp import team
from buq_dask.lp.program import LinearProgram
from buq_dask.solvers import sizes
from buq_dask.solvers.result import Residuals, Status

PRIMAL_TOLERANCE, DUAL_TOLERANCE, RAY_TOLERANCE = 1e-7, 1e-8, 1e-9
# A reduced cost this small beside its terms is rounding, which a bound of 1e9 must not magnify.
ROUNDING = 1e-11
NOISE = 1e-8  # how far an interior solution stays from the bound at which it would end


class Checked(NamedTuple):
    primal: np.ndarray
    dual: np.ndarray
    residuals: Residuals
    bound: float  # no solution is cheaper, however infeasible `primal` is
    saving: float = np.inf  # the share of the cost that its violations of rows may save


class Certificate:
    def __init__(self, program: LinearProgram) -> None:
        self.program = program

    @team.cached
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the rows, and of the columns."""
        return sizes.primal_sizes(self.program)

    @team.cached
    def _dual_sizes(self) -> np.ndarray:
        return sizes.dual_sizes(self.program)

    def reduced_costs(self, cost: np.ndarray, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the sum of each one's terms."""
        terms = np.abs(cost) + sizes.column_terms(self.program, dual)
        return cost - self.program.earned(dual), terms

    def add_bound_duals(
        self,
        cost: np.ndarray,
        dual: np.ndarray,
        primal: np.ndarray,
        is_column: np.ndarray,
        is_row: np.ndarray,
    ) -> None:
        """Move each of these columns' reduced cost to the tightest row that bounds it alone."""
        program = self.program
        own = program.matrix @ sp.diags_array(1.0 * (is_column & (program.lower < program.upper)))
        own.eliminate_zeros()
        rows = np.flatnonzero(is_row & (np.diff(own.indptr) == 1))
        column, factor = own.indices[own.indptr[rows]], own.data[own.indptr[rows]]
        reduced, terms = (each[column] for each in self.reduced_costs(cost, dual))
        limit = np.where(reduced / factor > 0, program.row_lower[rows], program.row_upper[rows])
        room = np.where(reduced > 0, 1, -1) * ((program.matrix @ primal)[rows] - limit) / factor
        bound = np.where(reduced > 0, program.lower[column], program.upper[column])
        is_fit = np.abs(reduced) > ROUNDING * terms
        fit = np.flatnonzero(is_fit & (room < np.abs(primal[column] - bound)))
        fit = fit[np.argsort(room[fit], kind="stable")]
        first = fit[np.unique(column[fit], return_index=True)[1]]
        dual[rows[first]] += (reduced / factor)[first]

    def tidied(self, primal: np.ndarray, dual: np.ndarray, gap: float) -> Checked:
        """The solution without its noise, or with some of it where the proof needs that."""
        first = self.check(self.tidy(primal), dual)
        if not 1 < residual_ratio(first.residuals, gap) < 1e4:
            return first
        second = self.check(self.tidy(primal, NOISE / 1e4), dual)
        return min(first, second, key=lambda each: residual_ratio(each.residuals, gap))

    def tidy(self, primal: np.ndarray, noise: float = NOISE) -> np.ndarray:
        """With what all but touches a bound, or 0, put on it: what is not built must be 0."""
        program = self.program
        # A part with no demand and no limit has no size, and 0 solves it.
        rows = np.where(self.sizes[0] > 0, self.sizes[0], program.power_unit)
        rows = np.maximum(rows, sizes.row_terms(program, primal))
        within = noise * sizes.smallest_change(program, rows)
        lower, upper = program.implied_bounds
        primal = np.where(upper - primal <= within, upper, primal)
        primal = np.where(primal - lower <= within, lower, primal)
        return np.where((np.abs(primal) <= within) & (lower <= 0) & (upper >= 0), 0.0, primal)

    def check(self, primal: np.ndarray, dual: np.ndarray) -> Checked:
        program = self.program
        if team.anywhere(not (np.isfinite(primal).all() and np.isfinite(dual).all())):
            return Checked(primal, dual, Residuals(np.inf, np.inf, np.inf), -np.inf)
        primal = program.merged(program.owned(primal))  # a copy must not differ from its original
        activity = program.matrix @ primal
        outside = np.maximum(program.lower - primal, primal - program.upper)
        primal_residual = max(
            _largest_share(*self._violations(primal, activity)),
            _largest_share(outside, np.maximum(np.abs(primal), self.sizes[1])),
        )
        dual, limit = _with_limits(program, dual * team.anywhere(program.cost.any()))
        reduced, terms = self.reduced_costs(program.cost, dual)
        bound = np.where(reduced > 0, program.lower, program.upper)
        is_unpaid = np.isinf(bound) | (np.abs(reduced) <= ROUNDING * terms)
        unpaid = np.abs(reduced) * is_unpaid
        dual_residual = _largest_share(unpaid, terms)
        if dual_residual > DUAL_TOLERANCE / 100:
            dual_residual = _largest_share(unpaid, np.maximum(terms, self._dual_sizes))
        # Complementary slackness, term by term. Its sum is the cost less the dual objective.
        row_terms = dual * (activity - limit)
        distance = np.abs(primal - np.where(is_unpaid, 0, bound))
        excess = program.dot(np.abs(reduced), distance) + team.total(np.maximum(row_terms, 0).sum())
        # A row with a very high price may be broken only slightly, and still save much.
        unearned = team.total(np.maximum(-row_terms, 0).sum())
        money = self.money(primal)
        saving = _share(unearned, money)
        least = program.dot(program.cost, primal) - excess
        residuals = Residuals(max(primal_residual, saving), dual_residual, _share(excess, money))
        lower_bound = float(least) if dual_residual <= DUAL_TOLERANCE else -np.inf
        return Checked(primal, dual, residuals, lower_bound, saving)

    def is_violated(self, primal: np.ndarray) -> np.ndarray:
        """By row."""
        violation, terms = self._violations(primal, self.program.matrix @ primal)
        return violation > PRIMAL_TOLERANCE * terms

    def _violations(self, primal: np.ndarray, activity: np.ndarray) -> tuple[np.ndarray, ...]:
        """By row, with the size that each is judged against."""
        program = self.program
        violation = np.maximum(program.row_lower - activity, activity - program.row_upper)
        return violation, np.maximum(sizes.row_terms(program, primal), self.sizes[0])

    def money(self, primal: np.ndarray) -> float:
        """All that changes hands, since costs and revenues may cancel. Never less than one item."""
        money = self.program.dot(np.abs(self.program.cost), np.abs(primal))
        items = np.abs(self.program.cost) * self.sizes[1]
        least = -float(team.largest(-items[items > 0].min(initial=np.inf)))
        return max(money, least) if least < np.inf else money

    def proves_infeasible(self, ray: np.ndarray) -> bool:
        """Farkas's lemma: the rows, summed with these weights, ask for what no x can give."""
        program = self.program
        ray, limit = _with_limits(program, ray)
        reduced, terms = self.reduced_costs(np.zeros(len(program.cost)), ray)
        is_used = program.owned(~(np.abs(reduced) <= RAY_TOLERANCE * terms))
        bound = np.where(reduced > 0, program.lower, program.upper)[is_used]
        parts = np.append(ray * limit, reduced[is_used] * bound)
        with np.errstate(invalid="ignore"):
            net, gross = team.total(np.array([parts.sum(), np.abs(parts).sum()]))
        return bool(RAY_TOLERANCE * gross < net < np.inf)

    def proves_unbounded(self, ray: np.ndarray) -> bool:
        """Whether a solution can move this way without end, at a falling cost."""
        cone = self.program.recession_cone()
        activity, terms = cone.matrix @ ray, sizes.row_terms(cone, ray)
        violation = np.maximum(cone.row_lower - activity, activity - cone.row_upper)
        return bool(
            (violation <= RAY_TOLERANCE * terms).all()
            and ((cone.lower <= ray) & (ray <= cone.upper)).all()
            and cone.cost @ ray < -RAY_TOLERANCE * (np.abs(cone.cost) @ np.abs(ray))
        )


def residual_ratio(residuals: Residuals, gap: float) -> float:
    """The largest residual over its tolerance. The optimum is proved if that is at most 1."""
    tolerances = PRIMAL_TOLERANCE, max(DUAL_TOLERANCE, gap / 10), gap
    return float(np.max(np.divide(residuals, tolerances)))


def status_of(residuals: Residuals, gap: float) -> Status:
    return "optimal" if residual_ratio(residuals, gap) <= 1 else "stalled"


def require_proved(residuals: Residuals, gap: float) -> None:
    if not residual_ratio(residuals, gap) <= 1:
        raise SolveError(f"Its solution is not proved optimal: {residuals}.")


def _with_limits(program: LinearProgram, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The duals whose sign has a limit to press on, and those limits."""
    limit = np.where(dual > 0, program.row_lower, program.row_upper)
    is_held = np.isfinite(limit)
    return dual * is_held, np.where(is_held, limit, 0)


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole else np.inf if part else 0.0


def _largest_share(errors: np.ndarray, terms: np.ndarray) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(team.largest(np.fmax.reduce(errors / terms, initial=0)))  # 0 / 0 is no error
