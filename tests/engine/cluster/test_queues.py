"""No queue runs here: its commands are scripts that answer in the form of the real ones."""

import asyncio
import os
from types import SimpleNamespace

import pytest

from buq_dask.engine.cluster import queues
from buq_dask.engine.cluster.job_cleanup import JobCleanup
from buq_dask.engine.cluster.job_scripts import JobMaker
from buq_dask.engine.cluster.queue_commands import unfiltered_environment
from buq_dask.engine.cluster.settings import Cluster
from buq_dask.errors import SolveError

PROGRAMS = {
    "slurm": ("sbatch", "squeue", "scancel"),
    "pbs": ("qsub", "qstat", "qdel"),
    "sge": ("qsub", "qstat", "qdel"),
    "lsf": ("bsub", "bjobs", "bkill"),
    "htcondor": ("condor_submit", "condor_q", "condor_rm"),
}
SUBMITTED = {
    "slurm": "Maintenance is on 3 May.\nSubmitted batch job 41",
    "pbs": "41.head",
    "sge": 'Your job 41 ("buq") has been submitted',
    "lsf": "Charged to project 3.\nJob <41> is submitted to default queue <normal>.",
    "htcondor": "Submitting job(s).\n1 job(s) submitted to cluster 41.",
}
PBS = "Job ID  Username Queue Jobname SessID NDS TSK Memory Time S Time\n"
PBS += "41.head me workq buq -- 1 1 2gb 00:30 {} --"
SGE = "job-ID prior name user state submit/start at\n 41 0.5 buq me {} 01/02/2020 10:00:00 1"
LSF = "JOBID USER STAT QUEUE FROM_HOST\n41 me {} normal login buq Jan 2 10:00"


class Queue:
    """A pool on a clock of its own, with a worker only while `has_worker` is set."""

    def __init__(self, folder, monkeypatch, kind, submitted=None, **jobqueue):
        self.folder, self.now, self.has_worker = folder, 1000.0, False
        self.submit, self.lister, self.canceller = PROGRAMS[kind]
        monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
        monkeypatch.setattr(queues, "time", SimpleNamespace(monotonic=lambda: self.now))
        self.answer(self.submit, submitted or SUBMITTED[kind])
        self.answer(self.canceller, "")
        jobqueue |= {"cores": 1, "memory": "2GB"}
        jobqueue |= {"htcondor": {"disk": "1GB"}, "lsf": {"use_stdin": False}}.get(kind, {})
        settings = Cluster(kind=kind, jobqueue=jobqueue)
        (folder / "private").mkdir()
        self.cleanup = JobCleanup(folder / "private", unfiltered_environment())
        workers = SimpleNamespace(values=self._workers)

        async def identity():
            return {"workers": {}}

        client = SimpleNamespace(
            sync=lambda function: asyncio.run(function()),
            scheduler=SimpleNamespace(address="tls://127.0.0.1:1", identity=identity),
            cluster=SimpleNamespace(scheduler=SimpleNamespace(workers=workers)),
        )
        maker = JobMaker(settings, folder)
        self.pool = queues.QueuePool(client, settings, maker, folder / "private", self.cleanup)

    def _workers(self):
        return [SimpleNamespace(name="buq-0", processing=True)] * self.has_worker

    def answer(self, program, text, status=0):
        (self.folder / f"{program}.answer").write_text(text)
        script = f'echo "$@" >>"$0.calls"; cat "$0.answer" >&{2 if status else 1}; exit {status}'
        (self.folder / program).write_text(f"#!/bin/sh\n{script}")
        (self.folder / program).chmod(0o700)

    def calls(self, program):
        path = self.folder / f"{program}.calls"
        return path.read_text().splitlines() if path.exists() else []

    def wait(self, listing, status=0, minutes=2):
        self.answer(self.lister, listing, status)
        for _ in range(6 * minutes):
            self.now += 10
            self.pool.tend(1)


@pytest.fixture
def queue(tmp_path, monkeypatch):
    made = []

    def make(*arguments, **keys):
        made.append(Queue(tmp_path, monkeypatch, *arguments, **keys))
        return made[-1]

    yield make
    for each in made:
        each.cleanup.close()


