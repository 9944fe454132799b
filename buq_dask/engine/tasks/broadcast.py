"""Large objects that each worker gets once: from the shared store, or else from the scheduler.

A worker fetches a payload when a task first names it, so workers that join late need nothing more.
"""

import hashlib
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
from distributed import Client, Worker
from distributed.utils import sync

_PART_BYTES = 2**26  # far below what one message can hold


class Payload(NamedTuple):
    """Where a worker finds one pickled object."""

    key: str
    parts: int
    digest: str
    path: str | None


def send(client: Client, content: Any, folder: Path | None) -> Payload:
    data = cloudpickle.dumps(content)
    key = f"buq-payload-{uuid.uuid4().hex}"
    starts = range(0, len(data), _PART_BYTES)
    for part, start in enumerate(starts):
        client.set_metadata([key, str(part)], data[start : start + _PART_BYTES])
    if folder is None:
        return Payload(key, len(starts), "", None)
    path = folder.resolve() / key
    with suppress(OSError):  # then the scheduler's copy serves
        path.write_bytes(data)
    return Payload(key, len(starts), hashlib.sha256(data).hexdigest(), str(path))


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
