"""Which of PyPSA's variables can waste spare energy for nothing."""

import numpy as np

from buq_dask.lp.problem import Problem

_ALWAYS = (
    "StorageUnit-p_dispatch",
    "StorageUnit-p_store",
    "Store-p",
    "Line-loss",
    "Transformer-loss",
)
_IF_LOSSY = ("Link-p", "Process-p")


def throughput_of(problem: Problem) -> np.ndarray:
    """By column. A link is lossy if its ports do not give out just what it takes in."""
    is_balance = problem.rows.where(lambda key: key.name.endswith("nodal_balance"))
    is_lossy = np.abs(problem.program.matrix.T @ is_balance.astype(float)) > 1e-12
    is_link = problem.columns.where(lambda key: key.name in _IF_LOSSY)
    return problem.columns.where(lambda key: key.name in _ALWAYS) | (is_link & is_lossy)
