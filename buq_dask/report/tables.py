"""What `buq show`, `buq compare`, `buq diagnose` and `buq length` print."""

import csv
import io
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask import statistics
from buq_dask.errors import warn
from buq_dask.report import answer, selection, summary, terminal
from buq_dask.report.summary import INTERVAL, Estimates
from buq_dask.report.terminal import paragraphs
from buq_dask.report.text import (
    MISSING,
    count,
    csv_text,
    length_text,
    listed,
    printable,
    significant,
    template,
    years_text,
)
from buq_dask.statistics.comparison import is_difference
from buq_dask.statistics.intervals.flags import NOT_SHRINKING
from buq_dask.statistics.labels import array_labels
from buq_dask.statistics.sigma import whole

BIAS_NOTE = "The bias of the aggregation, as aggregated minus full resolution:"
PARTS_NOTE = (
    "The intervals cover the weather and the uncertain parameters. The bootstrap's 2σ has these "
    "parts, of which only the weather's shrinks with a longer series."
)
DIFFERENCE_NOTE = (
    "'Beyond noise' says whether the difference is statistically significant: its interval "
    "excludes 0. 'b > a' is the share of {} in which it is positive."
)
_CHECK_NOTE = (
    "The check is of the bootstrap's σ alone. The verdict is on the interval of `buq show`."
)
_MOST_NAMED = 6


def print_results(
    results: xr.Dataset, *, patterns: Sequence[str] = (), everything: bool = False
) -> None:
    """Write the headline outputs, or those asked for, with their intervals and verdicts."""
    results = whole(results)
    found = summary.estimates(results)
    rows = _chosen_rows(found.table, patterns, everything)
    said, parts = answer.sentences(results, found.table), part_rows(rows)
    sides = [
        f"{side.heading}: {listed(side.names, len(side.names) if everything else _MOST_NAMED)}."
        for side in answer.one_sided(results)
    ]
    terminal.write(
        _head(results, found),
        paragraphs([printable(answer.both_ways(results, found.table))]),
        terminal.table(cells(rows), "><<><" if is_difference(results) else "><<<"),
        [*paragraphs([PARTS_NOTE]), *terminal.table(parts, ">>><")] if parts else [],
        [*paragraphs([BIAS_NOTE]), *terminal.table(bias_rows(rows), ">>><")]
        if "bias" in rows
        else [],
        paragraphs([*_reasons(rows.note), *_provisional(rows)]),
        paragraphs(
            [
                *([] if patterns else [said.uncertain, said.halving]),
                *difference_notes(results),
                *sides,
                found.remark,
                *_how_to_get_the_rest(rows, found.table),
            ]
        ),
    )
    summary.repeat_warnings(results, everything=everything)


def _chosen_rows(table: pd.DataFrame, patterns: Sequence[str], everything: bool) -> pd.DataFrame:
    if patterns:
        return table.loc[selection.matching(list(table.index), patterns)]
    return table if everything else table.loc[selection.headlines(table)]


def _head(results: xr.Dataset, found: Estimates) -> list[str]:
    notes = [*summary.design_notes(results), *summary.cautions(results)]
    return paragraphs([summary.title(results), summary.basis(results, found), *notes])


def _provisional(rows: pd.DataFrame) -> list[str]:
    reasons = rows.reason[rows.verdict == summary.PROVISIONAL]
    return [
        f"{summary.PROVISIONAL}: {each}" for each in reasons.iloc[:1] if "difference" not in rows
    ]


def _how_to_get_the_rest(rows: pd.DataFrame, table: pd.DataFrame) -> list[str]:
    if len(rows) == len(table):
        return []
    hidden = table.index.difference(rows.index, sort=False)
    flagged = int(table.doubted[hidden].sum())
    rest = count(len(hidden), "more output") + (f", {flagged:,} with a warning" if flagged else "")
    start = hidden[0].replace(" ", "_").partition("_")[0]
    return [f"{rest}: add --all, or --output '{printable(start)}*'."]


def cells(rows: pd.DataFrame) -> list[list[str]]:
    """The table of estimates as text, with its head. For a difference, it has no verdicts."""
    compared = "difference" in rows
    last = ["b > a", "beyond noise"] if compared else ["verdict"]
    lines = [["output", "b − a" if compared else "estimate", INTERVAL, "unit", *last]]
    for row in rows.itertuples():
        last = (
            [summary.share_text(row.share_positive), row.difference] if compared else [row.verdict]
        )
        lines.append([printable(row.Index), *summary.numbers(row), printable(row.unit), *last])
    return lines


