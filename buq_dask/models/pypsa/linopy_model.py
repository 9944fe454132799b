"""Read a linopy model's matrices, with the names and steps of their rows and columns."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from buq_dask.lp.problem import ABSENT, Axis, Problem
from buq_dask.lp.program import LinearProgram


def read_model(model: Any, matrices: Any, time: str, times: pd.Index) -> Problem:
    """The cost is the objective as linopy gives it to a solver: scaled, and in its own sense.

    `matrices` are the model's, which linopy builds anew whenever it is asked for them.
    """
    columns = _axis(model.variables, matrices.vlabels, time, times)
    rows = _axis(model.constraints, matrices.clabels, time, times)
    matrix = sp.csr_array((0, len(matrices.vlabels)) if matrices.A is None else matrices.A)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    program = LinearProgram(
        cost=np.array(matrices.c, float),
        matrix=matrix,
        row_lower=np.where(matrices.sense == "<", -np.inf, matrices.b),
        row_upper=np.where(matrices.sense == ">", np.inf, matrices.b),
        lower=np.asarray(matrices.lb, float),
        upper=np.asarray(matrices.ub, float),
        is_integer=np.isin(matrices.vtypes, ["B", "I"]),
        step=columns.step,
    )
    names = *model.variables, *model.constraints
    return Problem(program, columns, rows, names=names, not_linear=_not_linear(model, matrices))


def _axis(container: Any, labels: np.ndarray, time: str, times: pd.Index) -> Axis:
    positions = np.full(labels.max(initial=0) + 2, ABSENT)  # the last is for the label -1
    positions[labels] = np.arange(len(labels))

    def placed(own: Any) -> Any:
        return own.copy(data=positions[np.where(own.values < len(positions), own.values, ABSENT)])

    arrays = ((name, placed(each.labels)) for name, each in container.items())
    return Axis.of(arrays, len(labels), time, times)


def _not_linear(model: Any, matrices: Any) -> str | None:
    reasons = {
        "it has quadratic costs": matrices.Q is not None,
        "it has semi-continuous variables": "S" in matrices.vtypes,
        "it has special ordered sets": len(getattr(model.variables, "sos", ())),
        "it has indicator constraints": getattr(matrices, "indicator_A", None) is not None,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
