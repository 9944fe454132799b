"""Hand-written CVXPY models, beside other solvers through CVXPY. Its compiling is in every time."""

import multiprocessing
import sys
import time
from collections.abc import Iterator

import cvxpy as cp
import pandas as pd
from benchmarks.engine import Row
from benchmarks.measuring import DATA, QUICK, WEEK, YEAR, at_least, duration, length

import buq_dask as buq

PEERS = {"PIQP": {}, "CLARABEL": {"max_threads": 1}, "HIGHS": {"threads": 1}}


def _solved(name: str, steps: int, peer: str | None, results=None) -> tuple[float, float, str]:
    """The CPU seconds, the cost, and who answered."""
    sys.path.insert(0, str(DATA.parent))
    import cvxpy_models

    frame = pd.read_csv(DATA / "europe_11y.csv", index_col=0).iloc[-steps:]
    problem, began = getattr(cvxpy_models, name)(frame)[0], time.process_time()
    cost = problem.solve(solver=peer or buq.CvxpySolver(), **PEERS.get(peer, {}))
    assert problem.status == cp.OPTIMAL
    found = time.process_time() - began, cost, peer or problem.solver_stats.extra_stats["solver"]
    if results is not None:
        results.put(found)
    return found


def _peer(name: str, steps: int, peer: str, most: float) -> tuple[float, float | None]:
    """It is stopped after so many seconds, and then has no cost."""
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    process = context.Process(target=_solved, args=(name, steps, peer, results))
    process.start()
    process.join(most + 1)
    if process.is_alive():
        process.kill()
        return most, None
    return results.get(timeout=10)[:2]


def measure(quick: bool) -> Iterator[Row]:
    if not DATA.is_dir():
        return
    _solved("matrices", QUICK, None)
    for steps, peer, target in (
        (YEAR, "PIQP", 7),
        (YEAR, "CLARABEL", 20),
        (12 * WEEK, "HIGHS", 50),
    ):
        steps = QUICK if quick else steps
        ours = sorted(_solved("matrices", steps, None)[0] for _ in range(3))[1]
        theirs, cost = _peer("matrices", steps, peer, max(2 * target * ours, 10))
        text = f"{duration(ours)} against {'over ' if cost is None else ''}{duration(theirs)}"
        what = f"`matrices`, {length(steps)}, against {peer}"
        yield at_least(what, text, theirs / ours, target, quick)
    for name in ("matrices", "atoms", "loops"):
        steps = QUICK if quick else 4 * WEEK
        (_, cost, solver), (_, expected, _) = (_solved(name, steps, p) for p in (None, "HIGHS"))
        error = abs(cost / expected - 1)
        text, is_met = f"{solver}, {error:.0e} from HiGHS", solver == "interior" and error <= 1e-8
        yield f"`{name}`, {length(steps)}: its solver and cost", text, "interior, 1e-8", is_met
