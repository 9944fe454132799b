"""Decades at every bus from one year there, and a long record of national series."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput, some, suggest, warn
from buq_dask.series import analogues
from buq_dask.series.analogues import Days
from buq_dask.series.choosing import loaded, only
from buq_dask.series.dataset import source_of
from buq_dask.series.opening import open_quietly
from buq_dask.series.requirements import check_for_model
from buq_dask.series.steps import DAY, ZERO, duration, usual_step
from buq_dask.types import SeriesLike

Patterns = str | Sequence[str]


def extend_series(
    own: SeriesLike, record: SeriesLike, *, like: Mapping[str, Patterns], repeat: Patterns = ()
) -> xr.Dataset:
    """Model many years of your own series from a long national record, by analogue days.

    Each column of the record is first scaled to the level and spread of the mean of your series
    that follow it. Each day of the record then uses the most similar day of your own year, within
    20 days of its date, and scales it to the record. Totals are accurate, but the split between
    buses is not (docs/workflows.md). The result is labelled as modelled.

    Parameters
    ----------
    own : path, Dataset or DataFrame
        One whole year or more, at every bus.
    record : path, Dataset or DataFrame
        Many years of national series, in any unit. Its times must be in the zone of `own`.
    like : mapping
        For each column of the record, a pattern or a list of the series in `own` that follow it.
    repeat : str or list of str
        Patterns for the series in `own` that are the same in every year. Each series must be in
        `like` or in `repeat`.

    Returns
    -------
    xarray.Dataset
        Your series, in their units and at their time step, on every whole day of the record. The
        attribute `modelled` says how they were made.

    Examples
    --------
    >>> import buq_dask as buq
    >>> record = buq.synthetic_series(years=3)
    >>> own = record[["wind_region2", "wind_region5", "solar_region2"]].sel(time="1980")
    >>> record["wind"] = (record.wind_region2 + record.wind_region5) / 2
    >>> decades = buq.extend_series(own, record, like={"wind": "wind_*"}, repeat="solar_*")
    >>> decades.sizes["time"] // 8760
    3
    """
    own, record = check_for_model(loaded(open_quietly(own)), None), open_quietly(record)
    groups, repeated = _assigned(own, like, repeat)
    record = check_for_model(loaded(only(record, groups)), dict.fromkeys(groups, "other"))
    for series in own, record:
        if wide := [name for name in series if series[name].ndim > 1]:
            raise BadInput(
                f"{source_of(series)}: '{wide[0]}' has other dimensions in addition to time. `buq "
                "data import` splits it into one series for each label."
            )
    steps = sorted(usual_step(each["time"].values) for each in (own, record))
    if steps[1] % steps[0] != ZERO or DAY % steps[1] != ZERO:
        raise BadInput(
            f"Time steps of {duration(steps[0])} and {duration(steps[1])} do not fit into each "
            f"other and into a day. Resample {source_of(record)} to the time step of your series "
            "with `buq data import --step`."
        )
    ours, theirs = Days.of(own["time"].values), Days.of(record["time"].values)
    distances = _distances(ours, theirs, source_of(own), source_of(record))
    made = {name: ours.table(own[name].values)[distances.argmin(axis=1)] for name in repeated}
    doubts: dict[str, list[str]] = {}
    for column, names in groups.items():
        tables = np.array([ours.table(own[name].values) for name in names])
        modelled, found = analogues.modelled(
            tables, ours, theirs.table(record[column].values), theirs, distances
        )
        made |= dict(zip(names, modelled, strict=True))
        for doubt in found:
            doubts.setdefault(doubt, []).append(column)
    how = f"analogue days of {source_of(own)}, scaled to {source_of(record)}"
    for doubt, columns in doubts.items():
        warn(f"{source_of(record)}: {some(columns)}: {doubt}")
        # Whoever reads the results must see it too.
        how += f". For {some(columns, 3)}, {doubt.partition('. ')[0]}"
    times = theirs.dates[:, None] + np.arange(ours.steps) * (DAY // ours.steps)
    attrs = {
        "source": f"{source_of(own)}, extended",
        "synthetic": max(own.attrs["synthetic"], record.attrs["synthetic"]),
        "modelled": how,
    }
    variables = {str(name): ("time", made[str(name)].ravel(), own[name].attrs) for name in own}
    return open_quietly(xr.Dataset(variables, {"time": times.ravel()}, attrs))


def matching(names: Sequence[str], patterns: Patterns, key: str) -> list[str]:
    found = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        own = [pattern] if pattern in names else [n for n in names if fnmatchcase(n, pattern)]
        if not own:
            raise BadInput(f"{key}: no series matches '{pattern}'. {suggest(pattern, names)}")
        found += own
    return list(dict.fromkeys(found))


def _assigned(
    own: xr.Dataset, like: Mapping[str, Patterns], repeat: Patterns
) -> tuple[dict[str, list[str]], list[str]]:
    if not isinstance(like, Mapping) or not like or not all(map(len, like.values())):
        raise BadInput(
            "like: for each column of the weather record, name the series that follow it, as in "
            "{'wind_FR': 'FR* onwind'}."
        )
    names = [str(name) for name in own]
    groups = {column: matching(names, each, f"like['{column}']") for column, each in like.items()}
    repeated, sources = matching(names, repeat, "repeat"), dict[str, str]()
    for source, members in [*groups.items(), ("repeat", repeated)]:
        for name in members:
            if sources.setdefault(name, source) != source:
                raise BadInput(
                    f"'{name}' is assigned both to '{sources[name]}' and to '{source}'. Choose one."
                )
    if left := [name for name in names if name not in sources]:
        raise BadInput(
            f"{source_of(own)}: {some(left)} follows no column of the record. Give each a column "
            "in `like`, or list it in `repeat` if it is the same in every year."
        )
    return groups, repeated


def _distances(ours: Days, theirs: Days, own: str, record: str) -> np.ndarray:
    """The days between their times of year, as (day of the record, own day)."""
    if not len(theirs.dates):
        raise BadInput(f"{record} has no whole day. Give a longer weather record.")
    apart = np.abs(theirs.in_year[:, None] - ours.in_year)
    apart = np.minimum(apart, 365 - apart)
    if (is_far := apart.min(axis=1, initial=365) > analogues.WINDOW_DAYS / 2).any():
        raise BadInput(
            f"{own} has no whole day near {theirs.dates[is_far][0].item():%d %B}, so that season "
            "cannot be modelled. Give one whole year or more."
        )
    return apart
