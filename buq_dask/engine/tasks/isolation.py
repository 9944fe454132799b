"""Solve in a process of its own, which can be killed, or die, without harm to the worker.

Used under a time limit, and for samples that were on a worker when it died.
"""

from __future__ import annotations

import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO, TYPE_CHECKING, Any

import psutil

from buq_dask.engine.cluster.processes import kill_descendants
from buq_dask.engine.solves import Outcome, SolveRequest, Status
from buq_dask.engine.tasks.solving import Setup, solve_request
from buq_dask.solvers.watching import Watch

if TYPE_CHECKING:
    from buq_dask.engine.tasks.broadcast import Payload

_GRACE_SECONDS = 0.5  # for a solver that keeps to the limit by itself
_COLD_SECONDS = 3.0  # for the imports in a process's first solve
_ORPHAN_SECONDS = 10.0  # past both of those, so that a living worker acts first
_GONE = (EOFError, OSError, pickle.UnpicklingError)
_UNSEEN = Watch(lambda position: None)


def _write(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


class Child:
    """The worker's end. The process is kept for the next solve, and replaced when it has ended."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._held: set[str] = set()
        self._dismissed = False
        self._grace = _GRACE_SECONDS

    def solve(
        self,
        payloads: tuple[Payload, ...],
        fetch: Callable[[Payload], bytes],
        request: SolveRequest,
        time_limit: float | None,
        watch: Watch = _UNSEEN,
    ) -> Outcome:
        self._watch = watch
        for last_try in (False, True):
            began = time.perf_counter()
            expired = threading.Event()
            with suppress(*_GONE):
                self._load(payloads, fetch)
                began = time.perf_counter()
                return self._await(request, time_limit, expired)
            seconds = time.perf_counter() - began
            code = self._reap()
            if expired.is_set():
                message = f"stopped at the time limit of {time_limit:g} s"
                return request.failed(Status.TIME_LIMIT, message, seconds)
            # SIGKILL and SIGTERM may come from a queue that is ending this whole job.
            if last_try or self._dismissed or code not in (-9, -15):
                break
            time.sleep(1)
        ending = f"signal {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"
        message = (
            f"the solve ended its process, with {ending}. The cause may be a crash, or too little "
            "memory"
        )
        return request.failed(Status.KILLED_WORKER, message, seconds)

    def dismiss(self) -> None:
        self._dismissed = True
        self._reap()

    def _ask(self, message: Any) -> Any:
        process = self._process
        if process is None or process.stdin is None or process.stdout is None:
            raise EOFError
        try:
            _write(process.stdin, message)
            while isinstance(reply := pickle.load(process.stdout), str):
                self._watch.show(reply)
            return reply
        except ValueError:  # another thread has closed the pipes
            raise EOFError from None

    def _load(self, payloads: tuple[Payload, ...], fetch: Callable[[Payload], bytes]) -> None:
        if self._process is None and not self._dismissed:
            self._held, self._grace = set(), _COLD_SECONDS
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(os.getpid())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(p or "." for p in sys.path)},
            )
        if self._held != {payload.key for payload in payloads}:
            error = self._ask({p.key: None if p.key in self._held else fetch(p) for p in payloads})
            if error is not None:
                raise error
            self._held = {payload.key for payload in payloads}

    def _await(
        self, request: SolveRequest, time_limit: float | None, expired: threading.Event
    ) -> Outcome:
        if time_limit is None:
            return self._ask((request, None, self._watch.pace))

        def expire() -> None:
            expired.set()
            self._kill()

        timer = threading.Timer(time_limit + self._grace, expire)
        self._grace = _GRACE_SECONDS
        timer.daemon = True
        timer.start()
        try:
            return self._ask((request, time_limit, self._watch.pace))
        finally:
            timer.cancel()

    def _kill(self) -> None:
        process = self._process
        if process is not None and process.poll() is None:
            kill_descendants(process.pid)
            process.kill()

    def _reap(self) -> int:
        process = self._process
        if process is None:
            return 0
        if not self._dismissed:
            with suppress(subprocess.TimeoutExpired):
                process.wait(1)  # so that the cause is its own, and not our signal
        self._kill()
        self._process = None
        with suppress(OSError), process:
            pass
        return process.wait()


def _end_with(parent: int) -> None:
    """The worker need not be the direct parent: in a venv on Windows, a launcher is in between."""
    with suppress(psutil.Error):
        worker = psutil.Process(parent)
        while worker.is_running() and worker.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    kill_descendants(os.getpid())
    os._exit(1)


def _serve(parent: int) -> None:
    """The child's end: a dict of payloads is loaded, and a request is solved.

    Any text that comes before an outcome is the position of a slow solve.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the model prints must not get among the replies
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    contents: dict[str, dict[str, Any]] = {}
    while True:
        message = pickle.load(requests)
        if isinstance(message, dict):
            try:
                contents = {k: contents.get(k) or pickle.loads(v) for k, v in message.items()}
            except Exception as error:
                _write(replies, RuntimeError(f"{type(error).__name__}: {error}"))
            else:
                _write(replies, None)
            continue
        request, time_limit, pace = message
        if time_limit is not None:
            # This needs no interpreter lock, so it ends a hung solve even if the worker is gone.
            faulthandler.dump_traceback_later(time_limit + _ORPHAN_SECONDS, exit=True)
        setup = Setup.of(contents.values())
        with Watch(lambda position: _write(replies, position), pace).if_slow():
            outcome = solve_request(setup, request, time_limit)
        faulthandler.cancel_dump_traceback_later()
        _write(replies, outcome)


if __name__ == "__main__":
    with suppress(EOFError, BrokenPipeError):
        _serve(int(sys.argv[1]))
