"""Studies through a real sbatch. `.ci/slurm` starts one."""

import os
import shutil
import signal
import stat
import subprocess
import time
import uuid

import psutil
import pytest
from live_runs import wait_until

import buq_dask as buq

pytestmark = [pytest.mark.slurm, pytest.mark.slow]


@pytest.fixture
def queued(live):
    if "SLURM_CONF" not in os.environ:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("no SLURM for tests: run .ci/slurm start, and set SLURM_CONF")
    name = f'odd "{uuid.uuid4().hex[:8]}" $(name) #1'

    def jobs(state="PENDING,RUNNING"):
        command = ["squeue", "--noheader", f"--states={state}", "--format=%i %j"]
        lines = subprocess.check_output(command, text=True).splitlines()
        return [line.split()[0] for line in lines if line.partition(" ")[2] == name]

    def make(samples, pause=0.0, cluster=None, **jobqueue):
        settings = {"cores": 1, "memory": "1GB", "job_name": name, **jobqueue}
        settings["scheduler_options"] = {"host": "127.0.0.1"}
        run = live(
            samples, pause, cluster={"kind": "slurm", "jobqueue": settings, **(cluster or {})}
        )
        run.jobs = jobs
        return run

    yield make
    for job in jobs():
        subprocess.run(["scancel", job], check=True)


def assert_all_gone(run):
    wait_until(lambda: not run.jobs() and not list(run.folder.rglob("*.pem")), 60)
    run.assert_nothing_left()


def test_a_cancelled_job_is_replaced_and_the_replicates_are_the_local_ones(queued):
    run = queued(40, 0.02, log_directory="my logs")
    held = run.order(15, "wait")
    client = run.start()
    wait_until(lambda: run.expected[15] in [mean for _, mean in run.solves()])
    [key] = run.folder.rglob("key.pem")
    assert (stat.S_IMODE(key.stat().st_mode), stat.S_IMODE(key.parent.stat().st_mode)) == (
        0o600,
        0o700,
    )
    sockets = [s for each in run.survivors() for s in each.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}

    [first] = run.jobs()
    subprocess.run(["scancel", first], check=True)
    wait_until(lambda: set(run.jobs()) - {first})
    held.unlink()
    assert client.wait(300) == 0, run.stderr
    run.assert_undisturbed()
    assert_all_gone(run)
    assert "tls://127.0.0.1" in (run.folder / f"my logs/buq-{first}.err").read_text()


def test_a_solve_that_outlasts_job_after_job_fails_alone(queued):
    run = queued(3)
    run.order(2, "wait")
    client, cancelled = run.start(), 0

    def begun():
        return [mean for _, mean in run.solves()].count(run.expected[2])

    while client.poll() is None and cancelled < 9:
        time.sleep(0.2)
        if begun() > cancelled:
            cancelled += 1
            subprocess.run(["scancel", *run.jobs()], check=False)
    assert client.returncode == 3 and cancelled <= 5, run.stderr
    assert "Sample 2 of months 1y: its worker was lost" in run.stderr
    assert_all_gone(run)


def test_jobs_follow_the_work_and_none_outlives_a_killed_client(queued):
    run = queued(8, 0.5, cluster={"jobs": {"min": 0, "max": 3}}, job_cpu=4)
    run.order(3, "hang")
    client = run.start()
    run.wait_for_solves(1)
    assert run.stderr.count("Submitted job") == 1  # the point estimate is one task
    wait_until(lambda: len(run.jobs("PENDING")) == 2 and len(run.solves()) > 2)
    client.send_signal(signal.SIGKILL)
    assert_all_gone(run)


def test_it_says_what_the_queue_says_and_gives_up(queued):
    run = queued(2, cluster={"wait": "3s"}, queue="closed")
    run.finish(status=2)
    assert "No worker connected within 3 s" in run.stderr and "PENDING" in run.stderr
    assert_all_gone(run)


def test_a_refusal_by_sbatch_is_shown(queued):
    run = queued(2, queue="nowhere")
    run.finish(status=2)
    assert "invalid partition" in run.stderr


def test_jobs_that_give_no_worker_end_the_run_with_their_log(queued):
    run = queued(2, cluster={"jobs": 3}, job_script_prologue=["echo no such module >&2; exit 1"])
    run.finish(status=2)
    assert "without starting a worker" in run.stderr and "no such module" in run.stderr
    assert_all_gone(run)


def test_a_job_in_a_hidden_partition_is_left_to_start(queued, tmp_path):
    run = queued(2, queue="hidden", job_script_prologue=["sleep 12"])
    # Nothing is hidden from root, who runs these tests.
    squeue = tmp_path / "bin/squeue"
    squeue.parent.mkdir()
    as_user = "setpriv --reuid=nobody --regid=nogroup --clear-groups"
    squeue.write_text(f'#!/bin/sh\nexec {as_user} {shutil.which("squeue")} "$@"')
    squeue.chmod(0o755)
    run.environment |= {"PATH": f"{squeue.parent}:{os.environ['PATH']}", "SQUEUE_PARTITION": "main"}
    client = run.start()
    [job] = wait_until(run.jobs)
    assert job not in subprocess.check_output([squeue, "--format=%i"], text=True).split()
    assert client.wait(300) == 0, run.stderr
    assert run.stderr.count("Submitted job") == 1
    run.assert_undisturbed()


def test_a_held_job_ends_the_run_with_its_reason(queued):
    run = queued(2, job_extra_directives=["--hold"])
    sooner = "import buq_dask.engine.cluster.queues as queues; queues._HELD_SECONDS = 1"
    run.finish(status=2, before=sooner)
    assert "Every job is held" in run.stderr and "JobHeldUser" in run.stderr
    assert run.stderr.count("Submitted job") == 1
    assert_all_gone(run)


def test_a_split_solve_goes_on_from_its_checkpoint_when_a_job_is_cancelled(queued):
    run, series = queued(2, cluster={"jobs": 2}), buq.synthetic_series(years=2)
    series.to_netcdf(run.folder / "series.nc")
    run.change(model="storage_planning", samples=2, lengths={"weeks": ["4w"]}, split=True)
    run.environment |= {"BUQ_CHECKPOINT_SECONDS": "1"}
    client = run.start()
    wait_until(lambda: "on 2 workers" in run.stderr and list(run.store.rglob("*-1-of-*.npz")))
    subprocess.run(["scancel", run.jobs()[0]], check=True)
    assert client.wait(400) == 0, run.stderr
    assert "A worker has left" in run.stderr and "from its checkpoint" in run.stderr
    whole, found = buq.solve("storage_planning", series), buq.open_results(run.store).point
    # Flows that are all but tied are known less well than the gap, split or not.
    for kept, error in (whole.output == "cost_total", 1e-9), (whole.kind == "capacity", 1e-6):
        assert found.values[kept] == pytest.approx(whole.values[kept], rel=error, abs=error)
    assert not list(run.store.rglob("*.npz"))
    assert_all_gone(run)
