"""The outcomes of a study's solves in memory, laid out as the results have them."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from buq_dask.engine.results.header import Header
from buq_dask.engine.solves import (
    AGGREGATED_YEAR,
    DIRECT,
    FULL_YEAR,
    LEFT_OUT,
    PAIRED,
    POINT,
    SAMPLE,
    YEAR,
    Group,
    Outcome,
    Status,
)
from buq_dask.errors import BadInput
from buq_dask.sampling import SCHEMES

MOST_VALUES = 250_000_000  # 2 GB
# With fewer solves, it takes over 100,000 outputs to reach that.
MANY_SOLVES = 2_500
# Messages go into the attributes, which every reader of the results loads.
_MOST_FAILURES_KEPT = 100
_MOST_REMARKS_KEPT = 10


class SolveArrays(NamedTuple):
    """Arrays whose last axis counts solves. `values` has the outputs as its first."""

    values: np.ndarray
    status: np.ndarray
    seconds: np.ndarray
    solver: np.ndarray
    gap: np.ndarray
    iterations: np.ndarray
    primal_residual: np.ndarray
    dual_residual: np.ndarray

    @classmethod
    def empty(cls, outputs: int, shape: tuple[int, ...]) -> "SolveArrays":
        records = {
            name: np.zeros(shape, _INTEGERS[name]) if name in _INTEGERS else np.full(shape, np.nan)
            for name in RECORDS
        }
        return cls(np.full((outputs, *shape), np.nan), **records)

    def part(self, index: tuple[int, ...], count: int) -> "SolveArrays":
        own: tuple[Any, ...] = (*index, slice(count))
        return SolveArrays(*(each[..., *own] for each in self))


# What is recorded of a solve beside its values. An `Outcome` has fields of the same names.
RECORDS = SolveArrays._fields[1:]
_INTEGERS = {"status": np.int8, "solver": np.int8, "iterations": np.int32}
_SEALED = 5  # the arrays that every format has, and so those that a seal's checksum is of


class Family(NamedTuple):
    """The variables that one kind of solve has in the results."""

    name: str
    prefix: str
    dims: tuple[str, ...]
    meaning: str

    def variables(self) -> list[str]:
        return [self.name, *(self.prefix + field for field in RECORDS)]


_OF_SAMPLES = ("scheme", "n_S", "sample")
FAMILIES = {
    POINT: Family("point", "point_", (), "point estimate"),
    SAMPLE: Family("replicates", "", _OF_SAMPLES, "outputs of each sample"),
    YEAR: Family("yearly", "yearly_", ("year",), "outputs of each whole source year"),
    LEFT_OUT: Family("left_out", "left_out_", ("year",), "point estimate without that year"),
    FULL_YEAR: Family(FULL_YEAR, "full_year_", ("year",), "outputs of a year at full resolution"),
    AGGREGATED_YEAR: Family(
        AGGREGATED_YEAR, "aggregated_year_", ("year",), "that year, aggregated"
    ),
    DIRECT: Family("direct", "direct_", ("scheme", "n_S", "checked"), "outputs, solved directly"),
    **{
        kind: Family(kind, f"{kind}_", _OF_SAMPLES, "outputs under drawn parameters")
        for kind in PAIRED
    },
}


def axes(counts: dict[Group, int]) -> dict[str, Sequence[Any]]:
    """The positions along each dimension of the samples."""

    def longest(*kinds: str) -> range:
        return range(max((n for group, n in counts.items() if group.kind in kinds), default=0))

    return {
        "scheme": [name for name in SCHEMES if any(group.scheme == name for group in counts)],
        "n_S": sorted({group.n_S for group in counts if group.scheme}),
        "sample": longest(SAMPLE, *PAIRED),
        "checked": longest(DIRECT),
    }


def _shapes(counts: dict[Group, int]) -> dict[Family, tuple[int, ...]]:
    along, shapes = axes(counts), {}
    for group, count in counts.items():
        family = FAMILIES[group.kind]
        shapes[family] = tuple(len(along[dim]) for dim in family.dims) if group.scheme else (count,)
    return shapes


def check_size(counts: dict[Group, int], outputs: int) -> None:
    values = outputs * sum(counts.values())
    if values > MOST_VALUES:
        raise BadInput(
            f"samples: the results would contain {values:,} values (outputs × solves), more than "
            f"the limit of {MOST_VALUES:,}. Ask for fewer samples or lengths.",
            key="samples",
        )


class Records:
    """`groups` holds each group's view of the arrays in `families`."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self.failures: dict[tuple[Group, int], str] = {}  # the first few messages
        self.remarks: dict[str, None] = {}  # what solves that succeeded have warned of
        self.groups: dict[Group, SolveArrays] = {}
        self._allocate()

    def revise(self, header: Header) -> None:
        same_layout, self.header = header.counts == self.header.counts, header
        if not same_layout:
            self._allocate()

    def _allocate(self) -> None:
        counts, outputs = self.header.counts, len(self.header.outputs)
        self.families = {
            f: SolveArrays.empty(outputs, shape) for f, shape in _shapes(counts).items()
        }
        old, self.groups = self.groups, {}
        along = axes(counts)
        for group, count in counts.items():
            dims = FAMILIES[group.kind].dims[:-1]
            index = tuple(along[dim].index(getattr(group, dim)) for dim in dims)
            self.groups[group] = self.families[FAMILIES[group.kind]].part(index, count)
            for new, kept in zip(self.groups[group], old.get(group) or [], strict=False):
                new[..., : kept.shape[-1]] = kept[..., :count]

    def put(self, outcomes: Iterable[Outcome]) -> None:
        for outcome in outcomes:
            arrays, k = self.groups.get(outcome.group), outcome.k
            if arrays is None or k >= len(arrays.status) or arrays.status[k] == Status.SOLVED:
                continue
            for name in RECORDS:
                getattr(arrays, name)[k] = getattr(outcome, name)
            self.failures.pop((outcome.group, k), None)
            if outcome.status == Status.SOLVED:
                arrays.values[:, k] = np.frombuffer(outcome.values, "<f8")
                if outcome.message and len(self.remarks) < _MOST_REMARKS_KEPT:
                    self.remarks |= dict.fromkeys(outcome.message.split("\n"))
            elif len(self.failures) < _MOST_FAILURES_KEPT or k == 0:
                self.failures[outcome.group, k] = outcome.message

    def forget_failures(self) -> None:
        self.failures.clear()
        for arrays in self.groups.values():
            arrays.status[arrays.status > Status.SOLVED] = Status.NOT_RUN

    def reached(self, group: Group) -> int:
        """One more than the number of the last solve that has run."""
        run = np.flatnonzero(self.groups[group].status)
        return int(run[-1]) + 1 if len(run) else 0

    def missing(self, group: Group) -> int:
        return int((self.groups[group].status == Status.NOT_RUN).sum())

    def count(self, *statuses: int) -> int:
        return sum(int(np.isin(arrays.status, statuses).sum()) for arrays in self.groups.values())

    def solved_beyond(self, other: "Records") -> Iterator[Outcome]:
        """What is solved here, but not in `other`."""
        for group, arrays in self.groups.items():
            only_here = arrays.status == Status.SOLVED
            if group in other.groups:
                there = other.groups[group].status[: len(only_here)]
                only_here[: len(there)] &= there != Status.SOLVED
            for k in np.flatnonzero(only_here).tolist():
                values = arrays.values[:, k].astype("<f8").tobytes()
                records = {name: getattr(arrays, name)[k].item() for name in RECORDS}
                yield Outcome(group, k, values=values, **records)

    def checksum(self) -> str:
        digest = hashlib.sha256()
        for family in sorted(self.families):
            for array in self.families[family][:_SEALED]:
                digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).data)
        return digest.hexdigest()
