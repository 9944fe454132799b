"""Units that files state, and their factors to GW."""

import re
from dataclasses import dataclass

_IN_GW = {"W": 1e9, "kW": 1e6, "MW": 1e3, "GW": 1.0, "TW": 1e-3}  # how many make one GW
_SHARES = {"1": 1.0, "cf": 1.0, "pu": 1.0, "p.u.": 1.0, "%": 100.0}
_PREFIXES = {"kilo": "k", "mega": "m", "giga": "g"}
POWER = r"[kMGT]W(?:h/h|h|el?|med)?|(?i:(?:kilo|mega|giga)watt(?:[ -]?hour)?s?)"
_IN_BRACKETS = rf"\s*[\[(]\s*(?:in |en )?({POWER}|Wh?|%|-|p\.?u\.?)\s*(?:[,;][^\])]*)?[\])]"
# Not where the unit divides, as in EUR/MWh, price_eur_mwh or kW per kW.
_NO_DIVISOR = r"(?<!per)(?<!eur)(?<!gbp)(?<!usd)(?<!dkk)(?<!nok)(?<!sek)(?<!chf)(?<![/\s_,])"
_AT_THE_END = rf"(?:[\s_,]+in)?{_NO_DIVISOR}[\s_,]+({POWER})$"
# As in TotalUseMWh or LOADMW, where only the unit's own spelling sets it apart.
_JOINED = rf"{_NO_DIVISOR}(?-i:(?:(?<=[a-z])|(?<=[A-Z]{{3}}))([kMG]Wh?))$"
_IN_HEADER = re.compile(f"{_IN_BRACKETS}|{_AT_THE_END}|{_JOINED}", re.IGNORECASE)

# Elsewhere in a name it stands alone, and after no number or currency. KW and TW are countries.
_WITHIN = re.compile(
    r"(?i:(?<!\d[ _-])(?<!per[ _])(?<!(?:eur|gbp|usd|dkk|nok|sek|chf)[ _/])(?<![€$£]/)"
    r"(?<!(?:eur|gbp|usd|dkk|nok|sek|chf) / ))(?<![^\W_])(?:[kMG]W(?:h|e)?|[kmg]wh?)(?![^\W_])"
)

_OTHER_QUANTITY = re.compile(
    r"price|preis|prix|cost|tariff|temp|speed|irrad|pressure|humid|emission|co2|freq|factor|share"
    r"|inflow|ratio\b",
    re.IGNORECASE,
)

CHOICES = "kW, MW, GW, kWh, MWh, GWh, % or 1"


@dataclass(frozen=True)
class Unit:
    name: str
    per_target: float  # how many of it make one GW, one GWh or a whole
    is_energy: bool = False
    is_share: bool = False


def parse_unit(text: object) -> Unit | None:
    given = re.sub(r"(?<=w)(h/h|el?|med)$", "", str(text).strip().lower())
    if spelled := re.fullmatch(r"(kilo|mega|giga)watt([ -]?hour)?s?", given):
        given = _PREFIXES[spelled[1]] + ("wh" if spelled[2] else "w")
    if given in _SHARES:
        return Unit("%" if given == "%" else "1", _SHARES[given], is_share=True)
    for name, per_gw in _IN_GW.items():
        if given in (name.lower(), f"{name.lower()}h"):
            return Unit(name + given[len(name) :], per_gw, is_energy=given.endswith("h"))
    return None


def is_other_quantity(name: str) -> bool:
    """Whether a series' name says that it is of another kind than demand or a plant's output."""
    return bool(_OTHER_QUANTITY.search(name))


def split_header(header: str) -> tuple[str, Unit | None, str]:
    """The text before the unit in a header, the unit, and the text after it."""
    found = _IN_HEADER.search(header)
    if not found or not found.start():
        return header, None, ""
    unit = parse_unit(found[1] or found[2] or found[3])
    return header[: found.start()], unit, header[found.end() :]


def unit_within(header: str) -> Unit | None:
    """A unit that is part of a name, as in load_MW_north, "MW load" or "Load / MW"."""
    found = list(_WITHIN.finditer(header))
    if len(found) != 1 or is_other_quantity(header):
        return None
    before, after = header[: found[0].start()], header[found[0].end() :]
    # A ratio, as in "kg/MWh" within brackets, "MW/min" or "MW per K", or MW.h.
    is_ratio = re.match(r" ?(/|per\b)|_per_|[.· ]h\b", after) or re.search(r"[\[(].*/ ?$", before)
    return None if is_ratio else parse_unit(found[0][0])


def without_unit(header: str) -> str:
    before, _, after = split_header(header)
    return before + after
