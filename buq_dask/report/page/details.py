"""The numbers that the page's script draws each output's plots from."""

import math
from typing import Any

import numpy as np
import xarray as xr

from buq_dask.report import evidence, weather
from buq_dask.report.summary import Estimates
from buq_dask.report.text import printable
from buq_dask.timeaxis import HOURS_PER_YEAR

# Influence goes into the page in whole steps up to this, which keeps thousands of outputs small.
_INFLUENCE_STEPS = 999
_CONVERGENCE_POINTS = 12


def plain(values: Any, digits: int = 4) -> Any:
    """A number or a row of them for JSON, which has no NaN, to the digits that a plot can show."""
    if np.ndim(values):
        return [_plain_one(each, digits) for each in np.asarray(values, float).tolist()]
    return _plain_one(float(values), digits)


def _plain_one(value: float, digits: int) -> float | None:
    return float(f"{value:.{digits}g}") if math.isfinite(value) else None


def plot_data(
    results: xr.Dataset, estimates: Estimates, moved: xr.DataArray | None
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """What all plots share, and the plots of each output that varies. The keys are charts.js's."""
    table = estimates.table
    places = np.flatnonzero(table.varies)
    shared: dict[str, Any] = {"pointYears": results.attrs["n_O"] / HOURS_PER_YEAR}
    plots: dict[str, dict[str, Any]] = {name: {} for name in table.index[places]}
    if not plots:
        return shared, plots

    def add(key: str, rows: Any) -> None:
        for own, row in zip(plots.values(), rows, strict=True):
            own[key] = row

    add("weather", plain(table.best_sigma.values[places]))
    add(
        "parameters", plain(table.get("sigma_parameters", 0 * table.noise).fillna(0).values[places])
    )
    draws = evidence.draws(results)
    counts, sigmas, _ = evidence.convergence(draws.of(places), _CONVERGENCE_POINTS)
    shared["draws"] = {"noun": draws.noun, "counts": counts.tolist()}
    add("histogram", map(_histogram, draws.values[places]))
    if len(counts) > 1:
        add("convergence", (plain(row) if row[-1] > 0 else None for row in sigmas))
    checks = evidence.checks(results)
    if checks.can_be_drawn and checks.lengths:
        shared["lengths"] = [each._asdict() for each in checks.lengths]
        add("sigmas", map(plain, checks.sigmas[places]))
        add("errors", map(plain, checks.errors[places]))
        if checks.band is not None:
            add("band", map(plain, checks.band[places]))
    if "yearly" in results and (yearly := results.yearly.dropna("year", how="all")).size:
        shared["singleYears"] = yearly.year.values.tolist()
        add("yearly", (plain(row, 8) for row in yearly.transpose("output", "year").values[places]))
    if moved is not None:
        is_exact = moved.attrs["basis"] != "samples"
        years = weather.row_labels(moved)
        shared["influence"] = {"years": years, "steps": _INFLUENCE_STEPS, "exact": is_exact}
        calendars = weather.calendars(results, moved, list(plots)).values()
        add("influence", (_influence(each, is_exact) for each in calendars))
    return shared, plots


def _histogram(values: np.ndarray) -> dict[str, Any] | None:
    if not np.ptp(values) > 0:
        return None
    counts, edges = np.histogram(values, evidence.bins(values))
    return {"low": float(edges[0]), "high": float(edges[-1]), "counts": counts.tolist()}


def _influence(own: weather.Calendar, is_exact: bool) -> dict[str, Any]:
    return {
        "words": printable(own.words()),
        "months": _in_steps(own.months, own.months_marked) if own.has_months else None,
        "years": _in_steps(
            own.years, own.years_marked & (not (is_exact or own.has_left_out_years))
        ),
    }


def _in_steps(values: np.ndarray, marked: np.ndarray) -> dict[str, Any]:
    step = float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0)) / _INFLUENCE_STEPS or 1.0
    steps = [None if math.isnan(each) else round(each) for each in (values.ravel() / step).tolist()]
    return {"step": plain(step), "steps": steps, "marked": np.flatnonzero(marked).tolist()}
