"""A process that cancels a run's jobs and removes its keys, however the run ends.

It is told of each job on a pipe. The pipe closes when the run ends, even by SIGKILL.
"""

import json
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

_CANCEL_SECONDS = 120  # a busy controller may make its clients retry for a minute or more


class JobCleanup:
    """Jobs are known by the command that cancels them, which is run in `environment`."""

    def __init__(self, private: Path, environment: Mapping[str, str]) -> None:
        self._environment = environment
        self._process = subprocess.Popen(
            [sys.executable, "-I", __file__, str(private)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            env=environment,
            start_new_session=True,  # out of reach of Ctrl-C, and of a terminal that closes
        )

    def cancel_at_exit(self, command: Sequence[str]) -> None:
        self._tell(command, pending=True)

    def cancel_now(self, command: Sequence[str]) -> None:
        """A cancellation that fails is tried again at exit."""
        if _run([command], self._environment):
            self._tell(command, pending=False)

    def _tell(self, command: Sequence[str], *, pending: bool) -> None:
        assert self._process.stdin is not None
        self._process.stdin.write(f"{json.dumps([command, pending])}\n".encode())

    def close(self) -> None:
        if self._process.returncode is None:
            self._process.communicate()


def _run(commands: Iterable[Sequence[str]], environment: Mapping[str, str] | None = None) -> bool:
    """Whether all succeed. Those that differ only in their job, the last word, are run as one."""
    jobs = defaultdict(list)
    for *program, job in commands:
        jobs[tuple(program)].append(job)
    succeeded = 0
    for start, names in jobs.items():
        with suppress(OSError, subprocess.SubprocessError):
            subprocess.run(
                [*start, *names],
                capture_output=True,
                timeout=_CANCEL_SECONDS,
                env=environment,
                check=True,
            )
            succeeded += 1
    return succeeded == len(jobs)


def _serve(private: str) -> None:
    pending = {tuple(command): is_pending for command, is_pending in map(json.loads, sys.stdin)}
    _run(command for command, is_pending in pending.items() if is_pending)
    shutil.rmtree(private, ignore_errors=True)


if __name__ == "__main__":
    _serve(sys.argv[1])
