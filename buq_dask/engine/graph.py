"""A run as one dask graph, for any scheduler: the point estimate, the other solves, the results.

What the tasks share travels as bytes, which dask does not look into.
"""

import math
import pickle
import threading
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import cloudpickle
import dask
import xarray as xr
from dask.delayed import Delayed

from buq_dask.engine.plan import Plan, missing_requests
from buq_dask.engine.results.header import pack_hint, unpack_hint
from buq_dask.engine.results.records import Records
from buq_dask.engine.runner import replay_plan
from buq_dask.engine.solves import DIRECT, LEFT_OUT, POINT, Group, Outcome, SolveRequest
from buq_dask.engine.tasks.replay import solve_here
from buq_dask.engine.tasks.solving import Setup
from buq_dask.errors import BadInput
from buq_dask.models.base import Sample

_MOST_TASKS = 5000  # the scheduler holds the whole graph at once
_MODELS_KEPT = 4  # by a thread, which may take turns between studies
_thread = threading.local()


def plan_graph(plan: Plan, batch: int | None) -> Delayed:
    """`batch` is the number of samples in a task."""
    token = uuid.uuid4().hex

    def data(name: str, value: Any) -> Delayed:
        return dask.delayed(value, name=f"{name}-{token}", traverse=False)

    def series(name: str, sample: Sample, read: Callable[[], Sample] | None) -> Delayed:
        if read is None:
            return data(name, sample)
        return dask.delayed(_read)(pickle.dumps(read), dask_key_name=f"{name}-{token}")

    source = series("series", plan.setup.series, plan.read_source)
    is_same = plan.point is plan.setup.series
    period = source if is_same else series("point_series", plan.point, plan.read_point)
    shared = data("model", cloudpickle.dumps((plan.setup.model, plan.setup.samplers)))
    solve, first = dask.delayed(_solve), pickle.dumps([SolveRequest(Group(POINT), 0)])
    point = solve(shared, period, first, plan.point_time_limit, dask_key_name=f"point-{token}")
    solves = []
    for number, requests in enumerate(_batches(plan, batch)):
        is_left_out = requests[0].group.kind == LEFT_OUT
        own, limit = (period, plan.point_time_limit) if is_left_out else (source, plan.time_limit)
        key = f"solve-{token}-{number}"
        solves.append(solve(shared, own, pickle.dumps(requests), limit, point, dask_key_name=key))
    hollow = replace(plan.point, values={})
    bare = replace(plan, setup=plan.setup._replace(series=hollow), point=hollow)
    packed = data("plan", cloudpickle.dumps(bare))
    return dask.delayed(_results)(
        packed, source, period, point, *solves, dask_key_name=f"results-{token}"
    )


def _batches(plan: Plan, batch: int | None) -> list[list[SolveRequest]]:
    records = Records(replace(plan.header, counts=plan.most_counts))
    groups = [group for group in records.groups if group.kind != POINT]
    requests = list(missing_requests(plan, records, groups))
    slow = [[each] for each in requests if each.group.kind in (DIRECT, LEFT_OUT)]
    rest = [each for each in requests if each.group.kind not in (DIRECT, LEFT_OUT)]
    size = batch or max(math.ceil(len(rest) / _MOST_TASKS), 1)
    return slow + [rest[start : start + size] for start in range(0, len(rest), size)]


def _read(packed: bytes) -> Sample:
    try:
        return pickle.loads(packed)()
    except BadInput as error:
        raise BadInput(
            f"series: a worker cannot read the series of this study. {error}\nIf the series folder "
            "has changed, call `run` again. If the workers cannot see it, give "
            "`buq.open_series(path)` as the series, which puts a copy into the graph.",
            key="series",
        ) from None


def _solve(
    shared: bytes,
    series: Sample,
    requests: bytes,
    time_limit: float | None,
    point: bytes | None = None,
) -> bytes:
    # Threads share no model, as a model need not be safe so.
    unpickle = vars(_thread).setdefault("unpickle", lru_cache(_MODELS_KEPT)(pickle.loads))
    model, samplers = unpickle(shared)
    setup = Setup(model, series, samplers)
    if point is not None:
        details = pickle.loads(point)[0].details
        if details is None:  # the last task says why the point estimate failed
            return pickle.dumps([])
        setup = setup._replace(names=details.names, hint=unpack_hint(pack_hint(details.hint)))
    return pickle.dumps(solve_here(setup, pickle.loads(requests), time_limit))


def _results(packed: bytes, source: Sample, period: Sample, *solves: bytes) -> xr.Dataset:
    plan: Plan = pickle.loads(packed)
    plan = replace(plan, setup=plan.setup._replace(series=source), point=period)
    outcomes: list[Outcome] = [each for batch in solves for each in pickle.loads(batch)]
    return replay_plan(plan, outcomes)
