"""The keys of a study, which are also the arguments of `run`."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, field_validator, model_validator

from buq_dask.engine.cluster.settings import Cluster, Seconds, Whole
from buq_dask.engine.parameters import Distribution
from buq_dask.engine.solves import Pair
from buq_dask.sampling import check_length, length_hours
from buq_dask.solver_names import SolverOption
from buq_dask.study.inputs import located
from buq_dask.yamlfile import Section, load, validate

MOST_SAMPLES = 10_000_000  # these know σ to 0.02%, so more is a typing error


class Samples(Section):
    """Up to `max` samples. With a `relative_error`, no more than it takes to know σ so well."""

    max: Whole
    relative_error: float | None = Field(None, gt=0, lt=1)

    @field_validator("max")
    @classmethod
    def _gives_a_spread(cls, count: int) -> int:
        if count < 0 or count == 1:
            raise ValueError(
                f"a standard error needs at least 2 samples, not {count}. 1000 is usual."
            )
        if count > MOST_SAMPLES:
            raise ValueError(f"{count:,} is over the limit of {MOST_SAMPLES:,}. 1000 is usual.")
        return count

    @model_validator(mode="after")
    def _has_samples_to_stop(self) -> Self:
        if self.relative_error and not self.max:
            raise ValueError("`relative_error` needs a `max` of 2 or more. 1000 is usual.")
        return self


def _fixed(given: Any) -> Any:
    if isinstance(given, bool):
        raise ValueError(f"give an integer, not {str(given).lower()}")
    return given if isinstance(given, dict | Samples) else {"max": given}


def _listed(given: Any) -> Any:
    return [given] if isinstance(given, str | int) else given


def _switch_or_groups(given: Any) -> bool | int:
    with suppress(ValueError):
        if (count := TypeAdapter(int).validate_python(given)) >= 2:
            return count
    with suppress(ValueError):
        return TypeAdapter(bool).validate_python(given)  # 1 is true, and no count of groups
    raise ValueError(
        f"give true for one year at a time, or 2 or more groups of years, such as 10, not {given!r}"
    )


def _switch_or_auto(given: Any) -> bool | str:
    with suppress(ValueError):
        return given if given == "auto" else TypeAdapter(bool).validate_python(given)
    raise ValueError(f"give auto, true or false, not {given!r}")


class Study(Section):
    model: Any
    series: Any = None
    design: Any = None
    point_period: Any = None
    source_period: Any = None
    detrend: Whole | None = Field(None, ge=1000, le=9999)
    lengths: dict[str, Annotated[list[str], BeforeValidator(_listed)]] = Field({"months": ["1y"]})
    first_month: Whole = Field(1, ge=1, le=12)
    samples: Annotated[Samples, BeforeValidator(_fixed)] = Samples(max=1000, relative_error=None)
    seed: Whole = Field(0, ge=0, lt=2**63)
    parameters: dict[str, Distribution] = Field(default_factory=dict)
    prices: bool = False
    verify: bool = False
    jackknife: Annotated[bool | int, BeforeValidator(_switch_or_groups)] = False
    solver: SolverOption = SolverOption.AUTO
    gap: float | None = None
    check_direct: Whole = Field(0, ge=0)
    aggregate: dict[str, Any] | None = None
    check_aggregate: Whole | None = Field(None, ge=0)
    time_limit: Seconds | None = None
    point_time_limit: Seconds | None = None
    split: Annotated[bool | Literal["auto"], BeforeValidator(_switch_or_auto)] = "auto"
    cluster: Cluster = Cluster.model_validate({})

    @field_validator("lengths")
    @classmethod
    def _can_be_drawn(cls, lengths: dict[str, list[str]]) -> dict[str, list[str]]:
        if not lengths or not all(lengths.values()):
            raise ValueError("give each scheme a length, as in {months: [1y], weeks: [12w]}.")
        for scheme, each in lengths.items():
            for length in each:
                check_length(scheme, length_hours(length))
        return lengths

    @model_validator(mode="after")
    def _first_month_has_a_use(self) -> Self:
        if self.first_month != 1 and "years" not in self.lengths and not self.jackknife:
            raise ValueError(
                "`first_month` is for the years scheme and the jackknife. Add that scheme to "
                "`lengths`, or set `jackknife: true`."
            )
        return self

    @model_validator(mode="after")
    def _gives_error_bars_without_samples(self) -> Self:
        if self.samples.max:
            return self
        if not (self.verify or self.jackknife):
            raise ValueError(
                "samples: a standard error needs at least 2 samples, not 0, unless whole years "
                "give it. Set `verify: true` and `jackknife: true`, or ask for samples. 1000 is "
                "usual."
            )
        for key in ("parameters", "check_direct"):
            if getattr(self, key):
                raise ValueError(
                    f"`{key}` needs bootstrap samples. Set `samples`, or remove the key."
                )
        return self

    @model_validator(mode="after")
    def _has_an_aggregation_to_check(self) -> Self:
        if self.check_aggregate and self.aggregate is None:
            raise ValueError("`check_aggregate` needs `aggregate`. Add that, or remove the key.")
        return self

    @property
    def pairs(self) -> tuple[Pair, ...]:
        """Each scheme with each of its lengths, in hours."""
        pairs = (Pair(s, length_hours(n)) for s, each in self.lengths.items() for n in each)
        return tuple(dict.fromkeys(pairs))


def read_study(path: Path, changes: dict[str, Any]) -> Study:
    """The study in a file, with `changes` to its keys. A changed path starts from here."""
    study = load(Study, path)
    if "series" in changes:
        changes = changes | {"series": located(changes["series"], Path.cwd())}
    if isinstance(changes.get("design"), str | os.PathLike):
        changes = changes | {"design": Path.cwd() / Path(changes["design"]).expanduser()}
    return validate(Study, dict(study) | changes, "")
