"""Real workers, and what can befall them and their client."""

import json
import os
import random
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import xarray as xr
from live_runs import wait_until
from small_studies import replicates

import buq_dask as buq

# Each makes the client kill itself in the middle of a write.
KILL = "import os, signal\ndef die(): os.kill(os.getpid(), signal.SIGKILL)\n"
IN_JOURNAL = """
from buq_dask.engine.results.journal import Writer
write, calls = Writer._write, []
def torn(self, lines):
    calls.extend([1] * bool(lines))
    write(self, lines[: len(lines) // 2] if len(calls) > 3 else lines)
    if len(calls) > 3: die()
Writer._write = torn
"""
IN_ARRAYS = """
from pathlib import Path
replace, calls = Path.replace, []
def torn(self, target):
    calls.extend([1] * ("arrays" in self.parts and "study.zarr/buq_run" not in str(target)))
    return die() if len(calls) > {files} else replace(self, target)
Path.replace = torn
"""


@pytest.mark.slow
def test_a_killed_worker_costs_nothing_and_all_is_on_loopback(live):
    run = live(60, pause=0.02, cluster={"workers": 2})
    held = run.order(20, "wait")
    client = run.start()
    pid = wait_until(lambda: [pid for pid, mean in run.solves() if mean == run.expected[20]])[0]
    sockets = [s for each in run.survivors() for s in each.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    with pytest.raises(buq.BadInput, match="in use by another run"):
        buq.run_study(run.folder / "study.yaml", store=run.store)
    assert buq.open_results(run.store).attrs["partial"] == 1

    os.kill(pid, signal.SIGKILL)
    held.unlink()
    assert client.wait(300) == 0, run.stderr
    run.assert_undisturbed()
    assert len(run.solves()) < 61 + 10
    assert "chatter" not in (run.folder / "out").read_text()


@pytest.mark.slow
def test_a_sample_that_kills_its_worker_fails_alone(live):
    run = live(30)
    order = run.order(17, "crash")
    run.finish(status=3)
    results = buq.open_results(run.store)
    assert results.status.values.ravel().tolist() == [1] * 17 + [5] + [1] * 12
    assert "Sample 17 of months 1y: the solve ended its process" in run.stderr
    order.unlink()
    run.finish("--retry-failed")
    run.assert_undisturbed()


@pytest.mark.slow
def test_a_time_limit_ends_a_model_that_hangs(live):
    run = live(6, time_limit="3s", point_time_limit="5m")
    run.order(4, "hang")
    run.finish(status=3)
    assert buq.open_results(run.store).status.values.ravel().tolist() == [1, 1, 1, 1, 4, 1]
    run.assert_nothing_left()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "send"),
    [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.kill), (signal.SIGTERM, os.killpg)],
)
def test_a_signal_saves_and_stops(live, number, send):
    run = live(40, pause=0.02)
    stuck = run.order(25, "hang" if number == signal.SIGINT else "wait")
    # A shell starts its background commands, as these tests may be, deaf to Ctrl-C.
    client = run.start(before="import signal; signal.signal(2, signal.default_int_handler)")
    wait_until(lambda: run.expected[25] in [mean for _, mean in run.solves()])
    time.sleep(1)
    send(client.pid, number)
    assert client.wait(120) == 128 + number
    assert "Traceback" not in run.stderr and "same command resumes" in run.stderr
    run.assert_nothing_left()
    plain = xr.open_zarr(run.store)
    assert plain.attrs["partial"] == 1 and plain.sigma.notnull().all()
    stuck.unlink()
    run.finish()
    run.assert_undisturbed()
    assert len(run.solves()) <= 42 + 3  # with the point estimate, and the first sample twice


@pytest.mark.slow
@pytest.mark.parametrize("kills", [5, pytest.param(20, marks=pytest.mark.long)])
def test_a_client_killed_at_any_moment_loses_next_to_nothing(live, kills):
    pause, moments = 0.05, random.Random(0)
    run = live(25 * kills, pause=pause)
    for kill in range(kills):
        begun = len(run.solves())
        if kill % 3 == 1:
            torn = IN_JOURNAL if kill % 2 else IN_ARRAYS.format(files=moments.randrange(45))
            client = run.start(before=KILL + torn)
        else:
            client = run.start()
            # Some come while it starts, and most while it solves.
            run.wait_for_solves(begun + (kill % 6 != 0))
            time.sleep(moments.uniform(0, 1 if kill % 6 else 3))
            client.kill()
        assert client.wait(300) == -signal.SIGKILL, run.stderr
        run.assert_nothing_left()
        if kill > 2:
            found = replicates(buq.open_results(run.store))
            solved = ~np.isnan(found)
            np.testing.assert_array_equal(found[solved], run.expected[solved])
            lost = {mean for _, mean in run.solves()[begun:]} & set(run.expected[~solved])
            assert len(lost) * pause < 3
    run.finish()
    run.assert_undisturbed()
    np.testing.assert_array_equal(replicates(xr.open_zarr(run.store)), run.expected)
    assert (len(run.solves()) - 25 * kills - 1) * pause < kills * 1.5


@pytest.mark.slow
def test_a_full_disk_stops_the_run_and_harms_nothing(live):
    """A limit on the size of files makes writes fail as a full disk does, and needs no root."""
    run = live(700, pause=0.01)
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (45_000, 45_000))"
    run.finish(status=2, before=limit)
    assert "cannot be written: File too large. The saved results are safe" in run.stderr
    run.assert_nothing_left()
    saved, begun = int(buq.open_results(run.store).status.sum()), len(run.solves())
    assert 100 < saved < 700 and begun - saved < 300
    run.finish()
    run.assert_undisturbed()
    assert len(run.solves()) - begun == 700 - saved


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import buq_dask as buq\n"
        "series = buq.synthetic_series(years=5)\n"
        "peak = lambda sample: {'peak': sample.demand_region2.max()}\n"
        "print(int(buq.run(peak, series, samples=3, cluster={'workers': 1}).status.sum()))"
    )
    assert subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path) == b"3\n"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_one_worker_and_two_give_the_same_replicates_as_the_direct_solver(europe):
    study = {"point_period": 2018, "lengths": {"weeks": ["4w"], "months": ["1y"]}, "samples": 12}
    one = buq.run("lp_planning", europe, **study, cluster={"workers": 1})
    two = buq.run("lp_planning", europe, **study, cluster={"workers": 2}, check_direct=1)
    xr.testing.assert_allclose(one.replicates, two.replicates, rtol=1e-6, atol=1e-6)
    solved = two.status.values == 1
    assert solved.sum() == 24 and (two.solver.values[solved] == 1).all()
    assert (two.gap.values[solved] < 1e-9).all()
    assert two.attrs["direct_difference"] < 1e-6 and two.direct_solver.max() == 2
    assert json.loads(two.attrs["failures"]) == []
