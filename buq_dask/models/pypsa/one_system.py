"""Check that the networks of several weather years are one system, and settle its fixed numbers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from buq_dask.errors import BadInput, some, suggest, warn
from buq_dask.models.base import bad_model
from buq_dask.models.pypsa.reading import Reading
from buq_dask.models.pypsa.tables import PER_HORIZON, Slot, Tables

# A longer year may state more of these, and spread a yearly amount more thinly over the last.
_GROWTH = dict.fromkeys(
    [*PER_HORIZON, "constant", "e_nom", "e_nom_min", "e_nom_max", "e_initial"], 1
)
_GROWTH |= dict.fromkeys(["p_set", "inflow", "p_nom"], -1)
_RULES: dict[str, Callable[[np.ndarray], float]] = {
    "mean": np.mean,
    "first": lambda values: values[0],
    "min": np.min,
}
_ROUNDING, _SMALL = 1e-9, 0.01
_MOST_SHOWN = 6  # differences: a change of configuration may touch every component


class _Difference(NamedTuple):
    spread: float  # as a share of the largest
    slot: Slot
    values: np.ndarray  # by network, for the length of the shortest

    def __str__(self) -> str:
        (kind, name, attribute), least, most = self.slot, self.values.min(), self.values.max()
        return f"{kind}: '{name}' has {attribute} {least:.9g} against {most:.9g}"


def common_tables(readings: Sequence[Reading], static: str | None) -> Tables:
    """Those of the shortest network, which has no leap day. `static` is a key of `_RULES`."""
    if static is not None and static not in list(_RULES):
        raise bad_model(f"model.static: '{static}' is unknown. {suggest(static, _RULES)}")
    every = [each.tables for each in readings]
    first = min(every, key=lambda each: each.snapshots)
    varying = {slot for each in readings for slot in each.columns}
    for other in (each for each in every if each is not first):
        if found := list(_other_parts(first, other, varying)):
            raise BadInput(
                f"{first.origin} and {other.origin} are not the same system:{_listed(found)}\nOnly "
                "their numbers may differ. Build both from one configuration, and use the networks "
                "as they were before they were solved."
            )
    numbers = sorted(_other_numbers(first, every, varying), key=lambda each: -each.spread)
    if not numbers:
        return first
    if static is None and numbers[0].spread > _SMALL:
        large = [each for each in numbers if each.spread > _SMALL]
        raise bad_model(
            f"{first.origin} and the other years are not the same system. These numbers differ by "
            f"over {_SMALL:.0%}:{_listed(large)}\nIf this is intended, give the model the key "
            "`static`. It uses their `mean`, their `min`, or the value of the `first` year. "
            "Example: static: mean"
        )
    if static is None:
        attributes = some(dict.fromkeys(each.slot.attribute for each in numbers))
        warn(
            f"{first.origin} and the other years differ by at most {100 * numbers[0].spread:.2g}% "
            f"in {attributes}, so the mean over the years is used. The largest difference is in "
            f"{numbers[0]}. Set `static` to choose for yourself."
        )
    return _settled(first, numbers, static or "mean")


def _listed(found: Sequence[object]) -> str:
    more = f"\n  and {len(found) - _MOST_SHOWN:,} more" if len(found) > _MOST_SHOWN else ""
    return "".join(f"\n  {line}" for line in found[:_MOST_SHOWN]) + more


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and not np.isnan(value)


def _other_parts(one: Tables, other: Tables, varying: set[Slot]) -> Iterator[str]:
    """The differences that no rule for numbers settles."""
    if one.weights != other.weights:
        yield f"snapshot_weightings: {one.weights} against {other.weights}"
    if one.is_aggregated != other.is_aggregated:
        yield "snapshots: only one of them is aggregated"
    if one.period != other.period:
        yield f"investment period: {one.period} against {other.period}"
    for kind in sorted(one.static.keys() | other.static.keys()):
        here, there = (each.static.get(kind, pd.DataFrame()) for each in (one, other))
        for tables, own, rest in ((one, here, there), (other, there, here)):
            if len(alone := own.index.difference(rest.index)):
                yield f"{kind}: only {tables.origin} has {some(alone)}"
        for name in here.index.intersection(there.index):
            for attribute in sorted(one.stated[kind][name] | other.stated[kind][name]):
                a, b = (each.rows(kind)[name].get(attribute) for each in (one, other))
                is_settled = (_is_number(a) and _is_number(b)) or str(a) == str(b)
                if not is_settled and Slot(kind, name, attribute) not in varying:
                    yield f"{kind}: '{name}' has {attribute} {a} against {b}"


def _other_numbers(first: Tables, every: list[Tables], varying: set[Slot]) -> Iterator[_Difference]:
    lengths = np.array([each.snapshots for each in every]) / first.snapshots
    for kind, components in first.stated.items():
        for name in components:
            for attribute in sorted({a for each in every for a in each.stated[kind][name]}):
                given = [each.rows(kind)[name].get(attribute) for each in every]
                slot = Slot(kind, name, attribute)
                if slot in varying or not _is_number(given[0]) or len({*given}) == 1:
                    continue
                ways = np.array([given, given / lengths ** _GROWTH.get(attribute, 0)], float)
                with np.errstate(invalid="ignore"):
                    spreads = np.nan_to_num(np.ptp(ways, axis=1) / np.abs(ways).max(axis=1), nan=1)
                own = first.rows(kind)[name][attribute]
                if not np.isclose(ways, own, rtol=_ROUNDING, atol=0).any(axis=0).all():
                    yield _Difference(float(spreads.min()), slot, ways[spreads.argmin()])


def _settled(first: Tables, numbers: list[_Difference], rule: str) -> Tables:
    static = {kind: table.copy() for kind, table in first.static.items()}
    stated = {kind: dict(components) for kind, components in first.stated.items()}
    for each in numbers:
        (kind, name, attribute), value = each.slot, _RULES[rule](each.values)
        if static[kind][attribute].dtype.kind == "i":
            value = round(value)
        elif rule == "mean" and not np.isfinite(value):
            raise bad_model(f"model.static: there is no mean of {each}. Use `min`.")
        static[kind].loc[name, attribute] = value
        stated[kind][name] = stated[kind][name] | {attribute}
    return replace(first, static=static, stated=stated).with_costs_read()
