"""What a file says of its zone, its units and its times, outside the names of its columns."""

import re
from collections.abc import Iterator

from buq_dask.series.files import zones
from buq_dask.series.files.table import Table
from buq_dask.series.units import POWER, Unit, parse_unit

ZONE_KEY = r"time[ _-]?zone|tz|zeitzone|fuseau horaire|(?:utc|gmt)[ _]?offset(?:_\w+| ?\(\w+\))?"
UNIT_KEY = r"(?:value[ _-]?)?units?(?: of measure(?:ment)?)?|uom|einheit|unité|unidad"
_OF_TIMES = re.compile(r"\b(time|date|hour|stamp|interval|zeit|uhrzeit|heure)", re.I)
# Such a line tells when the file was made, by whatever clock.
_OF_A_MOMENT = re.compile(r"(?<![-+\d])\d\d?:\d\d")
_ENDS = re.compile(
    r"(hour|interval|period|step)[ -]end(ing|ed)?\b(?! *:? *\d)"
    r"|\bend of (the |each |its )?(\w+ )?(hour|interval|period|step)\b(?! *:? *\d)",
    re.I,
)


def _lines(table: Table) -> list[str]:
    return [" ".join(filter(None, row)) for row in table.notes]


def _values_of(key: str, table: Table) -> Iterator[str]:
    """What stands after a key in the notes, or below it."""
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


def zone_in_notes(table: Table) -> zones.Stated | None:
    values = list(_values_of(ZONE_KEY, table))
    for value in values:
        if (seconds := zones.offset_in_number(value)) is not None:
            return zones.Stated(zones.offset_name(seconds), f"the time zone {value}")
        if stated := zones.zone_in(value):
            return stated._replace(is_certain=False)
    about = [line for line in _lines(table) if _OF_TIMES.search(line)]
    # Only capitals name a zone in running text, where "west" and "wet" are words.
    said = " ".join(line for line in about if not _OF_A_MOMENT.search(line))
    if stated := zones.zone_in(said, is_prose=True):
        return stated._replace(is_certain=False)
    return zones.Stated(None, f"the time zone {values[0][:40]!r}") if any(values) else None


def unit_in_notes(table: Table) -> Unit | None:
    """The unit of the whole table, as in "Unit: MW" or the title "Hourly load (MW)"."""
    said = [value.strip("[]() ") for value in _values_of(UNIT_KEY, table)]
    ending = rf"(?:\b(?:in|en) ({POWER})|[(\[](?:in )?({POWER})[)\]])\.?$"
    for line in _lines(table):
        found = re.search(ending, line)
        # Not a legend of one column, or the size of a plant.
        if found and not re.search(
            r"\w ?:|capacity|nominal|rated", line.removeprefix("Note:"), re.I
        ):
            said.append(found[1] or found[2])
    units = {unit for text in said if text != "1" and (unit := parse_unit(text))}
    return units.pop() if len(units) == 1 else None


def notes_say_ends(table: Table) -> bool:
    return any(_ENDS.search(line) and not re.search("start|begin", line) for line in _lines(table))


def capacity_in_notes(table: Table) -> str | None:
    """The capacity that the output was simulated for, as Renewables.ninja states it."""
    found = re.search(r'"capacity": *"?(\d+\.?\d*)', "\n".join(_lines(table)))
    return found[1] if found else None
