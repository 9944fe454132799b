"""Capacities and lines on the network's own coordinates."""

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from buq_dask import kinds
from buq_dask.errors import BadInput, suggest
from buq_dask.report import selection, summary
from buq_dask.report.figures import canvas
from buq_dask.report.figures.canvas import BLUE, GREY, LITERAL, PALE, RED, Sheet
from buq_dask.report.text import count, printable, significant
from buq_dask.statistics.labels import labels_of
from buq_dask.statistics.sigma import whole
from buq_dask.statistics.sums import summed

_Position = tuple[float, float]
_MOST_PANELS = 6
_LIGHT, _LINE = "#BBD9EC", "#9A9A9A"
_WIDEST_LINE = 4.0  # points
_BELOW, _ABOVE = 0.62, 0.34  # inches around a panel, for its scales and its title


class _Site(NamedTuple):
    carrier: str  # empty for a line
    unit: str
    ends: tuple[_Position, ...]


def plot_map(results: xr.Dataset, *, carrier: str | Sequence[str] | None = None) -> Figure:
    """A map of each carrier's capacity by bus, and of the lines, with their 95% intervals.

    A circle's area is the capacity. The black ring is the estimate, the dark disc the lower end of
    its interval and the light disc the upper end. Components at one place are summed in every
    solve. The map uses the coordinates of the buses, and downloads nothing.

    Parameters
    ----------
    results : xarray.Dataset
        From `run` or `open_results`, for a PyPSA network with `x` and `y`, or for a Calliope model
        with `longitude` and `latitude`.
    carrier : str or list of str, optional
        One panel for each. Default: the six whose capacity is the least certain.

    Returns
    -------
    matplotlib.figure.Figure
        Pyplot does not manage it: save it, or let a notebook show it.

    Examples
    --------
    >>> import buq_dask as buq
    >>> results = buq.open_results("network.zarr")  # doctest: +SKIP
    >>> buq.plot_map(results, carrier="onwind").savefig("map.pdf")  # doctest: +SKIP
    """
    return draw_map(whole(results), carrier)


