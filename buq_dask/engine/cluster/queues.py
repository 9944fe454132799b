"""Workers in a queue's jobs: as many as the work needs, and new ones for those that end."""

import logging
import math
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import dask
from distributed import Client, Scheduler, Security, SpecCluster

from buq_dask.engine.cluster.job_cleanup import JobCleanup
from buq_dask.engine.cluster.job_scripts import CERTIFICATE, KEY, JobMaker
from buq_dask.engine.cluster.pool import DASK_CONFIG, LOOPBACK, Pool, client_of
from buq_dask.engine.cluster.queue_commands import (
    COMMANDS,
    JobId,
    Listed,
    State,
    unfiltered_environment,
)
from buq_dask.engine.cluster.settings import Cluster, bad_cluster
from buq_dask.errors import SolveError

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0  # queues act no faster
_MOST_SECONDS_BETWEEN_LISTINGS = 60.0  # others share the queue's controller
_UNLISTED_SECONDS = 5.0  # a new job may take so long to show
_ABSENT_SECONDS = 60.0  # for a nanny to start its worker again
_IDLE_SECONDS = 5.0  # longer than the pause between two stages of a run
_HELD_SECONDS = 30.0  # some sites hold each new job while they check it
_RESUBMIT_SECONDS = 60.0  # a queue that refuses a job rarely accepts it earlier
_MOST_FAILED_STARTS = 3  # one or two may be the fault of a node
_GONE = Listed(State.ENDED, "")


@dataclass
class _Job:
    id: JobId
    submitted: float
    seen: float | None = None  # when it last had a worker
    busy: float = 0.0  # when it last had a task
    held: float | None = None  # since when


class QueuePool(Pool):
    borrowed = False
    default_wait = 86400.0

    def __init__(
        self, client: Client, settings: Cluster, maker: JobMaker, private: Path, cleanup: JobCleanup
    ) -> None:
        super().__init__(client, settings.wait)
        self._settings, self._maker, self._private = settings, maker, private
        self._cleanup = cleanup
        self._example = maker.example()
        # dask may put all the solves into one job, so they share its cores and memory.
        self.machine = self._example.worker_cores, self._example.worker_processes
        self.memory = self._example.worker_memory
        self._commands = COMMANDS[settings.kind](self._example)
        self._jobs: dict[str, _Job] = {}
        self._numbers = count()
        self._failed_starts: list[str] = []  # jobs that gave no worker, since the last that did
        self._looked = self._listed = self._submit_after = -math.inf
        self._listing_seconds = _LOOK_SECONDS

    def tend(self, tasks_left: int) -> None:
        now = time.monotonic()
        if now - self._looked > _LOOK_SECONDS:
            self._looked = now
            self._note_workers(now)
            self._note_listing(now)
            self._stop_if_all_held()
            self._scale(tasks_left, now)
        super().tend(tasks_left)

    def most_workers(self) -> int:
        return self._settings.jobs.max * self._example.worker_processes

    def worker_memory(self) -> float | None:
        return self._example.worker_memory / self._example.worker_processes

    def explain(self) -> str:
        listed = self._listing()
        if listed is None:
            return f"`{self._commands.lister}` does not answer."
        lines = [listed[job.id].text for job in self._jobs.values() if job.id in listed]
        return f"The queue says: {'; '.join(lines[:5]) or 'it has none of our jobs'}."

    def _note_workers(self, now: float) -> None:
        async def workers() -> list[tuple[str, bool]]:  # in the scheduler's own thread
            states = self.client.cluster.scheduler.workers.values()
            return [(str(each.name), bool(each.processing)) for each in states]

        for name, has_tasks in self.client.sync(workers):
            job = self._jobs.get("-".join(name.split("-")[:2]))
            if job is not None:
                if job.seen is None:
                    self._failed_starts.clear()
                job.busy = now if has_tasks or job.seen is None else job.busy
                job.seen, job.held = now, None

    def _note_listing(self, now: float) -> None:
        """Ask the queue about the jobs that have no worker, and drop those that have ended."""
        absent = {name: job for name, job in self._jobs.items() if job.seen != now}
        just_left = any(job.seen and job.seen >= self._listed for job in absent.values())
        if just_left:
            self._listing_seconds = _LOOK_SECONDS
        if not absent or now - self._listed < self._listing_seconds:
            return
        self._listed, listed = now, self._listing()
        self._listing_seconds = min(1.5 * self._listing_seconds, _MOST_SECONDS_BETWEEN_LISTINGS)
        for name, job in absent.items():
            state = None if listed is None else listed.get(job.id, _GONE).state
            if state is State.WAITING:  # perhaps again, after it was preempted
                job.seen = job.held = None
            elif job.seen is not None:
                if state in (State.ENDED, State.HELD) or now - job.seen > _ABSENT_SECONDS:
                    said = (listed or {}).get(job.id, _GONE).text if state is State.HELD else ""
                    log.info("Job %s has ended.%s", job.id.number, said and f" It is held: {said}")
                    self._cancel(name)
            elif state is State.ENDED and now - job.submitted > _UNLISTED_SECONDS:
                self._failed_starts.append(job.id.number)
                self._cancel(name)
            elif state is State.HELD and listed and job.held is None:
                log.warning("Job %s is held: %s", job.id.number, listed[job.id].text)
                job.held = now
            elif state is State.STARTED:
                job.held = None

    def _stop_if_all_held(self) -> None:
        """A held job is not replaced: that would undo someone's hold, or meet the same fault."""
        held = [job.held for job in self._jobs.values()]
        # By the last listing, so that a job released since then is not taken for held.
        if held and all(since and self._listed - since > _HELD_SECONDS for since in held):
            raise SolveError(
                f"Every job is held, so no worker will start. {self.explain()} Fix the cause, then "
                "run the same command to resume."
            )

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
        if len(self._failed_starts) >= _MOST_FAILED_STARTS:
            if not self._jobs:
                raise SolveError(
                    f"{len(self._failed_starts)} jobs in a row ended without starting a "
                    "worker. " + self._last_log()
                )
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
            message = f"`{job.submit_command.strip()}` did not accept the job: {said}"
            if name == "buq-0":  # later refusals may pass, as when the user has too many jobs
                raise bad_cluster(
                    f"{message}. `buq run --dry-run` prints the job script."
                ) from None
            log.warning("%s. Trying again in a minute.", message)
            self._submit_after = time.monotonic() + _RESUBMIT_SECONDS
            return
        job_id = self._commands.job_id(job.job_id, job.submit_output)
        self._cleanup.cancel_at_exit(self._commands.cancel(job_id))
        self._jobs[name] = _Job(job_id, time.monotonic())
        self._listing_seconds = _LOOK_SECONDS
        log.info("Submitted job %s.", job_id.number)

    def _cancel(self, name: str) -> None:
        self._cleanup.cancel_now(self._commands.cancel(self._jobs.pop(name).id))

    def _listing(self) -> dict[JobId, Listed] | None:
        """What the queue says of each job, or None if it does not answer."""
        listed: dict[JobId, Listed] = {}
        for cluster in {job.id.cluster for job in self._jobs.values()}:
            if (there := self._commands.listing(cluster)) is None:
                return None
            listed |= there
        return listed

    def _last_log(self) -> str:
        folder = self._maker.path("log_directory") or self._private
        for path in sorted(folder.glob(f"*[-.eo]{self._failed_starts[-1]}*")):
            if lines := path.read_text(errors="replace").strip().splitlines():
                return "The log of the last job ends with:\n" + "\n".join(lines[-15:])
        return f"They left no log. Check that the nodes can write to {folder}."


