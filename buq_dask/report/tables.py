"""The table of estimates, for a terminal and as CSV."""

import csv
import io
import math
import sys

import pandas as pd
import xarray as xr

from buq_dask import statistics
from buq_dask.errors import warn
from buq_dask.report import summary, terminal
from buq_dask.report.text import csv_text, printable, rounded

PARTS_NOTE = "± 2σ by source. Only the weather's part shrinks with a longer series."


def print_results(results: xr.Dataset) -> None:
    """Write each output with its unit, ± 2σ and verdict to stdout."""
    estimates = summary.estimates(results)
    head = [summary.title(results), summary.basis(results), *summary.cautions(results)]
    terminal.write(
        [
            [line for text in head for line in terminal.prose(text, hanging="  ")],
            _estimate_lines(estimates),
            _part_lines(estimates),
            reason_lines(estimates),
            warning_lines(results),
        ]
    )


def _estimate_lines(estimates: pd.DataFrame) -> list[str]:
    rows = [["output", "estimate", "± 2σ", "verdict"]]
    for name, row in estimates.iterrows():
        value, error = rounded(row.point, 2 * row.sigma)
        rows.append([printable(name), value, f"± {error} {printable(row.unit)}", row.verdict])
    return terminal.table(rows, "><<")


def part_rows(estimates: pd.DataFrame) -> list[list[str]]:
    """2σ from weather, from parameters and from both, if the study has uncertain parameters."""
    if "sigma_total" not in estimates:
        return []
    rows = [["output", "weather", "parameters", "total", "unit"]]
    for name, row in estimates.iterrows():
        errors = [rounded(row.point, 2 * row[part])[1] for part in summary.SIGMA_PARTS]
        rows.append([printable(name), *errors, printable(row.unit)])
    return rows


def _part_lines(estimates: pd.DataFrame) -> list[str]:
    rows = part_rows(estimates)
    return [*terminal.prose(PARTS_NOTE), *terminal.table(rows, ">>><")] if rows else []


def reason_lines(verdicts: pd.DataFrame) -> list[str]:
    lines = []
    for reason, group in verdicts.groupby("reason", sort=False):
        lines += terminal.prose(printable(f"{', '.join(group.index)}: {reason}"), hanging="  ")
    return lines


def warning_lines(results: xr.Dataset) -> list[str]:
    warnings = summary.stored_warnings(results)
    return [line for text in warnings for line in terminal.prose(f"Warning: {text}", hanging="  ")]


def print_csv(results: xr.Dataset) -> None:
    """Write one row an output to stdout, unrounded. A missing number is an empty cell."""
    for message in summary.cautions(results) + summary.stored_warnings(results):
        warn(message)
    pair = statistics.headline(results)
    table = summary.estimates(results).reset_index()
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


def _csv_cell(cell: str | float) -> str | float:
    if isinstance(cell, str):
        return csv_text(cell)
    return "" if math.isnan(cell) else cell
