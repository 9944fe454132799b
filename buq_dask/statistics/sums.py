"""Sums over the outputs that share some labels, taken in every solve."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

from buq_dask import kinds
from buq_dask.errors import BadInput, suggest
from buq_dask.statistics.comparison import beyond_noise, is_difference, share_positive
from buq_dask.statistics.labels import labels_of
from buq_dask.statistics.sigma import noise_floor, on_output, whole, with_sigma

_PREFIXES = {kind: quantity for quantity, kind in kinds.OF_QUANTITY.items()}


def sum_by(
    results: xr.Dataset, by: str | Sequence[str], /, **only: str | Sequence[str]
) -> xr.Dataset:
    """Sum outputs by carrier, bus, country or any other label, with a right interval for each sum.

    The sum is taken in every solve, so its σ allows for the correlation between its parts. Adding
    the ends of their intervals would not. Different kinds and units are never added. Totals are
    left out, and so is what does not add up, such as a price.

    Parameters
    ----------
    results : xarray.Dataset
        From `run`, `open_results`, `derive` or `compare`.
    by : str or list of str
        Coordinates of `output`, such as "carrier", "bus", "country" or "bus_carrier". An output
        whose label is empty is in no sum.
    **only : str or list of str
        Sum only the outputs that have these labels, as in `kind="capacity", carrier="onwind"`.

    Returns
    -------
    xarray.Dataset
        Results whose outputs are the sums, with names such as `cap_DE_onwind_total`. Every
        statistic, plot and report accepts them.

    Examples
    --------
    >>> import buq_dask as buq
    >>> series = buq.synthetic_series(years=5)
    >>> results = buq.run("operation", series, point_period=1980, samples=5, progress=False)
    >>> sums = buq.sum_by(results, "bus", kind="generation", carrier=["wind", "ccgt"])
    >>> buq.interval(sums, kind="best").output.values[:2].tolist()
    ['gen_region1_total', 'gen_region2_total']
    """
    results = whole(results)
    by, labels = [by] if isinstance(by, str) else list(by), labels_of(results)
    known = list(next(iter(labels.values())))
    for key in [*by, *only]:
        if key not in known:
            raise BadInput(f"These results have no label {key!r}. {suggest(key, known)}")
    wanted = {key: [each] if isinstance(each, str) else list(each) for key, each in only.items()}
    for key, words in wanted.items():
        held = dict.fromkeys(own[key] for own in labels.values() if own[key])
        if unknown := [word for word in words if word not in held]:
            raise BadInput(f"No output has the {key} {unknown[0]!r}. {suggest(unknown[0], held)}")
    groups: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for name, own in labels.items():
        kind, quantity = own.get("kind") or kinds.infer_kind(name), own.get(kinds.QUANTITY, "")
        adds_up = not kinds.is_total(kind) and kind not in kinds.NOT_ADDITIVE
        if adds_up and all(own[key] for key in by) and all(own[k] in w for k, w in wanted.items()):
            stem = quantity or _PREFIXES.get(kind, kind)
            groups[stem, *(own[key] for key in by), kind, own.get("unit", "")].append(name)
    if not groups:
        raise BadInput(
            f"No output that can be summed has a label for {' and '.join(by)}. Prices and totals "
            "are never summed. For a weighted mean, use `derive`."
        )
    stems = ["_".join(key[:-2]) for key in groups]
    names = [
        kinds.total_of(stem if stems.count(stem) == 1 else f"{stem}_{key[-1]}")
        for stem, key in zip(stems, groups, strict=True)
    ]
    return summed(results, dict(zip(names, groups.values(), strict=True)))


def summed(results: xr.Dataset, groups: Mapping[str, Sequence[str]]) -> xr.Dataset:
    """Each sum has the labels that all its parts share."""
    labels, index = labels_of(results), results.indexes["output"]
    members = [index.get_indexer(list(names)) for names in groups.values()]
    starts = np.cumsum([0, *map(len, members)])
    adds = sp.csr_array(
        (np.ones(starts[-1]), np.concatenate(members), starts), (len(groups), len(index))
    )
    shared: dict[str, dict[str, Any]] = {}
    for name, parts in groups.items():
        first = labels[parts[0]]
        own = {k: v for k, v in first.items() if all(labels[each][k] == v for each in parts)}
        kind = kinds.total_of(own.get("kind") or kinds.infer_kind(parts[0]))
        shared[name] = own | {"kind": kind, "component": ""}
        shared[name] = {
            k: v for k, v in shared[name].items() if k not in (kinds.QUANTITY, kinds.DIMENSIONS)
        }
    sums = (
        results.drop_dims("output")
        .assign_coords(kinds.label_coords(shared))
        .assign_coords(
            lower_bound=("output", adds @ on_output(results, "lower_bound", -np.inf)),
            upper_bound=("output", adds @ on_output(results, "upper_bound", np.inf)),
            noise=("output", adds @ noise_floor(results)),
        )
    )
    for key, each in results.data_vars.items():
        if "output" in each.dims and not str(key).startswith("sigma"):
            variable = each.variable.transpose("output", ...)
            values = adds @ variable.values.reshape(len(index), variable.size // len(index))
            sums[key] = variable.dims, values.reshape(len(groups), *variable.shape[1:]), each.attrs
    sums = with_sigma(sums)
    if not is_difference(sums):
        return sums
    return sums.assign_coords(
        beyond_noise=("output", beyond_noise(sums)), share_positive=("output", share_positive(sums))
    )
