"""From a study's `cluster` block to workers."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

from dask.utils import parse_bytes
from distributed import Client, default_client, get_worker, worker_client
from distributed.worker import thread_state

from buq_dask.engine.cluster.local import LocalPool, local_pool
from buq_dask.engine.cluster.pool import Pool
from buq_dask.engine.cluster.settings import Cluster, bad_cluster
from buq_dask.errors import BadInput

_CONNECT_SECONDS = 30.0  # dask's own default: a scheduler that is up answers well within it


def _current_client() -> Client | None:
    try:
        client = default_client()
    except ValueError:
        return None
    return client if client.status == "running" else None


def _is_in_task() -> bool:
    try:
        get_worker()
    except ValueError:
        return False
    return hasattr(thread_state, "key")


@contextmanager
def _from_task(client: Client | None, wait: float | None) -> Iterator[Pool]:
    """The task gives up its thread meanwhile, or runs could fill every thread and wait for ever."""
    with worker_client() as own:
        yield Pool(client or own, wait)


def shared_memory(settings: Cluster, client: Client | None = None) -> int | None:
    """The bytes that local workers or those of one job will share. None for others' workers."""
    if client is None and settings.kind == "local":
        is_borrowed = _is_in_task() or (settings.workers is None and _current_client())
        return None if is_borrowed else LocalPool.memory
    with suppress(KeyError, ValueError, TypeError, AttributeError):  # the queue says what is wrong
        return None if client else parse_bytes(settings.jobqueue["memory"])
    return None


def open_pool(
    settings: Cluster, client: Client | None, folder: Path, scratch: Path | None
) -> AbstractContextManager[Pool]:
    """Workers for one run. `folder` anchors the relative paths in `settings`.

    `scratch` is inside the results folder, which workers on other machines are likely to see.
    """
    if client is None and settings.kind == "local" and _is_in_task():
        return _from_task(None, settings.wait)
    if client is None and settings.kind == "local" and settings.workers is None:
        client = _current_client()
    if client is not None:
        if not isinstance(client, Client) or client.asynchronous or client.status != "running":
            raise BadInput("client: give a running, synchronous distributed.Client.")
        if _is_in_task():
            return _from_task(client, settings.wait)
        return nullcontext(Pool(client, settings.wait))
    if settings.kind == "local":
        return local_pool(settings)
    if settings.kind == "scheduler":
        return _connected(settings)
    from buq_dask.engine.cluster.queues import queue_pool

    return queue_pool(settings, folder, scratch)


@contextmanager
def _connected(settings: Cluster) -> Iterator[Pool]:
    try:
        timeout = min(settings.wait or _CONNECT_SECONDS, _CONNECT_SECONDS)
        client = Client(settings.address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise bad_cluster(
            f"no scheduler answers at {settings.address} ({error}). "
            "Start one with `dask scheduler`, or correct the address.",
            ".address",
        ) from None
    with client:
        yield Pool(client, settings.wait)
