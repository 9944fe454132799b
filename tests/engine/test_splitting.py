"""One solve on several dask workers, which may be few, late, busy or lost."""

import logging
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, Event, LocalCluster, Status, get_client
from live_runs import wait_until

import buq_dask as buq
from buq_dask.engine.cluster.pool import Pool
from buq_dask.engine.tasks import actors, dispatch, worker
from buq_dask.solvers import auto, watching

MODEL, SERIES = "storage_planning", buq.synthetic_series(years=1).isel(time=slice(400))
ON_LOOPBACK = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def whole():
    return pytest.approx(buq.solve(MODEL, SERIES).values, rel=1e-6, abs=1e-6)


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.INFO, "buq_dask")
    return caplog


@pytest.fixture
def saving(monkeypatch, tmp_path):
    monkeypatch.setattr(auto, "LARGE", 1000)
    monkeypatch.setenv("BUQ_CHECKPOINT_SECONDS", "1e-9")
    monkeypatch.setenv("BUQ_CHECKPOINTS", str(tmp_path))


def actors_on(client):
    return client.run(lambda dask_worker: len(dask_worker.state.actors))


def at_iteration(number, act):
    """Acts once. Gives the iterations that were seen."""
    seen = []

    def watcher(stage):
        seen.append(stage.iteration)
        if stage.iteration == number and seen.count(number) == 1:
            act()

    return seen, watching.watched(watcher)


@pytest.mark.slow
def test_a_split_solve_gives_the_whole_one_s_outputs_and_leaves_nothing(client, whole, said):
    found = buq.solve(MODEL, SERIES, client=client)
    assert "2 stretches, on 2 workers" in said.text and found.values == whole
    wait_until(lambda: not any(actors_on(client).values()), 20)


def test_what_cannot_be_split_is_solved_here_with_a_warning(client):
    with pytest.warns(buq.BuqWarning, match="solved in this process"):
        assert buq.solve("lp_planning", SERIES, client=client).attrs["solver"] == "fast"


@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_a_time_limit_holds_though_the_workers_hang(client, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(actors, "_serve", lambda *_: released.wait(600))
    keys = {"samples": 2, "point_period": 1980, "source_period": (1980, 1981), "progress": False}
    try:
        with pytest.raises(buq.SolveError, match="point_time_limit"):
            buq.run(MODEL, client=client, split=True, point_time_limit=1, **keys)
    finally:
        released.set()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_a_study_splits_its_point_period_when_asked_or_when_it_does_not_fit(
    client, said, monkeypatch
):
    series = buq.synthetic_series(years=2).resample(time="1D").mean().dropna("time")
    keys = {"samples": 0, "jackknife": True, "client": client, "progress": False}
    plain = buq.run(MODEL, series, **keys)
    assert "stretches" not in said.text
    split = buq.run(MODEL, series, split=True, **keys)
    assert said.text.count("on 2 workers") == 3
    for name in ("point", "left_out"):
        assert split[name].values == pytest.approx(plain[name].values, rel=1e-6, abs=1e-6)
    monkeypatch.setattr(Pool, "worker_memory", lambda _: 2e8)
    buq.run(MODEL, series, split=False, **keys)
    assert said.text.count("on 2 workers") == 3
    buq.run(MODEL, series, **keys)
    assert said.text.count("on 2 workers") == 6


@pytest.mark.slow
def test_split_solves_and_tasks_share_one_worker(whole):
    def from_a_task():
        return buq.solve(MODEL, SERIES, client=get_client()).values

    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **ON_LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        inner, tasks = client.submit(from_a_task), client.map(time.sleep, [0.05, 0.1, 0.15])
        outer = thread.submit(buq.solve, MODEL, SERIES, client=client)
        assert outer.result(120).values == whole and inner.result(120) == whole
        assert client.gather(tasks) == [None] * 3


@pytest.mark.slow
def test_a_busy_worker_joins_later_and_no_iteration_is_lost(
    client, whole, said, saving, monkeypatch
):
    monkeypatch.setattr(actors, "_BUSY_SECONDS", 0.1)
    monkeypatch.setattr(actors, "_LOOK_SECONDS", 0.2)
    free = Event(client=client)
    busy = client.submit(lambda event: event.wait(100), free)
    wait_until(lambda: any(client.processing().values()))
    seen, watched = at_iteration(10, lambda: (free.set(), busy.result(), time.sleep(0.3)))
    with watched:
        assert buq.solve(MODEL, SERIES, client=client).values == whole
    assert said.text.index("on 1 worker") < said.text.index("on 2 workers")
    assert seen[:15].count(0) == 1


@pytest.mark.slow
def test_it_waits_for_a_first_worker_and_outlives_killed_ones(whole, said, saving):
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **ON_LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        threading.Timer(1, cluster.scale, [2]).start()

        def kill():
            client.wait_for_workers(2)
            for pid in client.run(os.getpid).values():
                os.kill(pid, signal.SIGKILL)

        seen, watched = at_iteration(15, kill)
        with watched:
            assert buq.solve(MODEL, SERIES, client=client).values == whole
    assert "resumes from its checkpoint" in said.text and min(seen[seen.index(15) :][:8]) >= 14


@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_paused_workers_count_as_none_and_the_message_says_why(client):
    def set_status(dask_worker, name):
        dask_worker.status = Status[name]

    client.run(
        lambda dask_worker: setattr(dask_worker.memory_manager, "memory_pause_fraction", False)
    )
    client.run(set_status, name="paused")
    try:
        wait_until(lambda: not Pool(client).threads(), 20)
        with pytest.raises(buq.SolveError, match=r"paused all 2 .* `memory_limit`"):
            buq.run("lp_planning", point_period=2017, client=client, cluster={"wait": 0.5})
    finally:
        client.run(set_status, name="running")


@pytest.mark.slow
def test_a_slow_task_that_dask_runs_again_solves_in_a_child(client, monkeypatch):
    monkeypatch.setattr(dispatch, "_SLOW_SECONDS", 0)
    marks, here = [], os.getpid()

    def model(sample):
        time.sleep(0.6 * (os.getpid() == here))
        return {"is_apart": os.getpid() != here}

    read = worker.metadata

    def noted(dask_worker, keys):  # each task looks for the mark of the first one
        marks.append(keys)
        return read(dask_worker, marks[0])

    monkeypatch.setattr(worker, "metadata", noted)
    results = buq.run(
        model, buq.synthetic_series(years=2), samples=0, jackknife=True, client=client
    )
    assert results.point.item() == 0 and results.left_out.values.all()
