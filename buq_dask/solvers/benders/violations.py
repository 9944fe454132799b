"""Find the steps at which a solution breaks a row that was left out."""

import numpy as np

from buq_dask.solvers.benders.form import CAPACITY, CONSTANT
from buq_dask.solvers.benders.subproblems import Subproblems


def find_violations(
    subproblems: Subproblems, capacities: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Whole variables cost nothing, so `values` first gets the least that their rows allow."""
    form, inputs, steps = subproblems.form, subproblems.inputs, subproblems.count
    tolerance = 2e-10 * subproblems.peak
    values[form.is_integer] = 0.0
    sums = []
    for row in form.lazy_rows:
        total = np.zeros(steps)
        factors: dict[int, np.ndarray] = {}
        for _, lag, column, series, value in row.tolist():
            factor = value * inputs[series]
            if lag == CONSTANT:
                total += factor
            elif lag == CAPACITY:
                total += factor * capacities[column]
            elif form.is_integer[column] and lag == 0:
                factors[column] = factors.get(column, 0.0) + factor
            else:
                total[lag:] += factor[lag:] * values[column, : steps - lag]
        total[: row["lag"].max(initial=0)] = 0.0  # the first step follows no other
        for column, factor in factors.items():
            needed = np.divide(tolerance - total, factor, out=np.zeros(steps), where=factor < 0)
            np.maximum(values[column], np.ceil(needed), out=values[column])
        sums.append((total, factors))
    is_violated = np.zeros(steps, bool)
    for total, factors in sums:
        is_violated |= total + sum(f * values[column] for column, f in factors.items()) > tolerance
    return is_violated