def difference_notes(results: xr.Dataset) -> list[str]:
    noun = "samples" if statistics.usable_pairs(results) else "single years"
    return [DIFFERENCE_NOTE.format(noun)] if is_difference(results) else []


def part_rows(rows: pd.DataFrame) -> list[list[str]]:
    """2σ from weather, from parameters and from both, if the study has uncertain parameters."""
    if "sigma_total" not in rows:
        return []
    lines = [["output", "weather", "parameters", "total", "unit"]]
    for row in rows.itertuples():
        errors = [summary.with_error(row, 2 * getattr(row, p))[1] for p in summary.SIGMA_PARTS]
        lines.append([printable(row.Index), *errors, printable(row.unit)])
    return lines


def bias_rows(rows: pd.DataFrame) -> list[list[str]]:
    """The bias of the aggregation beside σ, if it has been measured."""
    if "bias" not in rows:
        return []
    lines = [["output", "bias", "its error", "σ", "unit"]]
    for row in rows.itertuples():
        figures = (
            0.0 if abs(x) <= row.noise else x for x in (row.bias, row.bias_error, row.best_sigma)
        )
        texts = (significant(x, 2) if math.isfinite(x) else MISSING for x in figures)
        lines.append([printable(row.Index), *texts, printable(row.unit)])
    return lines


def _reasons(reasons: pd.Series) -> list[str]:
    """Each reason once. Of many that differ only in their numbers, the first stands for all."""
    reasons, lines = reasons[reasons != ""], []
    for _, alike in reasons.groupby(reasons.map(template), sort=False):
        if len(alike) > _MOST_NAMED and alike.nunique() > 1:
            others = listed(list(alike.index[1:]), _MOST_NAMED)
            lines.append(f"{alike.index[0]}: {alike.iloc[0]} Likewise {others}.")
        else:
            same = alike.groupby(alike, sort=False)
            lines += [f"{listed(list(each.index), _MOST_NAMED)}: {text}" for text, each in same]
    return [*map(printable, lines)]


def print_csv(results: xr.Dataset, *, patterns: Sequence[str] = ()) -> None:
    """Write one row an output to stdout, unrounded. A missing number is an empty cell."""
    results = whole(results)
    found, pair = summary.estimates(results), summary.shown_pair(results)
    rows = _chosen_rows(found.table, patterns, everything=True)
    for message in summary.cautions(results):
        warn(message)
    for side in answer.one_sided(results):
        warn(f"{side.heading}: {listed(side.names, _MOST_NAMED)}.")
    for line in _reasons(rows.note[rows.doubted & ~rows.varies & rows.low.notna()]):
        warn(line)  # a width of 0 looks like certainty to a program that reads no flags
    samples = summary.samples_of(results, pair)
    # Programs read the columns up to `partial` by their places, so new ones go last.
    numbers = [n for n in ("point", "sigma", "sigma_error", *summary.SIGMA_PARTS) if n in rows]
    table = rows[["unit", *numbers]].assign(
        verdict=rows.check,
        reason=(rows.check_reason + " " + statistics.assess(results).attrs["remark"]).str.strip(),
        scheme=pair[0] if samples.asked else "",
        n_S=pair[1] if samples.asked else math.nan,
        n_O=results.attrs["n_O"],
        solved=samples.solved,
        failed=samples.failed,
        synthetic=int(summary.is_synthetic(results)),
        partial=int(summary.is_partial(results)),
        low=rows.low,
        high=rows.high,
        holds=(~rows.doubted & rows.low.notna()).astype(int),
        flag=rows.verdict.where(rows.doubted, ""),
        interval=found.method,
    )
    if is_difference(results):
        table["beyond_noise"] = (rows.difference == summary.BEYOND).astype(int)
        table["share_positive"] = rows.share_positive
    if "bias" in rows:
        table = table.assign(aggregation_bias=rows.bias, aggregation_bias_error=rows.bias_error)
    for key, labels in array_labels(results).items():
        column = pd.Series(labels, found.table.index)[rows.index]
        table.insert(len(table.columns), f"label_{key}" if key in table else key, column)
    table.insert(len(table.columns), "warning", rows.note, allow_duplicates=True)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["output", *table.columns])
    writer.writerows(map(_csv_cell, row) for row in table.itertuples())
    sys.stdout.write(terminal.encodable(text.getvalue()))
    summary.repeat_warnings(results)