@contextmanager
def queue_pool(settings: Cluster, folder: Path, scratch: Path | None) -> Iterator[Pool]:
    maker = JobMaker(settings, folder)
    with ExitStack() as stack:
        try:
            if logs := maker.path("log_directory"):
                logs.mkdir(parents=True, exist_ok=True)
            home = maker.path("shared_temp_directory") or scratch or folder
            made = tempfile.mkdtemp(prefix=".buq-", dir=os.path.expandvars(home))
            private = Path(made).absolute()
        except OSError as error:
            raise bad_cluster(f"{error}. Give a folder that you can write to.") from None
        cleanup = JobCleanup(private, unfiltered_environment())
        stack.callback(cleanup.close)
        security = _keys_in(private) if settings.tls else None
        if security is None:
            log.warning(
                "Without TLS, anyone who can reach the scheduler's port can run code as you."
            )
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
            raise bad_cluster(
                f"{error}. Check `interface` and `scheduler_options`.", ".jobqueue"
            ) from None
        client = stack.enter_context(client_of(cluster))
        stack.callback(cleanup.close)  # so that jobs end before their scheduler does
        if settings.dashboard:
            log.info("Dashboard: %s", cluster.dashboard_link)
        yield QueuePool(client, settings, maker, private, cleanup)


def _keys_in(private: Path) -> Security:
    try:
        security = Security.temporary()
    except ImportError:
        raise bad_cluster("TLS needs additional packages. Install buq_dask[hpc].") from None
    for name, text in (CERTIFICATE, security.tls_ca_file), (KEY, security.tls_worker_key):
        (private / name).touch(mode=0o600)
        (private / name).write_text(text)
    return security
