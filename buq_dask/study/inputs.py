"""From the series that a study names to the checked arrays that its model gets."""

import json
import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput, some, warn
from buq_dask.models.base import Model, Sample
from buq_dask.sampling import whole_years
from buq_dask.series import align, check_for_model, detrend, open_series, select_period
from buq_dask.series.choosing import loaded, only, with_columns
from buq_dask.series.dataset import warn_of_gaps
from buq_dask.series.opening import NAMED_SOURCES, open_quietly
from buq_dask.series.requirements import found_for
from buq_dask.series.steps import years_of
from buq_dask.timeaxis import step_hours

log = logging.getLogger(__name__)

Needs = Mapping[str, str] | None


class Periods(NamedTuple):
    both: xr.Dataset
    point: xr.Dataset
    source: xr.Dataset
    left_out: dict[str, str]  # as from `left_out_attrs`


def located(series: Any, folder: Path) -> Any:
    """`series`, with a relative path taken from `folder`."""
    if not isinstance(series, str | os.PathLike) or series in NAMED_SOURCES:
        return series
    return folder / Path(series).expanduser()


def series_for(model: Model, given: Any) -> xr.Dataset:
    """The given series, or else the model's own. A model with a step gets them at that step."""
    if given is None:
        own = model.own_series()
        return open_series("synthetic" if own is None else own)
    if model.is_aggregated:
        raise BadInput(
            f"series: {model.name} is aggregated, so other series do not fit its snapshots. Give "
            "one such network for each year. Or give the network before aggregation, with "
            "`aggregate`.",
            key="series",
        )
    series = open_quietly(given, model.needs() if model.step_hours is None else None)
    warn_of_gaps(series)
    if model.step_hours is None:
        return series
    series, whole = with_columns(series, model.needs() or {}), list(series.data_vars)
    used = set(found_for(series, model.needs() or {}).values())
    split = tuple(map(str, series.data_vars.keys() - whole))
    unused = [name for name in series.data_vars if name not in used]
    if idle := [n for n in unused if not any(each.startswith(f"{n}_") for each in split)]:
        warn(
            f"{series.attrs['source']}: {model.name} does not use {some(idle)}. Only what is a "
            "time series in the model can be replaced: `buq inspect` lists those."
        )
    return at_step(series.drop_vars(unused), model.step_hours)


def at_step(series: xr.Dataset, hours: float | None) -> xr.Dataset:
    """Means over the complete steps of `hours`, if the series' own steps divide those."""
    times = series["time"].values.astype("datetime64[s]")
    own = step_hours(times)
    count = 1 if hours is None else round(hours / own)
    if hours is None or count < 2 or not np.isclose(count * own, hours):
        return series
    starts, mean = align.averaging(times, np.timedelta64(round(hours * 3600), "s"), count)
    if len(starts) < 2:
        return series
    log.info("%s: steps of %g h averaged to the model's %g h.", series.attrs["source"], own, hours)
    means = {
        name: (each.dims, mean(each.values), each.attrs | {"given_step_hours": own})
        for name, each in series.compute(scheduler="synchronous").items()
    }
    coords = {name: each for name, each in series.coords.items() if "time" not in each.dims}
    return xr.Dataset(means, coords | {"time": starts}, series.attrs)


def takes_whole_years(study: Mapping[str, Any]) -> bool:
    return bool(study["lengths"].keys() - {"weeks"} or study["verify"] or study.get("jackknife"))


