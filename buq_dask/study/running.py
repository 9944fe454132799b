"""From a study to its results."""

import logging
import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import xarray as xr
from distributed import Client

from buq_dask.engine.cluster.settings import QUEUES
from buq_dask.engine.results.store import Memory, as_path, writing_store
from buq_dask.engine.runner import run_plan
from buq_dask.study.identity import check_same_study
from buq_dask.study.planning import make_plan, with_stored_lengths, with_stored_solver
from buq_dask.study.settings import Study
from buq_dask.study.workload import workload

log = logging.getLogger(__name__)


def execute(
    study: Study,
    folder: Path,
    store: str | os.PathLike[str] | None,
    client: Client | None,
    *,
    retry_failed: bool,
    progress: bool,
) -> xr.Dataset:
    path = None if store is None else as_path(store, "store")
    plan = make_plan(study, folder, retry_failed=retry_failed)
    with ExitStack() as stack:
        keeper = Memory()
        if path is not None:
            check = partial(check_same_study, path, plan.setup.model, plan.header)
            keeper = stack.enter_context(writing_store(path, check))
        if keeper.records is not None:
            plan = with_stored_lengths(plan, keeper.records.header)
            plan = with_stored_solver(plan, keeper.records)
        return run_plan(
            plan,
            keeper,
            cluster=study.cluster,
            client=client,
            folder=folder,
            show_progress=progress,
        )


def rehearse(study: Study, folder: Path) -> str:
    """Make every check that a run makes before it solves. Gives the job script, if there is one."""
    plan = make_plan(study, folder)
    summary = workload(plan)
    if study.cluster.kind not in QUEUES:
        return summary
    from buq_dask.engine.cluster.job_scripts import JobMaker

    script = JobMaker(study.cluster, folder).example().job_script()
    log.info("%s", summary)
    return script.rstrip()
