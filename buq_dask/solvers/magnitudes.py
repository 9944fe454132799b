"""A rule for ties weighs a flow either way, which takes one more column for its absolute value."""

import numpy as np
import scipy.sparse as sp

from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.solvers.grouping import places_in_step
from buq_dask.solvers.result import Ties


def with_magnitudes(program: LinearProgram, ties: Ties) -> tuple[LinearProgram, Ties]:
    """With |x| stated as 2u − x and u ≥ max(x, 0), where a step's x may have either sign."""
    (lower, upper), width = program.implied_bounds, len(program.cost)
    is_negative = (lower < 0) & (program.step != NO_STEP) & np.any(ties.levels, axis=0)
    signed = np.flatnonzero(is_negative & (upper > 0) & ~program.is_earlier)
    if count := len(signed):
        index = program.matrix.indices.dtype
        columns = np.column_stack([signed, width + np.arange(count)]).ravel().astype(index)
        entries = np.tile([-1.0, 1.0], count), columns, 2 * np.arange(count + 1, dtype=index)
        rows, place = sp.csr_array(entries, (count, width + count)), places_in_step(program)
        place = np.append(place, place.max() + 1 + place[signed])
        program = program.with_columns(program.step[signed], place=place).with_rows(rows, 0, np.inf)
    return program, ties.mapped(lambda w: np.append(np.where(is_negative, -w, w), 2 * w[signed]))
