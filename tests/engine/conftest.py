import functools

import pytest
from distributed import Client, LocalCluster
from live_runs import LiveRun
from small_studies import daily_series

import buq_dask


@pytest.fixture(scope="module")
def client():
    """Two workers in this process, which start far sooner than real ones."""
    on_loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **on_loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def run(client):
    return functools.partial(buq_dask.run, client=client, progress=False)


@pytest.fixture
def series():
    return daily_series()


@pytest.fixture
def live(tmp_path):
    made = []

    def make(*arguments, **keys):
        made.append(LiveRun(tmp_path / f"it's run {len(made)} at 100%", *arguments, **keys))
        return made[-1]

    yield make
    for each in made:
        each.clear_up()
