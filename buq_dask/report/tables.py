"""What `buq show`, `buq diagnose` and `buq length` print."""

import csv
import io
import math
import sys
from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr
from rich.cells import cell_len

from buq_dask import statistics
from buq_dask.errors import warn
from buq_dask.report import summary, terminal
from buq_dask.report.terminal import paragraphs
from buq_dask.report.text import MISSING, csv_text, length_text, printable, significant
from buq_dask.statistics.sigma import whole

PARTS_NOTE = (
    "The table above holds the parameters at their nominal values. With them uncertain, 2σ has "
    "these parts. Only the weather's shrinks with a longer series."
)


def print_results(
    results: xr.Dataset, *, patterns: Sequence[str] = (), everything: bool = False
) -> None:
    """Write each output with its unit, ± 2σ and verdict to stdout."""
    results = whole(results)
    estimates = summary.estimates(results)
    parts = part_rows(estimates)
    terminal.write(
        _head(results),
        _estimate_lines(estimates),
        [*paragraphs([PARTS_NOTE]), *terminal.table(parts, ">>><")] if parts else [],
        _verdict_lines(estimates) if statistics.usable_pairs(results) else [],
    )
    _repeat_warnings(results)


def _head(results: xr.Dataset) -> list[str]:
    return paragraphs([summary.title(results), summary.basis(results), *summary.cautions(results)])


def _repeat_warnings(results: xr.Dataset) -> None:
    """The run's warnings come last, where a long table cannot scroll them away."""
    for message in summary.stored_warnings(results):
        warn(message)


def _estimate_lines(estimates: pd.DataFrame) -> list[str]:
    error_head = "2σ (weather)" if "sigma_total" in estimates else "2σ"
    rows = [("output", "estimate", error_head, "verdict")]
    for row in estimates.itertuples():
        value, error = summary.numbers(row)
        rows.append((printable(row.Index), value, f"{error} {printable(row.unit)}", row.verdict))
    width = max(cell_len(error) for _, _, error, _ in rows)
    cells = [
        [name, f"{value} ± {terminal.pad(error, width, '<')}", verdict]
        for name, value, error, verdict in rows
    ]
    return terminal.table(cells, "><")


def part_rows(estimates: pd.DataFrame) -> list[list[str]]:
    """2σ from weather, from parameters and from both, if the study has uncertain parameters."""
    if "sigma_total" not in estimates:
        return []
    rows = [["output", "weather", "parameters", "total", "unit"]]
    for row in estimates.itertuples():
        errors = [summary.numbers(row, 2 * getattr(row, part))[1] for part in summary.SIGMA_PARTS]
        rows.append([printable(row.Index), *errors, printable(row.unit)])
    return rows


def _verdict_lines(estimates: pd.DataFrame) -> list[str]:
    no_verdict, reasons = summary.split_reasons(estimates.reason)
    if not no_verdict:
        return paragraphs([f"{summary.tally(estimates.verdict)} `buq diagnose` gives the reasons."])
    # `buq diagnose` refuses such results, so their few reasons are given here.
    return [*paragraphs([no_verdict]), *_reason_lines(reasons[estimates.verdict != "constant"])]


def _reason_lines(reasons: pd.Series) -> list[str]:
    groups = reasons[reasons != ""].groupby(reasons, sort=False)
    return paragraphs(printable(f"{', '.join(same.index)}: {text}") for text, same in groups)


def print_csv(results: xr.Dataset) -> None:
    """Write one row an output to stdout, unrounded. A missing number is an empty cell."""
    results = whole(results)
    for message in summary.cautions(results):
        warn(message)
    pair = summary.shown_pair(results)
    table = summary.estimates(results).drop(columns="noise").reset_index()
    table = table.assign(
        scheme=pair[0],
        n_S=pair[1],
        n_O=results.attrs["n_O"],
        solved=summary.solved(results, pair),
        failed=sum(summary.failures(results, pair).values()),
        synthetic=int(summary.is_synthetic(results)),
        partial=int(summary.is_partial(results)),
    )
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table.columns)
    writer.writerows(map(_csv_cell, row) for row in table.itertuples(index=False))
    sys.stdout.write(terminal.encodable(text.getvalue()))
    _repeat_warnings(results)


def _csv_cell(cell: str | float) -> str | float:
    if isinstance(cell, str):
        return csv_text(cell)
    return "" if math.isnan(cell) else cell


def print_diagnosis(results: xr.Dataset) -> None:
    """Write each output's slope, the length from which σ agrees, its verdict and the reason."""
    results = whole(results)
    diagnosis = statistics.diagnose(results)
    table = diagnosis.to_dataframe().assign(verdict=summary.estimates(results).verdict)
    rows = [["output", "slope", "agrees from", "verdict"]]
    for row in table.itertuples():
        agrees = MISSING if math.isnan(row.agrees_from) else length_text(row.agrees_from)
        rows.append([printable(row.Index), _slope_text(row), agrees, row.verdict])
    key = (
        "The slope is of log σ on log n_S, with its 95% Monte Carlo interval. A mean has slope 0; "
        f"the tolerance is {diagnosis.attrs['tolerance']}. Agreement between lengths is "
        "necessary for a right σ, but does not prove it."
    )
    ranked = table.iloc[(~table.verdict.isin(summary.DOUBTED)).argsort(kind="stable")]
    terminal.write(
        _head(results),
        terminal.table(rows, ">><"),
        paragraphs([summary.tally(table.verdict), key]),
        _reason_lines(ranked.reason),
    )
    _repeat_warnings(results)


def _slope_text(row: Any) -> str:
    if math.isnan(row.slope):
        return MISSING
    return f"{row.slope:+z.2f} ± {row.slope_high - row.slope:.2f}"


def print_length(
    results: xr.Dataset, output: str, *, sigma: float | None = None, relative: float | None = None
) -> None:
    """Write the years that a target σ takes, how sure that is, and the verdict on σ."""
    results = whole(results)
    years = statistics.required_length(results, output, sigma=sigma, relative=relative)
    row = summary.estimates(results).loc[output]
    name, unit = printable(output), printable(f" {row.unit}".rstrip())
    share = "" if relative is None else f" ({100 * relative:.6g}% of the estimate)"
    target = f"σ = {significant(years.target, 3 if relative else 6)}{unit}{share}"
    moves = row.get("sigma_weather", row.sigma) > row.noise
    if math.isinf(years):
        fixed = f"{significant(row.sigma_parameters, 3)}{unit}"
        answer = f"{name}: no length reaches {target}. The uncertain parameters alone give {fixed}."
    elif not moves:
        answer = f"{name}: any length reaches {target}, as the weather did not move it."
    else:
        answer = f"{name}: {_years_text(years)} years for {target}."
    lines = [answer]
    if moves and math.isfinite(years.low):
        ends = f"{_years_text(years.low)} to {_years_text(years.high)}"
        lines.append(f"95% Monte Carlo interval: {ends} years.")
    if moves and years < 1:
        lines.append("The method holds for point estimates of a year or more: use one year.")
    now = summary.numbers(row, row.get("sigma_total", row.sigma))[1]
    lines.append(f"With {length_text(results.attrs['n_O'])}, σ is {now}{unit}.")
    lines.append(printable(f"Verdict: {row.verdict}. {row.reason}"))
    terminal.write(paragraphs(lines), _head(results))
    _repeat_warnings(results)


def _years_text(years: float) -> str:
    return "infinitely many" if math.isinf(years) else significant(years, 3)
