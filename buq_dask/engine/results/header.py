"""What a results folder contains apart from the solves' own numbers."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from buq_dask.engine.solves import BOTH_WAYS, LEFT_OUT, POINT, SAMPLE, YEAR, Group
from buq_dask.errors import BadInput
from buq_dask.solver_names import DEFAULT_GAP, SOLVERS

# The newest format. A results folder states the oldest that fits it: see `Header.format_version`.
FORMAT_VERSION = 3
_SOLVERS_OF_FORMAT_1 = SOLVERS[:4]
_IDENTITY_OF_FORMAT_1 = {
    *("model", "solver", "series", "detrend", "point_period", "source_period", "seed"),
    *("first_month", "parameters"),
}
# The settings of format 3, each with the value that applies if a results folder does not state it.
# An identity states one only where it differs, so that other folders keep an older format.
UNSTATED = {
    "gap": DEFAULT_GAP,
    "ties": None,
    "load_shedding": None,
    "prices": False,
    "aggregate": None,
    "jackknife_groups": None,
    "point_without": None,
    "source_without": None,
}


@dataclass(frozen=True)
class Header:
    """All of it is JSON. Each change makes a new header, with the next `revision`."""

    identity: dict[str, Any]  # what another run must share to add to the results
    attrs: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    years: list[int] = field(default_factory=list)  # the source's whole calendar years
    point_years: list[int] = field(default_factory=list)  # those that the jackknife leaves out
    evidence: dict[str, Any] = field(default_factory=dict)  # the source test, as Dataset.to_dict
    parameters: dict[str, dict[str, Any]] = field(default_factory=dict)
    outputs: dict[str, dict[str, Any]] = field(default_factory=dict)  # labels and bounds
    hint: Any = None
    point_solver: str = "none"
    point_memory: int = 0  # bytes
    storage_cycle_hours: dict[str, float] = field(default_factory=dict)
    counts: dict[Group, int] = field(default_factory=dict)  # the solves that are asked for
    growing: bool = False  # more may be asked for, once these are done
    retried: bool = False  # every failed solve has been tried again
    revision: int = 0

    @property
    def format_version(self) -> int:
        """The oldest whose reader would lose nothing of the results, and could resume them."""
        if self.identity.keys() & UNSTATED.keys():
            return 3
        samples = sum(count for group, count in self.counts.items() if group.kind == SAMPLE)
        has_no_samples = not samples and any(group.kind != POINT for group in self.counts)
        is_new = Group(LEFT_OUT) in self.counts or self.point_solver not in _SOLVERS_OF_FORMAT_1
        return 2 if is_new or has_no_samples else 1

    @property
    def year_groups(self) -> list[list[int]]:
        """The years that each solve of the jackknife leaves out. Resuming depends on this."""
        count = self.identity.get("jackknife_groups", len(self.point_years))
        return [each.tolist() for each in np.array_split(self.point_years, count)] if count else []

    @property
    def checked_years(self) -> list[int]:
        """In the order of `check_aggregate`, which spreads any first few over the record."""
        turns = (np.arange(len(self.years)) * 0.618034) % 1  # the golden ratio
        return [self.years[place] for place in turns.argsort().argsort()]

    def years_of(self, kind: str) -> list[list[int]]:
        """The years of each solve of a kind, by its number."""
        singles = {YEAR: self.years, **dict.fromkeys(BOTH_WAYS, self.checked_years)}.get(kind, [])
        years = self.year_groups if kind == LEFT_OUT else [[year] for year in singles]
        return years[: self.counts.get(Group(kind), 0)]

    def to_json(self) -> dict[str, Any]:
        counts = [[*group, count] for group, count in self.counts.items()]
        return {**asdict(self), "counts": counts, "format_version": self.format_version}

    @classmethod
    def from_json(cls, record: dict[str, Any], origin: object) -> Self:
        check_version(record["format_version"], origin)
        if unknown := record["identity"].keys() - _IDENTITY_OF_FORMAT_1 - UNSTATED.keys():
            raise BadInput(
                f"{origin} was made with the setting `{min(unknown)}`, which this buq_dask does "
                "not know. The results folder was not changed. Upgrade buq_dask."
            )
        fields = {name: record[name] for name in cls.__dataclass_fields__ if name in record}
        fields["counts"] = {Group(*group): count for *group, count in record["counts"]}
        return cls(**fields)


def check_version(version: int, origin: object) -> None:
    if version > FORMAT_VERSION:
        raise BadInput(
            f"{origin} has format version {version}, but this buq_dask only reads versions up to "
            f"{FORMAT_VERSION}. Upgrade buq_dask."
        )


def pack_hint(hint: Any) -> Any:
    """A hint as JSON, or None if it is not plain data. A stored pickle could run code."""
    try:
        return _packed(hint)
    except TypeError:
        return None


def _packed(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return ["array", value.tolist(), value.dtype.name]
    if isinstance(value, dict):
        return ["dict", [[_packed(key), _packed(each)] for key, each in value.items()]]
    if type(value) in (list, tuple):
        return [type(value).__name__, [_packed(each) for each in value]]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(type(value))


def unpack_hint(packed: Any) -> Any:
    match packed:
        case ["array", values, dtype]:
            return np.array(values, dtype)
        case ["dict", items]:
            return {unpack_hint(key): unpack_hint(each) for key, each in items}
        case [kind, items]:
            return (tuple if kind == "tuple" else list)(map(unpack_hint, items))
    return packed
