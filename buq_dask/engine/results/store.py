"""The results folder: a journal that saves each outcome on arrival, and zarr arrays made from it.

Either can be damaged or lost, and is then made again from the other.
"""

import dataclasses
import json
import logging
import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from buq_dask.engine.results import journal, zarr_copy
from buq_dask.engine.results.dataset import to_dataset
from buq_dask.engine.results.header import Header, check_version
from buq_dask.engine.results.lock import locked
from buq_dask.engine.results.records import Records
from buq_dask.engine.solves import SAMPLE, Outcome
from buq_dask.errors import BadInput, warn
from buq_dask.statistics.labels import output_coords

log = logging.getLogger(__name__)

OWN = "buq_run"  # the part of a results folder that is not arrays
_JOURNAL, _SEAL = f"{OWN}/journal", f"{OWN}/seal"
_PUBLISH_SECONDS = 10.0  # how far plain xarray's view lags, unless writing it is slow
_PUBLISH_SHARE = 0.02  # of a run's time, at most


class _Found(NamedTuple):
    records: Records
    unjournaled: list[Outcome]  # what only the arrays still had
    damaged: bool
    published: bool  # the arrays say all that the records do


def as_path(given: Any, key: str) -> Path:
    if not isinstance(given, str | os.PathLike) or "://" in str(given) or given == "":
        raise BadInput(f"{key}: give a path on this machine's file system, not {given!r:.60}.")
    return Path(given).expanduser()


def _journaled_headers(path: Path) -> list[Header]:
    return [Header.from_json(each, path) for each in journal.records(path / _JOURNAL, "header")]


def _newest_header(path: Path) -> Header | None:
    seal = zarr_copy.read_seal(path / _SEAL)
    headers = _journaled_headers(path) + ([seal.header] if seal else [])
    if not headers and (
        (path / "replicates").exists() or any(journal.read_outcomes(path / _JOURNAL))
    ):
        raise BadInput(
            f"{path} is damaged: both copies of its study's settings are lost. The folder was not "
            "changed. Restore it from a backup, or choose another path."
        )
    return max(headers, key=lambda header: header.revision, default=None)


def _read(path: Path) -> _Found | None:
    header = _newest_header(path)
    if header is None:
        return None
    records = Records(header)
    records.put(journal.read_outcomes(path / _JOURNAL))
    seal = zarr_copy.read_seal(path / _SEAL)
    if seal is None or not seal.matches(path):
        damaged = seal is not None and seal == zarr_copy.read_seal(path / _SEAL)
        return _Found(records, [], damaged, published=False)
    unjournaled = []
    try:
        if seal.content != records.checksum():
            unjournaled = list(zarr_copy.read(path, seal).solved_beyond(records))
    except (BadInput, KeyError, ValueError):
        if seal == zarr_copy.read_seal(path / _SEAL):  # or else a run has just written them anew
            raise
    records.put(unjournaled)
    same = seal.header == header and seal.content == records.checksum()
    return _Found(records, unjournaled, damaged=False, published=same)


def _has_samples(header: Header) -> bool:
    return any(group.kind == SAMPLE for group in header.counts)


def _stated_version(path: Path) -> int | None:
    """The format of results that have no journal, such as a copy that xarray has written."""
    for name in (".zattrs", "zarr.json"):
        with suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
            attrs = json.loads((path / name).read_bytes())
            if (path / "replicates").is_dir():
                return int(attrs.get("attributes", attrs)["format_version"])
    return None


def open_store(path: Path) -> xr.Dataset:
    """All of a results folder, in memory. Nothing is written, so its run may still be active."""
    with _as_bad_input(path, "read", "Check the path and its permissions."):
        if version := _stated_version(path):
            check_version(version, path)
        if (path / OWN).is_dir():
            found = _read(path)
        elif version:
            copy = zarr_copy.load(path)
            return copy.assign_coords(output_coords(copy)) if "output" in copy.dims else copy
        else:
            state = "is not a results folder" if path.exists() else "does not exist"
            raise BadInput(f"{path} {state}. Give the folder that `buq run` wrote.")
    if found is None or not _has_samples(found.records.header):
        raise BadInput(f"{path} has no results yet. Wait for its run, or start the run again.")
    if found.damaged:
        warn(
            f"The arrays in {path} are damaged or edited, so these results come from its journal. "
            "Run the study again to repair them."
        )
    return to_dataset(found.records)


