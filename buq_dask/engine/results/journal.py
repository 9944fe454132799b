"""A file that only grows. Each line has a checksum, and a torn or damaged one is skipped."""

import base64
import json
import os
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from buq_dask.engine.solves import Group, Outcome

_OUTCOMES_A_LINE = 64  # the most that one damaged byte loses
_SYNC_SECONDS = 1.0  # the most that a power cut loses
_RESERVE_BYTES = 2**18  # room for some hundreds of outcomes
_FURTHER = "further"  # the kind of a line's last row
_FURTHER_FIELDS = ("iterations", "primal_residual", "dual_residual")


def line(kind: str, content: Any) -> bytes:
    """It begins with a newline, which ends whatever a killed writer has left."""
    body = f"{kind} {json.dumps(content, separators=(',', ':'))}".encode()
    return b"\n%08x %b" % (zlib.crc32(body), body)


def records(path: Path, kind: str) -> Iterator[Any]:
    start = f"{kind} ".encode()
    with suppress(FileNotFoundError), path.open("rb") as file:
        for text in file:
            checksum, _, body = text.rstrip(b"\r\n").partition(b" ")
            if body.startswith(start) and checksum == b"%08x" % zlib.crc32(body):
                yield json.loads(body[len(start) :])


def outcome_lines(outcomes: Sequence[Outcome]) -> bytes:
    starts = range(0, len(outcomes), _OUTCOMES_A_LINE)
    return b"".join(line("outcomes", _rows(outcomes[i : i + _OUTCOMES_A_LINE])) for i in starts)


def _rows(outcomes: Sequence[Outcome]) -> list[list[Any]]:
    """A row of ten fields for each outcome, then one row with their further fields, by name.

    Readers of formats 1 and 2 need ten fields in a row, and skip a row of a kind that they do not
    know. So a line can gain fields with no new format.
    """
    further = {name: [getattr(each, name) for each in outcomes] for name in _FURTHER_FIELDS}
    return [*map(_row, outcomes), [_FURTHER, "", 0, 0, 0, 0, "", 0, 0, further]]


def _row(outcome: Outcome) -> list[Any]:
    """The order is part of the results format."""
    values = base64.b64encode(outcome.values).decode()
    ending = [outcome.status, outcome.seconds, values, outcome.solver, outcome.gap, outcome.message]
    return [*outcome.group, outcome.k, *ending]


def read_outcomes(path: Path) -> Iterator[Outcome]:
    for rows in records(path, "outcomes"):
        further = rows.pop()[-1] if rows[-1][0] == _FURTHER else {}
        for place, row in enumerate(rows):
            kind, scheme, n_S, k, status, seconds, values, solver, gap, message = row
            yield Outcome(
                Group(kind, scheme, n_S),
                k,
                status,
                seconds,
                values=base64.b64decode(values),
                solver=solver,
                gap=gap,
                message=message,
                **{name: further[name][place] for name in _FURTHER_FIELDS if name in further},
            )


class Writer:
    """Keeps some disk space in reserve, so that a full disk still takes what is in hand."""

    def __init__(self, path: Path, reserve: Path) -> None:
        self._file = path.open("ab", buffering=0)
        self._reserve = reserve
        self._synced, self._unsynced = time.monotonic(), False
        with suppress(OSError):
            reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # zeros might take no room

    def append(self, lines: bytes) -> None:
        try:
            self._write(lines)
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                self.sync()
        except OSError:
            with suppress(OSError):
                self._reserve.unlink()
                self._write(lines)
            raise

    def _write(self, lines: bytes) -> None:
        while lines:
            self._unsynced = True
            lines = lines[self._file.write(lines) :]

    def sync(self) -> None:
        if self._unsynced:
            os.fsync(self._file.fileno())
            self._synced, self._unsynced = time.monotonic(), False

    def close(self) -> None:
        with suppress(OSError), self._file:
            self.sync()
