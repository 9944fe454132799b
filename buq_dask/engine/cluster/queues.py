"""Workers in a queue's jobs: as many as the work needs, and new ones for those that end."""

import getpass
import logging
import math
import os
import re
import shlex
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import dask
from distributed import Client, Scheduler, Security, SpecCluster

from buq_dask.engine.cluster.job_cleanup import Janitor, cancel_jobs
from buq_dask.engine.cluster.job_scripts import CERTIFICATE, KEY, JobMaker
from buq_dask.engine.cluster.pool import DASK_CONFIG, LOOPBACK, Pool
from buq_dask.engine.cluster.settings import Cluster
from buq_dask.errors import BadInput, SolveError

log = logging.getLogger(__name__)

# Each lists the user's jobs, one a line, with the id first.
_LISTINGS = {
    "slurm": ["squeue", "--noheader", "--format=%i %T %r", "--user"],
    "pbs": ["qstat", "-u"],
    "sge": ["qstat", "-u"],
    "lsf": ["bjobs", "-w", "-u"],
    "htcondor": ["condor_q", "-nobatch"],
}
_LOOK_SECONDS = 1.0
_MOST_SECONDS_BETWEEN_LISTINGS = 60.0  # others share the queue's controller
_UNLISTED_SECONDS = 5.0  # a new job may take so long to show
_ABSENT_SECONDS = 60.0  # for a nanny to start its worker again
_IDLE_SECONDS = 5.0
_MOST_DUDS = 3


@dataclass
class _Job:
    id: str
    submitted: float
    seen: float | None = None  # when it last had a worker
    busy: float = 0.0  # when it last had a task


class QueuePool(Pool):
    borrowed = False
    default_wait = 86400.0

    def __init__(
        self, client: Client, settings: Cluster, maker: JobMaker, private: Path, janitor: Janitor
    ) -> None:
        super().__init__(client, settings.wait)
        self._settings, self._maker, self._private, self._janitor = (
            settings,
            maker,
            private,
            janitor,
        )
        self._example = maker.example()
        self._jobs: dict[str, _Job] = {}
        self._numbers = count()
        self._duds: list[str] = []  # jobs that gave no worker, since the last that did
        self._looked = self._listed = self._submit_after = -math.inf
        self._listing_seconds = _LOOK_SECONDS

    def tend(self, tasks_left: int) -> None:
        now = time.monotonic()
        if now - self._looked > _LOOK_SECONDS:
            self._looked = now
            self._note_workers(now)
            self._drop_ended(now)
            self._scale(tasks_left, now)
        super().tend(tasks_left)

    def explain(self) -> str:
        listed = self._listing()
        if listed is None:
            return f"`{_LISTINGS[self._settings.kind][0]}` does not answer."
        lines = [listed[job.id] for job in self._jobs.values() if job.id in listed]
        return f"The queue says: {'; '.join(lines[:5]) or 'it has none of our jobs'}."

    def _note_workers(self, now: float) -> None:
        async def workers() -> list[tuple[str, bool]]:  # in the scheduler's own thread
            states = self.client.cluster.scheduler.workers.values()
            return [(str(each.name), bool(each.processing)) for each in states]

        for name, has_tasks in self.client.sync(workers):
            job = self._jobs.get("-".join(name.split("-")[:2]))
            if job is not None:
                if job.seen is None:
                    self._duds.clear()
                job.busy = now if has_tasks or job.seen is None else job.busy
                job.seen = now

    def _drop_ended(self, now: float) -> None:
        absent = {name: job for name, job in self._jobs.items() if job.seen != now}
        just_left = any(job.seen and job.seen >= self._listed for job in absent.values())
        if just_left:
            self._listing_seconds = _LOOK_SECONDS
        if not absent or now - self._listed < self._listing_seconds:
            return
        self._listed, listed = now, self._listing()
        self._listing_seconds = min(1.5 * self._listing_seconds, _MOST_SECONDS_BETWEEN_LISTINGS)
        for name, job in absent.items():
            unlisted = listed is not None and job.id not in listed
            if job.seen is not None and (unlisted or now - job.seen > _ABSENT_SECONDS):
                log.info("Job %s has ended.", job.id)
                self._cancel(name)
            elif unlisted and now - job.submitted > _UNLISTED_SECONDS:
                self._duds.append(job.id)
                self._cancel(name)

    def _scale(self, tasks_left: int, now: float) -> None:
        limits = self._settings.jobs
        needed = math.ceil(tasks_left / self._example.worker_processes)
        wanted = min(max(needed, limits.min), limits.max)
        idle = [
            n for n, job in self._jobs.items() if job.seen is None or now - job.busy > _IDLE_SECONDS
        ]
        # Waiting jobs go first, the youngest of them first.
        for name in sorted(idle, key=lambda name: self._jobs[name].seen is None)[::-1]:
            if len(self._jobs) > wanted:
                self._cancel(name)
        if len(self._duds) >= _MOST_DUDS:
            if not self._jobs:
                duds = f"{len(self._duds)} jobs in a row ended without giving a worker."
                raise SolveError(f"{duds} {self._last_log()}")
            return
        # Briefly, since outcomes wait to be saved meanwhile.
        while len(self._jobs) < wanted and self._submit_after < time.monotonic() < now + 1:
            self._submit()

    def _submit(self) -> None:
        name = f"buq-{next(self._numbers)}"
        job = self._maker.job(self.client.scheduler.address, name, self._private)
        try:
            self.client.sync(job.start)
        except (OSError, RuntimeError, ValueError) as error:
            said = " ".join(str(error).rpartition("stderr:")[2].split())
            message = f"`{job.submit_command.strip()}` did not take the job: {said}"
            if name == "buq-0":  # later refusals may pass, as when the user has too many jobs
                raise BadInput(f"cluster: {message}. `buq run --dry-run` prints it.") from None
            log.warning("%s. Trying again in a minute.", message)
            self._submit_after = time.monotonic() + 60
            return
        self._janitor.tell(job.job_id, alive=True)
        self._jobs[name] = _Job(job.job_id, time.monotonic())
        self._listing_seconds = _LOOK_SECONDS
        log.info("Submitted job %s.", job.job_id)

    def _cancel(self, name: str) -> None:
        job_id = self._jobs.pop(name).id
        cancel_jobs(shlex.split(self._example.cancel_command), [job_id])
        self._janitor.tell(job_id, alive=False)

    def _listing(self) -> dict[str, str] | None:
        """What the queue says of each job, or None if it does not answer."""
        command = [*_LISTINGS[self._settings.kind], getpass.getuser()]
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True)
        except (OSError, subprocess.SubprocessError):
            return None
        pattern = rf"(?m)^\s*{self._example.job_id_regexp}.*"
        return {m["job_id"]: " ".join(m[0].split()) for m in re.finditer(pattern, done.stdout)}

    def _last_log(self) -> str:
        folder = self._maker.path("log_directory") or self._private
        for path in sorted(folder.glob(f"*[-.eo]{self._duds[-1]}*")):
            if lines := path.read_text(errors="replace").strip().splitlines():
                return "The last one's log ends:\n" + "\n".join(lines[-15:])
        return f"They left no log. Check that the nodes can write to {folder}."


