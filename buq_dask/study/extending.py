"""Find which column of a national record each series of a network follows, and extend them."""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import xarray as xr

from buq_dask.errors import BadInput, some, warn
from buq_dask.models.base import Needed
from buq_dask.series import open_series
from buq_dask.series.extension import extend_series, matching
from buq_dask.series.opening import open_quietly

log = logging.getLogger(__name__)

# What a carrier or a column is of. The first that matches counts.
_QUANTITIES = {
    "offshore wind": r"off.?(shore|wind)|wind.?off|\bwof\b",
    "wind": r"wind|on.?shore|\bwon\b",
    "solar": r"solar(?!.?thermal)|\bs?pv\b",
    "run of river": r"\bror\b|run.?of.?river",
    "inflow": r"inflow|hydro\b|reservoir",
    "demand": r"demand|\bload\b",
}
_STAND_INS = {"offshore wind": "wind"}
_MUST_FOLLOW = ("offshore wind", "wind", "solar", "demand")
_POWER_BUSES = re.compile(r"|AC|DC|low voltage|electricity|power", re.IGNORECASE)


def open_record(path: Path) -> xr.Dataset:
    """A folder may hold one file for each country, whose name then ends those of its series."""
    files = sorted(each for each in path.glob("[!._]*") if each.is_file() and each.suffix != ".md")
    if not files or any((path / mark).exists() for mark in (".zgroup", "zarr.json")):
        return open_quietly(path)
    parts = {file.stem: open_quietly(file) for file in files}
    named = [
        own.rename({n: f"{n}_{stem}" for n in own if stem not in str(n).split("_")})
        for stem, own in parts.items()
    ]
    attrs = {"source": path.resolve().name, "synthetic": max(e.attrs["synthetic"] for e in named)}
    return open_quietly(xr.merge(named, join="inner", combine_attrs="override").assign_attrs(attrs))


def extended(
    own: xr.Dataset,
    needs: Mapping[str, Needed],
    record: xr.Dataset,
    like: Mapping[str, Sequence[str]],
    repeat: Sequence[str],
) -> xr.Dataset:
    """`needs` says what the own series are, if they are a model's. `like` and `repeat` go first."""
    names, columns = [str(name) for name in own], [str(name) for name in record]
    groups = {column: matching(names, each, "--like") for column, each in like.items()}
    repeated = matching(names, repeat, "--repeat")
    chosen = {*repeated, *(name for each in groups.values() for name in each)}
    orphans, unmatched = list[str](), list[str]()
    for name in (name for name in needs if name not in chosen):
        quantity = _quantity_of(needs[name])
        twins = [
            _twin(each, needs[name].country, columns)
            for each in (quantity, _STAND_INS.get(quantity))
        ]
        if column := twins[0] or twins[1]:
            groups.setdefault(column, []).append(name)
        else:
            (orphans if quantity in _MUST_FOLLOW else unmatched).append(name)
    if orphans:
        raise BadInput(
            f"{record.attrs['source']} has no column for {some(orphans)}. It has "
            f"{some(columns, 12)}. Name its columns as in wind_FR, solar_FR and demand_FR. Or give "
            "`--like COLUMN=PATTERN`, or `--repeat PATTERN` for series that are the same in every "
            "year."
        )
    for column, members in groups.items():
        log.info("%s is followed by %s.", column, _by_carrier(members, needs))
    if unmatched:
        warn(
            f"The record has no column for {_by_carrier(unmatched, needs)}. They are the same in "
            "every year, so the intervals do not include their variation. `--like` gives them a "
            "column."
        )
    return open_series(extend_series(own, record, like=groups, repeat=repeated + unmatched))


def _quantity_in(text: str) -> str:
    words = text.replace("_", " ")
    return next((name for name, form in _QUANTITIES.items() if re.search(form, words, re.I)), "")


def _quantity_of(need: Needed) -> str:
    if need.meaning.startswith("loads_t.p_set"):
        return "demand" if _POWER_BUSES.fullmatch(need.bus_carrier) else ""
    is_weather = re.match(r"generators_t\.p_max_pu|storage_units_t\.inflow", need.meaning)
    return _quantity_in(need.carrier or need.name) if is_weather else ""


def _twin(quantity: str | None, country: str, columns: list[str]) -> str | None:
    """A network with no countries can follow a record that has only one."""
    found = [each for each in columns if quantity and _quantity_in(each) == quantity]
    if country:
        found = [each for each in found if country.upper() in re.split(r"[\W_]+", each.upper())]
    return found[0] if len(found) == 1 else None


def _by_carrier(names: Iterable[str], needs: Mapping[str, Needed]) -> str:
    kinds: dict[str, list[str]] = {}
    for name in names:
        kinds.setdefault(needs[name].carrier if name in needs else "", []).append(name)
    return ", ".join(
        f"{len(own)} {kind or 'series'} such as '{own[0]}'" for kind, own in kinds.items()
    )
