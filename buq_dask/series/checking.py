"""Describe a record before it is used: its coverage, its values, and the schemes it supports."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask import sampling
from buq_dask.errors import BadInput, BuqWarning
from buq_dask.roles import looks_like_demand, looks_like_weather
from buq_dask.series import steps
from buq_dask.series.dataset import each_series, source_of
from buq_dask.series.faults import LONGEST_CALM, faults_in
from buq_dask.series.names import storable
from buq_dask.series.opening import open_quietly
from buq_dask.series.requirements import doubt_about_demand
from buq_dask.series.steps import DAY, HOUR, TIME, duration, when
from buq_dask.series.trend import fit_trend, trend_warning
from buq_dask.timeaxis import on_leap_day
from buq_dask.types import SeriesLike

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
MOST_GAPS_SHOWN = 20
# Demand has a daily cycle, so no true value lasts a day. A few daily values may agree by chance.
STUCK_HOURS = 24
STUCK_STEPS = 6


@dataclass(frozen=True, repr=False, eq=False)
class SeriesCheck:
    """What `check_series` found. Printing it gives the whole report."""

    heading: str
    step_hours: float
    coverage: pd.DataFrame  # by year and month: the share of steps at which no series is missing
    gaps: pd.DataFrame  # the start, end and hours of each stretch that is not covered
    series: pd.DataFrame  # one row for each
    schemes: dict[str, bool]
    scheme_notes: dict[str, str]
    warnings: list[str]

    def __repr__(self) -> str:
        sections = {
            "Coverage, in % of steps (29 February does not count)": _coverage_text(self.coverage),
            f"Gaps: {len(self.gaps) or 'none'}": _gaps_text(self.gaps),
            "Series": _series_text(self.series),
            "Schemes": "\n".join(
                f"{scheme}: {'yes' if fits else 'no'}. {self.scheme_notes[scheme]}".strip()
                for scheme, fits in self.schemes.items()
            ),
            f"Warnings: {len(self.warnings) or 'none'}": "\n".join(self.warnings),
        }
        texts = (f"{title}\n{text}".rstrip() for title, text in sections.items())
        return "\n\n".join((self.heading, *texts))


def _coverage_text(coverage: pd.DataFrame) -> str:
    # Only a whole month shows as 100, and only an empty one as a dash.
    def percent(share: float) -> str:
        return "-" if share == 0 else f"{max(1, int(share * 100)):3}"

    return coverage.rename_axis(index=None).map(percent).to_string()


def _gaps_text(gaps: pd.DataFrame) -> str:
    shown = gaps[:MOST_GAPS_SHOWN]
    lines = map(str, map(steps.Gap, shown["start"].to_numpy(), shown["end"].to_numpy()))
    more = [f"... and {len(gaps) - len(shown):,} more"] if len(gaps) > len(shown) else []
    return "\n".join((*lines, *more))


def _series_text(table: pd.DataFrame) -> str:
    shown = table.rename(index=storable).rename_axis(index=None)
    shown["unit"] = shown["unit"].map(storable).replace("", "-")
    shown["trend"] = shown["trend"].map("{:+.2%} a year".format, na_action="ignore")
    return shown.to_string(na_rep="-", float_format="{:.6g}".format)


def _coverage(times: np.ndarray, step: np.timedelta64) -> pd.DataFrame:
    years = np.unique(steps.years_of(times))
    kept = times[~on_leap_day(times)].astype("datetime64[M]")
    counts = np.zeros((len(years), 12))
    np.add.at(counts, (np.searchsorted(years, steps.years_of(kept)), kept.astype(int) % 12), 1)
    days = np.diff(np.arange("2001-01", "2002-02", dtype="datetime64[M]").astype(TIME)) / DAY
    shares = np.minimum(counts / np.floor(days * (DAY / step)), 1)
    return pd.DataFrame(shares, pd.Index(years, name="year"), MONTHS)


def _gaps(times: np.ndarray, step: np.timedelta64) -> pd.DataFrame:
    at = steps.before_gaps(times, step)
    starts, ends = times[at] + step, times[at + 1]
    return pd.DataFrame({"start": starts, "end": ends, "hours": (ends - starts) / HOUR})


def _stuck(values: np.ndarray, times: np.ndarray, step: np.timedelta64) -> tuple[int, int]:
    """The start and length of the longest run of one value that is too long to be weather."""
    same = (values[1:] == values[:-1]) & (np.diff(times) == step)
    starts = np.flatnonzero(np.r_[True, ~same])
    lengths = np.diff(np.r_[starts, len(values)])
    is_share = np.nanmin(values) >= 0 and np.nanmax(values) <= 1
    at_a_bound = is_share & np.isin(values[starts], (0, 1))
    least = np.where(at_a_bound, LONGEST_CALM / HOUR, STUCK_HOURS)
    lengths[(lengths * (step / HOUR) < least) | (lengths < STUCK_STEPS)] = 0
    return int(starts[lengths.argmax()]), int(lengths.max())


def _doubts(name: str, unit: str, values: np.ndarray, times: np.ndarray) -> list[str]:
    doubts = []
    if (missing := ~np.isfinite(values)).any():
        doubts.append(
            f"has {missing.sum():,} missing value(s), the first at "
            f"{when(times[missing.argmax()])}. `buq data import` leaves out those time steps, or "
            "interpolates them with `--fill-gaps 3h`."
        )
    if unit == "1" or looks_like_weather(name):
        if (outside := (values < 0) | (values > 1)).any():
            at = outside.argmax()
            doubts.append(
                f"is {values[at]:.6g} at {when(times[at])}, outside 0 to 1. To use it as a "
                "capacity factor, import it with `buq data import --capacity` or `--unit %`."
            )
    elif looks_like_demand(name) and (doubt := doubt_about_demand(values, unit)):
        doubts.append(doubt)
    return doubts


class _Survey:
    """Goes through the series one at a time, so that a wide dataset fits in memory."""

    def __init__(self, times: np.ndarray) -> None:
        self.times, self.years = times, steps.years_of(times)
        self.step = np.diff(times).min()
        self.covered = np.ones(len(times), dtype=bool)
        self.rows: dict[str, dict[str, Any]] = {}
        self.warnings: list[str] = []

    def _cover(self, name: str, known: np.ndarray, source: str) -> None:
        if not known.any():
            raise BadInput(f"{source}: '{name}' has no values. Fill it in, or leave it out.")
        if (self.covered & known).sum() < 2:
            own, others = self.times[known], self.times[self.covered]
            raise BadInput(f"{source}: {steps.no_common_period(name, own, [*self.rows], others)}")
        self.covered &= known

    def add(self, name: str, values: np.ndarray, attrs: dict[str, Any], source: str) -> None:
        known, unit = np.isfinite(values), str(attrs.get("units", ""))
        self._cover(name, known, source)
        is_demand = unit != "1" and looks_like_demand(name)
        faults = faults_in(name, values, self.times, is_demand=is_demand)
        doubts = _doubts(name, unit, values, self.times) + [fault.text for fault in faults]
        start, length = _stuck(values, self.times, self.step)
        if length and not (faults and values[start] == 0):
            doubts.append(
                f"is stuck at {values[start]:.6g} for {duration(length * self.step)} from "
                f"{when(self.times[start])}. If a meter failed, empty those cells."
            )
        self.warnings += [f"{name!r} {doubt}" for doubt in doubts]
        trend = fit_trend(self.years, values, self.step / HOUR)
        if trend and trend.is_clear and looks_like_demand(name):
            self.warnings.append(trend_warning(name, trend))
        self.rows[name] = {
            "unit": unit,
            "min": values[known].min(),
            "mean": values[known].mean(),
            "max": values[known].max(),
            "missing": int((~known).sum()),
            "interpolated": int(attrs.get("interpolated_values", 0)),
            "stuck_hours": length * (self.step / HOUR),
            "trend": trend.share_a_year if trend else np.nan,
        }


def _try_scheme(times: np.ndarray, scheme: str) -> tuple[bool, str]:
    """Whether the sampler accepts these times, and its warnings or its error."""
    shortest = sampling.length_hours("4w" if scheme == "weeks" else "1y")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BuqWarning)
        try:
            sampling.make_sampler(times, scheme, shortest, 0)
        except BadInput as error:
            return False, str(error)
    return True, " ".join(str(each.message) for each in caught)


def _heading(series: xr.Dataset, count: int, step: np.timedelta64) -> str:
    times = series["time"].values
    kind = "synthetic series" if series.attrs["synthetic"] else "series"
    clock = f", in {series.attrs['clock']}" if "clock" in series.attrs else ""
    return (
        f"{source_of(series)}: {count:,} {kind}, {len(times):,} steps of {duration(step)}, "
        f"{steps.span(times)}{clock}."
    )


def check_series(source: SeriesLike) -> SeriesCheck:
    """Report on the coverage, gaps, values and trends of series, without changing them.

    Parameters
    ----------
    source : path, str, Dataset or DataFrame
        Anything that `open_series` accepts.

    Returns
    -------
    SeriesCheck
        It prints as a report. Its parts are `step_hours`; the DataFrames `coverage` (by year and
        month), `gaps` and `series`; `schemes`, which says for each sampling scheme whether it can
        use the series; and the list `warnings`, which reports spikes, codes for missing values,
        zeros, stuck values and similar problems.

    Examples
    --------
    >>> import buq_dask as buq
    >>> series = buq.synthetic_series(years=1)[["demand_region2"]]
    >>> series["demand_region2"][100] = 9999
    >>> found = buq.check_series(series)
    >>> found.schemes
    {'months': False, 'weeks': True, 'years': False}
    >>> found.warnings[0][:44]
    "'demand_region2' is 9999 at 1980-01-05 04:00"
    """
    series = open_quietly(source)
    survey = _Survey(series["time"].values)
    for variable, name, values in each_series(series):
        survey.add(name, values, variable.attrs, source_of(series))
    covered = survey.times[survey.covered]
    tried = {scheme: _try_scheme(covered, scheme) for scheme in sampling.SCHEMES}
    return SeriesCheck(
        heading=_heading(series, len(survey.rows), survey.step),
        step_hours=float(survey.step / HOUR),
        coverage=_coverage(covered, survey.step),
        gaps=_gaps(covered, survey.step),
        series=pd.DataFrame.from_dict(survey.rows, orient="index").rename_axis("series"),
        schemes={scheme: fits for scheme, (fits, _) in tried.items()},
        scheme_notes={scheme: note for scheme, (_, note) in tried.items()},
        warnings=survey.warnings,
    )
