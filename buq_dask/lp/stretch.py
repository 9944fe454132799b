"""One stretch of a template's steps, as a member of a team holds it.

Its columns are the capacities, its own steps, copies of the levels at the end of the stretch
before, and the running totals. It shares no row with another stretch.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from buq_dask.lp import team
from buq_dask.lp.problem import constraining, is_bounded
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.lp.template import Filled, Template

STRETCH_COLUMNS = 560_000  # a quarter of a year of 50 nodes. An iteration then takes about 0.3 s
_FEWEST_STEPS = 32  # in a stretch: eight for each lane
MANY_CAPACITIES = 100  # with fewer, a whole solve takes little more memory, and blocks suffice
DAY = 24  # steps. For any usual length of step, that is a whole number of days


def can_be_cut(template: Template) -> bool:
    """Whether no row looks further back than a step, and no variable is integer."""
    return bool(np.isin(template.families["lag"], (0, 1)).all() and not template.is_integer.any())


def stretches_for(template: Template, steps: int, cores: int, *, is_asked: bool = False) -> int:
    """How many stretches suit so many cores. Unless a split `is_asked` for, only a large solve."""
    by_size = round(steps * (len(template.columns) - template.untimed[1]) / STRETCH_COLUMNS)
    is_large = by_size > 1 and template.untimed[1] >= MANY_CAPACITIES
    if not (can_be_cut(template) and (is_asked or is_large)):
        return 1
    return max(min(-(-max(by_size, 2) // cores) * cores, steps // _FEWEST_STEPS), 1)


def steps_of(steps: int, rank: int, size: int) -> range:
    """Whole days if it is long, so that a coarse program's time of day runs on across the cuts."""
    unit = DAY if steps >= 8 * DAY * size else 1
    first, end = (round(steps * each / size / unit) * unit for each in (rank, rank + 1))
    return range(first, end if rank < size - 1 else steps)


def stretch_of(filled: Filled) -> tuple[LinearProgram, np.ndarray]:
    """This member's program, with each column's key as its place. And which rows it has kept.

    Those are rows of `filled.between` its steps.
    """
    (rank, size, _), template = team.seat.get(), filled.template
    if size == 1:  # as a solve that was begun whole, whose checkpoint it may then take
        return constraining(filled), is_bounded(filled.program)
    (rows, untimed), keys = template.untimed, len(template.columns)
    own = steps_of(filled.steps, rank, size)
    program, states = filled.between(own), template.states
    link = np.zeros(len(program.cost), np.int32)
    link[:untimed] = (1 + np.arange(untimed)) * (1 if team.is_last() else -1)
    at_cut = untimed + 1 + np.arange(len(states))
    link[states + (len(own) - 1) * (keys - untimed)] = at_cut + rank * len(states)
    link[len(link) - len(states) :] = -(at_cut + (rank - 1) % size * len(states))
    entries = template.families[template.entries]
    totals = np.unique(entries["row"][(entries["row"] < rows) & (entries["column"] >= untimed)])
    is_kept = is_bounded(program)
    totals = totals[is_kept[totals]]
    is_kept[:rows] &= team.is_last() | np.isin(np.arange(rows), totals)
    program = with_running_totals(replace(program, link=link), totals)
    return program if is_kept.all() else program.rows(is_kept), is_kept


def with_running_totals(program: LinearProgram, rows: np.ndarray) -> LinearProgram:
    """Each member has its own terms of these rows, whose limits are for the sum over the team.

    A member adds its terms to the total so far, and hands that on as it does a storage level.
    """
    if program.link is None or not len(rows):
        return program
    (rank, size, _), count = team.seat.get(), len(rows)
    ids = team.largest(np.abs(program.link).max(initial=0)) + 1 + np.arange(count)
    signs = np.repeat([1] * (rank > 0) + [-1] * (rank < size - 1), count)
    link = np.where(signs > 0, -np.resize(ids - count, len(signs)), np.resize(ids, len(signs)))
    link -= signs * rank * count
    matrix, lower, upper = program.matrix, program.row_lower.copy(), program.row_upper.copy()
    for row in rows:  # a shared column counts once, where it is paid for
        places = slice(*matrix.indptr[row : row + 2])
        matrix.data[places] *= program.link[matrix.indices[places]] >= 0
    matrix.eliminate_zeros()
    if not team.is_last():
        lower[rows] = upper[rows] = 0
    index = matrix.indices.dtype
    where = np.resize(rows, len(signs)).astype(index), np.arange(len(signs), dtype=index)
    entries = sp.csr_array((1.0 * signs, where), (len(lower), len(signs)))
    assert program.place is not None
    place = np.append(program.place, program.place.max() + 1 + where[1])
    wider = program.with_columns(np.full(len(signs), NO_STEP), entries=entries, place=place)
    wider.lower[len(program.cost) :] = -np.inf
    link = np.append(program.link, link).astype(np.int32)
    return replace(wider, row_lower=lower, row_upper=upper, link=link)
