"""From a study to its results."""

import logging
import os
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import xarray as xr
from dask.delayed import Delayed
from distributed import Client

from buq_dask.engine.cluster.connect import shared_memory
from buq_dask.engine.cluster.settings import QUEUES
from buq_dask.engine.graph import plan_graph
from buq_dask.engine.memory import check_fit
from buq_dask.engine.results.store import Memory, as_path, writing_store
from buq_dask.engine.runner import run_plan
from buq_dask.errors import BadInput
from buq_dask.study.forecasting import forecast_of
from buq_dask.study.identity import check_same_study, warn_of_unrecorded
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
        if path is not None and keeper.records is not None:
            warn_of_unrecorded(path, plan.header, keeper.records.header)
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


def deferred(
    study: Study, folder: Path, store: object, client: Client | None, *, retry_failed: bool
) -> Delayed:
    """The study as a graph. It is checked now, and solved when the graph is computed."""
    cluster = study.cluster.model_dump(exclude_defaults=True, exclude={"batch", "check_memory"})
    no_store = "a graph writes no results folder, and so cannot resume one"
    no_workers = "the graph runs wherever you compute it, as with `client.compute(lazy)`"
    for key, is_set, reason in (
        ("store", store is not None, no_store),
        ("retry_failed", retry_failed, no_store),
        ("client", client is not None, no_workers),
        ("cluster", bool(cluster), f"{no_workers}. Only `cluster.batch` applies"),
        ("split", study.split is True, "each solve of a graph is one task"),
        ("samples.relative_error", study.samples.relative_error, "a graph has a fixed size"),
    ):
        if is_set:
            raise BadInput(
                f"{key}: it cannot be used with `compute=False`, because {reason}. "
                f"Remove `{key}`, or remove `compute=False`.",
                key=key.partition(".")[0],
            )
    plan = make_plan(study, folder)
    if not isinstance(study.series, str | os.PathLike):
        # A Dataset may differ from its store, and a graph cannot ask for a copy later.
        plan = replace(plan, read_source=None, read_point=None)
    return plan_graph(plan, study.cluster.batch)


def rehearse(study: Study, folder: Path) -> str:
    """Make every check that a run makes before it solves. Gives the job script, if there is one."""
    plan, memory = make_plan(study, folder), shared_memory(study.cluster)
    if study.cluster.check_memory:
        check_fit(plan, memory, jobs=study.cluster.jobs.max)
    if probes := not plan.setup.model.gets_dataset:  # a function may be slow, or write files
        log.info("Solving a few short periods, to forecast the time. Nothing is stored.")
    summary = workload(plan, forecast_of(plan, memory, probes=probes))
    if study.cluster.kind not in QUEUES:
        return summary
    from buq_dask.engine.cluster.job_scripts import JobMaker

    script = JobMaker(study.cluster, folder).example().job_script()
    log.info("%s", summary)
    return script.rstrip()
