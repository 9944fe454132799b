"""Which outputs a view shows: those that were named, those that match, or the headline ones."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

import pandas as pd

from buq_dask.errors import BadInput, suggest

# With its head and its foot, a table of so many rows fills one screen.
MOST_HEADLINES = 14
# Any more, and a figure with a panel for each takes minutes to draw.
MOST_PLOTTED = 200
EENS, LOLE, COST = "gen_unmet_total", "loss_of_load_hours", "cost_total"
# Networks, PyPSA and Calliope name their outputs alike. These are what planners ask for, in order.
_HEADLINES = (
    COST,
    "cap_*_total",
    "energy_cap_*_total",
    EENS,
    LOLE,
    "emissions_total",
    "peak_unmet_total",
    "demand_total",
    "*_total",
)
_KIND = re.compile(r"energy_cap|(gen|peak)_unmet|loss_of_load|[^_ ]*")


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
            cure = f" '*{pattern}*' matches each name that holds it." * within
            raise BadInput(
                f"The results have no output '{pattern}'. {suggest(pattern, known)}{cure}"
            )
        names += found
    return list(dict.fromkeys(names))


def headlines(table: pd.DataFrame) -> list[str]:
    """The totals of a table of estimates, or all its outputs if they are few."""
    names = list(table.index)
    if len(names) <= MOST_HEADLINES:
        return names
    totals = [name for name in names if name.endswith("_total") or name == LOLE]
    ranked = dict.fromkeys(n for pattern in _HEADLINES for n in totals if fnmatchcase(n, pattern))
    rows = table.loc[list(ranked) or names]
    # Where room is short, what no weather moves gives way, and first of all what is always 0.
    is_nothing = ~rows.varies & (rows.point.abs() <= rows.noise)
    is_key = rows.index.isin([COST, EENS, LOLE, "emissions_total"])
    dullness = (is_nothing.astype(int) + ~rows.varies).where(~is_key, -1)
    kept = dullness.sort_values(kind="stable").index[:MOST_HEADLINES]
    return [name for name in rows.index if name in kept]


def capacities_and_cost(table: pd.DataFrame) -> list[str]:
    """The outputs of the page's figure. Of a fixed design, they are its adequacy and cost."""
    shown = headlines(table)
    capacities = [name for name in shown if kind(name) in ("cap", "energy_cap")]
    if table.varies[capacities].any():
        return [*capacities, *[COST] * (COST in shown)]
    adequacy = [name for name in (EENS, LOLE, COST) if name in shown]
    return adequacy if COST in shown else shown


def kind(name: str) -> str:
    """What an output measures, by the start of its name: cap, gen, flow."""
    return _KIND.match(name)[0]  # type: ignore[index]  # it matches any text
