"""Worker processes on this machine, on loopback only. Each runs one solve at a time."""

import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import LocalCluster, Nanny
from distributed.system import MEMORY_LIMIT

from buq_dask.engine.cluster.pool import DASK_CONFIG, LOOPBACK, Pool, client_of
from buq_dask.engine.cluster.processes import kill_descendants
from buq_dask.engine.cluster.settings import Cluster

log = logging.getLogger(__name__)

_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
_TASKS_MODULE = "buq_dask.engine.tasks.worker"  # idle workers import it during the point estimate
_HASH_SEED = 6640  # dask's own, with which sets have one order in every worker


class _PromptNanny(Nanny):
    """Ends its worker at once. A worker holds nothing to save, and a solve may have hours to go."""

    async def kill(self, timeout: float = 5, reason: str = "nanny-kill") -> None:
        process = self.process.process if self.process is not None else None
        with suppress(ValueError):  # it has ended by itself meanwhile, and dask has closed it
            if process is not None and process.pid is not None and process.is_alive():
                kill_descendants(process.pid)
                await process.kill()
                await process.join(timeout)
            else:  # it may be starting
                await super().kill(timeout, reason)


class LocalPool(Pool):
    borrowed = False
    remote = False
    default_wait = 300.0
    memory = MEMORY_LIMIT

    def most_workers(self) -> int:
        return self.machine[1] if self.machine else 1

    def worker_memory(self) -> float | None:
        return None  # they share one memory, so a split saves none

    def explain(self) -> str:
        return "The worker processes did not start: see their messages above."


@contextmanager
def local_pool(settings: Cluster) -> Iterator[Pool]:
    """Returns while the workers are still starting, so that the first may begin at once."""
    workers = settings.workers or CPU_COUNT
    config: dict[str, Any] = DASK_CONFIG | {
        "distributed.worker.daemon": False,  # so that a model may start processes
        "distributed.worker.multiprocessing-method": "spawn",
        # glibc's trimming, which dask turns on, makes every solve fault its arrays in anew.
        "distributed.nanny.pre-spawn-environ": _ONE_THREAD | {"PYTHONHASHSEED": _HASH_SEED},
    }
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(config))
        stack.enter_context(_restoring_environment([*_ONE_THREAD, "PYTHONHASHSEED"]))
        stack.enter_context(_main_not_imported())
        scratch = tempfile.TemporaryDirectory(prefix="buq-", ignore_cleanup_errors=True)
        cluster = LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            worker_class=_PromptNanny,
            host=LOOPBACK,
            dashboard_address=settings.dashboard or f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": settings.dashboard is not None},
            memory_limit=0,  # near a limit, dask would pause a worker for ever
            local_directory=stack.enter_context(scratch),
            preload=[f"{__package__}.preload", _TASKS_MODULE],
            silence_logs=logging.CRITICAL,
        )
        client = stack.enter_context(client_of(cluster, workers))
        log.info("Starting %d local worker%s.", workers, "s" if workers > 1 else "")
        if settings.dashboard:
            log.info("Dashboard: %s", cluster.dashboard_link)
        pool = LocalPool(client, settings.wait)
        pool.machine = CPU_COUNT, workers
        yield pool


@contextmanager
def _restoring_environment(names: list[str]) -> Iterator[None]:
    """A nanny sets its worker's variables in our own environment, and leaves them there."""
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _main_not_imported() -> Iterator[None]:
    """Keep workers from running the user's script, which then needs no `__main__` guard.

    `spawn` imports the main module again unless its spec is named `__main__`. Workers have no
    use for it, since cloudpickle sends its functions by value.
    """
    main = sys.modules["__main__"]
    before = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before
