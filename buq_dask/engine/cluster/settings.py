"""The `cluster` block of a study."""

from typing import Annotated, Any, Literal, Self

from dask.utils import parse_timedelta
from pydantic import BeforeValidator, Field, model_validator

from buq_dask.errors import BadInput
from buq_dask.yamlfile import Section

QUEUES = ("slurm", "pbs", "sge", "lsf", "htcondor")


def bad_cluster(message: str, place: str = "") -> BadInput:
    """An error in the block. `place` is the key inside it, as in ".address"."""
    return BadInput(f"cluster{place}: {message}", key="cluster")


def _seconds(given: Any) -> Any:
    if isinstance(given, bool):
        raise ValueError("give seconds, or a duration such as 90s, 10m or 2h")
    if not isinstance(given, str):
        return given
    try:
        return parse_timedelta(given)
    except (ValueError, KeyError, IndexError, OverflowError):
        raise ValueError(
            f"'{given}' is not a duration. Give seconds, or a duration such as 90s, 10m or 2h"
        ) from None


def _not_a_switch(given: Any) -> Any:
    if isinstance(given, bool):
        raise ValueError(f"give an integer, not {str(given).lower()}")
    return given


Seconds = Annotated[float, BeforeValidator(_seconds), Field(gt=0, le=366 * 86400)]
Whole = Annotated[int, BeforeValidator(_not_a_switch)]


class Jobs(Section):
    """The least and the most jobs in the queue. Between them, it follows the work left."""

    min: Whole = Field(0, ge=0)
    max: Whole = Field(ge=1, le=100_000)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"min ({self.min}) is above max ({self.max})")
        return self


def _fixed(given: Any) -> Any:
    return given if isinstance(given, dict | Jobs) else {"min": given, "max": given}


class Cluster(Section):
    kind: Literal["local", "scheduler", "slurm", "pbs", "sge", "lsf", "htcondor"] = "local"
    workers: Whole | None = Field(None, ge=1, le=1024)
    threads: Whole | None = Field(None, ge=1)
    address: str | None = None
    jobs: Annotated[Jobs, BeforeValidator(_fixed)] = Jobs(min=1, max=1)
    jobqueue: dict[str, Any] = Field(default_factory=dict)
    tls: bool = True
    dashboard: str | None = None
    wait: Seconds | None = None
    batch: Whole | None = Field(None, ge=1, le=10_000)
    check_memory: bool = True

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = {"address" if ":" in given else "kind": given}
        if isinstance(given, dict) and "address" in given:
            return {"kind": "scheduler"} | given
        return given

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        kinds_of = {
            "workers": ("local",),
            "address": ("scheduler",),
            "jobs": QUEUES,
            "jobqueue": QUEUES,
            "tls": QUEUES,
            "dashboard": ("local", *QUEUES),
        }
        for key, kinds in kinds_of.items():
            if key in self.model_fields_set and self.kind not in kinds:
                raise ValueError(f"`{key}` is for kind {', '.join(kinds)}, not {self.kind}")
        if self.kind == "scheduler" and not self.address:
            raise ValueError("give the scheduler's `address`, such as tcp://127.0.0.1:8786")
        return self
