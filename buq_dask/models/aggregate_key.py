"""The key `aggregate`, and what it cannot be used with."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from importlib.util import find_spec
from numbers import Integral
from typing import Any, NamedTuple

from buq_dask.errors import BadInput, some, warn
from buq_dask.timeaxis import HOURS_PER_YEAR

STEP, SEGMENTS, DAYS = "step", "segments", "days"
_HOURS = {"min": 1 / 60, "h": 1, "d": 24, "w": 168}
_FORMS = "Give one of {step: 6h}, {segments: 1000} and {days: 30}. The counts are per year."


class Aggregate(NamedTuple):
    kind: str
    size: float  # the hours of a step, or else a count for each year

    @classmethod
    def of(cls, stated: Any) -> Aggregate:
        if not isinstance(stated, Mapping) or len(stated) != 1:
            raise bad_aggregate(_FORMS)
        [(kind, size)] = stated.items()
        is_count = isinstance(size, Integral) and size is not True and int(size) > 0
        if kind in (SEGMENTS, DAYS) and is_count:
            if find_spec("tsam") is None:
                raise bad_aggregate(f"`{kind}` needs tsam: pip install 'buq_dask[tsam]'")
            return cls(kind, int(size))
        found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(min|h|d|w)", str(size).lower())
        if kind == STEP and found and float(found[1]):
            return cls(STEP, float(found[1]) * _HOURS[found[2]])
        raise bad_aggregate(f"{{{kind}: {size}}} is not valid. {_FORMS}")

    @property
    def stated(self) -> dict[str, Any]:
        return {self.kind: f"{self.size:g}h" if self.kind == STEP else self.size}

    def __str__(self) -> str:
        noun = "representative days" if self.kind == DAYS else self.kind
        return f"steps of {self.size:g} h" if self.kind == STEP else f"{self.size:,} {noun} a year"

    def joined(self, step_hours: float) -> int:
        """How many steps of the series make one coarser step, or one day."""
        hours = self.size if self.kind == STEP else 24
        if not math.isclose(count := round(hours / step_hours), hours / step_hours):
            raise bad_aggregate(
                f"{hours:g} h is not a multiple of the series' time step of {step_hours:g} h. "
                "Choose a multiple, or use segments."
            )
        return count

    def count(self, hours: float) -> int:
        """The segments or days for a period of at most a year. A leap day adds none."""
        is_year = abs(hours - HOURS_PER_YEAR) <= 24
        return int(self.size) if is_year else max(round(self.size * hours / HOURS_PER_YEAR), 1)

    def steps(self, steps: int, step_hours: float) -> int:
        """About how many are left of so many."""
        if self.kind == STEP:
            return -(-steps // self.joined(step_hours))
        each = self.joined(step_hours) if self.kind == DAYS else 1
        return min(self.count(steps * step_hours) * each, steps)


def bad_aggregate(message: str) -> BadInput:
    return BadInput(f"aggregate: {message}", key="aggregate")


def refuse_long_storage(names: Collection[str], cure: str) -> None:
    if names:
        raise bad_aggregate(
            f"representative days carry no energy from one day to the next, but {some(names)} can "
            f"store energy for more than a day. Use segments, as in {{segments: 1000}}. Or, if it "
            f"is daily storage, {cure}."
        )


def warn_if_slower(aggregate: Aggregate, model: str, solver: str) -> None:
    """`solver` is the one that the model gets at full resolution."""
    if solver == "fast" and aggregate.kind != STEP:
        warn(
            f"aggregate: {model} has no storage, so Benders solves it at full resolution in about "
            "the time that clustering needs. Remove `aggregate`, unless you are studying its bias."
        )
