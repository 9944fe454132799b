"""What the figures share: their look, their layout, and names that stay text."""

import io
import math
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, MaxNLocator

from buq_dask.report import summary
from buq_dask.report.text import printable

# Sizes are in inches. WIDTH is two columns of a journal's page.
WIDTH = 7.2
FONT_POINTS = 7.5
LINE = FONT_POINTS * 1.25 / 72
# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#C44500"
GREY, PALE = "#555555", "#E3E3E3"
# For any text that a user wrote: `$x$` is a name, not mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_PANEL_WIDTH, _PANEL_HEIGHT = WIDTH / 3, 1.2
_PANEL_LEFT, _PANEL_RIGHT, _PANEL_BELOW = 0.58, 0.14, 0.42
_STYLE: Any = {
    "font.size": FONT_POINTS,
    "axes.titlesize": FONT_POINTS,
    "axes.labelsize": FONT_POINTS,
    "xtick.labelsize": FONT_POINTS - 0.5,
    "ytick.labelsize": FONT_POINTS - 0.5,
    "legend.fontsize": FONT_POINTS,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.labelpad": 2,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "text.usetex": False,
}


def style() -> AbstractContextManager:
    return mpl.rc_context(_STYLE)


class Sheet(Figure):
    """A figure laid out in inches from the top, so that it grows with its outputs and their names.

    Its foot repeats the results' cautions, as a figure travels without its table. Pyplot does not
    know of it, so none piles up in a loop.
    """

    def __init__(
        self,
        results: xr.Dataset,
        width: float,
        height: float,
        notes: Sequence[str],
        legend: Sequence[Artist] = (),
    ) -> None:
        notes = [*summary.cautions(results), *notes]
        # In a raster image, letters are up to 5% wider than in their font.
        foot = "\n".join(wrap(note, 0.94 * width - 0.2) for note in notes)
        columns = max(1, min(len(legend), int(width / 1.7)))
        self._head = 0.08 + 0.17 * -(-len(legend) // columns)
        super().__init__(figsize=(width, self._head + height + height_of(foot) + 0.15), dpi=150)
        corner = (0.1 / width, 0.06 / self.get_figheight())
        self.text(*corner, foot, color=GREY, va="bottom", **LITERAL)
        if legend:
            self.legend(handles=legend, loc="upper center", ncols=columns, borderaxespad=0.2)

    def place(self, left: float, top: float, width: float, height: float) -> Axes:
        across, down = self.get_size_inches()
        bottom = down - self._head - top - height
        axes = self.add_axes((left / across, bottom / down, width / across, height / down))
        axes.tick_params(length=2.5, width=0.6, pad=2)
        return axes

    def _repr_png_(self) -> bytes:
        """Show in a notebook that has not imported pyplot."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(
    results: xr.Dataset,
    titles: Sequence[str],
    notes: Sequence[str],
    legend: Sequence[Artist],
    *,
    spare_lines: int = 0,
) -> tuple[Sheet, list[Axes]]:
    """A sheet with one small panel for each title, three to a row, and room for subtitles."""
    columns = min(len(titles), 3)
    cell = _PANEL_WIDTH if columns == 3 else WIDTH / 2
    height = _PANEL_HEIGHT * cell / _PANEL_WIDTH
    titles = [wrap(title, cell - 0.2) for title in titles]
    above = spare_lines * LINE + 0.08
    tops, bottom = [], 0.0
    for first in range(0, len(titles), columns):
        tops.append(bottom + max(map(height_of, titles[first : first + columns])) + above + 0.04)
        bottom = tops[-1] + height + _PANEL_BELOW
    sheet = Sheet(results, columns * cell, bottom, notes, legend)
    width = cell - _PANEL_LEFT - _PANEL_RIGHT
    placed = []
    for index, title in enumerate(titles):
        row, column = divmod(index, columns)
        axes = sheet.place(column * cell + _PANEL_LEFT, tops[row], width, height)
        # A given `y` spares matplotlib a slow search for room.
        x = (0.12 - _PANEL_LEFT) / width
        axes.set_title(title, loc="center", ha="left", x=x, y=1, pad=72 * above, **LITERAL)
        placed.append(axes)
    return sheet, placed


def subtitle(axes: Axes, text: str, colour: str) -> None:
    corner = (axes.title.get_position()[0], 1)
    axes.annotate(
        text, corner, (0, 6), "axes fraction", "offset points", color=colour, style="italic"
    )


def label_axes(axes: Axes, x: str, y: str) -> None:
    width, height = np.divide(axes.bbox.size, axes.figure.dpi)
    axes.set_xlabel(wrap(x, width + 0.2), **LITERAL)
    axes.set_ylabel(wrap(y, height + 0.3), **LITERAL)


def number_axis(axis: Any, ticks: int = 4, *, integer: bool = False) -> None:
    """Ticks that each read in full, with no offset or factor in a corner."""
    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10], integer=integer))
    axis.set_major_formatter(FuncFormatter(tick_text))


def tick_text(value: float, _: object = None) -> str:
    """Short enough for a small panel: 2500, 12.5k, 3M."""
    if 1e4 <= abs(value) < 1e15:
        thousands = int(math.log10(abs(value))) // 3
        return f"{tick_text(value / 1000**thousands)}{' kMGT'[thousands]}"
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:z.10g}").replace("-", "−")


def wrap(text: str, width: float) -> str:
    """Text in lines of at most `width`, broken after a space or an underscore where it can be."""
    lines = [""]
    for word in re.findall(r"[^ _]*[ _]|[^ _]+", printable(text)):
        for piece in [word] if width_of(word) <= width else word:
            if lines[-1] and width_of(lines[-1] + piece.rstrip()) > width:
                lines.append("")
            lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)


def width_of(text: str) -> float:
    return max(sum(map(_letter_width, line)) for line in text.split("\n"))


def height_of(text: str) -> float:
    return (text.count("\n") + 1) * LINE


@cache
def _letter_width(letter: str) -> float:
    font = FontProperties(family="DejaVu Sans", size=FONT_POINTS)  # wider than most others
    with_letter, without = (
        text_to_path.get_text_width_height_descent(each, font, ismath=False)[0]
        for each in (f"|{letter}|", "||")
    )
    return (with_letter - without) / 72
