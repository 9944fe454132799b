"""Cells as dates and times of day, however they are spelled."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from buq_dask.errors import BadInput
from buq_dask.series import calendars
from buq_dask.series.files.numbers import is_number, is_text, trimmed
from buq_dask.series.files.zones import offset_in_number, offset_name, offset_seconds
from buq_dask.series.steps import EPOCH, TIME

Place = Callable[[int], str]

NO_YEAR = 1004  # a leap year, standing in where dates have none
SECOND = np.timedelta64(1, "s")

# How the months begin in English, German, French, Spanish, Italian and Dutch.
_MONTHS = (
    *("jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "may|mai|mag|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott", "nov"),
    "dec|dez|déc|dic",
)
_FILLER = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun)\w*|mo|di|mi|do|fr|sa|so|st|nd|rd|th|of|de|[年月日]"
)
_STAMP = (
    r"^(?P<date>.*?[0-9][.日]?)"
    r"(?:(?: at)?[\sT,_-]*[\sT,_](?P<clock>[0-9]{1,2}(?:[AB]?[:.h][0-9]{2}| ?[AaPp]\.? ?[Mm]).*))?$"
)
# As 20191231, 2019123123 or 20191231T2300.
_IS_COMPACT = (
    r"^(19|2[0-9])[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9]"
    r"($|[T :_]?[0-2][0-9]($|:?[0-5][0-9]($|[^0-9]|[0-9]{2})))"
)
COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?"
_BARE_HOUR = r"^([0-9]+[-./][0-9]+[-./][0-9]+[ T][0-9]{1,2})$"
_COMPACT = r"^([0-9]{4})([0-9]{2})([0-9]{2})[T :_]?([0-9]{2}):?([0-9]{2})?:?([0-9]{2})?"
_RANGE_END = r"\s*(?:-\s|–|\sto\s|\sbis\s|/|-[0-9]+[./-]).*"
# A zone's full name, or a zone after the end of a range.
_NAMED_ZONE = r"\s*[(\[]?(?P<zone>[A-Za-z]{2,}(?:/[A-Za-z_-]{3,})+|[ECMP]PT)[)\]]?$"
_ZONE_OF_RANGE = r"[0-9mM.] ?[(\[]?(?P<zone>[A-Z]{3,4}(?:[-+][0-9:]+)?|\+[0-9:]{4,5})[)\]]?$"
_NAME_AFTER_OFFSET = r"([ T][-+][0-9]{4}) \(?[A-Z][A-Za-z ]+\)?$"
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?P<mark>[AB](?=:))?"
    r"(?:[:.h](?P<minute>\d\d)?(?:[:.](?P<second>\d\d(?:[.,]\d+)?)?)?)?"
    r"\s*(?P<half>[ap]\.? ?m\.?|(?-i:[ap])\b)?\s*(?:Uhr|hrs?|h$)?\s*(?P<zone>.*)",
    re.I,
)
# Such as DST, AD or *. With the zone known, the order of the rows says as much.
_CLOCK_MARK = re.compile(r"[(\[]?([A-Z]{1,5}|b|\*+)[)\]]?|\([12]\)")
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}


class Remarks(NamedTuple):
    """What cells say of their zone, where not all of it is an offset from UTC."""

    said: list[str]
    codes: np.ndarray  # which of them each row says
    place: str  # of the first that is no offset

    def words(self) -> str:
        return " ".join(dict.fromkeys(self.said[code] for code in np.unique(self.codes))).strip()


@dataclass(frozen=True)
class Stamps:
    """Times as a file writes them."""

    local: np.ndarray
    offsets: np.ndarray | None = None  # seconds ahead of UTC; NaN where a row states none
    mark_ends: bool = False  # each time is the end of its step, as where days run to 24:00
    midnights: np.ndarray | None = None  # where the times are periods, numbered from these
    remarks: Remarks | None = None

    def take(self, which: np.ndarray) -> "Stamps":
        offsets, midnights = (
            None if each is None else each[which] for each in (self.offsets, self.midnights)
        )
        remarks = self.remarks and self.remarks._replace(codes=self.remarks.codes[which])
        return Stamps(self.local[which], offsets, self.mark_ends, midnights, remarks)


def _month_number(word: str) -> int | None:
    return next((n for n, starts in enumerate(_MONTHS, 1) if re.match(starts, word)), None)


def _date_parts(text: str) -> tuple[tuple[int, int, int], tuple[str, ...]] | None:
    """The three numbers of a date as written, and the orders that they may be in."""
    text = re.sub(r"\s[-–]\s.*", "", text.casefold())
    if re.fullmatch(r"(19|2\d)\d{6}", text):
        return (int(text[:4]), int(text[4:6]), int(text[6:])), ("ymd",)
    tokens = [t for t in re.findall(r"[0-9]+|[^\W\d_]+", text) if not _FILLER.fullmatch(t)]
    words = [index for index, token in enumerate(tokens) if not token.isdecimal()]
    month = _month_number(tokens[words[0]]) if len(words) == 1 else None
    if len(tokens) not in (2, 3) or (words and not month) or ":" in text:
        return None
    a, b, c = [int(t[:9]) if t.isdecimal() else month or 0 for t in (*tokens, str(NO_YEAR))][:3]
    sizes = [len(token) if token.isdecimal() else 1 for token in (*tokens, "0000")][:3]
    if sizes[0] == 4 and max(sizes[1:]) <= 2:
        return (a, b, c), ("ymd",)
    if max(sizes[:2]) > 2 or sizes[2] not in (2, 4):
        return None
    # Nobody writes the month first with dots.
    orders = ("dmy",) if words == [1] or "." in text else ("dmy", "mdy")
    if words == [0]:
        return (a, b, c), ("mdy",)
    return (a, b, c), (*orders, "ymd") if sizes[2] == 2 else orders


def looks_like_date(cell: str) -> bool:
    if is_number(cell) or len(cell) > 100:
        return False
    if re.match(r"\d{8}[T :_]\d\d|(19|2\d)\d{8,12} ?[-+A-Z]", cell):
        return True
    found = re.match(_STAMP, re.sub(_BARE_HOUR, r"\1:00", cell))
    return _date_parts(found["date"] if found else cell) is not None


def has_time_of_day(cell: str) -> bool:
    """Whether a cell with a date also has a time other than midnight."""
    found = re.match(
        _STAMP, re.sub(_COMPACT, r"\1-\2-\3 \4:\5:\6", re.sub(_BARE_HOUR, r"\1:00", cell))
    )
    clock = time_of_day(re.sub(_RANGE_END, "", found["clock"] or "")) if found else None
    return bool(clock and clock.seconds) or bool(re.fullmatch(r"\d{5}[.,]\d*[1-9]\d*|\d{9,}", cell))


def looks_like_clock(cell: str) -> bool:
    return bool(re.match(r"\d\d?([ab]?[:h]\d\d|\s*[ap]\.? ?m\b|\s[-–]\s\d\d?$)", cell, re.I))


def are_ranges_of_hours(cells: list[str]) -> bool:
    """As 0-1, 1-2 and so on. One such cell could be a day and a month."""
    found = [re.fullmatch(r"(\d\d?) ?[-–] ?(\d\d?)", cell) for cell in cells]
    return len(set(cells)) > 2 and all(f and (int(f[2]) - int(f[1])) % 24 == 1 for f in found)


def from_parts(years: np.ndarray, months: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The midnights of those dates, and NaT for dates that do not exist or have a short year."""
    return calendars.from_parts(years, np.where(years >= 1000, months, 0), days)


