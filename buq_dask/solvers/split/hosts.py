"""The other processes among which the solves of this thread are split, if there are any."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Protocol

from buq_dask.solvers.context import set_to
from buq_dask.solvers.deadline import Deadline

if TYPE_CHECKING:
    from buq_dask.solvers.split.crew import Work


class Hosts(Protocol):
    """Other processes, among which a solve is split."""

    def cores(self) -> int: ...

    def run(
        self, work: Work, size: int, deadline: Deadline, saved: Callable[[], float]
    ) -> list[Any]:
        """Each member's result. `saved` gives the time of the last checkpoint, or 0."""


current_hosts: ContextVar[Hosts | None] = ContextVar("hosts", default=None)


def split_among(hosts: Hosts | None) -> AbstractContextManager[None]:
    """For the solves in this thread that can be split."""
    return set_to(current_hosts, hosts)


def is_split() -> bool:
    return current_hosts.get() is not None
