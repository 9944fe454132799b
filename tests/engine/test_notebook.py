"""A whole session in a real Jupyter kernel."""

import json
import sys

import pytest
from jupyter_client import KernelManager

START = """
import functools, json, warnings
import cvxpy as cp, numpy as np, pandas as pd, xarray as xr
from distributed import Client
import buq_dask as buq

warnings.simplefilter("ignore")
times = pd.date_range("2001", "2003-12-31", freq="D")
demand = np.random.default_rng(0).normal(50, 10, len(times))
series = xr.Dataset({"demand": ("time", demand)}, {"time": times})
local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
client = Client(n_workers=1, threads_per_worker=2, **local)
"""
MODEL = """
price = cp.Parameter(value=2.0)

def build(steps):
    load, size = cp.Parameter(steps), cp.Variable(nonneg=True)
    return cp.Problem(cp.Minimize(price * size + 7 * cp.sum(cp.pos(load - size)))), load

problems = {steps: build(steps) for steps in (365, 730, 1095)}

@buq.model(units={"cost": "£"})
def plan(sample):
    problem, load = problems[sample.sizes["time"]]
    load.value = sample.demand.values
    return {"cost": problem.solve(solver=cp.HIGHS)}
"""
TRIAL = "plan(series.sel(time='2002'))"
STUDY = "results = buq.run(plan, series, lengths={'months': ['1y', '2y']}, samples=%d, store='a')"
# Capacity is cheaper than one shortfall, so the cost is the price times the peak.
ANSWERS = """
peaks = [demand[buq.draw(series, "months", n, samples=12)].max(axis=1) for n in ("1y", "2y")]
print(json.dumps([results.replicates.values.ravel().tolist(), (2 * np.ravel(peaks)).tolist()]))
"""


@pytest.fixture
def cell(tmp_path):
    manager = KernelManager(ip="127.0.0.1", connection_file=str(tmp_path / "kernel.json"))
    manager.kernel_spec.argv = [sys.executable, "-m", "ipykernel", "-f", "{connection_file}"]
    manager.start_kernel(cwd=str(tmp_path), extra_arguments=[f"--ipython-dir={tmp_path}"])
    client = manager.client()
    client.start_channels()

    def run(code, status="ok"):
        shown = []
        reply = client.execute_interactive(code, output_hook=shown.append, timeout=120)["content"]
        assert reply["status"] == status, "\n".join(reply.get("traceback", ()))
        return [each["content"] for each in shown]

    try:
        client.wait_for_ready(60)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel()


@pytest.mark.slow
def test_a_problem_is_built_tried_studied_and_edited(cell):
    for code in (START, MODEL, TRIAL):
        cell(code)
    shown = cell(STUDY % 6)
    bars = [each["data"]["text/html"] for each in shown if "data" in each]
    assert bars[-1].startswith('<progress value="12" max="12"></progress> Solves: 12 of 12')
    assert not any("Solves" in each.get("text", "") for each in shown)

    cell(MODEL)
    cell(STUDY % 12)
    found, expected = json.loads("".join(each.get("text", "") for each in cell(ANSWERS)))
    assert found == pytest.approx(expected, rel=1e-9)

    cell("price.value = 3.0")
    assert any("has been edited" in each.get("evalue", "") for each in cell(STUDY % 12, "error"))
    cell("client.shutdown()")
