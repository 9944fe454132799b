"""`set` and `scale`: other numbers in a network, by the name or the carrier of its components."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

import pandas as pd

from buq_dask.errors import BadInput, some, suggest
from buq_dask.models.base import bad_model
from buq_dask.models.pypsa.tables import NOMINAL, Tables

_EXAMPLES = {
    "set": "global_constraints.CO2Limit.constant: 1.0e7",
    "scale": "generators.onwind.capital_cost: 1.2",
}


def stated_changes(spec: Mapping[str, Any]) -> dict[str, float]:
    """Each key begins with `set.` or `scale.`, as the name of a parameter does."""
    changes: dict[str, float] = {}
    for how, example in _EXAMPLES.items():
        given = spec.get(how) or {}
        if not isinstance(given, Mapping) or not all(
            isinstance(each, Real) and not math.isnan(each) for each in given.values()
        ):
            raise bad_model(f"model.{how}: give a number for each key, as in {{{example}}}.")
        changes |= {f"{how}.{key}": value for key, value in given.items()}
    return changes


def with_prefix(name: str) -> str:
    """A parameter that says neither sets its number, as in a network file."""
    return name if name.partition(".")[0] in _EXAMPLES else f"set.{name}"


def changed(tables: Tables, changes: Mapping[str, float]) -> tuple[Tables, dict[str, float]]:
    """The new tables, and a factor for each series that is scaled. `set` comes before `scale`."""
    factors: dict[str, float] = {}
    for key in sorted(changes, key=lambda key: key.startswith("scale")):
        how, _, rest = key.partition(".")
        try:
            kind, names, attribute = _chosen(tables, how, rest)
            series = [each for name in names if (each := tables.series_in(kind, name, attribute))]
            _check(tables, how, kind, names, attribute, has_series=bool(series))
            tables = _with_numbers(tables, how, kind, names, attribute, changes[key])
        except BadInput as error:
            raise bad_model(f"{how}: '{rest}': {error}") from None
        factors |= {name: factors.get(name, 1.0) * changes[key] for name in series}
    return tables, factors


def _chosen(tables: Tables, how: str, key: str) -> tuple[str, list[str], str]:
    kind, _, rest = key.partition(".")
    word, _, attribute = rest.rpartition(".")  # a component's name may hold dots
    if not word:
        raise BadInput(f"give three parts, as in {_EXAMPLES[how]}.")
    if kind not in tables.static:
        raise BadInput(f"{tables.origin} has no {kind}. {suggest(kind, tables.static)}")
    rows = tables.rows(kind)
    carriers = {name: tables.carrier(kind, name) for name in rows}
    names = [word] if word in rows else [name for name in rows if carriers[name] == word]
    if not (names := names or [name for name in rows if fnmatchcase(name, word)]):
        known = {each.casefold(): each for each in [*rows, *carriers.values()] if each}
        nearest = difflib.get_close_matches(word.casefold(), known, cutoff=0)
        raise BadInput(
            f"none of the {kind} in {tables.origin} has the name or carrier '{word}'. "
            f"The nearest are {some(known[each] for each in nearest)}."
        )
    numbers = tables.static[kind].select_dtypes(["number", "bool"] if how == "set" else "number")
    if attribute not in numbers:
        raise BadInput(f"{kind} have no number '{attribute}'. {suggest(attribute, numbers)}")
    return kind, names, attribute


def _check(
    tables: Tables, how: str, kind: str, names: list[str], attribute: str, *, has_series: bool
) -> None:
    """A change that PyPSA would ignore must not pass for one that has no effect."""
    rows = tables.static[kind].loc[names]
    if how == "set" and has_series:
        raise BadInput(f"{attribute} is a time series here. Use `scale`, or give other series.")
    if how == "scale" and not (
        has_series or rows[attribute].abs().between(0, math.inf, "neither").any()
    ):
        raise BadInput(
            f"{attribute} is {rows[attribute].iloc[0]}, so no factor changes it. Use `set`."
        )
    if kind not in NOMINAL:
        return
    size, overnight = NOMINAL[kind], rows.get("overnight_cost", pd.Series(math.nan)).notna()
    if attribute == size and rows[f"{size}_extendable"].all():
        raise BadInput(
            f"the capacity is extendable, so {size} is not used. Change {size}_min or {size}_max."
        )
    if attribute == "capital_cost" and overnight.any():
        raise BadInput("PyPSA ignores capital_cost here. Change overnight_cost instead.")


def _with_numbers(
    tables: Tables, how: str, kind: str, names: list[str], attribute: str, value: float
) -> Tables:
    table = tables.static[kind].copy()
    old = table[attribute]
    if old.dtype.kind in "bi" and how == "set" and value != old.dtype.type(value):
        wanted = "true or false" if old.dtype == bool else "an integer"
        raise BadInput(f"{attribute} must be {wanted}.")
    if how == "set":
        table.loc[names, attribute] = old.dtype.type(value)
    else:  # a limit that is infinite stays so
        table[attribute] = old.mask(old.index.isin(names) & (old.abs() < math.inf), old * value)
    is_new = table[attribute].ne(old) & table[attribute].notna()
    stated = {
        name: own | {attribute} if is_new[name] else own
        for name, own in tables.stated[kind].items()
    }
    static, all_stated = tables.static | {kind: table}, tables.stated | {kind: stated}
    return replace(tables, static=static, stated=all_stated).with_costs_read()
