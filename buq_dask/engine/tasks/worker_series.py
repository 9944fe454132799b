"""A worker's one copy of the series: read from their store, or else sent by the client."""

import pickle
import threading
from contextlib import suppress
from weakref import WeakValueDictionary

from distributed import get_worker

from buq_dask.engine.tasks.broadcast import Payload, fetch, offered_instead
from buq_dask.models.base import Sample

_lock = threading.Lock()
_held: WeakValueDictionary[str, Sample] = WeakValueDictionary()  # while a thread uses them


class NeedsCopy(Exception):
    """This worker cannot read the series, and the client has not sent them yet."""


def series_of(payload: Payload, unreadable: set[str]) -> Sample:
    """`unreadable` remembers the payloads whose store is not worth another try."""
    with _lock:
        series = _held.get(payload.key) or _obtained(payload, unreadable)
        _held[payload.key] = series
        return series


def _obtained(payload: Payload, unreadable: set[str]) -> Sample:
    worker = get_worker()
    if payload.key not in unreadable:
        sent = pickle.loads(fetch(worker, payload))
        if isinstance(sent, Sample):
            return sent
        with suppress(Exception):  # whatever is wrong with the store, the client's copy is right
            return sent()
        unreadable.add(payload.key)
    if (copy := offered_instead(worker, payload)) is None:
        raise NeedsCopy(payload.key)
    return pickle.loads(fetch(worker, copy))
