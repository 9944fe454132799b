"""The program in the data that CVXPY makes for HiGHS."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from buq_dask.lp.program import LinearProgram


def program_of(data: dict[str, Any], order: np.ndarray, step: np.ndarray) -> LinearProgram:
    """With the columns in that `order`, and a `step` for each of those. Rows are = or ≤."""

    def bounds(key: str, default: float) -> np.ndarray:
        return np.full(len(order), default) if data.get(key) is None else data[key][order]

    matrix = sp.csr_array(sp.csc_array(data["A"])[:, order])
    matrix.eliminate_zeros()
    limit, is_boolean = np.array(data["b"], float), np.isin(order, data["bool_vars_idx"])
    lower, upper = bounds("lower_bounds", -np.inf), bounds("upper_bounds", np.inf)
    return LinearProgram(
        cost=data["c"][order],
        matrix=matrix,
        row_lower=np.where(np.arange(len(limit)) < data["dims"].zero, limit, -np.inf),
        row_upper=limit,
        lower=np.where(is_boolean, np.maximum(lower, 0), lower),
        upper=np.where(is_boolean, np.minimum(upper, 1), upper),
        is_integer=np.isin(order, data["int_vars_idx"]) | is_boolean,
        step=step,
    )
