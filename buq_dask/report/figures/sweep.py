"""Several studies side by side, against the number in which they differ."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from buq_dask.errors import BadInput
from buq_dask.report import selection, summary
from buq_dask.report.figures import canvas
from buq_dask.report.figures.canvas import BLUE, LITERAL, PALE, RED
from buq_dask.report.text import printable
from buq_dask.statistics.sigma import whole

_WEATHER = ("series_hash", "point_period", "source_period", "point_without")
_LOG_RANGE = 30  # levels that span more than this factor get a logarithmic axis


def plot_sweep(
    studies: Mapping[Any, xr.Dataset],
    *,
    outputs: str | Sequence[str] | None = None,
    label: str = "",
) -> Figure:
    """Each output with its 95% interval, against the level of a cap, a cost or another setting.

    Studies on the same weather have errors that move together. So a change between two levels is
    known better than their intervals suggest: `compare` gives the interval of that change.

    Parameters
    ----------
    studies : mapping
        The results for each level. Levels are numbers, or else names, which keep their order.
    outputs : str or list of str, optional
        Names, or patterns such as "cap_*_total". Default: the totals of capacity and cost, and the
        shadow prices.
    label : str
        What the levels are, as in "CO2 cap (t/yr)".

    Returns
    -------
    matplotlib.figure.Figure
        Pyplot does not manage it: save it, or let a notebook show it.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def study(factor):
    ...     def demand(sample):
    ...         return {"demand": factor * sample.demand_region2.values.mean()}
    ...     return buq.run(demand, "synthetic", samples=20, progress=False)
    >>> studies = {factor: study(factor) for factor in (1.0, 1.1)}
    >>> buq.plot_sweep(studies, label="growth of demand").savefig("sweep.png")
    """
    if not isinstance(studies, Mapping) or len(studies) < 2:
        raise BadInput("A sweep needs the results of two or more levels, as in {2e6: a, 1e7: b}.")
    are_numbers = all(isinstance(level, Real) for level in studies)
    levels = sorted(studies) if are_numbers else list(studies)
    each = [whole(studies[level]) for level in levels]
    found = [summary.estimates(results) for results in each]
    names = _names([one.table for one in found], outputs)
    notes = [
        f"At {printable(level)}: {caution}"
        for level, results in zip(levels[1:], each[1:], strict=True)
        for caution in summary.cautions(results)
        if caution not in summary.cautions(each[0])
    ]
    notes += dict.fromkeys(map(summary.basis, each, found))
    is_paired = len({tuple(results.attrs.get(key) for key in _WEATHER) for results in each}) == 1
    notes.append(
        "All levels have the same weather."
        if is_paired
        else "The levels have different weather, which may explain some of their differences."
    )
    rows = {name: pd.concat([one.table.reindex([name]) for one in found]) for name in names}
    for name, own in rows.items():
        if len(units := own.unit.dropna().unique()) > 1:
            raise BadInput(f"{name} is in {units[0]} and in {units[1]}. Sweep one model.")
    legend = [Line2D([], [], color=BLUE, marker="o", label=f"estimate and {summary.INTERVAL}")]
    if any(own.doubted.eq(True).any() for own in rows.values()):
        legend.append(Line2D([], [], color=RED, marker="o", mfc="white", label="has a warning"))
    at = np.array(levels, float) if are_numbers else np.arange(len(levels))
    with canvas.style():
        sheet, panels = canvas.panels(each[0], names, notes, legend)
        for axes, own in zip(panels, rows.values(), strict=True):
            _draw_levels(axes, own.assign(level=at).dropna(subset="point"))
            if not are_numbers:
                axes.set_xticks(
                    at, [canvas.wrap(each, 1.6 / len(at)) for each in levels], **LITERAL
                )
            elif at[0] > 0 and at[-1] > _LOG_RANGE * at[0]:
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter(canvas.tick_text)
            else:
                canvas.number_axis(axes.xaxis)
            canvas.label_axes(axes, label, own.unit.dropna().iloc[0])
    return sheet


def _names(tables: list[pd.DataFrame], outputs: str | Sequence[str] | None) -> list[str]:
    if outputs is not None:
        known = [*dict.fromkeys(name for table in tables for name in table.index)]
        names = selection.matching(known, outputs)
    else:
        names = [name for table in tables for name in selection.capacities_and_cost(table)]
        names = sorted(dict.fromkeys(names), key=lambda name: name == selection.COST)
        names += [*tables[0].index[tables[0].kind == "shadow_price"].difference(pd.Index(names))]
    if len(names) > selection.MOST_PLOTTED:
        raise BadInput(
            f"{len(names):,} outputs are too many for one figure. Name fewer in `outputs`."
        )
    return names


def _draw_levels(axes: Axes, rows: pd.DataFrame) -> None:
    axes.plot(rows.level, rows.point, color=BLUE, lw=0.7, alpha=0.6)
    for doubted, part in rows.groupby("doubted"):
        colour, face = (RED, "white") if doubted else (BLUE, BLUE)
        bars = np.maximum([part.point - part.low, part.high - part.point], 0)
        axes.errorbar(
            part.level, part.point, bars, fmt="o", color=colour, mfc=face, capsize=2, ms=2.8
        )
    axes.update_datalim([(rows.level.mean(), 0)])  # so that a small change looks small
    axes.autoscale_view()
    if rows[["point", "high"]].abs().max().max() <= 2 * rows.noise.max():
        axes.set_ylim(-0.05, 1)
    axes.grid(axis="y", color=PALE, lw=0.5)
    canvas.number_axis(axes.yaxis)
