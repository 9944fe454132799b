"""The influence of months and years, in words and as `buq influence` prints it."""

import calendar
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask.report import evidence, selection, summary, terminal
from buq_dask.report.terminal import paragraphs
from buq_dask.report.text import count, listed, printable, rounded, significant
from buq_dask.statistics.influence import FALSE_ALARM, influence
from buq_dask.statistics.sigma import solver_noise, whole
from buq_dask.statistics.years import year_labels

_MOST_NAMED = 3
_ERRORS_FROM_MEDIAN = 4  # about Bonferroni's limit for the months of ten years
_MOST_CALENDARS = 3  # more would scroll the words away
_FEWEST_STEPS = 30  # in a calendar's largest cell, which then has under 300 and fits its column


class Calendar(NamedTuple):
    """One output's influence. `months` is on (year, month), and NaN where only years are known."""

    unit: str
    labels: list[str]  # of the years
    months: np.ndarray
    month_errors: np.ndarray
    months_marked: np.ndarray
    years: np.ndarray
    years_marked: np.ndarray
    has_left_out_years: bool = False

    @property
    def has_months(self) -> bool:
        return bool(np.isfinite(self.months).any())

    def words(self) -> str:
        """The few months that move it most, and the few years. Noise is never named."""
        unit = printable(f" {self.unit}".rstrip())
        months = [
            f"{calendar.month_name[index % 12 + 1]} {self.labels[index // 12]} "
            f"({_signed(self.months.flat[index], self.month_errors.flat[index])}{unit})"
            for index in _largest(self.months.ravel(), self.months_marked.ravel())
        ]
        years = [
            f"{self.labels[index]} ({_signed(self.years[index])}{unit})"
            for index in _largest(self.years, self.years_marked)
        ]
        if not months and not years:
            return "No month or year stands out from the noise."
        if self.has_left_out_years and years:
            short = f" Short samples are moved most by {listed(months)}." if months else ""
            return f"Moved most by {listed(years)}.{short}"
        sentences = [f"Moved most by {listed(months or years)}."]
        if months and years:
            sentences.append(f"Of whole years, by {listed(years)}.")
        elif self.has_months and not months:
            sentences.append("No one month stands out from the noise.")
        return " ".join(sentences)


def calendars(results: xr.Dataset, moved: xr.DataArray, names: list[str]) -> dict[str, Calendar]:
    """Of the named outputs. A month or year is marked only if it stands out."""
    places = moved.indexes["output"].astype(str).get_indexer(pd.Index(names))
    moved, labels = moved.isel(output=places), row_labels(moved)
    noise = xr.DataArray(solver_noise(results)[places], dims="output")
    moved = moved.assign_coords(
        significant=moved.significant & _stands_out(moved, moved.error, noise),
        year_significant=moved.year_significant
        & _stands_out(moved.year_influence, moved.year_error, noise),
    )
    others = ("error", "significant", "year_influence", "year_significant")
    arrays = zip(moved.values, *(moved[name].values for name in others), strict=True)
    return {
        str(name): Calendar(str(unit), labels, *own)._replace(
            has_left_out_years="year_basis" in moved.attrs
        )
        for name, unit, own in zip(moved.output.values, moved.unit.values, arrays, strict=True)
    }


def _stands_out(values: xr.DataArray, errors: xr.DataArray, noise: xr.DataArray) -> xr.DataArray:
    """Whether each differs from the median year by more than its noise.

    Influences sum to 0, so one cold February puts all the others below the mean by the same
    amount. Only noise would decide which of those to name.
    """
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a month is all NaN
        typical = values.median("year")
    return abs(values - typical) > _ERRORS_FROM_MEDIAN * errors + noise


def row_labels(moved: xr.DataArray) -> list[str]:
    return year_labels(moved, moved.year.values, moved.attrs["first_month"])


def basis(moved: xr.DataArray) -> str:
    """What the numbers mean, and where they come from."""
    block = "year" if "why_no_months" in moved.attrs else "month"
    meaning = (
        f"The numbers show how much a year's output changes when each {block} replaces an "
        "average one"
    )
    if moved.attrs["basis"] != "samples":
        source = f"{moved.sizes['year']} {moved.attrs['basis']}."
    else:
        pair = evidence.pair_text((moved.attrs["scheme"], moved.attrs["n_S"]))
        source = (
            f"{count(moved.attrs['samples'], 'sample')} of {pair}. Only statistically significant "
            f"effects are named, at a level of {FALSE_ALARM:.0%} for each output."
        )
    if "year_basis" in moved.attrs:
        source += " The figures for whole years are from the left-out years."
    return f"{meaning}. They come from {source} {moved.attrs.get('why_no_months', '')}".strip()