def with_whole_years(series: xr.Dataset) -> xr.Dataset:
    """If every year has only 52 weeks, as in TYNDP and Antares, the last days are filled."""
    times = series["time"].values
    days, firsts = times.astype("M8[D]"), np.unique(times.astype("M8[Y]"))
    count = round(24 / step_hours(times))
    if len(firsts) < 2 or len(times) != 364 * count * len(firsts) or whole_years(times):
        return series
    positions, all_times = [], []
    for first, own in zip(firsts, np.split(np.arange(len(times)), len(firsts)), strict=True):
        lacking = ((first + 1).astype("M8[D]") - days[own[-1]]).astype(int) - 1
        if days[own[0]] != first or not 1 <= lacking <= 2:
            return series
        again = own[-7 * count :][: lacking * count]  # the same weekdays, a week earlier
        positions += [own, again]
        all_times += [times[own], times[again] + np.timedelta64(7, "D")]
    warn(
        f"{series.attrs['source']} has years of 52 weeks. To make whole years, the last day or two "
        "of December are filled with the same weekdays of the week before."
    )
    filled = series.isel(time=np.concatenate(positions)).assign_coords(
        time=np.concatenate(all_times)
    )
    return filled.assign_attrs(filled_days=(filled.sizes["time"] - len(times)) // count)


def in_period(series: xr.Dataset, period: Any, key: str) -> xr.Dataset:
    """Beside a first and a last year or date, a period may be one of them, or {last: years}.

    It may also list `years`, or the years that it is `without`. A plain list of two is a range.
    """
    if isinstance(period, list | tuple | range | np.ndarray) and (
        len(period) != 2 or isinstance(period, range)
    ):
        period = {"years": period}
    if isinstance(period, Mapping) and len(period) == 1 and period.keys() <= {"years", "without"}:
        return _in_years(series, *next(iter(period.items())), key)
    if isinstance(period, Mapping):
        count = period.get("last")
        if len(period) != 1 or not isinstance(count, Integral) or count is True or int(count) < 1:
            raise BadInput(
                f"{key}: give [first, last], a number of years as in {{last: 10}}, or some years "
                "as in {years: [2008, 2012]}.",
                key=key,
            )
        years = np.unique(series["time"].values.astype("datetime64[Y]"))
        if int(count) > len(years):
            raise BadInput(
                f"{key}: {series.attrs['source']} has only {len(years)} years, not {count}. "
                "Ask for fewer, or leave the key out to use them all.",
                key=key,
            )
        period = str(years[-int(count)]), str(years[-1])
    elif isinstance(period, str | Integral):
        period = period, period
    return select_period(series, period, key=key)


def _in_years(series: xr.Dataset, how: str, listed: Any, key: str) -> xr.Dataset:
    years, listed = years_of(series["time"].values), np.atleast_1d(listed)
    if listed.dtype.kind not in "iu" or listed.ndim != 1:
        raise BadInput(
            f"{key}: give a first and a last year or date, as in [2008, 2017], or list years, "
            "as in {years: [2008, 2012]}.",
            key=key,
        )
    if len(lacking := np.setdiff1d(listed, years)):
        held = ", ".join(map(str, np.unique(years)))
        raise BadInput(
            f"{key}: {series.attrs['source']} has no year {lacking[0]}. It has {held}.", key=key
        )
    is_kept = np.isin(years, listed) == (how == "years")
    if is_kept.sum() < 2:
        raise BadInput(
            f"{key}: no year of {series.attrs['source']} is left. Leave out fewer.", key=key
        )
    return series.isel(time=is_kept)


def left_out_attrs(series: xr.Dataset, **periods: xr.Dataset) -> dict[str, str]:
    """The years of the series that lie between a period's ends, and that it is without."""
    years, found = np.unique(years_of(series["time"].values)), {}
    for name, period in periods.items():
        own = years_of(period["time"].values)
        if len(lacking := np.setdiff1d(years[(own[0] < years) & (years < own[-1])], own)):
            found[f"{name}_without"] = json.dumps(lacking.tolist())
    return found


def periods(
    series: xr.Dataset,
    needs: Needs,
    point: Any,
    source: Any,
    detrend_to: int | None = None,
    *,
    whole: bool = False,
) -> Periods:
    """The series that the model reads, in memory. Only the steps that it will see are checked."""
    series = only(series, needs)
    if detrend_to is not None:
        series = detrend(series, to_year=detrend_to, names=demands(needs))
    times = series["time"].values
    asked = (point, "point_period"), (source, "source_period")
    own = [in_period(series[["time"]], *each)["time"].values for each in asked]
    used = np.isin(times, own[0]) | np.isin(times, own[1])
    both = for_model(series if used.all() else series.isel(time=used), needs, whole=whole)
    parts = [both.sel(time=slice(*each[[0, -1]])) for each in own]  # which copies nothing
    parts = [
        p if p.sizes["time"] == len(t) else p.sel(time=t) for p, t in zip(parts, own, strict=True)
    ]
    return Periods(
        both, parts[0], parts[1], left_out_attrs(series, point=parts[0], source=parts[1])
    )


def demands(needs: Needs) -> list[str] | None:
    """The series that the model takes for demand, or None if only their names can tell."""
    return [name for name, role in (needs or {}).items() if role == "demand"] or None


def for_model(series: xr.Dataset, needs: Needs, *, whole: bool = False) -> xr.Dataset:
    """In memory, in the model's order. `whole` keeps every variable without time."""
    series = only(series, needs)
    if needs and not whole:
        series = series[list(series.data_vars)]
    series = check_for_model(loaded(series), needs)
    return series[[*needs, *series.coords]] if needs else series


def as_sample(series: xr.Dataset) -> Sample:
    times = series["time"].values
    values = {str(name): np.ascontiguousarray(each.values) for name, each in series.items()}
    return Sample(values, step_hours(times), times[0], series.isel(time=slice(0)).copy(deep=True))


def sample_for(series: xr.Dataset, model: Model, first_month: int = 1) -> Sample:
    sample = as_sample(series)
    if model.solving.aggregate:
        years = whole_years(series["time"].values, first_month).values()
        ends = {end for each in years for end in (each.start, each.stop)} - {0, sample.steps}
        sample = replace(sample, year_starts=tuple(sorted(ends)))
    # A function from before `series=` may not expect another column in `to_dataframe()`.
    is_told = model.gets_dataset and model.needs() is not None
    return replace(sample, source_time=series["time"].values) if is_told else sample


def for_workers(sample: Sample, model: Model) -> Sample:
    """Without a template, the workers of a network need not load xarray."""
    plain = not model.gets_dataset and all(each.ndim == 1 for each in sample.values.values())
    plain &= model.needs() is not None
    return replace(sample, template=None) if plain else sample