@contextmanager
def queue_pool(settings: Cluster, folder: Path, scratch: Path | None) -> Iterator[Pool]:
    maker = JobMaker(settings, folder)
    with ExitStack() as stack:
        try:
            if logs := maker.path("log_directory"):
                logs.mkdir(parents=True, exist_ok=True)
            home = maker.path("shared_temp_directory") or scratch or folder
            private = Path(
                tempfile.mkdtemp(prefix=".buq-", dir=os.path.expandvars(home))
            ).absolute()
        except OSError as error:
            raise BadInput(f"cluster: {error}. Give a folder that you can write to.") from None
        janitor = Janitor(private, shlex.split(maker.example().cancel_command))
        stack.callback(janitor.close)
        security = _keys_in(private) if settings.tls else None
        if security is None:
            log.warning("Without TLS, whoever reaches the scheduler's port can run code as you.")
        options = {
            "protocol": "tls" if settings.tls else "tcp",
            "security": security,
            "dashboard": settings.dashboard is not None,
            "dashboard_address": settings.dashboard or f"{LOOPBACK}:0",
        } | maker.scheduler_options()
        stack.enter_context(dask.config.set(DASK_CONFIG))
        try:
            cluster = SpecCluster(
                scheduler={"cls": Scheduler, "options": options},
                security=security,
                silence_logs=logging.CRITICAL,
            )
        except RuntimeError as error:
            raise BadInput(
                f"cluster.jobqueue: {error}. Check `interface` and `scheduler_options`."
            ) from None
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        stack.callback(janitor.close)  # so that jobs end before their scheduler does
        if settings.dashboard:
            log.info("Dashboard: %s", cluster.dashboard_link)
        yield QueuePool(client, settings, maker, private, janitor)


def _keys_in(private: Path) -> Security:
    try:
        security = Security.temporary()
    except ImportError:
        raise BadInput("cluster: TLS needs an extra. Install buq_dask[hpc].") from None
    for name, text in (CERTIFICATE, security.tls_ca_file), (KEY, security.tls_worker_key):
        (private / name).touch(mode=0o600)
        (private / name).write_text(text)
    return security