def ranking(results: xr.Dataset, table: pd.DataFrame) -> str:
    """The single years, by how near their capacities and cost lie to those of the whole record."""
    names = [name for name in selection.capacities_and_cost(table) if table.varies[name]]
    if "yearly" not in results or not names:
        return ""
    years = results["yearly"].sel(output=names).dropna("year")
    if years.sizes["year"] <= _MOST_NAMED:
        return ""
    is_whole = results.attrs["n_O"] >= results.attrs["n_source"]
    centre = results["point"].sel(output=names) if is_whole else years.mean("year")
    squares = ((years - centre) / years.std("year", ddof=1).where(lambda each: each > 0)) ** 2
    distances = np.sqrt(squares.mean("output").to_series()).sort_values(kind="stable")
    ranked = ", ".join(f"{year} ({distance:.2f})" for year, distance in distances.items())
    return (
        f"If you can afford only one year, use {distances.index[0]}. The years represent the "
        f"whole record in this order, the best first: {ranked}. Each number is the distance of "
        "the year's capacities and cost from those of the record, in standard deviations "
        "between years."
    )


def _largest(values: np.ndarray, marked: np.ndarray) -> np.ndarray:
    places = np.flatnonzero(marked)
    return places[np.argsort(-np.abs(values[places]), kind="stable")[:_MOST_NAMED]]


def _signed(value: float, error: float = 0.0) -> str:
    """Two digits, and twice the error where it reaches them."""
    sign = "+" if value > 0 else ""
    if 2 * error < 0.01 * abs(value):
        return sign + significant(value, 2)
    return sign + " ± ".join(rounded(value, 2 * error))


def print_influence(
    results: xr.Dataset, *, patterns: Sequence[str] = (), everything: bool = False
) -> None:
    """Write what moves each output most, with the whole calendar for a few that are named."""
    results = whole(results)
    moved = influence(results)
    table = summary.estimates(results).table
    names = selection.matching(list(table.index), patterns) if patterns else list(table.index)
    if not patterns and not everything:
        names = selection.capacities_and_cost(table)
    blocks = []
    for name, own in calendars(results, moved, names).items():
        still = (
            f"Its σ is 0. {table.note[name]}"
            if table.doubted[name]
            else "The weather did not change it."
        )
        words = own.words() if table.varies[name] else still
        blocks.append(paragraphs([f"{printable(name)}: {words}"]))
        if patterns and len(names) <= _MOST_CALENDARS and table.varies[name]:
            blocks.append(_calendar_lines(own))
    if not patterns:
        blocks = [[line for block in blocks for line in block]]
        blocks.append(paragraphs([ranking(results, table)]))
        blocks.append(paragraphs(["--output NAME gives an output's whole calendar."]))
    head = paragraphs([summary.title(results), basis(moved), *summary.cautions(results)])
    terminal.write(head, *blocks)
    summary.repeat_warnings(results, everything=everything)


def _calendar_lines(own: Calendar) -> list[str]:
    """In whole steps of a power of ten, so that twelve months fit on a line."""
    values = np.column_stack([own.months, own.years][not own.has_months :])
    marked = np.column_stack([own.months_marked, own.years_marked][not own.has_months :])
    largest = np.nanmax(np.abs(values)) or 1.0
    step = 10.0 ** np.floor(np.log10(largest / _FEWEST_STEPS))
    head = [*calendar.month_abbr[1:]] * own.has_months + ["year"]
    width = max(map(len, own.labels))
    lines = [" " * width + "".join(f"{name:>5}" for name in head)]
    for label, row, flags in zip(own.labels, values / step, marked, strict=True):
        cells = (
            "" if np.isnan(value) else f"{value:z.0f}" if flag else "."
            for value, flag in zip(row, flags, strict=True)
        )
        lines.append(label.ljust(width) + "".join(f"{cell:>5}" for cell in cells))
    scale = printable(f"{significant(step)} {own.unit}".strip())
    return [*lines, *paragraphs([f"In steps of {scale}. A dot does not stand out from the noise."])]
