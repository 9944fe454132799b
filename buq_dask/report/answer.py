"""The few plain sentences with which a view of results opens."""

import json
import math
import warnings
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from buq_dask.errors import BuqWarning
from buq_dask.report import selection, summary
from buq_dask.report.selection import COST, EENS, LOLE
from buq_dask.report.text import count, listed, printable, significant, years_text
from buq_dask.statistics.adequacy import year_by_year
from buq_dask.statistics.comparison import is_difference
from buq_dask.statistics.length import required_length
from buq_dask.statistics.years import point_years


class OneSided(NamedTuple):
    """Outputs that a comparison leaves out."""

    heading: str
    names: list[str]


class Answer(NamedTuple):
    """A sentence each, or nothing where the results cannot say."""

    main: str = ""
    uncertain: str = ""
    distrust: str = ""
    halving: str = ""


def sentences(results: xr.Dataset, table: pd.DataFrame) -> Answer:
    if table.point.isna().all() or table.best_sigma.isna().all():
        return Answer()
    shown = table.loc[selection.headlines(table)]
    moving = shown[shown.varies & ~selection.is_negligible(table)[shown.index]]
    if is_difference(results):
        main, (uncertain, output) = _differences(table, shown), _unsettled(moving[~moving.doubted])
    else:
        main, (uncertain, output) = (
            _main_numbers(results, table, shown),
            _most_uncertain(shown, moving),
        )
    # A flagged output need not shrink with the square root of the years.
    halving = (
        "" if output is None or table.doubted[output] else _halving(results, table.loc[output])
    )
    return Answer(*map(printable, (main, uncertain, _distrust(table, shown), halving)))


def one_sided(results: xr.Dataset) -> list[OneSided]:
    sides = {side: json.loads(results.attrs.get(f"only_in_{side}", "[]")) for side in "ab"}
    return [
        OneSided(f"Only in {side}: {count(len(names), 'output')}", [*map(printable, names)])
        for side, names in sides.items()
        if names
    ]


def _stated(row: Any) -> str:
    return summary.stated(row, row.unit)


def both_ways(results: xr.Dataset, table: pd.DataFrame) -> str:
    """A design's adequacy year by year and as one problem, if it has both. The worse is first."""
    if not {EENS, LOLE} <= set(table.index) or not (apart := year_by_year(results)):
        return ""
    alone = table.assign(point=apart.mean, low=apart.low, high=apart.high)
    ways = {
        f"With the {apart.years} years operated one at a time": alone,
        "With all years as one problem, which has perfect foresight across them": table,
    }
    first, second = sorted(ways, key=lambda way: -ways[way].point[EENS])
    return (
        f"{first}, expected energy not served (EENS) is {_stated(ways[first].loc[EENS])}, and the "
        f"loss of load expectation (LOLE) is {_stated(ways[first].loc[LOLE])}. These are the "
        f"cautious figures. {second}, they are {_stated(ways[second].loc[EENS])} and "
        f"{_stated(ways[second].loc[LOLE])}. The table shows all years as one problem."
    )


def _main_numbers(results: xr.Dataset, table: pd.DataFrame, shown: pd.DataFrame) -> str:
    if both := both_ways(results, table):
        return both
    if "design" in results.attrs and {EENS, LOLE} <= set(table.index):
        return (
            f"With this design, expected energy not served (EENS) is {_stated(table.loc[EENS])}, "
            f"and the loss of load expectation (LOLE) is {_stated(table.loc[LOLE])}."
        )
    row = shown.iloc[0]
    return f"{row.name} is {_stated(row)}{'' if row.doubted else ', with 95% confidence'}."


def _most_uncertain(shown: pd.DataFrame, moving: pd.DataFrame) -> tuple[str, str | None]:
    """Of the outputs with no warning, and of the capacities and cost, if there are some."""
    rows, noun = moving[moving.relative.notna()], "headline output"
    if rows.empty:
        return "", None
    if not rows.doubted.all():
        rows = rows[~rows.doubted]
    leading = selection.capacities_and_cost(shown)
    if 1 < rows.index.isin(leading).sum() < len(rows):
        shown, rows = shown.loc[leading], rows[rows.index.isin(leading)]
        noun = "total of capacity or cost"
    row = rows.nlargest(1, "relative").iloc[0]
    unflagged = " with no warning" if shown.doubted.any() and not row.doubted else ""
    doubt = ", but that interval has a warning" if row.doubted else ""
    return (
        f"The least certain {noun}{unflagged} is {row.name}: {_stated(row)}, "
        f"or {summary.percent(row.relative)} either way{doubt}."
    ), row.name


def _halving(results: xr.Dataset, row: Any) -> str:
    fixed = row.get("sigma_parameters", 0.0)
    target = math.hypot(row.best_sigma, fixed) / 2
    if not target > fixed:
        return (
            f"No number of years would halve the standard error of {row.name}, because of the "
            "uncertain parameters."
        )
    with warnings.catch_warnings(action="ignore", category=BuqWarning):  # the verdict has them
        years = required_length(results, row.name, sigma=target, kind="best")
    low, high = significant(years.low, 2), years_text(years.high, 2)
    return (
        f"To halve the standard error of {row.name}, you would need about {years_text(years, 2)} "
        f"years of weather data instead of {significant(point_years(results), 3)} (95% range: "
        f"{low} to {high} years)."
    )


def _distrust(table: pd.DataFrame, shown: pd.DataFrame) -> str:
    doubted = list(dict.fromkeys([*shown.index[shown.doubted], *table.index[table.doubted]]))
    rest = ""
    if (table.verdict == summary.PROVISIONAL).any():
        rest = (
            f" The {'other ' if doubted else ''}intervals are provisional, and may be too narrow."
        )
    if not doubted:
        return f"No interval has a warning.{rest}"
    intervals = "intervals" if len(doubted) > 1 else "interval"
    return f"Do not trust the {intervals} of {listed(doubted)}.{rest}"


def _differences(table: pd.DataFrame, shown: pd.DataFrame) -> str:
    row = table.loc[COST] if COST in table.index else shown.iloc[0]
    verdict = {
        summary.BEYOND: "which is statistically significant",
        summary.WITHIN: "which is not statistically significant",
        summary.UNSURE: "but that interval cannot be trusted",
        summary.SAME: "whatever the weather",
    }[row.difference]
    sign = "+" if row.point > 0 else ""
    beyond = int((table.difference == summary.BEYOND).sum())
    return (
        f"From a to b, {row.name} changes by {sign}{_stated(row)}, {verdict}. "
        f"In all, {beyond:,} of {count(len(table), 'output')} differ significantly."
    )


def _unsettled(sound: pd.DataFrame) -> tuple[str, str | None]:
    if within := list(sound.index[sound.difference == summary.WITHIN]):
        return f"The sign of the difference is uncertain for {listed(within)}.", within[0]
    if sound.empty:
        return "", None
    return "Each headline difference with no warning has a clear sign.", sound.index[0]
