"""What a user can say about series files: the keys of an import file, and the flags."""

import codecs
import re
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from buq_dask.series import units
from buq_dask.series.files.zones import parse_zone
from buq_dask.series.steps import DAY, HOUR, MINUTE, ZERO
from buq_dask.yamlfile import Section

_DURATIONS = {"min": MINUTE, "h": HOUR, "d": DAY}


def parse_duration(text: str) -> np.timedelta64:
    found = re.fullmatch(r"(\d{1,6}) ?(min|h|d)", text.strip().lower())
    if not found:
        raise ValueError(f"'{text}' is not a duration. Write it as 15min, 3h or 1d.")
    return int(found[1]) * _DURATIONS[found[2]]


def _duration(text: str) -> str:
    parse_duration(text)
    return text


def _step(text: str) -> str:
    step = parse_duration(text)
    if step == ZERO or DAY % step != ZERO:
        raise ValueError(
            f"a time step of {text} does not divide a day. Use one such as 30min or 1h."
        )
    return text


def _zone(text: str) -> str:
    parse_zone(text)
    return text


def _unit(text: str) -> str:
    if units.parse_unit(text) is None:
        raise ValueError(f"unknown unit '{text}'. Choose from {units.CHOICES}.")
    return text


def _encoding(text: str) -> str:
    try:
        b"ascii".decode(text, "ignore")
    except (LookupError, ValueError):
        raise ValueError(f"unknown encoding '{text}'. Give one such as cp1250.") from None
    return codecs.lookup(text).name


def _not_zero(factor: float) -> float:
    if factor == 0:
        raise ValueError("0 would erase the series. Give another factor.")
    return factor


def _listed(given: Any) -> list[str]:
    return [str(each) for each in (given if isinstance(given, list | tuple) else [given])]


Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]
ZoneName = Annotated[str, AfterValidator(_zone)]


class Dialect(Section):
    """What a file may leave open about its cells and times."""

    time: Names = ()
    timezone: ZoneName | None = None
    label: Literal["start", "end"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    sheet: str | None = None
    first_year: Annotated[int, Field(ge=1000, le=9000)] | None = None
    missing: Names = ()
    by: Names = ()
    across: Literal["hours", "series"] | None = None
    members: str | None = None
    inside: str | None = None


class SeriesFiles(Dialect):
    """Where one series is, and how it becomes GW or a capacity factor."""

    files: Annotated[Names, Field(min_length=1)]
    column: str | None = None
    unit: Annotated[str, AfterValidator(_unit)] | None = None
    capacity: str | None = None
    scale: Annotated[float, AfterValidator(_not_zero)] = 1.0
    clip: bool = False

    @property
    def dialect(self) -> Dialect:
        return Dialect(**{key: getattr(self, key) for key in Dialect.model_fields})


class Alignment(Section):
    """The one time axis that all series are brought to."""

    step: Annotated[str, AfterValidator(_step)] | None = None
    to_timezone: ZoneName = "UTC"
    fill_gaps: Annotated[str, AfterValidator(_duration)] | None = None


class ImportFile(Alignment):
    series: Annotated[dict[str, SeriesFiles], Field(min_length=1)]
