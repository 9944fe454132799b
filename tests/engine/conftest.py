import functools

import pytest
from live_runs import LiveRun
from small_studies import daily_series

import buq_dask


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
