"""The duals of the whole program, from the master's multipliers.

A step's own basis gives one of many duals where a capacity just binds, as it does at the optimum.
The whole program's is the mean of those behind the cuts, weighted by the cuts' multipliers.
"""

from dataclasses import replace

import numpy as np

from buq_dask.lp.program import NO_STEP
from buq_dask.lp.template import Filled
from buq_dask.solvers.benders.master import MasterSolution
from buq_dask.solvers.benders.subproblems import Subproblems
from buq_dask.solvers.benders.windows import Windows
from buq_dask.solvers.certificate import Certificate, Checked


def with_duals(
    problem: Filled,
    primal: np.ndarray,
    subproblems: Subproblems,
    master: MasterSolution,
    values: np.ndarray,
) -> Checked:
    """With the integer variables as they are in `primal`."""
    form, count, built = subproblems.form, subproblems.count, master.capacities
    least, most = (np.where(form.is_integer_capacity, built, e) for e in (form.least, form.most))
    subproblems.form = replace(form, least=least, most=most, is_integer_capacity=built < -np.inf)
    subproblems.history, nowhere = [], np.zeros(count, bool)
    is_stated = nowhere if master.is_stated is None else master.is_stated
    windows = Windows(subproblems, is_stated, nowhere, built, values)
    prices, of_stated = windows.duals()
    dual = np.zeros((count, len(form.is_equality)))
    dual[:, form.is_equality] = prices / count
    dual[is_stated] = of_stated
    dual = np.append(np.zeros(problem.template.untimed[0]), dual @ form.to_duals.T)
    certificate = Certificate(problem.program.with_integers_fixed(primal))
    is_timed, is_timed_row = certificate.program.step != NO_STEP, problem.rows.step != NO_STEP
    for is_own, rows in (is_timed, is_timed_row), (~is_timed, ~is_timed_row):
        certificate.add_bound_duals(certificate.program.cost, dual, primal, is_own, rows)
    return certificate.check(primal, dual)
