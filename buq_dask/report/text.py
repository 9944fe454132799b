"""Numbers, lengths and users' names as text."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Context, Decimal
from typing import Any

from buq_dask.timeaxis import HOURS_PER_YEAR

HOURS_PER_WEEK = 168
MISSING = "n/a"
SYNTHETIC_CAUTION = "Synthetic series: these numbers describe no real demand or weather."
# An error this far below its value is the solver's rounding, not the weather.
_NOISE = 1e-12
# Last digits outside these powers of ten are written with an exponent.
_PLAIN_PLACES = range(-8, 13)
# What differs between messages of one kind: quoted names, and words with a digit or an underscore.
_PARTICULARS = re.compile(r"(?<!\w)'[^']*'|(?<!\S)\S*[\d_]\S*")


def rounded(value: float, error: float) -> tuple[str, str]:
    """A value and its error, both to the error's second significant digit."""
    if not math.isfinite(error):
        return significant(value), MISSING
    if not math.isfinite(value):
        return MISSING, significant(error, 2)
    if error <= _NOISE * abs(value):
        return significant(value), "0"
    place = _exponent(error, 2) - 1
    if place in _PLAIN_PLACES:
        return _to_place(value, place), _to_place(error, place)
    power = max(_exponent(value, 17) if value else place, place + 1)
    shown = (f"{_to_place(each / 10.0**power, place - power)}e{power}" for each in (value, error))
    return next(shown), next(shown)


def with_interval(value: float, low: float, high: float) -> tuple[str, str]:
    """A value and its interval, as '± 2.5' or, where its sides differ, as '0.0 to 2.4'."""
    below, above = value - low, high - value
    if not math.isfinite(below + above):
        return significant(value), MISSING
    reach = max(abs(below), abs(above))
    text, sides = rounded(value, reach)
    if min(below, above) >= 0 and rounded(value, below)[1] == rounded(value, above)[1]:
        return text, f"± {sides}"
    return text, " to ".join(rounded(end, reach)[0] if end else "0" for end in (low, high))


def significant(value: float, digits: int = 6) -> str:
    """At most so many significant digits, with no exponent where that is readable."""
    if not math.isfinite(value):
        return MISSING
    if value == 0:
        return "0"
    place = _exponent(value, digits) - digits + 1
    if place not in _PLAIN_PLACES:
        return f"{value:.{digits}g}"
    text = _to_place(value, place)
    return text.rstrip("0").rstrip(".") if "." in text else text


def _exponent(value: float, digits: int) -> int:
    """The power of ten after rounding, at which 9.96 has become 10."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def _to_place(value: float, place: int) -> str:
    nearest = Decimal(float(value)).quantize(Decimal(1).scaleb(place), context=Context(prec=40))
    return f"{nearest:z,f}"


def years_text(years: float, digits: int = 3) -> str:
    return "infinitely many" if math.isinf(years) else significant(years, digits)


def count(number: float, noun: str) -> str:
    return f"{number:,.15g} {noun}{'' if number == 1 else 's'}"


def listed(names: Sequence[str], most: int = 3) -> str:
    """'a, b and c', or 'a, b, c and 1,200 more'."""
    shown = [*names[:most], f"{len(names) - most:,} more"] if len(names) > most + 1 else names
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def template(message: str) -> str:
    """A message without its names and numbers, by which those that say the same are gathered."""
    return _PARTICULARS.sub("…", message)


def gathered(messages: Iterable[str]) -> list[list[str]]:
    groups: dict[str, list[str]] = {}
    for message in messages:
        groups.setdefault(template(message), []).append(message)
    return list(groups.values())


def length_text(hours: float) -> str:
    """A length in the largest unit that it fills: '10 years', '12 weeks'."""
    if hours % HOURS_PER_YEAR == 0:
        return count(hours / HOURS_PER_YEAR, "year")
    if hours < HOURS_PER_YEAR * 2 and hours % HOURS_PER_WEEK == 0:
        return count(hours / HOURS_PER_WEEK, "week")
    if hours > HOURS_PER_YEAR:
        return count(round(hours / HOURS_PER_YEAR, 2), "year")
    return count(round(hours / 24, 1), "day")


def printable(text: object) -> str:
    """Text with its control characters spelt out, so that it cannot move or colour other text."""
    if str(text).isprintable():
        return str(text)
    return "".join(
        ascii(each)[1:-1] if unicodedata.category(each) in ("Cc", "Cf", "Cs", "Zl", "Zp") else each
        for each in str(text)
    )


def csv_text(text: object) -> str:
    """Text that a spreadsheet will not take for a formula."""
    cell = printable(text)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def modelled_caution(attrs: Mapping[Any, Any]) -> str:
    return printable(
        f"Modelled series: {attrs['modelled']}. Use the totals. The split between buses is not "
        "reliable."
    )
