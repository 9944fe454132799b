"""Networks that come with aggregated snapshots, and what keeps others from being aggregated."""

import math

import numpy as np
import pandas as pd

from buq_dask.errors import BadInput, some
from buq_dask.models.aggregate_key import DAYS, Aggregate, bad_aggregate, refuse_long_storage
from buq_dask.models.framework.series import DURATION, SHARE
from buq_dask.models.pypsa.tables import IS_SET, STORAGE, Slot, Tables
from buq_dask.timeaxis import HOURS_PER_YEAR

WEIGHTINGS = "snapshot_weightings"
_DAY, _HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)
_LEAST_OF_SPAN = 0.9  # lighter snapshots do not represent the time between them
_BY_SNAPSHOT = ("min_up_time", "min_down_time", "delay")
_BY_EVENT = ("start_up_cost", "shut_down_cost")


def is_aggregated(times: pd.DatetimeIndex, weightings: pd.DataFrame, *, is_even: bool) -> bool:
    """Whether its snapshots represent all the time that they span, but blocks cannot be drawn."""
    gaps = times[1:] - times[:-1]
    step = gaps.min()
    if step <= pd.Timedelta(0) or not (weightings.to_numpy() > 0).all():
        return False
    # Snapshots that weigh only their own step do not represent a gap: that is missing data.
    has_gaps = ((gaps > step) & (gaps < step + _DAY)).any()
    is_sampled = has_gaps and weightings["objective"].median() != step / _HOUR
    is_regular = not (is_sampled or _DAY % step)
    span = (times[-1] - times[0]) / _HOUR
    return not (is_even and is_regular) and weightings["objective"].sum() >= _LEAST_OF_SPAN * span


def on_regular_steps(
    times: pd.DatetimeIndex, weightings: pd.DataFrame, columns: dict[Slot, np.ndarray], origin: str
) -> tuple[pd.DatetimeIndex, dict[str, float], dict[Slot, np.ndarray]]:
    """With steps of no weight between the snapshots, so that years can be chosen as usual.

    Returns the times, the weights of one such step, and the columns with the weights among them.
    """
    objective, ratios = weightings["objective"], weightings["generators"] / weightings["objective"]
    if not np.allclose(ratios, ratios.iloc[0], rtol=1e-8):
        raise BadInput(
            f"{origin}: snapshot_weightings.generators is not in proportion to "
            "snapshot_weightings.objective, so energy and cost would be weighted differently. Give "
            "both the same weights."
        )
    start = times[0].floor("D")
    seconds = np.gcd.reduce([86_400, *((times - start) // pd.Timedelta(seconds=1))])
    if 3600 <= seconds < 86_400:
        seconds = np.gcd(seconds, 3600)
    step = pd.Timedelta(seconds=seconds)
    end = max(times[-1] + step, start + objective.sum() * _HOUR).ceil(step)
    if abs(objective.sum() / HOURS_PER_YEAR - (times[-1].year - start.year + 1)) < 0.01:
        start, end = pd.Timestamp(start.year, 1, 1), pd.Timestamp(times[-1].year + 1, 1, 1)
    regular = pd.date_range(start, end, freq=step, inclusive="left")
    held = (times.searchsorted(regular, side="right") - 1).clip(min=0)
    found = {slot: values[held] for slot, values in columns.items()}
    for name, column in ((SHARE, "objective"), (DURATION, "stores")):
        own = weightings[column].to_numpy()[held] / (step / _HOUR)
        found[Slot(WEIGHTINGS, name, column)] = own * regular.isin(times)
    weights = {"objective": 1, "generators": float(ratios.iloc[0]), "stores": 1}
    return regular, {column: each * (step / _HOUR) for column, each in weights.items()}, found


def check_aggregate(tables: Tables, aggregate: Aggregate) -> None:
    if tables.is_aggregated:
        raise bad_aggregate(f"{tables.origin} is aggregated already. Remove `aggregate`.")
    refused = (*_BY_SNAPSHOT, *(_BY_EVENT if aggregate.kind == DAYS else ()))
    found = [
        f"{name}: {attribute}"
        for kind, name, attribute in tables.stated_slots()
        if attribute.startswith(refused)
        and (tables.rows(kind)[name].get("committable") or "delay" in attribute)
    ]
    found += [
        f"{s.component}: {s.attribute.removesuffix(IS_SET)}"
        for s in tables.slots.values()
        if s.attribute.endswith(IS_SET)
    ]
    if found:
        raise bad_aggregate(
            f"{tables.origin} has {some(found)}. PyPSA applies this per snapshot, so its meaning "
            "would change with fewer snapshots. Remove it, or do not aggregate."
        )
    if aggregate.kind == DAYS:
        stores = [(kind, name) for kind in STORAGE for name in tables.rows(kind)]
        long = [name for kind, name in stores if not _is_daily(tables, kind, name)]
        cure = "model it as a cyclic StorageUnit with a `max_hours` of 24 or less"
        refuse_long_storage(long, cure)


def _is_daily(tables: Tables, kind: str, name: str) -> bool:
    """A store is daily if the least that its links can draw empties the most that it can hold."""
    row = tables.rows(kind)[name]
    if kind == "storage_units":
        return bool(row["max_hours"] <= 24) and not tables.is_open(kind, name)
    links = [each for each, link in tables.rows("links").items() if link["bus0"] == row["bus"]]
    power = sum(tables.limits("links", each)[0] for each in links)
    return tables.limits(kind, name)[1] <= 24 * power < math.inf and not tables.is_open(kind, name)
