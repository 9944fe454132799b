"""The fastest open solvers that we know of, at their defaults, on one thread, with no crossover."""

import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import NamedTuple

import highspy
import numpy as np
import piqp
import psutil
import scipy.sparse as sp
from benchmarks.engine import Row
from benchmarks.measuring import duration

from buq_dask.lp.program import LinearProgram
from buq_dask.models.base import Sample
from buq_dask.models.network.model import NetworkModel

PATIENCE = 90  # seconds. Past this a peer runs only as long as the target needs
MISSING = "needs highspy and highspy-extras of one version: see docs/performance.md"


class Outcome(NamedTuple):
    seconds: float  # of CPU time
    cost: float | None = None
    failure: str | None = None  # with no cost either, it was stopped


def with_bounds(program: LinearProgram) -> LinearProgram:
    """PyPSA states a column's bounds as rows. PIQP has no presolve to turn them back."""
    is_bound = np.diff(program.matrix.indptr) == 1
    rows, lower, upper = program.matrix[is_bound], program.lower.copy(), program.upper.copy()
    ends = np.array([program.row_lower[is_bound], program.row_upper[is_bound]]) / rows.data
    np.maximum.at(lower, rows.indices, ends.min(axis=0))
    np.minimum.at(upper, rows.indices, ends.max(axis=0))
    return replace(
        program,
        matrix=program.matrix[~is_bound],
        row_lower=program.row_lower[~is_bound],
        row_upper=program.row_upper[~is_bound],
        lower=lower,
        upper=upper,
    )


def by_piqp(program: LinearProgram) -> float | str:
    program = with_bounds(program)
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
    highspy.Highs.resetGlobalScheduler(False)
    highs, matrix, count = highspy.Highs(), program.matrix, len(program.cost)
    options = {"output_flag": False, "solver": "hipo", "run_crossover": "off", "threads": 1}
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            return MISSING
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
    os.dup2(2, 1)  # for their banners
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
    except EOFError:
        return Outcome(0, failure="crashed")
    finally:
        child.kill()
        child.join()


def twin_program(model: NetworkModel, sample: Sample) -> LinearProgram:
    """PyPSA's matrices for one of our networks."""
    from pypsa_matrices import program_of
    from pypsa_twin import tie_capacities, to_pypsa

    with warnings.catch_warnings(action="ignore"):
        return program_of(to_pypsa(model.network, sample), tie_capacities)


def against_peers(
    name: str, program: LinearProgram, ours: float, target: float | None = None, *, quick: bool
) -> Row:
    """A peer that ends with no optimum does not count. One that is stopped gives a lower bound."""
    limit, is_bound, told = 5 if quick else max(PATIENCE, 1.05 * (target or 0) * ours), True, []
    for peer_name, peer in PEERS.items():
        seconds, cost, failure = run_peer(peer, program, limit)
        if failure == MISSING:
            return name, "; ".join([duration(ours), *told, f"{peer_name} {failure}"]), "", False
        if cost is not None:
            limit, is_bound = seconds, False
        how = duration(seconds) if cost is not None else f"over {duration(seconds)}"
        told.append(f"{peer_name} {f'no optimum ({failure})' if failure else how}")
    ratio = limit / ours
    shown = f"{'over ' * is_bound}**{ratio:,.{int(ratio < 10)}f}×**"
    text = f"**{duration(ours)}**; {', '.join(told)}: {shown}"
    is_judged = target is not None and not quick
    return name, text, f"{target}×" if is_judged else "", ratio >= target if is_judged else None
