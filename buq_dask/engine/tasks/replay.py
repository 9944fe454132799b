"""Stand in for the workers of a run whose solves a dask graph has already done."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cloudpickle

from buq_dask.engine.solves import Outcome, SolveRequest
from buq_dask.engine.tasks.broadcast import Payload
from buq_dask.engine.tasks.dispatch import SolveStage
from buq_dask.engine.tasks.isolation import Child
from buq_dask.engine.tasks.solving import Setup, solve_request
from buq_dask.models.base import Sample


def solve_here(
    setup: Setup, requests: Iterable[SolveRequest], time_limit: float | None
) -> list[Outcome]:
    """Solve as a worker does, with no need of a distributed scheduler."""
    if time_limit is None:
        return [solve_request(setup, request, None) for request in requests]
    child, payloads = Child(), (Payload("setup"),)
    try:
        return [
            child.solve(payloads, lambda _: cloudpickle.dumps(setup._asdict()), each, time_limit)
            for each in requests
        ]
    finally:
        child.dismiss()


class Replay:
    """Offers what a `Dispatcher` does. A request with no outcome yet is solved here."""

    def __init__(self, outcomes: Iterable[Outcome]) -> None:
        self._known = {(each.group, each.k): each for each in outcomes}
        self._sent: list[dict[str, Any]] = []

    def send(self, **fields: Any) -> Payload:
        self._sent.append(fields)
        return Payload(str(len(self._sent) - 1))

    def send_series(self, series: Sample, read: Callable[[], Sample] | None) -> Payload:
        return self.send(series=series)

    def slowest(self) -> str:
        return ""

    def outcomes(self, stage: SolveStage) -> Iterator[list[Outcome]]:
        setup = Setup.of(self._sent[int(each.key)] for each in stage.payloads)
        for request in stage.requests:
            known = self._known.get((request.group, request.k))
            yield [known] if known else solve_here(setup, [request], stage.time_limit)
