"""A long solve saves its state from time to time, and the same solve resumes from there.

A solve's folder is named after its numbers. Each save writes one file for each member of the team,
and then removes the save before. A wrong file could cost only time, since the certificate judges
where the solve ends.
"""

import hashlib
import logging
import math
import os
import re
import shutil
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path

import numpy as np

from buq_dask.errors import Infeasible, Unbounded
from buq_dask.lp import team
from buq_dask.lp.program import LinearProgram
from buq_dask.solvers.context import set_to

log = logging.getLogger(__name__)

SECONDS = 600.0  # between two saves, unless BUQ_CHECKPOINT_SECONDS is set
_YOUNG = 0.01  # of those. Until then, a solve spends no time on its checkpoints
_ABANDONED_SECONDS = 30 * 86400
_FILE = re.compile(r"(\d+)-\d+-of-(\d+)\.npz")  # when it was saved, the rank and the team's size
_home: ContextVar[Path | None] = ContextVar("home", default=None)

State = list[np.ndarray]


def interval() -> float:
    return float(os.environ.get("BUQ_CHECKPOINT_SECONDS") or SECONDS)


def kept_in(home: Path | None) -> AbstractContextManager[None]:
    """For the solves in this thread. None stands for the user's cache."""
    return set_to(_home, home)


def _default_home() -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    return Path(os.environ.get("BUQ_CHECKPOINTS") or cache / "buq_dask" / "checkpoints")


def numbers_of(program: LinearProgram) -> State:
    ends = program.row_lower, program.row_upper, program.lower, program.upper
    return [program.cost, program.matrix.data, program.matrix.indices, *ends]


class Checkpoints:
    """Those of one solve. Each stage of it keeps its latest state in a *slot* of its own."""

    def __init__(self, numbers: Callable[[], Iterable[np.ndarray]], home: Path) -> None:
        self._numbers, self._home, self._seconds = numbers, home, interval()
        self._began = self._saved = time.monotonic()
        self._kept: dict[str, State] = {}
        self._has_warned = False

    def __getstate__(self) -> dict[str, object]:
        """Each member has a copy, with its own clock."""
        return {"folder": self.folder, "_home": self._home, "_seconds": self._seconds}

    def __setstate__(self, state: dict[str, object]) -> None:
        Checkpoints.__init__(self, list, Path())
        self.__dict__.update(state)

    @cached_property
    def folder(self) -> Path:
        digest = hashlib.sha256()
        for each in self._numbers():
            digest.update(np.ascontiguousarray(each).data)
        return self._home / f"solve-{digest.hexdigest()[:20]}"

    def saves(self) -> list[tuple[int, int]]:
        """The time in ns and the team's size, of each save with all its files. Newest first."""
        with suppress(OSError):
            names = [f.name for f in self.folder.iterdir()] if any(self._home.iterdir()) else []
            found = Counter((int(m[1]), int(m[2])) for m in map(_FILE.fullmatch, names) if m)
            return sorted((each for each, count in found.items() if count == each[1]), reverse=True)
        return []

    def _file(self, stamp: int) -> Path:
        rank, size, _ = team.seat.get()
        return self.folder / f"{stamp}-{rank}-of-{size}.npz"

    @team.cached
    def _loaded(self) -> dict[str, State]:
        own = [stamp for stamp, size in self.saves() if size == team.seat.get().size]
        for stamp in np.unique(team.joined(np.array(own, np.int64)))[::-1]:
            found: dict[str, State] = {}
            try:
                with np.load(self._file(stamp)) as arrays:  # each has a checksum
                    for name in arrays.files:
                        found.setdefault(name.partition(" ")[0], []).append(arrays[name])
            except MemoryError:
                raise
            except Exception as error:  # a damaged archive raises many kinds
                log.warning("A damaged checkpoint is not used: %s (%s).", self._file(stamp), error)
                found = {}
            if not team.anywhere(not found):
                return found
        return {}

    def take(self, slot: str, program: LinearProgram | None = None) -> State | None:
        """What was saved in the slot, if it is of this `program`. It is given only once."""
        state = self._loaded.get(slot)
        if team.anywhere(state is None) or state is None:
            return None
        if team.anywhere(state[0] != _checksum(program)):
            return None
        self._began = -math.inf  # so that the next checkpoint has this stage too
        return self._loaded.pop(slot)[1:]

    def begin(self, slot: str, state: State) -> None:
        """A new stage makes all earlier ones needless."""
        self._kept = {slot: [_checksum(None), *(each.copy() for each in state)]}

    def saver(self, slot: str, program: LinearProgram) -> Callable[[Callable[[], State]], None]:
        """To be called at each iteration, with a way to get the state. That is kept, not copied."""
        checksum: State = []

        def offer(state: Callable[[], State]) -> None:
            now = time.monotonic()
            age, unsaved = team.largest(np.array([now - self._began, now - self._saved]))
            if age >= _YOUNG * self._seconds:
                checksum[:] = checksum or [_checksum(program)]
                self._kept[slot] = checksum + state()
            if unsaved >= self._seconds:
                self._save()
                self._saved = time.monotonic()

        return offer

    def _save(self) -> None:
        file, fault = self._file(stamp := team.largest(time.time_ns())), None
        arrays = {f"{s} {n}": each for s, own in self._kept.items() for n, each in enumerate(own)}
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with (draft := file.with_suffix(".tmp")).open("wb") as stream:
                np.savez(stream, **arrays)  # type: ignore[arg-type]
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(file)
        except OSError as error:
            fault = error
        has_failed = team.anywhere(fault)
        if fault and not self._has_warned:
            log.warning("The solve continues, but its checkpoint cannot be saved: %s.", fault)
        self._has_warned = has_failed
        if team.is_last():
            log.debug("A checkpoint is %s.", "not saved" if has_failed else "saved")
            with suppress(OSError):
                for each in self.folder.iterdir():
                    if each.name.startswith(f"{stamp}-") == has_failed:
                        each.unlink()
                for each in self._home.glob("solve-*"):
                    if each.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                        shutil.rmtree(each)

    def remove(self) -> None:
        with suppress(OSError):
            if any(self._home.iterdir()):  # which spares most solves their digest
                shutil.rmtree(self.folder)


def _checksum(program: LinearProgram | None) -> np.ndarray:
    parts = numbers_of(program) if program else []
    return np.array(sum(zlib.crc32(np.ascontiguousarray(each).data) for each in parts))


@contextmanager
def checkpoints_for(numbers: Callable[[], Iterable[np.ndarray]]) -> Iterator[Checkpoints]:
    """They are removed once the solve has an answer. After a time limit or a kill they stay."""
    checkpoints = Checkpoints(numbers, (_home.get() or _default_home()).absolute())
    if checkpoints.saves():
        log.info("The solve resumes from its checkpoint in %s.", checkpoints.folder)
    try:
        yield checkpoints
    except (Infeasible, Unbounded):
        checkpoints.remove()
        raise
    checkpoints.remove()
