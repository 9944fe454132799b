"""What the tests of `buq.optimize` share."""

import logging
import re
from contextlib import contextmanager

import numpy as np

import buq_dask as buq

INTERIOR, HIGHS, LINOPY = "the interior-point solver", "HiGHS", "HiGHS through linopy"
OPTIMAL = "ok", "optimal"
PLAIN = {"output_flag": False, "time_limit": 60.0, "mip_rel_gap": 1e-10}


@contextmanager
def logged():
    """Our messages, even if an earlier command has stopped them from reaching pytest."""
    log, said, handler = logging.getLogger("buq_dask"), [], logging.Handler()
    handler.emit = lambda record: said.append(record.getMessage())
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield said
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def solved_by(solver, model, *args, **kwargs):
    """Solve to optimality with this solver, and return the log."""
    with logged() as said:
        assert buq.optimize(model, *args, **kwargs) == OPTIMAL
    text = "\n".join(said)
    assert re.findall(r"Solved by (.+) in |Solving with (.+?), because", text) in (
        [(solver, "")],
        [("", solver)],
    ), text
    return text


def failed(model, **kwargs):
    with logged() as said:
        return buq.optimize(model, **kwargs), said[-1]


def assert_close(ours, theirs, share=1e-6, what=""):
    """Within a share of the largest value."""
    theirs = np.asarray(theirs, float)
    size = np.abs(np.nan_to_num(theirs)).max(initial=1.0)
    np.testing.assert_allclose(np.asarray(ours, float), theirs, 0, share * size, err_msg=what)
