"""What each kind of queue calls a job, how it lists the user's jobs, and how it cancels one."""

import getpass
import os
import re
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from itertools import pairwise
from typing import Any, NamedTuple

_LISTING_SECONDS = 20  # outcomes wait to be saved meanwhile


class JobId(NamedTuple):
    """A number is unique only within one cluster, and the commands must be told of any other."""

    number: str
    cluster: str = ""


class State(Enum):
    WAITING = auto()
    HELD = auto()  # it will not start until someone releases it
    STARTED = auto()
    ENDED = auto()


class Listed(NamedTuple):
    state: State
    text: str  # in the queue's own words


class Commands:
    """`example` is a job of dask-jobqueue's, with the user's settings."""

    lister: str

    def __init__(self, example: Any) -> None:
        self._example = example

    def job_id(self, number: str, said: str) -> JobId:
        """`said` is what submitting printed, and `number` what dask-jobqueue found in that."""
        return JobId(number)

    def cancel(self, job: JobId) -> list[str]:
        """The command, whose last word names the job."""
        return [*shlex.split(self._example.cancel_command), job.number]

    def listing(self, cluster: str) -> dict[JobId, Listed] | None:
        """The user's jobs, or None if the queue does not answer."""
        try:
            done = subprocess.run(
                [self.lister, *self._options(cluster)],
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_LISTING_SECONDS,
                env=unfiltered_environment(),
            )
        except (OSError, subprocess.SubprocessError):
            return None
        if done.returncode and not self._has_none(done.stdout + done.stderr):
            return None
        return {JobId(number, cluster): listed for number, listed in self._read(done.stdout)}

    def _read(self, text: str) -> Iterator[tuple[str, Listed]]:
        for line in text.splitlines():
            words = line.split()
            if words and (found := re.match(self._example.job_id_regexp, words[0])):
                try:
                    state = self._state(words)
                except IndexError:  # a site's own format, which shows only that the job is there
                    state = State.STARTED
                yield found["job_id"], Listed(state, " ".join(words))

    def _options(self, cluster: str) -> list[str]:
        return ["-u", _user()]

    def _state(self, words: list[str]) -> State:
        raise NotImplementedError

    def _has_none(self, complaint: str) -> bool:
        return False


class Slurm(Commands):
    lister = "squeue"
    # Reasons for which a pending job never starts by itself.
    _HELD = re.compile(r"held|DependencyNeverSatisfied|JobHoldMaxRequeue", re.IGNORECASE)

    def job_id(self, number: str, said: str) -> JobId:
        # A site's own notice may come first, with numbers of its own. The second is --parsable.
        found = re.search(r"Submitted batch job (\d+)(?: on cluster (\S+))?", said)
        found = found or re.search(r"(?m)^(\d+)(?:;(\S+))?$", said)
        return JobId(found[1], found[2] or "") if found else JobId(number)

    def cancel(self, job: JobId) -> list[str]:
        return ["scancel", *self._on(job.cluster), job.number]

    def _options(self, cluster: str) -> list[str]:
        # Without --all, jobs in hidden partitions are left out.
        return ["--all", "--noheader", "--format=%i %T %r", *self._on(cluster), "--user", _user()]

    @staticmethod
    def _on(cluster: str) -> list[str]:
        return ["-M", cluster] if cluster else []

    def _state(self, words: list[str]) -> State:
        is_held = self._HELD.search(" ".join(words[2:]))
        if words[1] in ("REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT"):
            return State.HELD
        if words[1] in ("PENDING", "REQUEUED"):
            return State.HELD if is_held else State.WAITING
        return State.STARTED


