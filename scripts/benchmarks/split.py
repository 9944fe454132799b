"""One solve on dask workers: its time, memory and traffic, and the root's time by the stretches."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import psutil
from benchmarks.engine import Row, peak_bytes
from benchmarks.large import fifty_nodes, solved
from benchmarks.measuring import DATA

import buq_dask as buq
from buq_dask.engine.cluster.local import local_pool
from buq_dask.engine.cluster.settings import Cluster
from buq_dask.engine.tasks.actors import Workers
from buq_dask.solvers.interior.root import Root

CAPACITIES, LEVELS = 110, 50  # of the 50-node network's working set


class Split(NamedTuple):
    wall: float
    leader_seconds: float  # of CPU time, with the scheduler's
    worker_seconds: float  # of all together
    gigabytes: float  # the largest worker's peak
    calls: int
    sent_gigabytes: float  # from the workers
    cost: float


def on_workers(path: Path, count: int) -> Split:
    sizes, answers = [], Workers._answers

    def counted(*arguments):
        sizes.append(sum(map(len, replies := answers(*arguments))))
        return replies

    with (
        local_pool(Cluster(workers=count)) as pool,
        patch.object(Workers, "_answers", counted),
        warnings.catch_warnings(action="ignore"),
    ):
        pool.client.wait_for_workers(count)
        wall, began = time.monotonic(), time.process_time()
        cost = buq.solve(path, client=pool.client).sel(output="cost_total").item()
        wall, own = time.monotonic() - wall, time.process_time() - began
        workers = [*pool.client.run(lambda: psutil.Process().pid).values()]
        peak = max(peak_bytes(psutil.Process(pid)) for pid in workers)
        seconds = sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in workers)
    return Split(wall, own, seconds, peak / 1e9, len(sizes), sum(sizes) / 1e9, cost)


def root_seconds(stretches: int) -> float:
    """To factorise and solve twice, as in one iteration, on random pieces of the real size."""
    half = np.random.default_rng(0).random((CAPACITIES + 2 * LEVELS,) * 2)
    cuts = 1 + CAPACITIES + np.arange(stretches * LEVELS).reshape(stretches, -1)
    ids = [np.r_[1 : 1 + CAPACITIES, cuts[each - 1], cuts[each]] for each in range(stretches)]
    pieces = [(own, half @ half.T + np.eye(len(half))) for own in ids]
    began = time.process_time()
    root = Root(pieces)
    for _ in range(2):
        root.solve([half[0]] * stretches)
    return time.process_time() - began


def measure(quick: bool) -> Iterator[Row]:
    times = {count: min(root_seconds(count) for _ in range(3)) for count in (10, 40, 160)}
    growth, text = (
        times[160] / times[10],
        ", ".join(f"{each * 1e3:.0f} ms" for each in times.values()),
    )
    yield "The root, for 10, 40 and 160 stretches", text, "linear", growth < 1.5 * 16
    if not DATA.is_dir():
        return
    with tempfile.TemporaryDirectory() as folder:
        years = ("--days", "14") if quick else ("--years", "2011", "2012", "2013", "2014")
        path = fifty_nodes(Path(folder), *years)
        whole, one, two = solved(path), on_workers(path, 1), on_workers(path, 2)
    gain, share, error = (
        one.wall / two.wall,
        two.gigabytes / one.gigabytes,
        two.cost / whole.cost - 1,
    )
    text = f"{two.wall:.0f} s against {one.wall:.0f} s: {gain:.2f}×"
    yield "Two workers against one", text, "1.6×", None if quick else gain >= 1.6
    text = f"{two.gigabytes:.2f} GB against {one.gigabytes:.2f} GB: {share:.0%}"
    yield "The memory of each", text, "65%", None if quick else share <= 0.65
    yield "The cost, against one process", f"{abs(error):.0e} apart", "1e-8", abs(error) <= 1e-8
    text = f"{two.worker_seconds:.0f} s and {two.leader_seconds:.0f} s"
    yield "CPU time of the two workers, and of the leader", text, "", None
    yield "Their traffic", f"{two.calls:,} calls, {two.sent_gigabytes:.1f} GB", "", None