def _csv_cell(cell: str | float) -> str | float:
    if isinstance(cell, str):
        return csv_text(cell)
    return "" if math.isnan(cell) else cell


def print_diagnosis(
    results: xr.Dataset, *, patterns: Sequence[str] = (), everything: bool = False
) -> None:
    """Write each output's slope, the length from which σ agrees, and the checks' reasons."""
    results = whole(results)
    found, diagnosis = summary.estimates(results), statistics.assess(results)
    slopes = diagnosis.to_dataframe().reindex(columns=["slope", "slope_high", "agrees_from"])
    rows = _chosen_rows(found.table.join(slopes), patterns, everything)
    lines = [["output", "slope", "agrees from", "bootstrap check", "verdict"]]
    for row in rows.itertuples():
        agrees = MISSING if math.isnan(row.agrees_from) else length_text(row.agrees_from)
        lines.append([printable(row.Index), _slope_text(row), agrees, row.check, row.verdict])
    key = (
        "The slope is of log σ on log n_S, with its 95% Monte Carlo interval. A mean has slope 0; "
        f"the tolerance is {diagnosis.attrs.get('tolerance')}. Agreement between lengths is "
        "necessary for a correct σ, but does not prove it."
    )
    failing = rows.check.isin(summary.FAILED_CHECKS).to_numpy()
    has_slopes = slopes.slope.notna().any()
    terminal.write(
        _head(results, found),
        terminal.table(
            lines if has_slopes else [[e[0], *e[3:]] for e in lines], ">><<" if has_slopes else "<<"
        ),
        paragraphs([summary.tally("Bootstrap checks", found.table.check), _CHECK_NOTE]),
        paragraphs([key if has_slopes else "", diagnosis.attrs["remark"]]),
        paragraphs(_reasons(rows.check_reason.iloc[np.argsort(~failing, kind="stable")])),
        paragraphs(_how_to_get_the_rest(rows, found.table)),
    )
    summary.repeat_warnings(results, everything=everything)


def _slope_text(row: Any) -> str:
    if math.isnan(row.slope):
        return MISSING
    return f"{row.slope:+z.2f} ± {row.slope_high - row.slope:.2f}"


def print_length(
    results: xr.Dataset, output: str, *, sigma: float | None = None, relative: float | None = None
) -> None:
    """Write the years that a target σ needs, with their range and the output's verdict."""
    results = whole(results)
    years = statistics.required_length(results, output, sigma=sigma, relative=relative, kind="best")
    found = summary.estimates(results)
    row = found.table.loc[output]
    name, unit = printable(output), printable(f" {row.unit}".rstrip())
    share = "" if relative is None else f" ({100 * relative:.6g}% of the estimate)"
    target = f"σ = {significant(years.target, 3 if relative else 6)}{unit}{share}"
    moves = row.best_sigma > row.noise
    shrinks = row.verdict not in NOT_SHRINKING
    if not shrinks:
        first = (
            f"{name}: the years for {target} are unknown, because its σ does not shrink with the "
            "square root of the years."
        )
    elif math.isinf(years):
        fixed = f"{significant(row.sigma_parameters, 3)}{unit}"
        first = f"{name}: no length reaches {target}. The uncertain parameters alone give {fixed}."
    elif not moves and row.doubted:
        first = f"{name}: the years for {target} are unknown, because its σ of 0 cannot be trusted."
    elif not moves:
        first = f"{name}: any length reaches {target}, because the weather did not change it."
    else:
        first = f"{name}: {years_text(years)} years for {target}."
    lines = [first]
    if shrinks and moves and math.isfinite(years.low):
        ends = f"{years_text(years.low)} to {years_text(years.high)}"
        lines.append(f"σ is itself uncertain, so with 95% confidence: {ends} years.")
    if shrinks and moves and years < 1:
        lines.append("The method is valid for point estimates of a year or more: use one year.")
    now = summary.with_error(row, math.hypot(row.best_sigma, row.get("sigma_parameters", 0)))[1]
    lines.append(f"With {length_text(results.attrs['n_O'])}, σ is {now}{unit}.")
    lines.append(printable(f"Verdict: {row.verdict}. {row.reason} {found.remark}"))
    terminal.write(paragraphs(lines), _head(results, found))
    summary.repeat_warnings(results)
