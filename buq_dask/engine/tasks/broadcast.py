"""Large objects that each worker gets once: from the shared store, or else from the scheduler.

A worker fetches a parcel when a task first names it, so workers that join late need nothing more.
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


class Parcel(NamedTuple):
    key: str
    parts: int
    digest: str
    path: str | None


def send(client: Client, content: Any, folder: Path | None) -> Parcel:
    data = cloudpickle.dumps(content)
    key = f"buq-parcel-{uuid.uuid4().hex}"
    starts = range(0, len(data), _PART_BYTES)
    for part, start in enumerate(starts):
        client.set_metadata([key, str(part)], data[start : start + _PART_BYTES])
    if folder is None:
        return Parcel(key, len(starts), "", None)
    path = folder.resolve() / key
    with suppress(OSError):  # then the scheduler's copy serves
        path.write_bytes(data)
    return Parcel(key, len(starts), hashlib.sha256(data).hexdigest(), str(path))


def withdraw(client: Client, parcel: Parcel) -> None:
    client.set_metadata([parcel.key], None)


def fetch(worker: Worker, parcel: Parcel) -> bytes:
    if parcel.path is not None:
        with suppress(OSError):
            data = Path(parcel.path).read_bytes()
            # Unpickling runs code, so take only the very bytes that the client wrote.
            if hashlib.sha256(data).hexdigest() == parcel.digest:
                return data
    return b"".join(
        sync(worker.loop, worker.scheduler.get_metadata, keys=[parcel.key, str(part)])
        for part in range(parcel.parts)
    )
