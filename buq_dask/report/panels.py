"""Figures with one small panel for each output."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from buq_dask import statistics
from buq_dask.errors import BadInput
from buq_dask.report import canvas, summary
from buq_dask.report.canvas import BLUE, GREEN, GREY, LITERAL, ORANGE, PALE, RED
from buq_dask.report.text import length_text, printable
from buq_dask.statistics.sigma import solved_replicates, whole
from buq_dask.timeaxis import HOURS_PER_YEAR

_SCHEME_LOOKS: dict[str, dict[str, Any]] = {
    "weeks": {"color": ORANGE, "marker": "s"},
    "months": {"color": BLUE, "marker": "o"},
    "years": {"color": GREEN, "marker": "^"},
}
_BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "lw": 0}
_DASHED: dict[str, Any] = {"color": GREY, "ls": "--", "lw": 0.8}


def plot_diagnostic(results: xr.Dataset, *, outputs: Sequence[str] | None = None) -> Figure:
    """σ against the sample length n_S, with the band that the disjoint source years give.

    The band needs a study with `verify: true`. Like σ, it is scaled to the point estimate's length.
    """
    results = whole(results)
    statistics.headline(results)
    pairs, band = statistics.usable_pairs(results), _verification_band(results)
    if len(pairs) < 2 and band is None:
        raise BadInput(
            "σ against n_S takes two or more lengths. Add some to the study's `lengths`."
        )
    table = summary.estimates(results).loc[summary.choose_outputs(results, outputs)]
    shown = table[table.verdict != "constant"]
    if shown.empty:
        raise BadInput("These outputs are the same in every sample, so there is nothing to plot.")
    schemes = [scheme for scheme in _SCHEME_LOOKS if scheme in dict(pairs.keys())]
    legend: list[Artist] = [Line2D([], [], label=each, **_SCHEME_LOOKS[each]) for each in schemes]
    if band is not None:
        legend.append(Line2D([], [], label=f"{band.attrs['years']} disjoint years", **_DASHED))
        legend.append(Patch(color=PALE, label="their 95% interval"))
    notes = [
        f"σ of a point estimate from {length_text(results.attrs['n_O'])}. "
        "Bars: two Monte Carlo standard errors.",
        *summary.constants_note(len(table) - len(shown)),
    ]
    with canvas.style():
        sheet, panels = canvas.panels(results, list(shown.index), notes, legend, spare_lines=1)
        for axes, row in zip(panels, shown.itertuples(), strict=True):
            own = results[["sigma", "sigma_error"]].sel(output=row.Index)
            _draw_sigmas(axes, own, schemes, None if band is None else band.sel(output=row.Index))
            _length_axis(axes, list(pairs))
            _label(axes, "sample length", _with_unit("σ", row.unit))
            canvas.subtitle(axes, row.verdict, RED if row.verdict in summary.DOUBTED else GREY)
    return sheet


def _verification_band(results: xr.Dataset) -> xr.Dataset | None:
    with contextlib.suppress(BadInput):
        checked = statistics.verify(results)
        scale = math.sqrt(HOURS_PER_YEAR / results.attrs["n_O"])
        return (checked[["low", "sigma_years", "high"]] * scale).assign_attrs(checked.attrs)
    return None


def _draw_sigmas(axes: Axes, own: xr.Dataset, schemes: list[str], band: xr.Dataset | None) -> None:
    top = float((own.sigma + 2 * own.sigma_error).max())
    if band is not None:
        axes.axhspan(float(band.low), float(band.high), color=PALE, lw=0)
        axes.axhline(float(band.sigma_years), **_DASHED)
        top = max(top, float(band.high))
    for scheme in schemes:
        line = own.sel(scheme=scheme).dropna("n_S").sortby("n_S")
        look = _SCHEME_LOOKS[scheme]
        axes.errorbar(line.n_S.values, line.sigma.values, 2 * line.sigma_error.values, **look)
    axes.set_ylim(0, 1.08 * top)
    canvas.number_axis(axes.yaxis)


def _length_axis(axes: Axes, pairs: list[summary.Pair]) -> None:
    """Ticks at the lengths that ran, as many as have room. The ends, then years, come first."""
    low, high = pairs[0][1] / 1.25, pairs[-1][1] * 1.25
    labels: dict[int, str] = {}
    for scheme, n_S in [pairs[-1], pairs[0], *sorted(pairs, key=lambda pair: pair[0] == "weeks")]:
        if all(abs(math.log(n_S / other)) > 0.15 * math.log(high / low) for other in labels):
            labels[n_S] = statistics.length_label(scheme, n_S)
    axes.set_xscale("log")
    axes.set_xticks(list(labels), list(labels.values()))
    axes.minorticks_off()
    axes.set_xlim(low, high)


def plot_required_length(results: xr.Dataset, *, outputs: Sequence[str] | None = None) -> Figure:
    """The years that a point estimate needs, against the σ that is wanted of it."""
    results = whole(results)
    names, notes = summary.varying_outputs(results, outputs)
    scheme, n_S = statistics.headline(results)
    table = summary.estimates(results).loc[names]
    present = results.attrs["n_O"] / HOURS_PER_YEAR
    span = min(1.0, present), max(100.0, 4 * present)
    legend = [
        Line2D([], [], color=BLUE, label="required length"),
        Patch(label="95% Monte Carlo interval", **_BAND),
        Line2D([], [], color=ORANGE, marker="o", ls="", label="these results"),
    ]
    if "sigma_total" in table:
        legend.append(Line2D([], [], label="parameters alone", **_DASHED))
    notes = [f"From {summary.samples_text(results)}.", *notes]
    with canvas.style():
        sheet, panels = canvas.panels(results, names, notes, legend, spare_lines=1)
        for axes, row in zip(panels, table.itertuples(), strict=True):
            own = results.sel(output=[row.Index], scheme=[scheme], n_S=[n_S])
            _draw_required_length(axes, own, row, present, span)
            _label(axes, _with_unit("target σ", row.unit), "years")
            canvas.subtitle(axes, row.verdict, RED if row.verdict in summary.DOUBTED else GREY)
    return sheet


def _draw_required_length(
    axes: Axes, own: xr.Dataset, row: Any, present: float, span: tuple[float, float]
) -> None:
    weather, fixed = getattr(row, "sigma_weather", row.sigma), getattr(row, "sigma_parameters", 0.0)
    if not weather > 1e-6 * fixed:
        axes.text(0.5, 0.5, "no part from weather", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    years = np.geomspace(span[0], 2 * span[1], 45)
    targets = np.hypot(fixed, weather * np.sqrt(present / years))
    # Without parameters the band is a power law, which two points fix.
    known = slice(None, None, 4 if fixed else len(years) - 1)
    found = [statistics.required_length(own, row.Index, sigma=float(t)) for t in targets[known]]
    ends = np.minimum([(each.low, each.high) for each in found], 1e3 * span[1])
    low, high = (np.interp(np.log(years), np.log(years[known]), end) for end in np.log(ends.T))
    axes.fill_between(targets, np.exp(low), np.exp(high), **_BAND)
    axes.plot(targets, years, color=BLUE)
    axes.plot(math.hypot(weather, fixed), present, "o", color=ORANGE, ms=4.5, clip_on=False)
    if fixed:
        axes.axvline(fixed, **_DASHED)
    axes.set_yscale("log")
    ticks = [m * 10.0**p for p in range(-2, 7) for m in (1, 3) if span[0] <= m * 10.0**p <= span[1]]
    axes.set_yticks(ticks, map(canvas.tick_text, ticks))
    axes.minorticks_off()
    axes.set(xlim=(0, 1.04 * targets[0]), ylim=span, axisbelow=True)
    axes.grid(color=PALE, lw=0.5)
    canvas.number_axis(axes.xaxis)


def plot_replicates(results: xr.Dataset, *, outputs: Sequence[str] | None = None) -> Figure:
    """A histogram of each output's replicates, with its point estimate."""
    results = whole(results)
    names, notes = summary.varying_outputs(results, outputs)
    chosen = results.sel(output=names)
    replicates = solved_replicates(chosen, *statistics.headline(results))
    legend = [
        Patch(color=BLUE, alpha=0.7, lw=0, label="replicates"),
        Line2D([], [], color=ORANGE, label="point estimate"),
    ]
    notes = [f"From {summary.samples_text(results)}. Their spread is σ_S, not σ.", *notes]
    with canvas.style():
        sheet, panels = canvas.panels(results, names, notes, legend)
        rows = zip(panels, replicates, chosen.point.values, chosen.unit.values, strict=True)
        for axes, values, point, unit in rows:
            axes.stairs(*np.histogram(values, _bins(values)), fill=True, color=BLUE, alpha=0.7)
            axes.axvline(point, color=ORANGE)
            canvas.number_axis(axes.xaxis, 3)
            canvas.number_axis(axes.yaxis, 3, integer=True)
            _label(axes, unit, "samples")
    return sheet


