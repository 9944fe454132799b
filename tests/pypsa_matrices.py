"""PyPSA's own matrices for a network, with none of our adapter between."""

import logging

import numpy as np
import pypsa
import scipy.sparse as sp

from buq_dask.lp.program import NO_STEP, LinearProgram

pypsa.options.general.allow_network_requests = False


def read_start(path, hours=None):
    """The network's first hours, with its capital costs scaled to them."""
    logging.getLogger("pypsa").setLevel(logging.ERROR)
    n = pypsa.Network(path)
    whole = n.snapshot_weightings.objective.cumsum()
    n.set_snapshots(n.snapshots[whole <= (hours or np.inf)])
    for table in (n.generators, n.storage_units, n.stores, n.links, n.lines):
        table["capital_cost"] *= n.snapshot_weightings.objective.sum() / whole.iloc[-1]
    return n


def program_of(n, extra_functionality=None):
    model = n.optimize.create_model(include_objective_constant=False)
    if extra_functionality:
        extra_functionality(n, n.snapshots)
    matrices = model.matrices
    step = np.full(matrices.vlabels.max() + 1, NO_STEP)
    for _, variable in model.variables.items():
        if "snapshot" in variable.dims:
            labels = variable.labels.transpose(..., "snapshot").values
            step[labels[labels >= 0]] = np.nonzero(labels >= 0)[-1]
    return LinearProgram(
        cost=matrices.c,
        matrix=sp.csr_array(matrices.A),
        row_lower=np.where(matrices.sense == "<", -np.inf, matrices.b),
        row_upper=np.where(matrices.sense == ">", np.inf, matrices.b),
        lower=matrices.lb,
        upper=matrices.ub,
        is_integer=matrices.vtypes != "C",
        step=step[matrices.vlabels],
    )