def _in_order(parts: np.ndarray, order: str) -> np.ndarray:
    years, months, days = (parts[:, index] for index in _ORDERS[order])
    return from_parts(years + np.select([years < 50, years < 100], [2000, 1900]), months, days)


def _settle_order(
    parts: np.ndarray, orders: list[str], cells: list[str], place: Place
) -> np.ndarray:
    """The dates in the one order in which all of them exist."""
    readings = {order: _in_order(parts, order) for order in orders}
    faults = {order: np.isnat(dates) for order, dates in readings.items()}
    possible = [order for order in orders if not faults[order].any()]
    if not possible:
        order = min(orders, key=lambda order: faults[order].sum())
        at = int(faults[order].argmax())
        cure = "Correct it."
        if (parts[:, _ORDERS[order][1:]] == (2, 30)).all(axis=1).any():
            cure += (
                " A calendar of 360 days can only be read from a netCDF or zarr file that declares "
                "it."
            )
        raise BadInput(f"{place(at)}: {cells[at]!r} is not a date in the order {order}. {cure}")
    if "ymd" in possible[1:]:
        # With two-digit years, a wrong order scatters the days of one month over decades.
        spans = {order: np.ptp(readings[order]) for order in possible}
        year_first = spans.pop("ymd") * 10 < min(spans.values())
        possible = ["ymd"] if year_first else list(spans)
    first = readings[possible[0]]
    if (differ := first != readings[possible[-1]]).any():
        at = int(differ.argmax())
        raise BadInput(
            f"{place(at)}: {cells[at]!r} may have the day or the month first, and the file does "
            "not show which. Give the order: `buq data import --date-order dmy` or `--date-order "
            "mdy`."
        )
    return first


