"""Time zones: their names, and local times with clock changes as UTC."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from buq_dask.errors import suggest
from buq_dask.series import steps
from buq_dask.series.steps import HOUR, TIME, ZERO

# Hours ahead of UTC. CST and IST are left out: each names several zones.
_ABBREVIATIONS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1},
    **{"CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "PST": -8, "PDT": -7},
}
_WITH_SUMMER_TIME = {
    "CET/CEST": "Europe/Brussels",
    "MEZ/MESZ": "Europe/Berlin",
    "WET/WEST": "Europe/Lisbon",
    "EET/EEST": "Europe/Helsinki",
    "GMT/BST": "Europe/London",
}
_OFFSET = r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?(\d\d))?"
_COMMON_ZONES = ("Europe/Berlin", "Europe/London", "America/New_York", "Australia/Sydney")


def offset_seconds(text: str) -> int | None:
    """How far ahead of UTC "+01:00", "UTC-5" or "CEST" is."""
    text = text.strip(" ()[]").upper()
    if text in _ABBREVIATIONS:
        return _ABBREVIATIONS[text] * 3600
    found = re.fullmatch(_OFFSET, text)
    if not found or int(found[2]) > 23:
        return None
    return int(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)


@cache
def _zone_names() -> dict[str, str]:
    return {name.casefold(): name for name in sorted(available_timezones())}


def parse_zone(text: str) -> tzinfo:
    """A named zone or a fixed offset. CET, WET and EET keep summer time, as in the tz database."""
    for pair, name in _WITH_SUMMER_TIME.items():
        if text.upper() in (pair, pair[:3]) and text.upper() != "GMT":
            return ZoneInfo(name)
    if (seconds := offset_seconds(text)) is not None:
        return timezone(timedelta(seconds=seconds))
    if text.casefold() in _zone_names():
        return ZoneInfo(_zone_names()[text.casefold()])
    cities = {name.rsplit("/")[-1].casefold(): name for name in _zone_names().values()}
    cure = suggest(cities.get(text.casefold(), text), _zone_names().values())
    raise ValueError(f"unknown time zone '{text}', where Europe/Paris or +01:00 would do. {cure}")


def zone_in(text: str) -> tuple[str, bool] | None:
    """The zone that a header names, and whether it is beyond doubt: a bare CET is often misused."""
    for name in re.findall(r"[A-Z][a-z]+(?:/[A-Z][\w-]+)+", text):
        if name.casefold() in _zone_names():
            return name, True
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text).upper()
    for pair in _WITH_SUMMER_TIME:
        if re.search(pair.replace("/", r"\W"), words):
            return pair, True
    found = re.search(rf"\b(?:(?=UTC|GMT){_OFFSET}|UTC|GMT|CET|MEZ|EET|WET)\b", words)
    if not found or offset_seconds(found[0]) is None:
        return None
    return found[0], found[0] == "UTC"


def standard_offset(zone: tzinfo) -> np.timedelta64:
    """How far ahead of UTC a zone is without summer time, by its rules of 2024."""
    offsets = (
        datetime(2024, month, 1, tzinfo=UTC).astimezone(zone).utcoffset() for month in (1, 7)
    )
    return min(np.timedelta64(offset or 0, "s") for offset in offsets)


def offset_name(offset: np.timedelta64) -> str:
    return str(timezone(offset.astype("timedelta64[s]").item()))


def both_readings(local: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and later UTC time that each local time may be. NaT where the clocks skip it."""
    index = pd.DatetimeIndex(local)
    one, other = (
        index.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        .astype(TIME)
        for summer in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)


def to_utc(local: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Local times in UTC, and the positions of those whose row order leaves them in doubt.

    Of a time that comes twice as the clocks go back, the first row is the earlier, unless the
    rows run backwards.
    """
    earlier, later = both_readings(local, zone)
    twice = np.flatnonzero(later > earlier)
    backwards = (np.diff(local) < ZERO).mean() > 0.9 if len(local) > 1 else False
    in_turn = twice[::-1] if backwards else twice
    second = in_turn[pd.Index(local[in_turn]).duplicated()]
    earlier[second] = later[second]
    # Rows in order have their neighbours in time beside them.
    before, after = np.maximum(twice - 1, 0), np.minimum(twice + 1, len(local) - 1)
    in_order = (local[after] - local[before] <= 2 * HOUR) & (local[after] - local[before] >= -HOUR)
    return earlier, twice if backwards else twice[~in_order]


def hour_lost_to_clock_change(times: np.ndarray) -> np.datetime64 | None:
    """The first missing hour in sorted times that is on a night when clocks go forward."""
    step = steps.usual_step(times)
    starts = times[:-1][np.diff(times) == step + HOUR] + step
    # Numbered periods lose the last hour of the day.
    starts = starts[np.isin((starts - steps.EPOCH) % steps.DAY // HOUR, (0, 1, 2, 3, 23))]
    if step > HOUR or not len(starts):
        return None
    nights = starts.astype("datetime64[D]").astype(TIME)
    for name in _COMMON_ZONES:
        for hour in (1, 2):
            skipped = np.isnat(both_readings(nights + hour * HOUR, ZoneInfo(name))[0])
            if skipped.any():
                return starts[skipped][0]
    return None
