"""Time zones: their names, and local times with clock changes as UTC."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from buq_dask.errors import suggest
from buq_dask.series import steps
from buq_dask.series.steps import HOUR, TIME, ZERO

# Hours ahead of UTC.
_ABBREVIATIONS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1},
    **{"CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "BRT": -3, "ADT": -3},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10},
    **{"AKST": -9, "AKDT": -8, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11},
    **{"NZST": 12, "NZDT": 13, "JST": 9, "KST": 9, "SGT": 8, "HKT": 8},
}
_OF_SEVERAL_ZONES = ("CST", "IST", "AST")
_PAIRS = {
    "CET/CEST": "Europe/Brussels",
    "MEZ/MESZ": "Europe/Berlin",
    "WET/WEST": "Europe/Lisbon",
    "EET/EEST": "Europe/Helsinki",
    "GMT/BST": "Europe/London",
    "AST/ADT": "America/Halifax",
    "EST/EDT": "America/New_York",
    "CST/CDT": "America/Chicago",
    "MST/MDT": "America/Denver",
    "PST/PDT": "America/Los_Angeles",
    "AEST/AEDT": "Australia/Sydney",
    "NZST/NZDT": "Pacific/Auckland",
}
_WITH_SUMMER_TIME = {
    **_PAIRS,
    **{pair[:3]: _PAIRS[pair] for pair in ("CET/CEST", "MEZ/MESZ", "WET/WEST", "EET/EEST")},
    # North America's "prevailing time".
    **{f"{letter}PT": _PAIRS[f"{letter}ST/{letter}DT"] for letter in "ECMP"},
}
_OFFSET = r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?(\d\d))?"
# What has the form of a zone, as "Japan Standard Time" or, in a header of times, "(NZT)".
_OTHER_NAME = re.compile(r"\b(?!Local)[A-Z][a-z]+ (?:Standard|Daylight|Summer) Time")
_OTHER_SIGN = re.compile(
    r"(?<=[(\[])(?:[A-Z]{1,3}T|WIB|WITA|Eastern|Central|Mountain|Pacific)(?=[)\]])"
)
# Other words of three letters may be the codes of countries or plants, as EST and MSK are.
_ONLY_A_ZONE = re.compile(r"UTC.*|GMT.*|CET|MEZ|EET|(?!WEST)[A-Z]{4}|.+/.+")
# What ends a header or a bracket, but not after a number, as in "forecast of 12:00 UTC".
_LAST_WORD = re.compile(r"(?:[(\[]|(?<=\D) |(?<=[)\],]))([A-Za-z][\w/:+-]*)(?= ?(?:[()\[\],;]|$))")
LARGEST_OFFSET = 14 * HOUR
_LAST_WITH_RULES = np.datetime64("9999-12-30", "s")  # Python's zones fail in the year 10000
_COMMON_ZONES = ("Europe/Berlin", "Europe/London", "America/New_York", "Australia/Sydney")


def offset_seconds(text: str) -> int | None:
    """How far ahead of UTC "+01:00", "UTC-5" or "CEST" is."""
    text = text.strip(" ()[]").upper()
    if text in _ABBREVIATIONS:
        return int(_ABBREVIATIONS[text] * 3600)
    found = re.fullmatch(_OFFSET, text)
    if not found or int(found[2]) > 23 or int(found[3] or 0) > 59:
        return None
    return int(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)


def offset_in_number(text: str) -> np.timedelta64 | None:
    """An offset written as a bare number. Its size distinguishes hours from minutes and seconds."""
    if not re.fullmatch(r"[-+]?(0|[1-9]\d{0,4})([.,]\d+)?", text.strip()):
        return None
    number = float(text.replace(",", "."))
    for seconds in (number * 3600, number * 60, number):
        if abs(seconds) <= LARGEST_OFFSET / np.timedelta64(1, "s"):
            return np.timedelta64(int(seconds), "s") if seconds % 900 == 0 else None
    return None


@cache
def _zone_names() -> dict[str, str]:
    return {name.casefold(): name for name in sorted(available_timezones())}


def parse_zone(text: str) -> tzinfo:
    """A named zone or a fixed offset. CET, WET and EET keep summer time, as in the tz database."""
    if text.upper() in _WITH_SUMMER_TIME:
        return ZoneInfo(_WITH_SUMMER_TIME[text.upper()])
    if (seconds := offset_seconds(text)) is not None:
        return timezone(timedelta(seconds=seconds))
    if text.casefold() in _zone_names():
        return ZoneInfo(_zone_names()[text.casefold()])
    cities = {name.rsplit("/")[-1].casefold(): name for name in _zone_names().values()}
    cure = suggest(cities.get(text.casefold(), text), _zone_names().values())
    raise ValueError(
        f"unknown time zone '{text}'. Use a name such as Europe/Paris, or an offset such as "
        f"+01:00. {cure}"
    )


class Stated(NamedTuple):
    """What a file says of its zone."""

    name: str | None  # None if its words do not identify it
    words: str
    is_certain: bool = False  # a bare CET, GMT or EST is often misused


def _plain_offset(found: re.Match[str]) -> str:
    sign = "+" if found["sign"].lower() in ("+", "plus") else "-"
    minutes = f":{round(float(found['share']) * 60):02}" if found["share"] else ""
    return f"UTC{sign}{found['hours']}{minutes}"


def _shortened(text: str) -> str:
    """Names such as Eastern Standard Time as their abbreviations, and offsets as in UTC+9:30."""
    text = re.sub(
        r"(?i)(?:(?:UTC|GMT) ?|(?<=[(\[])(?=[-+]\d\d:?\d\d[)\]]))"
        r"(?P<sign>[-+−–]|plus|minus) ?(?P<hours>\d+)(?P<share>\.(?:5|75)(?!\d))?",
        _plain_offset,
        text,
    )
    text = re.sub(
        r"(?i)\b(west|central|east)(?:ern)? europe(?:an)?( standard| summer)? time",
        lambda found: f"{found[1][0]}E{'S' if 'm' in (found[2] or '') else ''}T".upper(),
        text,
    )
    text = re.sub(r"(?i)(coordinated )?universal time", "UTC", text)
    text = re.sub(r"(?i)australian eastern standard time", "AEST", text)
    return re.sub(
        r"(?i)\b(eastern|central|mountain|pacific) (?:(standard|daylight|prevailing) )?time",
        lambda found: f"{found[1][0]}{(found[2] or 'P')[0]}T".upper(),
        text,
    )


def places_in(text: str) -> list[str]:
    """The names of the tz database in a text."""
    named = re.findall(r"[a-z]+(?:/[a-z][\w+-]+)+", text.casefold())
    return [_zone_names()[name] for name in dict.fromkeys(named) if name in _zone_names()]


def zone_in(text: str, *, is_prose: bool = False) -> Stated | None:
    """The zone that a header names. Running text must name just one, in capitals."""
    places = places_in(text)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", _shortened(text))
    words = re.findall(
        rf"\b((?=UTC|GMT){_OFFSET}|[A-Z]{{3,4}})\b", spaced if is_prose else spaced.upper()
    )
    known = (*_WITH_SUMMER_TIME, *_OF_SEVERAL_ZONES)
    found = [word for word, *_ in words if word in known or offset_seconds(word) is not None]
    pairs = [pair for pair in _PAIRS if set(pair.split("/")) <= set(found)]
    names = places or pairs or list(dict.fromkeys(found))
    if not names:
        unknown = _OTHER_NAME.search(text) or (None if is_prose else _OTHER_SIGN.search(text))
        return Stated(None, unknown[0]) if unknown else None
    is_denied = is_prose and names == ["UTC"] and re.search(r"(?i)\b(local|not|from)\b", text)
    if names[0] in _OF_SEVERAL_ZONES or is_denied or (is_prose and len(names) > 1):
        return Stated(None, " and ".join(names))
    return Stated(names[0], names[0], bool(places or pairs) or names[0] == "UTC")


def zone_after_name(header: str) -> Stated | None:
    """The zone in a series' header. One that may be part of its name identifies no zone."""
    text = _shortened(header)
    apart = " ".join(word for word in _LAST_WORD.findall(text) if "_" not in word or "/" in word)
    named = zone_in(re.sub(r"(?i)(?<![\w/])(west|z)\b", "", apart))
    if named and named.name and _ONLY_A_ZONE.fullmatch(named.name):
        return Stated(named.name, f"{named.name} in the header {header!r}")
    # Without its brackets, (AT) has not the form of a zone.
    named = named or zone_in(re.sub(r"(?i)(?<![a-z])(west|wet|est|z)(?![a-z])|[(\[]", " ", text))
    return named and Stated(None, f"{named.words} in the header {header!r}")


def offsets_at(utc: np.ndarray, zone: tzinfo) -> np.ndarray:
    utc = np.minimum(utc, _LAST_WITH_RULES)
    local = pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return local.to_numpy().astype(TIME) - utc


def differ(one: tzinfo, other: tzinfo) -> bool:
    times = np.array(["2024-01-01", "2024-07-01"], dtype=TIME)
    return bool((offsets_at(times, one) != offsets_at(times, other)).any())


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
    beyond = np.maximum(local - _LAST_WITH_RULES, ZERO)
    index = pd.DatetimeIndex(local - beyond)
    one, other = (
        index.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        .astype(TIME)
        for summer in (True, False)
    )
    return np.minimum(one, other) + beyond, np.maximum(one, other) + beyond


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


def within_clock_changes(repeats: int, times: np.ndarray) -> bool:
    """Whether the hour that comes twice each autumn can explain so many repeated times."""
    autumns = int(np.ptp(times) // (365 * steps.DAY)) + 2
    return repeats <= autumns * max(1, int(HOUR // steps.usual_step(times)))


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
