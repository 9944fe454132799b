"""How many threads a solve gets, by itself and in a study."""

from types import SimpleNamespace

import cvxpy as cp
import dask.system
import pytest
from small_studies import daily_series
from threadpoolctl import threadpool_limits
from typer.testing import CliRunner

import buq_dask as buq
from buq_dask.cli import app
from buq_dask.engine.cluster import local
from buq_dask.engine.cluster.job_scripts import JobMaker
from buq_dask.engine.cluster.pool import Pool
from buq_dask.engine.cluster.queues import QueuePool
from buq_dask.engine.cluster.settings import Cluster
from buq_dask.models.base import Model, Solution
from buq_dask.models.framework import model as framework
from buq_dask.optimizing import cvxpy_solver
from buq_dask.solvers import auto, blas

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::buq_dask.BuqWarning")
CORES = 6
TWO_DAYS = "2017-01-01", "2017-01-02"


@pytest.fixture
def asked(monkeypatch):
    """The threads of our solver and of BLAS in the last solve, on a machine of `CORES`."""
    seen, solve_with = SimpleNamespace(), auto.solve_with

    def noting(solver, program, settings):
        seen.threads, seen.blas = settings.threads, blas_threads()
        return solve_with("direct", program, settings)

    monkeypatch.setattr(auto, "solve_with", noting)
    monkeypatch.setattr(cvxpy_solver, "solve_with", noting)
    monkeypatch.setattr(dask.system, "cpu_count", lambda: CORES)
    blas_threads()  # which loads the libraries that are limited next
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        yield seen
        assert seen.blas == 1 and blas_threads() == before


def blas_threads():
    return max((each.num_threads for each in blas._libraries()), default=1)


@pytest.fixture
def towns():
    pytest.importorskip("pypsa")
    from pypsa_examples import two_towns

    return two_towns(4)


def command(*words):
    assert CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False).exit_code == 0


def test_solve_takes_one_thread_and_its_command_every_core(asked):
    day = buq.synthetic_series(years=1).isel(time=slice(24))
    for keys, expected in ({}, 1), ({"threads": 3}, 3), ({"threads": None}, CORES):
        buq.solve("lp_planning", day, solver="direct", **keys)
        assert asked.threads == expected
    for flags, expected in ([], CORES), (["--threads", 3], 3):
        command("solve", "lp_planning", "--period", *TWO_DAYS, "--solver", "direct", *flags)
        assert asked.threads == expected


@pytest.mark.slow
def test_threads_reach_the_solve_of_a_framework(asked, towns, monkeypatch):
    monkeypatch.setattr(framework, "choose", lambda *_, **__: auto.Choice(("direct",), ""))
    buq.solve(towns, threads=3)
    assert asked.threads == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, CORES),
        ({"threads": 3, "solver_options": {"Threads": 4}}, 3),
        ({"solver_options": {"Threads": 4}}, 4),
        ({"solver_options": {"threads": 0}}, CORES),
    ],
)
def test_optimize_takes_every_core_unless_told(asked, towns, keys, expected):
    buq.optimize(towns, **keys)
    assert asked.threads == expected


def test_the_optimize_command_takes_threads(asked, towns, tmp_path):
    towns.export_to_netcdf(path := tmp_path / "in.nc")
    command("optimize", path, "--out", path, "--threads", 3)
    assert asked.threads == 3


def test_cvxpy_solver_takes_one_thread_unless_asked(asked):
    problem = cp.Problem(cp.Minimize(cp.sum(x := cp.Variable(3))), [x >= 1])
    for keys, expected in ({}, 1), ({"threads": 3}, 3):
        problem.solve(solver=buq.CvxpySolver(**keys))
        assert asked.threads == expected


@pytest.mark.parametrize("bad", [0, -1, 1.5, True, "all"])
def test_a_bad_count_is_refused(bad):
    for call in (
        lambda: buq.solve("lp_planning", threads=bad),
        lambda: buq.optimize(None, threads=bad),
        lambda: buq.CvxpySolver(threads=bad),
        lambda: buq.run("lp_planning", cluster={"threads": bad}),
    ):
        with pytest.raises(buq.BadInput, match=r"threads.*(number|1)"):
            call()


def telling():
    class Telling(Model):
        name = "telling"

        def describe(self):
            return {}

        def solve(self, sample, *, hint=None, time_limit=None):
            return Solution({"threads": self.threads})

    return Telling()


def threads_in_study(**keys):
    """Of the point estimate, of the samples and of the three years left out."""
    keys = {"samples": 2, "jackknife": True, "progress": False} | keys
    results = buq.run(telling(), daily_series(3), **keys)
    return [set(results[name].values.flat) for name in ("point", "replicates", "left_out")]


def test_solves_share_the_cores_that_memory_leaves_idle(client, monkeypatch):
    monkeypatch.setattr(Pool, "machine", (8, 8))
    assert threads_in_study(client=client) == [{8}, {4}, {2}]
    assert threads_in_study(client=client, samples=9, cluster={"threads": 3}) == [{3}, {1}, {2}]
    monkeypatch.setattr("buq_dask.engine.runner.most_at_once", lambda *_: 1)
    assert threads_in_study(client=client)[2] == {8}


def test_a_resumed_study_counts_its_stored_solves_and_may_change_threads(
    client, monkeypatch, tmp_path
):
    monkeypatch.setattr(Pool, "machine", (8, 8))
    keys = {"client": client, "store": tmp_path / "s"}
    threads_in_study(samples=3, cluster={"threads": 1}, **keys)
    assert threads_in_study(samples=4, **keys)[1] == {1, 2}


def test_a_borrowed_cluster_gives_one_thread_unless_told(client):
    assert threads_in_study(client=client) == [{1}] * 3
    assert threads_in_study(client=client, cluster={"threads": 3}) == [{3}] * 3


@pytest.mark.parametrize(("processes", "expected"), [(8, [8, 2, 1]), (2, [8, 4, 4])])
def test_solves_fit_into_the_cores_of_one_job(tmp_path, processes, expected):
    jobqueue = {"cores": 8, "processes": processes, "memory": "1GB"}
    settings = Cluster(kind="slurm", jobs=4, jobqueue=jobqueue)
    pool = QueuePool(None, settings, JobMaker(settings, tmp_path), tmp_path, None)
    assert [pool.threads_for_each(solves, None) for solves in (1, 3, 100)] == expected


@pytest.mark.slow
def test_one_local_worker_gets_every_core_also_under_a_time_limit(monkeypatch):
    monkeypatch.setattr(local, "CPU_COUNT", CORES)
    assert threads_in_study(cluster={"workers": 1}, time_limit=100) == [{CORES}] * 3


def test_the_run_command_limits_threads(tmp_path, monkeypatch):
    def refuse(study, **keys):
        raise buq.SolveError(str(keys["cluster"]))

    monkeypatch.setattr("buq_dask.api.run_study", refuse)
    (tmp_path / "s.yaml").write_text("{model: lp_planning, cluster: {workers: 2}}")
    with pytest.raises(buq.SolveError, match="'workers': 2, 'threads': 3"):
        command("run", tmp_path / "s.yaml", "--threads", 3)
