import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def no_checkpoints_at_home(tmp_path_factory):
    os.environ["BUQ_CHECKPOINTS"] = str(tmp_path_factory.mktemp("checkpoints"))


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


@pytest.fixture
def working_sets(monkeypatch):
    """Small programs get a working set too. Counts those that it proved, and those it gave up."""
    from buq_dask.solvers.working_set import choice
    from buq_dask.solvers.working_set import solve as rounds

    counts, solve = Counter(), rounds.solve_on_working_set

    def counted(program, settings):
        result = solve(program, settings)
        counts[result is not None] += 1
        return result

    monkeypatch.setattr(rounds, "solve_on_working_set", counted)
    monkeypatch.setattr(rounds, "_FEW_CAPACITIES", 1)
    monkeypatch.setattr(rounds, "_FEWEST_STEPS", 8)
    monkeypatch.setattr(choice, "_LARGEST_SHARE", 2)
    for name in ("_FEW_PLANTS", "_FEW_STORES", "_SPARE_STORES"):
        monkeypatch.setattr(choice, name, 1)
    return counts