def _distinct(text: pa.Array, place: Place) -> tuple[list[str], np.ndarray, Place]:
    """The different cells, which of them each row has, and where each first stands."""
    coded = text.dictionary_encode()
    codes = coded.indices.to_numpy()
    return coded.dictionary.to_pylist(), codes, lambda code: place(int((codes == code).argmax()))


def _parse_dates(text: pa.Array, order: str | None, place: Place) -> np.ndarray:
    cells, codes, first_place = _distinct(text, place)
    by_orders: dict[tuple[str, ...], dict[int, tuple[int, int, int]]] = {}
    for code, cell in enumerate(cells):
        if (found := _date_parts(cell)) is None:
            raise BadInput(
                f"{first_place(code)}: {cell[:40]!r} is not a date. Write it as 2019-12-31 23:00, "
                "or remove the row."
            )
        by_orders.setdefault(found[1], {})[code] = found[0]
    dates = np.empty(len(cells), TIME)
    for orders, parts in by_orders.items():
        own = list(parts)
        # The user's order holds wherever the spelling does not fix one.
        fixed = orders in (("ymd",), ("mdy",)) or any(map(str.isalpha, cells[own[0]]))
        chosen = [order] if order and (order in orders or not fixed) else list(orders)
        dates[own] = _settle_order(
            np.array(list(parts.values())),
            chosen,
            [cells[code] for code in own],
            lambda at, own=own: first_place(own[at]),  # type: ignore[misc]
        )
    return dates[codes]


class TimeOfDay(NamedTuple):
    seconds: float  # after midnight
    zone: str  # whatever else the cell says


def time_of_day(cell: str) -> TimeOfDay | None:
    found = _CLOCK.fullmatch(cell or "0")
    if not found:
        return None
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second, zone = float((found["second"] or "0").replace(",", ".")), found["zone"]
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if found["half"][0] in "pP" else 0)
    seconds = hour * 3600 + minute * 60 + second
    is_zone = not zone or offset_seconds(zone) is not None or _CLOCK_MARK.fullmatch(zone)
    if not is_zone or minute > 59 or second >= 60 or seconds > 86400:
        return None
    return TimeOfDay(seconds, zone or found["mark"] or "")


def _with_zones(stamps: Stamps, said: list[str], codes: np.ndarray, first_place: Place) -> Stamps:
    """`stamps` with what each row says of its zone, which is `said[code]`."""
    offsets = np.array([offset_seconds(each) for each in said], dtype=float)
    unsettled = [code for code, each in enumerate(said) if each and np.isnan(offsets[code])]
    if unsettled:
        stamps = replace(stamps, remarks=Remarks(said, codes, first_place(unsettled[0])))
    return stamps if np.isnan(offsets).all() else replace(stamps, offsets=offsets[codes])


def add_zones(stamps: Stamps, cells: pa.Array, place: Place) -> Stamps:
    """`stamps` with the zones or offsets in a column of their own."""
    said, codes, first_place = _distinct(trimmed(cells), place)
    numbers = map(offset_in_number, said)
    said = [each if n is None else offset_name(n) for each, n in zip(said, numbers, strict=True)]
    return _with_zones(stamps, said, codes, first_place)


def _remarks_at_end(text: pa.Array, pattern: str, place: Place) -> Remarks | None:
    found = pc.extract_regex(text, pattern)
    if found.null_count:
        return None
    said, codes, _ = _distinct(found.field("zone"), place)
    return Remarks(said, codes, place(0))