def _bins(values: np.ndarray) -> np.ndarray:
    """Even bins; for values in whole steps, one bin a step, as other bins would draw a comb."""
    most = int(np.clip(np.sqrt(len(values)), 5, 30))
    low, reach = values.min(), np.ptp(values)
    gaps = np.diff(np.sort(values))
    step = gaps[gaps > 1e-6 * reach].min(initial=reach)
    if step < reach / (2 * most):
        return np.linspace(low, values.max(), most + 1)
    return low + step * (np.arange(round(reach / step) + 2) - 0.5)


def plot_convergence(results: xr.Dataset, *, outputs: Sequence[str] | None = None) -> Figure:
    """σ from the first K samples against K: whether more samples would change it."""
    results = whole(results)
    names, notes = summary.varying_outputs(results, outputs)
    scheme, n_S = statistics.headline(results)
    chosen = results[["replicates"]].sel(output=names, scheme=[scheme], n_S=[n_S])
    chosen = chosen.dropna("sample", how="all")
    total = chosen.sizes["sample"]
    if total < 3:
        raise BadInput("σ against K takes 3 or more solved samples. Run with more samples.")
    counts = np.unique(np.linspace(max(2, total // 50), total, 50).round().astype(int))
    firsts = [statistics.with_sigma(chosen.isel(sample=slice(k))) for k in counts]
    sigmas, errors = (
        np.transpose([first[name].values.ravel() for first in firsts])
        for name in ("sigma", "sigma_error")
    )
    legend = [
        Line2D([], [], color=BLUE, label="σ from K samples"),
        Patch(label="2 standard errors", **_BAND),
        Line2D([], [], label="σ from all", **_DASHED),
    ]
    with canvas.style():
        sheet, panels = canvas.panels(results, names, [summary.basis(results), *notes], legend)
        for axes, sigma, error, unit in zip(
            panels, sigmas, errors, chosen.unit.values, strict=True
        ):
            axes.fill_between(counts, sigma - 2 * error, sigma + 2 * error, **_BAND)
            axes.axhline(sigma[-1], **_DASHED)
            axes.plot(counts, sigma, color=BLUE)
            axes.set(xlim=(0, total), ylim=(0, max(1.5 * sigma[-1], 1.1 * sigma.max())))
            canvas.number_axis(axes.xaxis, integer=True)
            canvas.number_axis(axes.yaxis)
            _label(axes, "samples K", _with_unit("σ", unit))
    return sheet


def _with_unit(quantity: str, unit: str) -> str:
    return f"{quantity} ({printable(unit)})" if unit else quantity


def _label(axes: Axes, x: str, y: str) -> None:
    width, height = np.divide(axes.bbox.size, axes.figure.dpi)
    axes.set_xlabel(canvas.wrap(x, width + 0.2), **LITERAL)
    axes.set_ylabel(canvas.wrap(y, height + 0.3), **LITERAL)
