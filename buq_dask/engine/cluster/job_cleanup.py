"""A process that cancels a run's jobs and removes its keys, however the run ends.

It is told of each job on a pipe. The pipe closes when the run ends, even by SIGKILL.
"""

import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path


class Janitor:
    def __init__(self, private: Path, cancel: list[str]) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-I", __file__, str(private), *cancel],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,  # out of reach of Ctrl-C, and of a terminal that closes
        )

    def tell(self, job_id: str, *, alive: bool) -> None:
        assert self._process.stdin is not None
        self._process.stdin.write(f"{'+' if alive else '-'}{job_id}\n".encode())

    def close(self) -> None:
        if self._process.returncode is None:
            self._process.communicate()


def cancel_jobs(cancel: list[str], job_ids: list[str]) -> None:
    if job_ids:
        with suppress(OSError, subprocess.TimeoutExpired):
            subprocess.run([*cancel, *job_ids], capture_output=True, timeout=120)


def _serve(private: str, *cancel: str) -> None:
    alive = {line[1:].strip(): line[0] == "+" for line in sys.stdin}
    cancel_jobs(list(cancel), [job_id for job_id, is_alive in alive.items() if is_alive])
    shutil.rmtree(private, ignore_errors=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
