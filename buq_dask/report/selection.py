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
            cure = f" '*{pattern}*' matches each name that holds it." if within else ""
            raise BadInput(
                f"The results have no output '{pattern}'. {suggest(pattern, known)}{cure}"
            )
        names += found
    return list(dict.fromkeys(names))


def headlines(table: pd.DataFrame) -> list[str]:
    """The totals of a table of estimates, or all its outputs if they are few."""
    if len(table) <= MOST_HEADLINES:
        return list(table.index)
    ranks = _ranks(table)
    unmet = table.index[table.kind == kinds.total_of(kinds.UNMET_ENERGY)][
        : int(EENS not in table.index)
    ]
    rows = table.loc[ranks.index]
    # Where room is short, what is next to nothing gives way, and what no weather moves is left out.
    is_key = rows.index.isin([COST, EENS, LOLE, "emissions_total", *unmet])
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
    return pd.Series(ranks or dict.fromkeys(table.index, _NO_TOTAL)).sort_values(kind="stable")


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
    built = built[built.kind.map(kinds.part_of).isin(kinds.CAPACITIES)]
    built = built[built.index.isin(shown) | ~is_negligible(table)[built.index]]
    if built.varies.any():
        kept = [*shown, *_size(built).nlargest(MOST_HEADLINES).index]
        return [*built.index[built.index.isin(kept)], *([COST] if COST in shown else [])]
    adequacy = [name for name in (EENS, LOLE, COST) if name in shown]
    return adequacy if COST in shown else shown
