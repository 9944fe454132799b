"""Units that files state, and their factors to GW."""

import re
from dataclasses import dataclass, replace

_IN_GW = {"W": 1e9, "kW": 1e6, "MW": 1e3, "GW": 1.0, "TW": 1e-3}  # how many make one GW
_SHARES = {"1": 1.0, "cf": 1.0, "pu": 1.0, "p.u.": 1.0, "%": 100.0}
_PREFIXES = {"kilo": "k", "mega": "m", "giga": "g"}
POWER = r"[kMGT]W(?:h/h|h|el?|med)?|(?i:(?:kilo|mega|giga)watt(?:[ -]?hour)?s?)"
# Beside a unit in brackets, as in [MW avg]. Any other word may change what the unit means.
_A_WORD = (
    r"(?:(?i:avg\.?|average|mean|net|gross|ac|mittel(?:wert)?|moyens?|medios?|médios?)|平均|평균)?"
)
_IN_BRACKETS = (
    rf"\s*[\[(]\s*(?:in |en )?({POWER}|Wh?|%|-|p\.?u\.?)\s*{_A_WORD}(?:[,;][^\])]*)?[\])]"
)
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

_WORDS = {"thousand": 1e3, "million": 1e6, "000": 1e3, "万": 1e4, "10³": 1e3}
_FACTOR = r"10(?:\^|\*\*)\d|1e\d|10³|1(?:[ ,.']?000)+|10+|0[.,]0*1|000|thousand|million|万"
_COUNT = rf"'?(?P<factor>{_FACTOR})(?:'?s)?(?: of)?"
_OF = rf"(?P<unit>{POWER})(?![^\W_]|/)"
# These can only be multiples: x100 MW, in 1000 kW, thousand MWh, MW x 100.
_MULTIPLES = (
    rf"(?:(?<![^\W_])(?:x|in|units of)|[×*]|(?<!\d),|(?<![a-z])(?=thousand|million|万))"
    rf"[ _]?{_COUNT}[ _]?{_OF}",
    rf"(?<![^\W_]){_OF}[)\]]?[ _]?[x×*][ _]?{_COUNT}(?!\d)",
)
# This may also be the size of a plant: (10 MW), wind_100MW. In bus_10_MW, 10 is a name.
_MULTIPLE_OR_SIZE = rf"(?:^|[(\[] ?|[ _](?=\d+[kMGT]W)){_COUNT} ?{_OF}"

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
    factor: float = 1.0  # of a multiple, such as 10 MW. The other fields are those of MW

    @property
    def written(self) -> str:
        return self.name if self.factor == 1 else f"{self.factor:.10g} {self.name}"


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


def multiple_in(text: str, *, or_size: bool = True) -> Unit | None:
    """A unit times a power of ten. With `or_size`, also in the forms that a plant's size has."""
    forms = (*_MULTIPLES, _MULTIPLE_OR_SIZE) if or_size else _MULTIPLES
    found = next(filter(None, (re.search(form, text, re.I) for form in forms)), None)
    if not found or not (unit := parse_unit(found["unit"])):
        return None
    if split_header(text[: found.start()] + text[found.end() :])[1]:
        return None  # as in "Plant, 2 x 100 MW (kWh)"
    number = re.sub(r"10[*^]+", "1e", found["factor"].lower())
    number = number.replace(",", ".") if number[0] == "0" else re.sub("[ ,.']", "", number)
    return replace(unit, factor=_WORDS.get(number) or float(number))


def unit_or_multiple(text: str) -> Unit | None:
    return parse_unit(text) or multiple_in(text)


def cure_for_multiple(unit: Unit) -> str:
    return (
        f"states {unit.written}, which may be its unit or the size of a plant. If its values are "
        f"in units of {unit.written}, import that series with `buq data import --unit {unit.name} "
        f"--scale {unit.factor:.10g}`. If not, give only their `--unit`."
    )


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


def unit_in_brackets(text: str) -> list[str]:
    return re.findall(_IN_BRACKETS, text)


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
