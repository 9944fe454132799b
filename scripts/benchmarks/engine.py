"""The engine's own cost, with a model that does nothing."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
OUTPUTS = 50  # about as many as a built-in model has
Row = tuple[str, str, str, bool | None]

# In a process of its own, so that its peak memory is its own.
IDLE_RUN = """
import json, sys, time, warnings
import buq_dask as buq

warnings.simplefilter("ignore", buq.BuqWarning)
samples, outputs, batch, store = json.loads(sys.argv[1])
nothing = {f"x{n}": 1.0 for n in range(outputs)}
series = buq.synthetic_series(years=10)
cluster = {"workers": 2, "batch": batch}
results = buq.run(
    lambda sample: nothing, series, samples=samples, cluster=cluster, store=store, progress=False
)
assert (results.status == 1).all()
print(json.dumps(results.nbytes))
"""

STATED_RUN = """
import sys, warnings
import buq_dask as buq

warnings.simplefilter("ignore", buq.BuqWarning)
means = buq.model(lambda s: {n: s[n].mean() for n in s}, series=["x0", "x1", "x2"])
buq.run(means, sys.argv[1], samples=20, cluster={"workers": 1}, progress=False)
"""


def watched(command: list[str]) -> tuple[float, str, float, float]:
    """Seconds, stdout, and the peak MB of the process and of its largest child."""
    began, own, child = time.perf_counter(), 0, 0
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        process = psutil.Popen(command, stdout=out, stderr=err)
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                own = max(own, peak_bytes(process))
                child = max([child, *map(peak_bytes, process.children())])
            with suppress(psutil.TimeoutExpired):
                process.wait(0.2)
        seconds = time.perf_counter() - began
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise subprocess.SubprocessError(err.read())
        return seconds, out.read(), own / 1e6, child / 1e6


def peak_bytes(process: psutil.Process) -> int:
    """Linux keeps the peak. Elsewhere, the largest of many looks must do."""
    if not psutil.LINUX:
        return process.memory_info().rss
    status = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * int((status.partition("VmHWM:")[2] or "0").split()[0])


def idle_run(samples: int, batch: int | None = None) -> tuple[float, float, float, float]:
    """Seconds, and the MB of the results, the client and a worker."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = json.dumps([samples, OUTPUTS, batch, f"{folder}/results.zarr"])
        seconds, out, client, worker = watched([sys.executable, "-c", IDLE_RUN, arguments])
    return seconds, json.loads(out) / 1e6, client, worker


def stated_series(count: int) -> Row:
    """The memory of a model that states 3 series, in a store of 40 years with `count` of them."""
    import numpy as np
    import pandas as pd
    import xarray as xr

    times = pd.date_range("1980", "2020", freq="h", inclusive="left")
    values = np.random.default_rng(0).normal(30, 1, len(times)).round(1)
    peaks = []
    for held in (3, count):
        with tempfile.TemporaryDirectory() as folder:
            series = xr.Dataset({f"x{n}": ("time", values) for n in range(held)}, {"time": times})
            series.to_zarr(f"{folder}/s.zarr", zarr_format=2)
            peaks.append(watched([sys.executable, "-c", STATED_RUN, f"{folder}/s.zarr"])[2:])
    (few_client, few_worker), (client, worker) = peaks
    return (
        f"A model that states 3 of {count} series: the client's and a worker's peak memory",
        f"{client:.0f}, {worker:.0f} MB; with only those 3: {few_client:.0f}, {few_worker:.0f} MB",
        "within 20%",
        client <= 1.2 * few_client and worker <= 1.2 * few_worker,
    )


def tasks_a_second(samples: int) -> float:
    """What the client and its scheduler get through in a second of their own CPU time."""
    import numpy as np
    import pandas as pd

    import buq_dask as buq

    days = pd.date_range("2001", "2006", inclusive="left")
    series = pd.Series(np.ones(len(days)), days, name="flat")

    def cpu_seconds(count: int) -> float:
        began, cluster = time.process_time(), {"workers": 2, "batch": 1}
        buq.run(lambda _: {"x": 1.0}, series, samples=count, cluster=cluster, progress=False)
        return time.process_time() - began

    cpu_seconds(2)  # pays for the imports
    return (samples - 2) / (cpu_seconds(samples) - cpu_seconds(2))


def measure(quick: bool) -> list[Row]:
    many = 2_000 if quick else 100_000
    few = many // 10
    few_seconds, few_results, few_client, few_worker = idle_run(few)
    seconds, results, client, worker = idle_run(many)
    each = 1000 * (seconds - few_seconds) / (many - few)
    growth, more = seconds / few_seconds, client - few_client
    rows: list[Row] = [
        (f"K = {many:,} of a model that does nothing", f"{seconds:.0f} s", "finishes", True),
        ("Overhead a sample there, on two workers", f"{each:.2f} ms", "under 3 ms", each < 3),
        (f"Time at K = {many:,} over K = {few:,}", f"{growth:.1f}", "12 or less", growth <= 12),
    ]
    if quick:  # too few samples for memory to tell
        return rows
    grown = results - few_results
    rate = tasks_a_second(3000)
    return [
        *rows,
        stated_series(500),
        (
            "The client's peak memory grows by",
            f"{more:.0f} MB",
            f"{grown:.0f} MB, as the results",
            more <= grown,
        ),
        (
            "A worker's peak memory at those two K",
            f"{few_worker:.0f}, {worker:.0f} MB",
            "not growing",
            worker < 1.05 * few_worker,
        ),
        ("Tasks a second that one scheduler handles", f"{rate:,.0f}", "", None),
        (
            "Workers it keeps busy at 40 ms, 1 s and 1 min a task",
            ", ".join(f"{rate * s:,.0f}" for s in (0.04, 1, 60)),
            "",
            None,
        ),
    ]
