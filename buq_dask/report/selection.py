"""Which outputs a view shows: those that were named, those that match, or the headline ones."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import pandas as pd

from buq_dask import kinds
from buq_dask.errors import BadInput, suggest

# With its head and its foot, a table of so many rows fills one screen.
MOST_HEADLINES = 14
# Any more, and a figure with a panel for each takes minutes to draw.
MOST_PLOTTED = 200
# Of the largest output of its unit: less would not fill a pixel of their figure.
_NEGLIGIBLE = 1e-4
EENS, LOLE, COST = "gen_unmet_total", "loss_of_load_hours", "cost_total"
# What planners ask for, in order: one output by its name, or the totals of a kind.
_HEADLINES = (
    ("name", COST),
    ("kind", kinds.CAPACITY),
    ("kind", kinds.ENERGY_CAPACITY),
    ("name", EENS),
    ("name", LOLE),
    ("name", "emissions_total"),
    ("name", "peak_unmet_total"),
    ("name", "demand_total"),
    ("kind", kinds.GENERATION),
    ("kind", kinds.UNMET_ENERGY),
)
_KEY_OUTPUTS = COST, EENS, LOLE, "emissions_total"  # shown even if they are constant
_VALUES = ["unit", "point", "best_sigma"]  # by which one output repeats another
_OTHER_TOTAL, _NO_TOTAL = len(_HEADLINES), len(_HEADLINES) + 1


def matching(known: Sequence[str], patterns: str | Sequence[str]) -> list[str]:
    """The names that are given, or that match a pattern such as `cap_*`, in the order asked."""
    patterns = [patterns] if isinstance(patterns, str) else list(map(str, patterns))
    if not patterns:
        raise BadInput("`outputs` is empty. Name at least one output, or leave it out.")
    names, exact = [], set(known)
    for pattern in patterns:
        found = [pattern] if pattern in exact else [n for n in known if fnmatchcase(n, pattern)]
        if not found:
            within = any(pattern in name for name in known)
            cure = f" '*{pattern}*' matches each name that contains it." if within else ""
            raise BadInput(
                f"The results have no output '{pattern}'. {suggest(pattern, known)}{cure}"
            )
        names += found
    return list(dict.fromkeys(names))


def headlines(table: pd.DataFrame) -> list[str]:
    """The totals of a table of estimates, or all its outputs if they are few. None is repeated."""
    if len(table) <= MOST_HEADLINES:
        return list(table.index.drop(list(_single_components(table))))
    ranks = _ranks(table)
    rows = table.loc[ranks.index]
    rows = rows[~(rows.varies & rows.assign(kind=_parts(rows)).duplicated(["kind", *_VALUES]))]
    ranks, is_key = ranks[rows.index], rows.index.isin([*_KEY_OUTPUTS, *_unmet_energy(table)])
    # Where room is short, what is next to nothing gives way, and what no weather moves is left out.
    dullness = (2 * is_negligible(table)[rows.index] + ~rows.varies).where(~is_key, -1)
    # Outputs that are no totals may be of any kind, so their sizes say nothing.
    smallness = -_size(rows) * (ranks < _NO_TOTAL)
    order = pd.concat([dullness, ranks, smallness], axis=1, ignore_index=True)
    kept = order.sort_values([0, 1, 2]).index[:MOST_HEADLINES]
    is_dull = ~(rows.varies | rows.doubted | is_key) & rows.varies.any()
    return [name for name in rows.index[~is_dull] if name in kept]


def _ranks(table: pd.DataFrame) -> pd.Series:
    """Each total's place in `_HEADLINES`, in that order. With no totals, all outputs come last."""
    places = {each: rank for rank, each in enumerate(_HEADLINES)}
    ranks = {
        name: places.get(
            ("name", str(name)), places.get(("kind", kinds.part_of(kind)), _OTHER_TOTAL)
        )
        for name, kind in table.kind.items()
        if kinds.is_total(kind) or ("name", name) in places
    }
    ranks = ranks or dict.fromkeys(table.index, _NO_TOTAL)
    ranks |= dict.fromkeys(_unmet_energy(table), places["name", EENS])
    ordered = pd.Series(ranks).sort_values(kind="stable").rename(_single_components(table))
    return ordered[~ordered.index.duplicated()]


def _parts(table: pd.DataFrame) -> pd.Series:
    return table.kind.map(kinds.part_of)


def _unmet_energy(table: pd.DataFrame) -> list[str]:
    """The largest output of unmet energy, which is the total if there is one."""
    unmet = table[_parts(table) == kinds.UNMET_ENERGY]
    totals = unmet[unmet.kind.map(kinds.is_total).astype(bool)]
    return (
        [EENS]
        if EENS in table.index
        else [*_size(totals if len(totals) else unmet).nlargest(1).index]
    )


def _single_components(table: pd.DataFrame) -> dict[str, str]:
    """The totals that only repeat one component, each with that component."""
    rows = table.assign(name=table.index, kind=_parts(table))
    is_total = table.kind.map(kinds.is_total)
    parts = rows[~is_total]
    # Outputs with no carrier may belong to any total, so only their values can show it.
    parts = parts[
        (parts.carrier == "") | ~parts.duplicated(["kind", "carrier", "unit"], keep=False)
    ]
    totals = rows[is_total & rows.varies].drop(
        [*_KEY_OUTPUTS, *_unmet_energy(table)], errors="ignore"
    )
    same = totals.merge(parts, on=["kind", "carrier", "verdict", *_VALUES])
    return dict(zip(same.name_x, same.name_y, strict=True))


def _size(table: pd.DataFrame) -> pd.Series:
    return table[["point", "low", "high"]].abs().max(axis=1).fillna(0)


def is_negligible(table: pd.DataFrame) -> pd.Series:
    """Whether an output's whole interval is as good as 0 beside others of its unit."""
    size = _size(table)
    largest = size.groupby(table.unit).transform("max").where(table.unit != "", 0)
    return (size <= 2 * table.noise) | (size < _NEGLIGIBLE * largest)


def capacities_and_cost(table: pd.DataFrame) -> list[str]:
    """The outputs of the page's figure. Of a fixed design, they are its adequacy and cost."""
    shown = headlines(table)
    # Also those that a limit holds still, for which the table has no room.
    built = table.loc[list(dict.fromkeys([*_ranks(table).index, *shown]))]
    built = built[_parts(built).isin(kinds.CAPACITIES)]
    built = built[built.index.isin(shown) | ~is_negligible(table)[built.index]]
    if built.varies.any():
        kept = [*shown, *_size(built).nlargest(MOST_HEADLINES).index]
        return [*built.index[built.index.isin(kept)], *([COST] if COST in shown else [])]
    adequacy = [name for name in (EENS, LOLE, COST) if name in shown]
    return adequacy if COST in shown else shown
