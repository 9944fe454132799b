"""The duals of the whole program, from the master's multipliers.

A step's own basis gives one of many duals where a capacity just binds, as it does at the optimum.
The whole program's is the mean of those behind the cuts, weighted by the cuts' multipliers.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from buq_dask.lp.program import NO_STEP
from buq_dask.solvers.benders.master import MasterSolution
from buq_dask.solvers.benders.subproblems import Subproblems
from buq_dask.solvers.benders.template import restate, stated_rows
from buq_dask.solvers.benders.windows import Windows
from buq_dask.solvers.certificate import Certificate, Checked
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.statement import TieRule


def with_duals(
    subproblems: Subproblems,
    master: MasterSolution,
    primal: np.ndarray,
    rule: TieRule,
    deadline: Deadline,
) -> Checked:
    """By row of `restate` for all steps, with the integer variables as they are in `primal`."""
    template, count = subproblems.template, subproblems.count
    every, is_whole = np.arange(count), np.ones(count, bool)
    program = restate(template, subproblems.inputs, every, is_whole, 0).with_integers_fixed(primal)
    n = len(master.capacities)
    subproblems.template = replace(
        template,
        least=program.lower[:n],
        most=program.upper[:n],
        is_whole_capacity=np.zeros(n, bool),
    )
    subproblems.history = []
    is_stated = np.zeros(count, bool) if master.is_stated is None else master.is_stated
    windows = Windows(subproblems, is_stated, ~is_whole, master.capacities, rule, deadline, primal)
    prices, of_stated = windows.duals()
    dual = np.zeros((count, len(template.is_equality)))
    dual[:, template.is_equality] = prices / count
    dual[is_stated] = of_stated
    certificate = Certificate(program)
    dual = _with_bound_duals(certificate, primal, dual[stated_rows(template, every)])
    return certificate.check(primal, dual)


def _with_bound_duals(certificate: Certificate, primal: np.ndarray, dual: np.ndarray) -> np.ndarray:
    """A column's reduced cost goes to the tightest of the rows that bound it alone in its step."""
    program = certificate.program
    is_open = (program.step != NO_STEP) & (program.lower < program.upper)
    own = sp.csr_array(program.matrix @ sp.diags_array(is_open.astype(float)))
    own.eliminate_zeros()
    rows = np.flatnonzero((np.diff(own.indptr) == 1) & np.isinf(program.row_lower))
    column, factor = own.indices[own.indptr[rows]], own.data[own.indptr[rows]]
    left = certificate.reduced_costs(program.cost, dual)[0][column] / factor
    room = (program.row_upper - program.matrix @ primal)[rows] / np.abs(factor)
    fit = np.flatnonzero(left < 0)
    fit = fit[np.argsort(room[fit], kind="stable")]
    first = fit[np.unique(column[fit], return_index=True)[1]]
    dual[rows[first]] += left[first]
    return dual