@contextmanager
def _as_bad_input(path: Path, verb: str, cure: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BadInput(f"{path} cannot be {verb}: {error.strerror or error}. {cure}") from None


class Memory:
    """Where a run keeps its outcomes if it has no results folder."""

    scratch: Path | None = None
    checkpoints: Path | None = None
    records: Records | None = None

    def revise(self, header: Header) -> Records:
        if self.records is None:
            self.records = Records(header)
        self.records.revise(header)
        return self.records

    def save(self, outcomes: Sequence[Outcome]) -> None:
        if self.records is not None:
            self.records.put(outcomes)


class Store(Memory):
    """The one writer of a locked results folder."""

    scratch: Path
    checkpoints: Path

    def __init__(self, path: Path) -> None:
        self._path, self.scratch = path, path / OWN / "scratch"
        self.checkpoints = (path / OWN / "checkpoints").absolute()
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir(exist_ok=True)
        # As a group, this folder causes no warning in a reader that lists the arrays.
        (path / OWN / ".zgroup").write_text('{"zarr_format": 2}')
        found = _read(path)
        self._journal = journal.Writer(path / _JOURNAL, self.scratch / "reserve")
        self._stale, self._due = False, 0.0
        if found is None:
            return
        self.records, self._stale = found.records, not found.published
        if found.damaged:
            log.warning(
                "The arrays in %s are damaged. They will be rebuilt from its journal.", path
            )
        if found.unjournaled or found.records.header not in _journaled_headers(path):
            log.warning("The journal of %s is damaged. It will be repaired from the arrays.", path)
            self._journal.append(journal.line("header", found.records.header.to_json()))
            self._journal.append(journal.outcome_lines(found.unjournaled))

    def revise(self, header: Header) -> Records:
        if self.records is not None:
            old = self.records.header
            if dataclasses.replace(header, revision=old.revision) == old:
                return self.records
            header = dataclasses.replace(header, revision=old.revision + 1)
        with self._writing():
            self._journal.append(journal.line("header", header.to_json()))
        self._stale = True
        return super().revise(header)

    def save(self, outcomes: Sequence[Outcome]) -> None:
        """Called several times a second, with outcomes or without."""
        with self._writing():
            self._journal.append(journal.outcome_lines(outcomes))
        super().save(outcomes)
        self._stale |= bool(outcomes)
        if time.monotonic() > self._due:
            self.publish()

    def publish(self) -> None:
        if not self._stale or self.records is None or not _has_samples(self.records.header):
            return
        began = time.monotonic()
        with self._writing():
            self._journal.sync()
            seal = self._path / _SEAL
            zarr_copy.write(self.records, self._path, seal, self.scratch)
        self._stale = False
        self._due = began + max(_PUBLISH_SECONDS, (time.monotonic() - began) / _PUBLISH_SHARE)

    def close(self) -> None:
        self._journal.close()
        shutil.rmtree(self.scratch, ignore_errors=True)
        with suppress(OSError):  # it is empty, unless a solve is to be resumed
            self.checkpoints.rmdir()

    def _writing(self) -> AbstractContextManager[None]:
        cure = "The saved results are safe. Free some disk space, then run the same command again."
        return _as_bad_input(self._path, "written", cure)


def _check_store(path: Path, check: Callable[[Header], None]) -> None:
    """Refuse, without touching it, a path that this study may not write to."""
    if (path / OWN).is_dir():
        if version := _stated_version(path):
            check_version(version, path)
        if header := _newest_header(path):
            check(header)
    elif path.exists() and (not path.is_dir() or any(path.iterdir())):
        what = "a copy of results, without their journal" if _stated_version(path) else None
        raise BadInput(
            f"{path} is {what or 'not a results folder that buq wrote'}, so it was not changed. "
            "Choose another path."
        )


@contextmanager
def writing_store(path: Path, check: Callable[[Header], None]) -> Iterator[Store]:
    """Lock a results folder, new or old. `check` raises if the header is of another study."""
    with ExitStack() as stack:
        with _as_bad_input(path, "written", "Free some disk space, or choose another path."):
            _check_store(path, check)
            is_new = not path.exists()
            (path / OWN).mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(path, path / OWN / "lock"))
            _check_store(path, check)  # another run may have come and gone meanwhile
            store = Store(path)
        try:
            yield store
        except BaseException:
            with suppress(BadInput):  # the first error is the one to report
                store.publish()
            raise
        else:
            store.publish()
        finally:
            store.close()
            if store.records is None:
                shutil.rmtree(path / OWN, ignore_errors=True)
                with suppress(OSError):
                    if is_new:
                        path.rmdir()