class Pbs(Commands):
    lister = "qstat"

    def job_id(self, number: str, said: str) -> JobId:
        # As "12.server@server", the commands ask that server, and not the default one.
        sent_to = re.search(r"(?m)^#PBS -q \S*(@\S+)", self._example.job_header)
        named = re.search(r"(?m)^(\d+)(\.\S+)$", said)
        if not named:
            return JobId(number)
        return JobId(named[1], named[2] + sent_to[1] if sent_to else "")

    def cancel(self, job: JobId) -> list[str]:
        return ["qdel", job.number + job.cluster]

    def _options(self, cluster: str) -> list[str]:
        return ["-u", _user(), *re.findall(r"@.*", cluster)]

    def _state(self, words: list[str]) -> State:
        # A job that waits for another shows as held too.
        held = State.WAITING if "depend=" in self._example.job_header else State.HELD
        waiting, ended = dict.fromkeys("QW", State.WAITING), dict.fromkeys("CF", State.ENDED)
        return (waiting | ended | {"H": held}).get(words[-2], State.STARTED)


class GridEngine(Commands):
    lister = "qstat"

    def _state(self, words: list[str]) -> State:
        letters = words[4]
        if "q" not in letters:
            return State.STARTED
        # A job that waits for another shows as held too.
        is_held = "h" in letters and "-hold_jid" not in self._example.job_header
        return State.HELD if is_held or "E" in letters else State.WAITING


class Lsf(Commands):
    lister = "bjobs"

    def job_id(self, number: str, said: str) -> JobId:
        found = re.search(r"Job <(\d+)>", said)
        return JobId(found[1] if found else number)

    def _options(self, cluster: str) -> list[str]:
        return ["-w", "-u", _user()]

    def _state(self, words: list[str]) -> State:
        states = {"PEND": State.WAITING, "PSUSP": State.HELD}
        return (states | dict.fromkeys(["DONE", "EXIT"], State.ENDED)).get(words[2], State.STARTED)

    def _has_none(self, complaint: str) -> bool:
        """Its exit status is 255 both where it has no job to list and where it is down."""
        return bool(re.search(r"No \w* ?job found|Job <\S+> is not found", complaint))


class HTCondor(Commands):
    lister = "condor_q"
    _SPOOLING = "16"  # the code of a hold that ends by itself

    def cancel(self, job: JobId) -> list[str]:
        *command, number = super().cancel(job)
        return [*command, *([] if "-name" in command else self._scheduler()), number]

    def _options(self, cluster: str) -> list[str]:
        return [*self._scheduler(), _user(), "-af:j", "JobStatus", "HoldReasonCode", "HoldReason"]

    def _scheduler(self) -> list[str]:
        """The options that name the scheduler which takes the jobs, if it is not this machine's."""
        same = {"-name": "-name", "-remote": "-name", "-pool": "-pool"}
        pairs = pairwise(shlex.split(self._example.submit_command))
        return [word for option, value in pairs if option in same for word in (same[option], value)]

    def _read(self, text: str) -> Iterator[tuple[str, Listed]]:
        for number, listed in super()._read(text):
            reason = listed.text.split(maxsplit=3)[3:] if listed.state is State.HELD else []
            words = [number, listed.state.name.lower(), *reason]
            yield number, listed._replace(text=" ".join(words))

    def _state(self, words: list[str]) -> State:
        held = State.WAITING if words[2] == self._SPOOLING else State.HELD
        states = {"1": State.WAITING, "3": State.ENDED, "4": State.ENDED, "5": held}
        return states.get(words[1], State.STARTED)


COMMANDS: dict[str, type[Commands]] = {
    "slurm": Slurm,
    "pbs": Pbs,
    "sge": GridEngine,
    "lsf": Lsf,
    "htcondor": HTCondor,
}


def unfiltered_environment() -> dict[str, str]:
    """Ours, without the user's defaults that would hide jobs, spare them, or reshape a listing."""
    defaults = ("SQUEUE_", "SCANCEL_", "LSB_BJOBS_FORMAT")
    return {name: value for name, value in os.environ.items() if not name.startswith(defaults)}


def _user() -> str:
    """The owner of this process. After `su`, the environment may name another."""
    with suppress(ImportError, KeyError):
        import pwd

        return pwd.getpwuid(os.getuid()).pw_name
    return getpass.getuser()
