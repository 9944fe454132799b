"""Figures with one small panel for each output."""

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
from buq_dask.report import evidence, summary
from buq_dask.report.figures import canvas
from buq_dask.report.figures.canvas import BLUE, GREEN, GREY, ORANGE, PALE, RED
from buq_dask.report.text import length_text, printable
from buq_dask.statistics.intervals.flags import NOT_SHRINKING
from buq_dask.statistics.sigma import whole
from buq_dask.timeaxis import HOURS_PER_YEAR

_SCHEME_LOOKS: dict[str, dict[str, Any]] = {
    "weeks": {"color": ORANGE, "marker": "s"},
    "months": {"color": BLUE, "marker": "o"},
    "years": {"color": GREEN, "marker": "^"},
    evidence.JACKKNIFE: {"color": "black", "marker": "D"},
}
_CONVERGENCE_POINTS = 50  # as many as a small panel can show
_BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "lw": 0}
_DASHED: dict[str, Any] = {"color": GREY, "ls": "--", "lw": 0.8}


def plot_diagnostic(results: xr.Dataset, *, outputs: str | Sequence[str] | None = None) -> Figure:
    """σ against the length that was solved, with the band that the single years give.

    A σ that can be trusted is the same at every length. The band needs `verify`, and the jackknife
    adds its own σ. All are scaled to the point estimate's length.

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
    >>> results = buq.run(demand, "synthetic", samples=20, verify=True, progress=False)
    >>> buq.plot_diagnostic(results).savefig("diagnostic.png")
    """
    results = whole(results)
    evidence.draws(results)  # refuses results with no σ at all
    checks = evidence.checks(results)
    if not checks.can_be_drawn:
        raise BadInput(
            "A plot of σ against the sample length needs two or more lengths. Add some to "
            "`lengths`."
        )
    table = summary.estimates(results).table
    names, notes = summary.varying(table, outputs)
    schemes = [each for each in _SCHEME_LOOKS if each in {own.scheme for own in checks.lengths}]
    legend: list[Artist] = [Line2D([], [], label=each, **_SCHEME_LOOKS[each]) for each in schemes]
    if checks.band is not None:
        legend.append(Line2D([], [], label=f"{checks.years} disjoint years", **_DASHED))
        legend.append(Patch(color=PALE, label="their 95% interval"))
    length = length_text(results.attrs["n_O"])
    notes = [f"σ of a point estimate from {length}. Bars: two standard errors.", *notes]
    with canvas.style():
        sheet, panels = canvas.panels(results, names, notes, legend, spare_lines=1)
        for axes, row in zip(panels, table.loc[names].itertuples(), strict=True):
            _draw_sigmas(axes, checks, table.index.get_loc(row.Index), schemes)
            _length_axis(axes, checks.lengths)
            canvas.label_axes(axes, "sample length", _with_unit("σ", row.unit))
            colour = RED if row.check in summary.FAILED_CHECKS else GREY
            canvas.subtitle(axes, f"bootstrap check: {row.check}", colour)
    return sheet


def _draw_sigmas(axes: Axes, checks: evidence.Checks, place: int, schemes: list[str]) -> None:
    sigmas, errors = checks.sigmas[place], 2 * checks.errors[place]
    top = np.max(sigmas + errors, initial=0.0)
    if checks.band is not None:
        low, middle, high = checks.band[place]
        axes.axhspan(low, high, color=PALE, lw=0)
        axes.axhline(middle, **_DASHED)
        top = max(top, high)
    hours = np.array([each.hours for each in checks.lengths])
    for scheme in schemes:
        own = [each.scheme == scheme for each in checks.lengths]
        axes.errorbar(hours[own], sigmas[own], errors[own], **_SCHEME_LOOKS[scheme])
    axes.set_ylim(0, 1.08 * top or 1.0)
    canvas.number_axis(axes.yaxis)


def _length_axis(axes: Axes, lengths: list[evidence.Length]) -> None:
    """Ticks at the lengths that ran, as many as have room. The ends, then years, come first."""
    lengths = lengths or [evidence.Length("years", HOURS_PER_YEAR, "1y")]
    low, high = lengths[0].hours / 1.25, lengths[-1].hours * 1.25
    labels: dict[float, str] = {}
    for each in [lengths[-1], lengths[0], *sorted(lengths, key=lambda e: e.scheme == "weeks")]:
        if all(abs(math.log(each.hours / other)) > 0.15 * math.log(high / low) for other in labels):
            labels[each.hours] = each.label
    axes.set_xscale("log")
    axes.set_xticks(list(labels), list(labels.values()))
    axes.minorticks_off()
    axes.set_xlim(low, high)