@pytest.mark.parametrize(
    ("kind", "listing", "status", "settings"),
    [
        ("slurm", "41 PENDING Priority", 0, {}),
        ("slurm", "41 PENDING Dependency", 0, {}),
        ("slurm", "squeue: error: Socket timed out", 1, {}),
        ("pbs", PBS.format("Q"), 0, {}),
        ("pbs", PBS.format("H"), 0, {"job_extra_directives": ["-W depend=afterok:7"]}),
        ("sge", SGE.format("qw"), 0, {}),
        ("sge", SGE.format("hqw"), 0, {"job_extra_directives": ["-hold_jid 7"]}),
        ("lsf", LSF.format("PEND"), 0, {}),
        ("lsf", "LSF is down. Please wait ...", 255, {}),
        ("htcondor", "41.0 1 undefined undefined", 0, {}),
        ("htcondor", "41.0 5 16 Spooling input data files", 0, {}),
    ],
)
def test_a_job_that_may_yet_start_is_kept(queue, kind, listing, status, settings):
    it = queue(kind, **settings)
    it.wait(listing, status)
    assert len(it.calls(it.submit)) == 1 and it.calls(it.lister) and not it.calls(it.canceller)
    it.cleanup.close()
    assert it.calls(it.canceller) == ["41.0" if kind == "htcondor" else "41"]


@pytest.mark.parametrize(
    ("kind", "listing", "reason"),
    [
        ("slurm", "41 PENDING launch failed requeued held", "launch failed"),
        ("slurm", "41 PENDING DependencyNeverSatisfied", "NeverSatisfied"),
        ("pbs", PBS.format("H"), "00:30 H"),
        ("sge", SGE.format("Eqw"), "Eqw"),
        ("lsf", LSF.format("PSUSP"), "PSUSP"),
        ("htcondor", "41.0 5 7 Failed to open the log", "41.0 held Failed to open the log"),
    ],
)
def test_a_held_job_ends_the_run_with_the_queues_words(queue, kind, listing, reason):
    it = queue(kind)
    with pytest.raises(SolveError, match=f"Every job is held.*{reason}"):
        it.wait(listing)
    assert len(it.calls(it.submit)) == 1


@pytest.mark.parametrize(
    ("kind", "listing", "status"),
    [
        ("slurm", "7 RUNNING None", 0),
        ("pbs", PBS.format("C"), 0),
        ("lsf", "No unfinished job found", 255),
        ("lsf", "Job <41> is not found", 255),
        ("lsf", LSF.format("EXIT"), 0),
        ("htcondor", "41.0 4 undefined undefined", 0),
    ],
)
def test_jobs_that_end_without_a_worker_end_the_run(queue, kind, listing, status):
    with pytest.raises(SolveError, match="3 jobs in a row ended"):
        queue(kind).wait(listing, status)


def test_a_job_that_is_released_or_requeued_keeps_its_place(queue, monkeypatch):
    it = queue("slurm")
    monkeypatch.setattr(queues, "_HELD_SECONDS", 90)
    for listing in ("41 PENDING JobHeldAdmin", "41 PENDING Priority"):
        it.wait(listing, minutes=1)
    it.has_worker = True
    it.wait("41 RUNNING None")
    it.has_worker = False
    it.wait("41 PENDING BeginTime")
    assert len(it.calls("sbatch")) == 1 and not it.calls("scancel")


@pytest.mark.parametrize(
    ("kind", "submitted", "settings", "listed_with", "cancelled_with"),
    [
        ("slurm", "Submitted batch job 41 on cluster far", {}, "-M far", "-M far 41"),
        ("slurm", "41;far", {}, "-M far", "-M far 41"),
        ("pbs", "41.far", {"queue": "short@far"}, "@far", "41.far@far"),
        (
            "htcondor",
            None,
            {"submit_command_extra": ["-name", "far"]},
            "-name far",
            "-name far 41.0",
        ),
    ],
)
def test_a_job_on_another_cluster_is_looked_for_and_cancelled_there(
    queue, kind, submitted, settings, listed_with, cancelled_with
):
    it = queue(kind, submitted, **settings)
    with pytest.raises(SolveError, match="in a row"):
        it.wait("")
    assert all(listed_with in call for call in it.calls(it.lister))
    assert it.calls(it.canceller) == [cancelled_with] * 3


def test_a_cancellation_that_fails_is_tried_again_at_the_end(queue):
    it = queue("slurm", "Submitted batch job 41 on cluster far")
    it.answer("scancel", "Socket timed out", 1)
    with pytest.raises(SolveError, match="in a row"):
        it.wait("")
    it.cleanup.close()
    assert it.calls("scancel") == ["-M far 41"] * 4
