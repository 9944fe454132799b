import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data and reference results."""
    folder = Path(os.environ.get("BUQ_REFERENCE_DATA", ROOT.parent / "shared")).resolve()
    if not (folder / "reference").is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"no reference data in {folder}: set BUQ_REFERENCE_DATA")
    return folder


@pytest.fixture(scope="session")
def europe(shared):
    """The eleven real years, read without the package's own reader."""
    import pandas as pd

    table = pd.read_csv(shared / "data/europe_11y.csv", index_col="time", parse_dates=True)
    return table.to_xarray()


@pytest.fixture(scope="module")
def client():
    """Two workers in this process, which start far sooner than real ones."""
    from distributed import Client, LocalCluster

    on_loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **on_loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def buq(tmp_path):
    """Run the command line in a process of its own, in a scratch folder."""

    def call(*arguments):
        command = [sys.executable, "-m", "buq_dask", *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)

    return call