def plot_required_length(
    results: xr.Dataset, *, outputs: str | Sequence[str] | None = None
) -> Figure:
    """The years that a point estimate needs, against the σ that is wanted of it.

    The curve is that of `required_length`, from the σ of the recommended interval.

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
    >>> buq.plot_required_length(results).savefig("length.png")
    """
    results = whole(results)
    evidence.draws(results)  # refuses results with no σ at all
    found = summary.estimates(results)
    names, notes = summary.varying(found.table, outputs)
    table = found.table.loc[names]
    present = results.attrs["n_O"] / HOURS_PER_YEAR
    span = min(1.0, present), max(100.0, 4 * present)
    legend = [
        Line2D([], [], color=BLUE, label="required length"),
        Patch(label="its 95% interval", **_BAND),
        Line2D([], [], color=ORANGE, marker="o", ls="", label="these results"),
    ]
    if "sigma_total" in table:
        legend.append(Line2D([], [], label="parameters alone", **_DASHED))
    notes = [summary.basis(results, found), *notes]
    with canvas.style():
        sheet, panels = canvas.panels(results, names, notes, legend, spare_lines=1)
        for axes, row in zip(panels, table.itertuples(), strict=True):
            _draw_required_length(axes, results.sel(output=[row.Index]), row, present, span)
            canvas.label_axes(axes, _with_unit("target σ", row.unit), "years")
            canvas.subtitle(axes, row.verdict, RED if row.doubted else GREY)
    return sheet


def _draw_required_length(
    axes: Axes, own: xr.Dataset, row: Any, present: float, span: tuple[float, float]
) -> None:
    weather, fixed = row.best_sigma, getattr(row, "sigma_parameters", 0.0)
    if row.verdict in NOT_SHRINKING or not weather > 1e-6 * fixed:
        why = "does not shrink with √years" if weather > 1e-6 * fixed else "no part from weather"
        axes.text(0.5, 0.5, why, ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    years = np.geomspace(span[0], 2 * span[1], 45)
    targets = np.hypot(fixed, weather * np.sqrt(present / years))
    # Without parameters the band is a power law, which two points fix.
    known = slice(None, None, 4 if fixed else len(years) - 1)
    found = [
        statistics.required_length(own, row.Index, sigma=float(t), kind="best")
        for t in targets[known]
    ]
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


def plot_replicates(results: xr.Dataset, *, outputs: str | Sequence[str] | None = None) -> Figure:
    """A histogram of each output's replicates, with its point estimate.

    Results without samples show their single years, or else the jackknife's estimates.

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
    >>> buq.plot_replicates(results).savefig("replicates.png")
    """
    results = whole(results)
    draws, table = evidence.draws(results), summary.estimates(results).table
    names, notes = summary.varying(table, outputs)
    legend = [
        Patch(color=BLUE, alpha=0.7, lw=0, label=draws.noun),
        Line2D([], [], color=ORANGE, label="point estimate"),
    ]
    notes = [f"From {draws.origin}. Their spread is not the point estimate's σ.", *notes]
    with canvas.style():
        sheet, panels = canvas.panels(results, names, notes, legend)
        for axes, row in zip(panels, table.loc[names].itertuples(), strict=True):
            values = draws.values[table.index.get_loc(row.Index)]
            counts, edges = np.histogram(values, evidence.bins(values))
            axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.7)
            axes.axvline(row.point, color=ORANGE)
            canvas.number_axis(axes.xaxis, 3)
            canvas.number_axis(axes.yaxis, 3, integer=True)
            canvas.label_axes(axes, row.unit, draws.noun)
    return sheet


def plot_convergence(results: xr.Dataset, *, outputs: str | Sequence[str] | None = None) -> Figure:
    """σ from the first K samples against K: whether more samples would change it.

    Results without samples show σ from their first K years.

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
    >>> buq.plot_convergence(results).savefig("convergence.png")
    """
    results = whole(results)
    draws, table = evidence.draws(results), summary.estimates(results).table
    names, notes = summary.varying(table, outputs)
    total = draws.values.shape[1]
    if total < 3:
        raise BadInput(
            f"A plot of σ against K needs 3 or more solved {draws.noun}, and these are {total}."
        )
    own = draws.of(table.index.get_indexer(names))
    counts, sigmas, errors = evidence.convergence(own, _CONVERGENCE_POINTS)
    legend = [
        Line2D([], [], color=BLUE, label=f"σ from K {draws.noun}"),
        Patch(label="2 standard errors", **_BAND),
        Line2D([], [], label="σ from all", **_DASHED),
    ]
    with canvas.style():
        sheet, panels = canvas.panels(results, names, [f"From {draws.origin}.", *notes], legend)
        for axes, sigma, error, unit in zip(panels, sigmas, errors, table.unit[names], strict=True):
            axes.fill_between(counts, sigma - 2 * error, sigma + 2 * error, **_BAND)
            axes.axhline(sigma[-1], **_DASHED)
            axes.plot(counts, sigma, color=BLUE)
            axes.set(xlim=(0, total), ylim=(0, max(1.5 * sigma[-1], 1.1 * sigma.max()) or 1.0))
            canvas.number_axis(axes.xaxis, integer=True)
            canvas.number_axis(axes.yaxis)
            canvas.label_axes(axes, f"{draws.noun} K", _with_unit("σ", unit))
    return sheet


def _with_unit(quantity: str, unit: str) -> str:
    return f"{quantity} ({printable(unit)})" if unit else quantity
