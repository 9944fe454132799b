"""From the middle of the optimal face to the optimum that a rule for ties chooses.

Once the columns that cannot move are fixed, the program falls apart, mostly into single steps. A
dense simplex takes the small parts. The solver that found the face takes the large ones, with the
rule's next level as their cost, which leaves a smaller face.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from buq_dask.errors import SolveError, TimeLimit
from buq_dask.lp import team
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.lp.stretch import with_running_totals
from buq_dask.solver_names import DEFAULT_GAP
from buq_dask.solvers.certificate import PRIMAL_TOLERANCE, Certificate, require_proved
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.face import Face, moves_from
from buq_dask.solvers.grouping import Partition, parts_of, same_slots
from buq_dask.solvers.highs import Highs
from buq_dask.solvers.result import Result, Settings
from buq_dask.solvers.simplex_kernel import Parts, Tableau, solve_parts

log = logging.getLogger(__name__)

# A program's optimum, and its face if that is asked for.
Minimise = Callable[[LinearProgram, Settings, bool], tuple[np.ndarray, Face | None]]

_LARGEST_TABLEAU = 250_000  # entries. The dense simplex is slow on a larger part
_BATCH_COLUMNS = 5000  # HiGHS's time grows faster than its program
_MOST_FOR_OTHERS = 1_000_000  # columns. HiGHS and PIQP would take hours for more
_MOST_UNDONE = 1e-3  # of the columns that the rule moves
_MOST_REPAIR = 10  # of any column, in units of the largest error
_UNBROKEN = (
    "The solution is optimal, but the solver could not choose the one with the least throughput "
    "among equally cheap solutions. Storage may charge and discharge at once to waste a surplus."
)


def with_ties_broken(
    result: Result, certificate: Certificate, face: Face, settings: Settings, minimise: Minimise
) -> Result:
    """The duals of `result` must prove each new solution as well as they proved the first."""
    program, ties = certificate.program, settings.ties
    gap = settings.gap if result.status == "optimal" else settings.kept_gap(program.size)
    has_others = ties.is_complete and team.is_alone()  # HiGHS and PIQP need the whole program
    spare_gap = max(min(gap - result.gap, max(settings.gap, result.gap)), 0)
    spare_cost = spare_gap / 2 * certificate.money(result.primal)

    def chosen(levels: Sequence[np.ndarray]) -> Result:
        ways = [_Breaker(minimise, settings, spare_cost)]
        if gap <= DEFAULT_GAP:  # the face is then known so well that it fixes the cost
            ways.insert(0, _Breaker(minimise, settings))
        if has_others and face.is_movable.sum() <= _MOST_FOR_OTHERS:
            ways.append(_Breaker(None, settings))
        for way in ways:
            try:
                values = way.broken(program, face, levels, program.power_unit)
                found = certificate.tidied(values, result.dual, gap)
                if found.residuals.primal > PRIMAL_TOLERANCE:
                    values = _with_few_undone(certificate, values, face.values)
                    found = certificate.tidied(values, result.dual, gap)
                if found.residuals.primal > PRIMAL_TOLERANCE and team.is_alone():
                    values = _repaired(certificate, values, settings.deadline)
                    found = certificate.tidied(values, result.dual, gap)
                values, _, residuals, *_ = found
                require_proved(residuals, gap)
                cost = program.dot(program.cost, values)
                return replace(result, primal=values, cost=cost, residuals=residuals)
            except TimeLimit:
                raise
            except SolveError as reason:
                log.debug("Ties are broken in another way. %s", reason)
                if way is ways[-1] and ties.is_complete and program.size <= _MOST_FOR_OTHERS:
                    raise SolveError(f"It cannot choose among the optima. {reason}") from None
        return replace(result, warnings=(*result.warnings, _UNBROKEN))

    return replace(chosen(ties.levels), rival=chosen(ties.rival).primal if ties.rival else None)


def _with_few_undone(
    certificate: Certificate, values: np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """`values`, with the centre's in the few parts that hold a violated row.

    A row's error is judged by its terms, which are smaller in a solution that wastes nothing.
    """
    moved = np.flatnonzero(values != centre)
    parts = parts_of(certificate.program.columns(moved))
    is_hit = np.isin(parts.of_column, parts.of_row[certificate.is_violated(values)])
    undone = moved[parts.holding(is_hit)]
    if team.total(len(undone)) <= _MOST_UNDONE * team.total(len(moved)):
        values[undone] = centre[undone]
    return values


def _repaired(certificate: Certificate, values: np.ndarray, deadline: Deadline) -> np.ndarray:
    """With the small errors of a few rows taken out, by the columns of their own steps."""
    program, is_violated = certificate.program, certificate.is_violated(values)
    steps = program.step[program.matrix[np.flatnonzero(is_violated)].indices]
    is_near = np.isin(program.step, steps) & (program.step != NO_STEP) & ~program.is_integer
    if not 0 < len(columns := np.flatnonzero(is_near)) <= _BATCH_COLUMNS:
        return values
    activity, some = program.matrix @ values, program.columns(columns)
    low, high = program.row_lower - activity, program.row_upper - activity
    unit = np.maximum(low, -high)[is_violated].max()
    # A yearly cap does not feel so little, and the certificate checks that.
    is_total = np.diff(program.matrix.indptr) > program.steps
    low[is_total], high[is_total] = -np.inf, np.inf
    moves = replace(
        some,
        row_lower=np.where(is_violated, low, np.minimum(low, 0)) / unit,
        row_upper=np.where(is_violated, high, np.maximum(high, 0)) / unit,
        lower=np.clip((some.lower - values[columns]) / unit, -_MOST_REPAIR, 0),
        upper=np.clip((some.upper - values[columns]) / unit, 0, _MOST_REPAIR),
    ).rows(np.flatnonzero(np.diff(some.matrix.indptr)))
    repaired = values.copy()
    repaired[columns] += unit * Highs(moves, deadline).solve([])[0].values
    return repaired


@dataclass(frozen=True)
class _Breaker:
    minimise: Minimise | None  # without it, HiGHS takes the large parts
    settings: Settings
    spare_cost: float | None = None  # the most that the large parts may add

    def broken(
        self, program: LinearProgram, face: Face, levels: Sequence[np.ndarray], unit: float
    ) -> np.ndarray:
        values, columns = face.values.copy(), np.flatnonzero(face.is_movable)
        levels = [level for level in levels if team.anywhere(level[columns].any())]
        if not levels:
            return values
        moves = moves_from(program, values, columns, unit)
        parts = parts_of(moves)
        if self.settings.ties.is_complete:
            # Cost comes first, so a column that was called movable in doubt does no harm.
            own = np.array([moves.cost / program.cost_unit, *(each[columns] for each in levels)])
            found, is_left = _solve_small(moves, parts, own)
            if self.minimise is None:
                found += _solve_in_highs(moves, parts, is_left, own, self.settings.deadline)
                is_left[:] = False
            values[columns] += found * unit
        else:
            is_left = parts.holding(np.any([each[columns] for each in levels], axis=0))
        is_large = np.zeros(len(values), bool)
        is_large[columns] = is_left
        is_large &= ~face.is_at_bound
        if levels := [level for level in levels if team.anywhere(level[is_large].any())]:
            self._move_large(program, face._replace(values=values), is_large, levels, unit)
        return values

    def _move_large(
        self,
        program: LinearProgram,
        face: Face,
        is_large: np.ndarray,
        levels: Sequence[np.ndarray],
        unit: float,
    ) -> None:
        assert self.minimise is not None
        columns, step = same_slots(program, is_large)
        moves = moves_from(program, face.values, columns, unit, face.is_binding)
        is_live = is_large[columns]
        moves = replace(moves.fixed_at_zero(~is_live), step=step)
        if self.spare_cost is not None:
            moves = moves.with_rows(moves.cost * is_live, -np.inf, self.spare_cost / unit)
            moves = with_running_totals(moves, np.array([len(moves.row_lower) - 1]))
        more = 0, len(moves.cost) - len(columns)
        first, *rest = (np.pad(level[columns] * is_live, more) for level in levels)
        moves = replace(moves, cost=first)
        found, smaller = self.minimise(moves, self.settings, bool(rest))
        if smaller is not None:
            found = replace(self, spare_cost=None).broken(moves, smaller, rest, 1.0)
        face.values[columns] += found[: len(columns)] * unit


def _solve_small(
    moves: LinearProgram, parts: Partition, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The moves, and which columns are in parts that are too large."""
    labels = parts.of_row, parts.of_column
    rows, order = (np.argsort(each, kind="stable") for each in labels)
    starts = [np.append(0, np.cumsum(np.bincount(each, minlength=parts.count))) for each in labels]
    moves, size = moves.rows(rows).columns(order), len(order) + len(rows)
    limits = moves.row_lower, moves.row_upper, moves.lower, moves.upper
    stated = Parts._make([*starts, *moves.csr, *limits, np.ascontiguousarray(levels[:, order])])
    work = Tableau(np.empty(_LARGEST_TABLEAU), np.empty(size, int), *np.empty((3, size)))
    found, is_solved = np.zeros(len(order)), np.zeros(parts.count, bool)
    solve_parts(stated, work, found, is_solved)
    is_solved[: parts.shared] = False  # this member has only a piece of those
    is_solved = is_solved[parts.of_column]
    return found[np.argsort(order)] * is_solved, ~is_solved


def _solve_in_highs(
    moves: LinearProgram, parts: Partition, is_left: np.ndarray, levels: np.ndarray, limit: Deadline
) -> np.ndarray:
    found = np.zeros(len(is_left))
    sizes = np.bincount(parts.of_column[is_left], minlength=parts.count)
    batch = np.where(sizes > 0, np.cumsum(sizes) // _BATCH_COLUMNS, -1)
    for number in np.unique(batch[sizes > 0]):
        own = np.flatnonzero(batch[parts.of_column] == number)
        some = moves.rows(batch[parts.of_row] == number).columns(own)
        highs = Highs(replace(some, cost=levels[0, own]), limit)
        found[own] = highs.solve(list(levels[1:, own]))[0].values
    return found
