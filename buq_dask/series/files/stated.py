"""What a file says of its zone, its units and its times, outside the names of its columns."""

import re
from collections.abc import Iterator

from buq_dask.series.files import zones
from buq_dask.series.files.table import Table
from buq_dask.series.units import POWER, Unit, multiple_in, unit_in_brackets, unit_or_multiple

ZONE_KEY = (
    r"(?:time[ _-]?zone|tz)(?:[ _]?(?:name|id|code))?|zeitzone|(?:fuseau|zon[ae]) horai?r\w+"
    r"|(?:(?:utc|gmt)[ _]?offset|offset[ _]?(?:utc|gmt))(?:_\w+| ?\(\w+\))?"
)
UNIT_KEY = (
    r"(?:(?:value|measure(?:ment)?)[ _-]?)?units?(?:[ _]?(?:of[ _]?measure(?:ment)?|name|code))?"
    r"|uom|(?:maß)?einheit|unités?|unidad(?:es)?|unità|enhet|eenheid"
)
_OF_TIMES = re.compile(r"\b(time|date|hour|stamp|interval|zeit|uhrzeit|heure)", re.I)
# Such a line tells when the file was made, by whatever clock.
_OF_A_MOMENT = re.compile(r"(?<![-+\d])\d\d?:\d\d")
_OF_A_PERIOD = re.compile(r"\d:\d\d(?: \w+)? (?:-|–|to|bis) .*\d:\d\d")
# Where a zone needs no word of time beside it. WEST is likelier a region.
_SET_APART = re.compile(r"(?:UTC|GMT)(?= ?[-+])|(?:(?<=\bin )|(?<=[(\[]))(?!WEST)[A-Z]{3,4}\b")
_ENDS = re.compile(
    r"(hour|interval|period|step)[ -]end(ing|ed)?\b(?! *:? *\d)"
    r"|\bend of (the |each |its )?(\w+ )?(hour|interval|period|step)\b(?! *:? *\d)"
    r"|\bover the (preceding|previous) (hour|interval)",
    re.I,
)


def _lines(table: Table) -> list[str]:
    return [" ".join(filter(None, row)) for row in table.notes]


def _values_of(key: str, table: Table) -> Iterator[str]:
    """What stands after a key in the notes, or below it."""
    for line in _lines(table):
        yield from re.findall(rf'"(?:{key})": *"([^"]*)"', line, re.I)  # as in JSON
    for at, row in enumerate(table.notes):
        below = table.notes[at + 1] if at + 1 < len(table.notes) else []
        for index, cell in enumerate(row):
            if found := re.fullmatch(rf"(?:{key})\s*(?:[:=]\s*(.*))?", cell.strip("# "), re.I):
                yield from [found[1]] if found[1] else [*row[index + 1 :][:1], *below[index:][:1]]


def noted(table: Table, column: int) -> str:
    """What is said of one column: in a row of units, as "NAME in UNIT", or in a legend."""
    if said := table.units.get(column):
        return said
    if not table.notes or not table.names[column]:
        return ""
    name = "[ _]".join(map(re.escape, re.split("[ _]", table.names[column])))
    forms = rf"(?<![\w-]){name} in ([\w/+:%-]+)|^[# ]*{name} ?:.*[(\[](.+)[)\]]$"
    found = re.search(forms, "\n".join(_lines(table)), re.I | re.M)
    return found[1] or found[2] if found else ""


def _may_state_zone(line: str) -> bool:
    if _OF_A_MOMENT.search(line):
        return bool(_OF_A_PERIOD.search(line))
    is_set_apart = any(map(zones.zone_in, _SET_APART.findall(line)))
    return is_set_apart or bool(_OF_TIMES.search(line) or zones.places_in(line))


def zone_in_notes(table: Table) -> zones.Stated | None:
    values = list(_values_of(ZONE_KEY, table))
    for value in values:
        if (seconds := zones.offset_in_number(value)) is not None:
            return zones.Stated(zones.offset_name(seconds), f"the time zone {value}")
        if stated := zones.zone_in(value):
            return stated._replace(is_certain=False)
    said = " ".join(filter(_may_state_zone, _lines(table)))
    # Only capitals name a zone in running text, where "west" and "wet" are words.
    if stated := zones.zone_in(said, is_prose=True):
        return stated._replace(is_certain=False)
    return zones.Stated(None, f"the time zone {values[0][:40]!r}") if any(values) else None


def is_of_a_part(line: str) -> bool:
    """Whether it is a legend of one column, or the size of a plant."""
    return bool(re.search(r"(?<!note)(?<! in)\b ?:|capacity|nominal|rated|installed", line, re.I))


def unit_in_notes(table: Table) -> Unit | None:
    """The unit of the whole table, as in "Unit: MW" or the title "Hourly load (MW)"."""
    said = [re.sub(r" \(.*", "", value).strip("[]() ") for value in _values_of(UNIT_KEY, table)]
    phrase = rf"\b(?:in|en|are):? ({POWER})(?![\w/]| per)|[(\[](?:in )?({POWER})[)\]]"
    multiples = []
    for row, line in zip(table.notes, _lines(table), strict=True):
        # A row of several cells is a table of its own, as of a site's particulars.
        is_sentence = sum(map(bool, row)) == 1
        found = re.findall(phrase if is_sentence else rf"(?:{phrase})\.?$", line)
        found += [u for u in unit_in_brackets(line) if is_sentence and re.fullmatch(POWER, u)]
        said += [] if is_of_a_part(line) else map("".join, found)
        if is_sentence and not is_of_a_part(line) and (multiple := multiple_in(line)):
            multiples.append(multiple)
    units = {unit for text in said if text != "1" and (unit := unit_or_multiple(text))}
    units = units or set(multiples)
    return units.pop() if len(units) == 1 else None


def unread_unit(table: Table, header: str) -> str | None:
    """Brackets that begin with a unit, in a header or a note from which no unit was taken."""
    lines = [header, *(line for line in _lines(table) if not is_of_a_part(line))]
    found = re.search(rf"[\[(] ?(?:{POWER})[^\])]*[\])]", "\n".join(lines))
    return found and found[0]


def notes_say_ends(table: Table) -> bool:
    return any(_ENDS.search(line) and not re.search("start|begin", line) for line in _lines(table))


def capacity_in_notes(table: Table) -> str | None:
    """The capacity that the output was simulated for, as Renewables.ninja states it."""
    found = re.search(r'"capacity": *"?(\d+\.?\d*)', "\n".join(_lines(table)))
    return found[1] if found else None
