"""The fastest open solvers that we know of, at their defaults, on one thread, with no crossover."""

import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import NamedTuple

import highspy
import numpy as np
import piqp
import psutil
import scipy.sparse as sp

from buq_dask.solvers.program import LinearProgram


class Outcome(NamedTuple):
    seconds: float  # of CPU time
    cost: float | None = None
    failure: str | None = None  # with no cost either, it was stopped


def by_piqp(program: LinearProgram) -> float | str:
    is_equality, solver = program.row_lower == program.row_upper, piqp.SparseSolver()
    solver.setup(
        sp.csc_matrix((len(program.cost),) * 2),
        program.cost,
        sp.csc_matrix(program.matrix[is_equality]),
        program.row_upper[is_equality],
        sp.csc_matrix(program.matrix[~is_equality]),
        program.row_lower[~is_equality],
        program.row_upper[~is_equality],
        program.lower,
        program.upper,
    )
    status = solver.solve()
    return float(program.cost @ solver.result.x) if status == piqp.PIQP_SOLVED else status.name


def by_hipo(program: LinearProgram) -> float | str:
    highs, matrix, count = highspy.Highs(), program.matrix, len(program.cost)
    options = {"output_flag": False, "solver": "hipo", "run_crossover": "off", "threads": 1}
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS refuses {name}={value}. Install highspy-extras.")
    highs.addVars(count, program.lower, program.upper)
    highs.changeColsCost(count, np.arange(count, dtype=np.int32), program.cost)
    entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    highs.addRows(matrix.shape[0], program.row_lower, program.row_upper, *entries)
    highs.run()
    status = highs.getModelStatus()
    if status != highspy.HighsModelStatus.kOptimal:
        return highs.modelStatusToString(status)
    return highs.getInfo().objective_function_value


Peer = Callable[[LinearProgram], float | str]
PEERS: dict[str, Peer] = {"PIQP": by_piqp, "HiPO": by_hipo}


def _report(peer: Peer, program: LinearProgram, pipe: Connection) -> None:
    began = time.process_time()
    found = peer(program)
    seconds = time.process_time() - began
    pipe.send(
        Outcome(seconds, failure=found) if isinstance(found, str) else Outcome(seconds, found)
    )


def run_peer(peer: Peer, program: LinearProgram, limit: float) -> Outcome:
    """In a process of its own, since PIQP cannot be interrupted."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=_report, args=(peer, program, theirs))
    child.start()
    theirs.close()
    try:
        while not ours.poll(0.1):
            if sum(psutil.Process(child.pid).cpu_times()[:2]) > limit:
                return Outcome(limit)
        return ours.recv()
    finally:
        child.kill()
        child.join()


def race(program: LinearProgram, limit: float) -> dict[str, Outcome]:
    """Each is stopped at the limit, or once another has found an optimum sooner."""
    outcomes = {}
    for name, peer in PEERS.items():
        outcomes[name] = outcome = run_peer(peer, program, limit)
        limit = limit if outcome.cost is None else outcome.seconds
    return outcomes
