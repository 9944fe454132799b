"""Figures that hold many outputs in one frame."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from buq_dask import statistics
from buq_dask.errors import BadInput, suggest
from buq_dask.report import evidence, summary
from buq_dask.report.figures import canvas
from buq_dask.report.figures.canvas import BLUE, GREY, LITERAL, PALE, RED, Sheet
from buq_dask.report.text import listed
from buq_dask.statistics.sigma import whole

# Sizes are in inches.
_NAME_WIDTH = 2.6
_ROW_GAP = 0.045
_TALL = 3.5  # a frame taller than this has its scale above it too
_SCALE_ROOM = 0.95
_WIDEST_SQUARE = 1.6 * canvas.WIDTH
_MOST_NUMBERED = 14  # outputs, beyond which a correlation's cell has no room for its number


def plot_estimates(
    results: xr.Dataset,
    *,
    outputs: str | Sequence[str] | Mapping[str, str] | None = None,
    bars: Literal["best", "paper"] = "best",
) -> Figure:
    """Each estimate with its 95% confidence interval, in one frame for each unit.

    An interval with a warning is red, with a hollow dot.

    Parameters
    ----------
    results : xarray.Dataset
        From `run`, `open_results` or `compare`.
    outputs : str, list of str or mapping, optional
        Names, or patterns such as "cap_*", in the order to draw them. Default: all, or the
        headline ones if there are over 200. Only this function also accepts your own label for
        each name, as in {"cap_onwind_total": "Onshore wind"}.
    bars : {"best", "paper"}
        The recommended confidence interval, or the bootstrap's ± 2σ as Hilbers, Brayshaw
        and Gandy (2020) draw it, which is too narrow and can cross an output's bounds.

    Returns
    -------
    matplotlib.figure.Figure
        Pyplot does not manage it: save it, or let a notebook show it.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def demand(sample):
    ...     values = sample.demand_region2.values
    ...     return {"mean": values.mean(), "peak": values.max()}
    >>> results = buq.run(demand, "synthetic", samples=20, progress=False)
    >>> buq.plot_estimates(results, outputs=["mean"]).savefig("estimates.png")
    """
    if bars not in ("best", "paper"):
        raise BadInput(f"There are no bars {bars!r}. {suggest(bars, ['best', 'paper'])}")
    results = whole(results)
    found = summary.estimates(results)
    return draw_estimates(results, found, outputs, paper=bars == "paper")


def draw_estimates(
    results: xr.Dataset,
    found: summary.Estimates,
    outputs: str | Sequence[str] | Mapping[str, str] | None,
    *,
    width: float = canvas.WIDTH,
    paper: bool = False,
) -> Figure:
    labels = dict(outputs) if isinstance(outputs, Mapping) else {}
    names, notes = summary.chosen(
        found.table, [*outputs] if isinstance(outputs, Mapping) else outputs
    )
    table = found.table.loc[names]
    if table.point.isna().all():
        raise BadInput("There is no point estimate to plot. Run the study again to finish it.")
    if paper:
        statistics.headline(results)
        table = _with_paper_bars(table)
        notes = [f"σ from {evidence.draws(results).origin}.", *notes]
    else:
        table = table.assign(numbers=[summary.stated(row) for row in table.itertuples()])
        notes = [summary.basis(results, found), *notes]
    # On a narrow sheet, the numbers go under the name.
    is_narrow = width < canvas.WIDTH
    table["label"] = [
        canvas.wrap(labels.get(name, name), min(_NAME_WIDTH, width / 2)) for name in names
    ]
    if is_narrow:
        table["label"] += "\n" + table.numbers.map(lambda text: canvas.wrap(text, width / 2))
        table["numbers"] = ""
    table["height"] = table.label.map(canvas.height_of) + _ROW_GAP * (1 + is_narrow)
    left = table.label.map(canvas.width_of).max() + 0.2
    inside = width - left - table.numbers.map(canvas.width_of).max() - 0.25
    frames, bottom = [], 0.0
    for unit, rows in table.groupby("unit", sort=False):
        label = canvas.wrap(unit, inside)
        scale = 0.3 + canvas.height_of(label)
        top = bottom + (scale if rows.height.sum() > _TALL else 0)
        frames.append((label, rows, top))
        bottom = top + rows.height.sum() + scale
    with canvas.style():
        sheet = Sheet(results, width, bottom, notes, _estimate_legend(table, paper))
        for label, rows, top in frames:
            axes = sheet.place(left, top, inside, rows.height.sum())
            _draw_bars(axes, rows)
            canvas.number_axis(axes.xaxis, 3 if is_narrow else 6)
            axes.set_xlabel(label, **LITERAL)
            if rows.height.sum() > _TALL:
                axes.set_title(label, y=1, pad=16, **LITERAL)
                _repeat_above(axes)
    return sheet


def _with_paper_bars(table: pd.DataFrame) -> pd.DataFrame:
    is_falsely_zero = (table.sigma <= table.noise) & (table.varies | table.doubted)
    return table.assign(
        low=table.point - 2 * table.sigma,
        high=table.point + 2 * table.sigma,
        numbers=[" ± ".join(summary.with_error(row, 2 * row.sigma)) for row in table.itertuples()],
        doubted=table.check.isin(summary.FAILED_CHECKS) | is_falsely_zero,
    )


def _estimate_legend(table: pd.DataFrame, paper: bool) -> list[Line2D]:
    sound = "estimate ± 2σ" if paper else "95% confidence interval"
    if "sigma_total" in table:
        sound += " (weather)" if paper else ", with parameters"
    legend = [Line2D([], [], color=BLUE, marker="o", label=sound)]
    if table.doubted.any():
        flags = listed(list(table.verdict[table.doubted].unique()), 2)
        doubted = "σ fails a check" if paper else f"warning: {flags}"
        legend.append(Line2D([], [], color=RED, marker="o", mfc="white", label=doubted))
    return legend


def _draw_bars(axes: Axes, rows: pd.DataFrame) -> None:
    rows = rows.assign(y=rows.height.cumsum() - rows.height / 2)
    for doubted, part in rows.groupby("doubted"):
        colour, face = (RED, "white") if doubted else (BLUE, BLUE)
        # A solver's rounding can leave an estimate just outside its bounds.
        bars = np.maximum([part.point - part.low, part.high - part.point], 0)
        axes.errorbar(part.point, part.y, xerr=bars, fmt="o", color=colour, mfc=face, capsize=2)
    beside = axes.get_yaxis_transform()
    for row in rows.itertuples():
        axes.annotate(
            row.numbers, (1, row.y), (6, 0), beside, "offset points", va="center", color=GREY
        )
    axes.axvline(0, color=GREY, lw=0.6, zorder=1)
    axes.set_yticks(rows.y, rows.label, fontsize=canvas.FONT_POINTS, **LITERAL)
    axes.set_ylim(rows.height.sum(), 0)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="y", color=PALE, lw=0.5)
    axes.set_axisbelow(True)


def plot_correlation(results: xr.Dataset, *, outputs: str | Sequence[str] | None = None) -> Figure:
    """How outputs move together with the weather. Those that never move are left out.

    Parameters
    ----------
    results, outputs
        As for `plot_estimates`.

    Returns
    -------
    matplotlib.figure.Figure
        Pyplot does not manage it: save it, or let a notebook show it.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def demand(sample):
    ...     values = sample.demand_region2.values
    ...     return {"mean": values.mean(), "peak": values.max()}
    >>> results = buq.run(demand, "synthetic", samples=20, progress=False)
    >>> buq.plot_correlation(results).savefig("correlation.png")
    """
    results = whole(results)
    return draw_correlation(results, summary.estimates(results).table, outputs)


def draw_correlation(
    results: xr.Dataset, table: pd.DataFrame, outputs: str | Sequence[str] | None
) -> Figure:
    origin = evidence.draws(results).origin
    names, notes = summary.varying(table, outputs)
    if len(names) < 2:
        raise BadInput(f"A correlation needs two outputs that vary, and only '{names[0]}' does.")
    matrix = statistics.correlation(results.sel(output=names)).values
    with canvas.style():
        notes = [f"From {origin}.", *notes]
        sheet, axes, scale = _correlation_frame(results, names, notes)
        image = axes.imshow(
            matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none", aspect="auto"
        )
        axes.spines[:].set_visible(False)
        if len(names) <= _MOST_NUMBERED:
            _number_cells(axes, matrix)
        sheet.colorbar(image, cax=scale, label="correlation", ticks=[-1, -0.5, 0, 0.5, 1])
    return sheet


def _correlation_frame(
    results: xr.Dataset, names: list[str], notes: list[str]
) -> tuple[Sheet, Axes, Axes]:
    """A square with names on both sides or, if that is too wide, narrow columns with numbers."""
    labels, left, height = _rows_of(names)
    if left + height + _SCALE_ROOM <= _WIDEST_SQUARE:
        width = height
        sheet = Sheet(results, max(left + width + _SCALE_ROOM, 3.5), height + left, notes)
        axes, top = sheet.place(left, 0, width, height), 0.0
        axes.set_xticks(range(len(names)), labels, rotation=90, ma="right", **LITERAL)
    else:
        labels, left, height = _rows_of([f"{name} ({i})" for i, name in enumerate(names, 1)])
        width, top = 0.75 * canvas.WIDTH, 0.25
        notes = [*notes, "Columns go by the numbers of the rows."]
        sheet = Sheet(results, left + width + _SCALE_ROOM, height + 2 * top, notes)
        axes = sheet.place(left, top, width, height)
        step = 5 * math.ceil(len(names) / 60)
        numbers = np.arange(step, len(names) + 1, step)
        axes.set_xticks(numbers - 1, map(str, numbers))
        _repeat_above(axes)
    axes.set_yticks(range(len(names)), labels, **LITERAL)
    return sheet, axes, sheet.place(left + width + 0.2, top, 0.12, min(height, 2.2))


def _rows_of(names: list[str]) -> tuple[list[str], float, float]:
    """The labels of a matrix's rows, the room for them, and the matrix's height."""
    labels = [canvas.wrap(name, _NAME_WIDTH) for name in names]
    left = max(map(canvas.width_of, labels)) + 0.2
    roomy = min(0.45 * len(names), canvas.WIDTH - left - _SCALE_ROOM)
    return labels, left, max(roomy, len(names) * max(map(canvas.height_of, labels)))


def _repeat_above(axes: Axes) -> None:
    axes.tick_params(axis="x", top=True, labeltop=True)
    axes.spines["top"].set_visible(True)


def _number_cells(axes: Axes, matrix: np.ndarray) -> None:
    for (row, column), value in np.ndenumerate(matrix):
        colour = "white" if abs(value) > 0.6 else "black"
        text = f"{value:z.2f}".replace("-", "−")
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=6.5)
