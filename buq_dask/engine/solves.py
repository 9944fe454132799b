"""The small records that pass between the client, the workers and the results folder."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from buq_dask.sampling import HOURS_PER_WEEK
from buq_dask.status import Status as Status  # a field of Outcome, so its users get it from here
from buq_dask.timeaxis import HOURS_PER_YEAR

# The kinds of solve. Their names are part of the results format.
POINT = "point"
SAMPLE = "sample"
YEAR = "year"  # one whole source year, for verification
LEFT_OUT = "left_out"  # the point period without a year or a group of years, for the jackknife
FULL_YEAR, AGGREGATED_YEAR = BOTH_WAYS = "full_year", "aggregated_year"  # for the aggregation bias
OF_YEARS = YEAR, LEFT_OUT, *BOTH_WAYS
DIRECT = "direct"  # a sample again, with the direct solver
PAIRED = ("paired1", "paired2")  # one draw of the parameters, on two independent samples


class Pair(NamedTuple):
    """A scheme with one of its sample lengths, in hours."""

    scheme: str
    n_S: int


class Group(NamedTuple):
    """Solves of one kind, numbered from 0."""

    kind: str
    scheme: str = ""
    n_S: int = 0

    @property
    def pair(self) -> Pair:
        return Pair(self.scheme, self.n_S)


class YearSteps(NamedTuple):
    """Whole years of a period, each with no gap."""

    steps: tuple[slice, ...]
    start: np.datetime64  # of the series that is solved: these years, or the period without them


class SolveRequest(NamedTuple):
    """One solve to do."""

    group: Group
    k: int
    where: np.ndarray | YearSteps | None = None  # a sample's block starts, or its years
    parameters: dict[str, float] | None = None

    def failed(self, status: int, message: str, seconds: float = math.nan) -> "Outcome":
        return Outcome(self.group, self.k, int(status), seconds, message=message)


class PointDetails(NamedTuple):
    """What the point estimate tells of the solves that follow it."""

    names: tuple[str, ...]
    hint: Any
    storage_cycle_hours: dict[str, float]
    memory: int  # the most bytes that its process has held, or 0 if that is unknown
    described: Mapping[str, dict[str, Any]] = {}  # the outputs that the solve itself has labelled


class Outcome(NamedTuple):
    """One solve, done."""

    group: Group
    k: int
    status: int
    seconds: float = math.nan
    values: bytes = b""  # little-endian float64, in the order of the point estimate's outputs
    solver: int = 0
    gap: float = math.nan
    message: str = ""  # why it failed, or what it warned of
    details: PointDetails | None = None
    iterations: int = 0
    primal_residual: float = math.nan
    dual_residual: float = math.nan


def pair_name(group: Group) -> str:
    hours, unit = (HOURS_PER_WEEK, "w") if group.scheme == "weeks" else (HOURS_PER_YEAR, "y")
    return f"{group.scheme} {group.n_S // hours}{unit}"


def solve_name(group: Group, k: int, years: Sequence[object] = ()) -> str:
    """One solve, as messages name it. `years` are those that its group counts."""
    if group.kind == LEFT_OUT:
        return f"the point period without {years[k]}"
    if group.kind in (YEAR, *BOTH_WAYS):
        return f"the year {years[k]}" + (" at full resolution" if group.kind == FULL_YEAR else "")
    if group.kind in PAIRED:
        return f"parameter draw {k} of {pair_name(group)} ({group.kind})"
    name = f"sample {k} of {pair_name(group)}"
    return f"{name}, solved directly" if group.kind == DIRECT else name
