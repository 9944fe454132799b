"""Large objects that each worker gets once: from the results folder, or else from the scheduler.

A worker fetches a payload when a task first names it, so workers that join late need nothing more.
"""

import hashlib
import pickle
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
from distributed import Client, Worker
from distributed.utils import sync

_PART_BYTES = 2**24  # far below what one message can hold


class Payload(NamedTuple):
    """Where a worker finds one pickled object."""

    key: str
    parts: int = 0
    digest: str = ""
    path: str | None = None
    is_series: bool = False  # the series, or a function that reads them. Threads share those


class _Upload:
    """A file to pickle into, which passes each part on. The whole pickle would be one more copy."""

    def __init__(self, client: Client, folder: Path | None) -> None:
        self._client, self._key = client, f"buq-payload-{uuid.uuid4().hex}"
        self._path = None if folder is None else folder.resolve() / self._key
        self._waiting, self._parts, self._digest = bytearray(), 0, hashlib.sha256()

    def write(self, data: Any) -> None:
        rest = pickle.PickleBuffer(data).raw()
        while rest:
            room = _PART_BYTES - len(self._waiting)
            self._waiting += rest[:room]
            rest = rest[room:]
            if len(self._waiting) == _PART_BYTES:
                self._pass_on()

    def _pass_on(self) -> None:
        part, self._waiting = bytes(self._waiting), bytearray()
        self._client.set_metadata([self._key, str(self._parts)], part)
        self._parts += 1
        if self._path is not None:
            self._digest.update(part)
            with suppress(OSError), self._path.open("ab") as file:  # or the scheduler's copy serves
                file.write(part)

    def finish(self) -> Payload:
        self._pass_on()
        path = None if self._path is None else str(self._path)
        return Payload(self._key, self._parts, self._digest.hexdigest(), path)


def send(client: Client, content: Any, folder: Path | None) -> Payload:
    upload = _Upload(client, folder)
    cloudpickle.dump(content, upload)
    return upload.finish()


def offer_instead(client: Client, payload: Payload, copy: Payload) -> None:
    """Name a copy of the series, for the workers that cannot read them as `payload` says."""
    client.set_metadata([payload.key, "copy"], list(copy))


def metadata(worker: Worker, keys: list[str]) -> Any:
    """What the client has left with the scheduler, or None."""
    return sync(worker.loop, worker.scheduler.get_metadata, keys=keys, default=None)


def offered_instead(worker: Worker, payload: Payload) -> Payload | None:
    copy = metadata(worker, [payload.key, "copy"])
    return None if copy is None else Payload(*copy)


def withdraw(client: Client, payload: Payload) -> None:
    client.set_metadata([payload.key], None)


def fetch(worker: Worker, payload: Payload) -> bytes:
    if payload.path is not None:
        with suppress(OSError):
            data = Path(payload.path).read_bytes()
            # Unpickling runs code, so take only the very bytes that the client wrote.
            if hashlib.sha256(data).hexdigest() == payload.digest:
                return data
    return b"".join(
        sync(worker.loop, worker.scheduler.get_metadata, keys=[payload.key, str(part)])
        for part in range(payload.parts)
    )