def add_clock(midnights: np.ndarray, cells: pa.Array, place: Place) -> Stamps:
    """Dates with the times of day in `cells`. A range is read as its start."""
    # A name after an offset says no more, and a range to 24:00 has no offset.
    text = pc.replace_substring_regex(trimmed(cells), _NAME_AFTER_OFFSET, r"\1")
    text = pc.replace_substring_regex(text, "-24(:00)?$", "-00:00")
    if remarks := _remarks_at_end(text, _NAMED_ZONE, place):
        text = pc.replace_substring_regex(text, _NAMED_ZONE, "")
    starts = pc.replace_substring_regex(text, _RANGE_END, "")
    distinct, codes, first_place = _distinct(starts, place)
    parts = [part for cell in distinct if (part := time_of_day(cell))]
    if len(parts) < len(distinct):
        code = list(map(time_of_day, distinct)).index(None)
        raise BadInput(
            f"{first_place(code)}: {distinct[code][:40]!r} is not a time of day. Write it as "
            "23:00, or 23:00+01:00 with its offset from UTC."
        )
    seconds, said = np.array([part.seconds for part in parts]), [part.zone for part in parts]
    local = midnights + np.round(seconds[codes]).astype(np.int64) * SECOND
    if not any(said):
        remarks = remarks or _remarks_at_end(text, _ZONE_OF_RANGE, place)
    stamps = Stamps(local, mark_ends=seconds.max() == 86400 and seconds.min() > 0, remarks=remarks)
    # 00:00-01:00 is a range, not an offset, if the "offset" follows the hour.
    lengths = (-np.array([offset_seconds(each) for each in said], dtype=float) - seconds) % 86400
    is_range = len(parts) > 2 and np.count_nonzero(lengths == lengths[0]) > len(parts) * 0.9
    return stamps if is_range else _with_zones(stamps, said, codes, first_place)


def _from_numbers(text: pa.Array, place: Place) -> Stamps:
    """A spreadsheet's day numbers, or seconds or milliseconds since 1970."""
    try:
        numbers = pc.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        at = next((n for n, cell in enumerate(text.to_pylist()) if not is_number(cell)), 0)
        raise BadInput(f"{place(at)}: {text[at].as_py()!r} is not a time. Correct it.") from None
    low, high = numbers.min(), numbers.max()
    if low > 10_000 and high < 200_000:
        minutes = np.round(numbers * 1440).astype(np.int64)
        return Stamps(np.datetime64("1899-12-30", "s") + minutes * 60 * SECOND)
    for per_second in (1, 1000):
        if low >= 1e8 * per_second and high < 1e10 * per_second:
            seconds = np.round(numbers / per_second).astype(np.int64)
            return Stamps(EPOCH + seconds * SECOND, np.zeros(len(numbers)))
    raise BadInput(
        f"{place(0)}: the times are numbers from {low:g} to {high:g}, which cannot be read as "
        "dates. Write them as 2019-12-31 23:00 or, if each column is one year, give `buq data "
        "import --first-year`."
    )


def parse_stamps(cells: pa.Array, order: str | None, place: Place) -> Stamps:
    if pa.types.is_timestamp(cells.type) and not cells.null_count:
        times = cells.cast(pa.timestamp(cells.type.unit)).to_numpy().astype(TIME)
        return Stamps(times, np.zeros(len(times)) if cells.type.tz else None)
    if is_text(cells) and not cells.null_count:
        try:
            return Stamps(cells.cast(pa.timestamp("s")).to_numpy())
        except pa.ArrowInvalid:
            pass  # not plain ISO 8601
    text = trimmed(cells)
    # Not all, so that the one spoilt cell is blamed.
    if pc.mean(pc.match_substring_regex(text, _IS_COMPACT)).as_py() > 0.9:
        text = pc.replace_substring_regex(text, _COMPACT, r"\1-\2-\3 \4:\5:\6")
        text = pc.replace_substring_regex(text, "::$", ":00")
    elif is_number(text[0].as_py()):
        return _from_numbers(text, place)
    if re.match(_BARE_HOUR, text[-1].as_py()):
        text = pc.replace_substring_regex(text, _BARE_HOUR, r"\1:00")
    halves = pc.extract_regex(text, _STAMP)
    dates = pc.if_else(halves.is_valid(), halves.field("date"), text)
    clocks = pc.if_else(halves.is_valid(), halves.field("clock"), "")
    return add_clock(_parse_dates(dates, order, place), clocks, place)