def draw_map(
    results: xr.Dataset, carrier: str | Sequence[str] | None = None, width: float = canvas.WIDTH
) -> Figure:
    if "geography" not in results.attrs:
        raise BadInput(
            "These results have no coordinates. Give the buses `x` and `y` in PyPSA, or the nodes "
            "`longitude` and `latitude` in Calliope. Then run the study again."
        )
    if "compared" in results.attrs:
        raise BadInput(
            "A map shows capacities, and not their differences. Draw a map of each study."
        )
    geography = json.loads(results.attrs["geography"])
    if not (sites := _sites(results, geography)) or results.point.isnull().all():
        raise BadInput(
            "These results have no capacity at a bus with coordinates, so there is no map."
        )
    sums = summed(results, {str(number): names for number, names in enumerate(sites.values())})
    found = summary.estimates(sums)
    table = found.table.assign(carrier=[s.carrier for s in sites], ends=[s.ends for s in sites])
    table = table.fillna({"low": table.point, "high": table.point})
    is_line = table.ends.map(len) > 1
    lines = table[is_line & (table.unit == table.unit[is_line].mode().get(0))]
    panels, notes = _panels(table[~is_line], carrier)
    buses = np.array(list(geography["buses"].values()))
    is_in_degrees = bool((np.abs(buses) <= [360, 90]).all())
    stretch = 1 / max(math.cos(math.radians(buses[:, 1].mean())), 0.2) if is_in_degrees else 1.0
    columns = min(len(panels), 1 if width < canvas.WIDTH else 2 if len(panels) == 4 else 3)
    cell = min(width / columns, 4.8)
    spans = np.ptp(buses, axis=0) * [1, stretch] + 1e-9
    size = cell - 0.5, (cell - 0.5) * float(np.clip(spans[1] / spans[0], 0.55, 1.25))
    row_height = size[1] + _ABOVE + _BELOW
    legend = [
        _ring("estimate", "black"),
        Patch(color=BLUE, lw=0, label=f"lower end of {summary.INTERVAL}"),
        Patch(color=_LIGHT, lw=0, label="upper end"),
    ]
    if any(each.doubted.any() for each in panels):
        legend.append(_ring("has a warning", RED))
    if len(lines):
        widest = f"{significant(lines.point.max(), 3)} {printable(lines.unit.iloc[0])}"
        notes.insert(
            0, f"A line's width is its capacity, up to {widest}. Its pale edge is the upper end."
        )
    notes = [summary.basis(results, found), *notes]
    with canvas.style():
        sheet = Sheet(
            results, columns * cell, -(-len(panels) // columns) * row_height, notes, legend
        )
        for number, rows in enumerate(panels):
            row, column = divmod(number, columns)
            axes = sheet.place(column * cell + 0.42, row * row_height + _ABOVE, *size)
            _frame(axes, buses, stretch, size, is_in_degrees)
            _draw_lines(axes, lines)
            _draw_circles(axes, rows, 72 * min(size) * min(0.2, 0.75 / len(rows) ** 0.5))
    return sheet


def _ring(label: str, colour: str, size: float = 7) -> Line2D:
    return Line2D(
        [], [], color=colour, marker="o", mfc="none", mew=0.6, ms=size, ls="", label=label
    )


def _sites(results: xr.Dataset, geography: dict) -> dict[_Site, list[str]]:
    sites = defaultdict(list)
    for name, own in labels_of(results).items():
        buses = geography["components"].get(name, [own.get("bus")])
        if own.get("kind") in kinds.CAPACITIES and all(bus in geography["buses"] for bus in buses):
            ends = tuple(sorted({tuple(geography["buses"][bus]) for bus in buses}))
            carrier = "" if len(ends) > 1 else own["carrier"] or own["component"]
            sites[_Site(carrier, own["unit"], ends)].append(name)
    return sites


def _panels(
    table: pd.DataFrame, carrier: str | Sequence[str] | None
) -> tuple[list[pd.DataFrame], list[str]]:
    """A carrier with a power and an energy capacity has a panel for each."""
    panels = [rows for _, rows in table.groupby(["carrier", "unit"], sort=False)]
    if carrier is not None:
        wanted = [carrier] if isinstance(carrier, str) else list(carrier)
        known = table.carrier.unique()
        if unknown := [each for each in wanted or [""] if each not in known]:
            raise BadInput(
                f"No capacity has the carrier {unknown[0]!r}. {suggest(unknown[0], known)}"
            )
        return [rows for each in wanted for rows in panels if rows.carrier.iloc[0] == each], []
    is_shown = ~selection.is_negligible(table) & (table.kind.map(kinds.part_of) == kinds.CAPACITY)
    built = [rows for rows in panels if is_shown[rows.index].any()] or panels
    if not built:
        raise BadInput(
            "These results have no capacity at a bus with coordinates, so there is no map."
        )
    if any(rows.varies.any() for rows in built):  # which also leaves out load shedding
        built = [rows for rows in built if rows.varies.any()]
    built.sort(key=lambda rows: (-(rows.high - rows.low).sum(), -rows.point.sum()))
    rest = len(panels) - len(built[:_MOST_PANELS])
    return built[:_MOST_PANELS], [f"Not shown: {count(rest, 'more carrier')}."] if rest else []


def _frame(
    axes: Axes, buses: np.ndarray, stretch: float, size: tuple[float, float], is_in_degrees: bool
) -> None:
    """Distances are true at the middle latitude."""
    per_inch = max(*(1.3 * np.ptp(buses, axis=0) * [1, stretch] / size), 1e-3)
    middle = (buses.min(axis=0) + buses.max(axis=0)) / 2
    halves = per_inch * np.array(size) / [1, stretch] / 2
    for axis, centre, half, signs in zip(
        (axes.xaxis, axes.yaxis), middle, halves, ("EW", "NS"), strict=True
    ):
        axis.set_view_interval(centre - half, centre + half, ignore=True)
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        if is_in_degrees:
            axis.set_major_formatter(partial(_degrees, signs))
    axes.set_autoscale_on(False)
    axes.spines[:].set(visible=True, color=PALE)
    axes.tick_params(colors=GREY)
    axes.scatter(buses[:, 0], buses[:, 1], s=2, color=GREY, lw=0, zorder=2)


def _degrees(signs: str, at: float, _: object) -> str:
    return f"{abs(at):g}°{signs[int(at < 0)]}"


def _draw_lines(axes: Axes, lines: pd.DataFrame) -> None:
    for column, colour in (("high", PALE), ("point", _LINE)) if lines.high.max() > 0 else ():
        widths = _WIDEST_LINE * lines[column].clip(lower=0) / lines.high.max()
        axes.add_collection(
            LineCollection([*lines.ends], linewidths=widths, color=colour, zorder=1)
        )


def _draw_circles(axes: Axes, rows: pd.DataFrame, diameter: float) -> None:
    """`diameter` is that of the largest, in points."""
    carrier, unit = rows.carrier.iloc[0], rows.unit.iloc[0]
    area = diameter**2 / (rows.high.max() or 1.0)
    x, y = np.array([ends[0] for ends in rows.ends]).T
    low, point, high = (area * rows[each].clip(lower=0) for each in ("low", "point", "high"))
    axes.scatter(x, y, high, _LIGHT, lw=0, alpha=0.85, zorder=3)
    axes.scatter(x, y, low, BLUE, lw=0, zorder=4)
    colours, widths = np.where(rows.doubted, RED, "black"), np.where(high > 0.5, 0.6, 0)
    axes.scatter(
        x, y, np.maximum(point, 1), facecolors="none", edgecolors=[*colours], lw=widths, zorder=5
    )
    axes.set_title(
        canvas.wrap(f"{carrier} ({unit})", axes.bbox.width / axes.figure.dpi), y=1, **LITERAL
    )
    largest = float(f"{0.8 * diameter**2 / area:.1g}")
    keys = [
        _ring(significant(each, 2), GREY, (area * each) ** 0.5)
        for each in (largest / 10, largest / 2 if diameter > 30 else largest)
    ]
    room = keys[-1].get_markersize() / canvas.FONT_POINTS
    axes.legend(
        handles=keys,
        loc="center",
        bbox_to_anchor=(0.5, -0.42 * axes.figure.dpi / axes.bbox.height),
        ncols=2,
        handlelength=room,
        handletextpad=0.4,
    )
