"""Studies that were joined with `xr.concat`: each by itself again, and a statistic of them all."""

import json
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput
from buq_dask.statistics.parameters import LONG_NAMES, PAIRED

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)
_OWN_DIMS = ("output", "scheme", "n_S", "sample")
# Each dimension that a join may lengthen, and the variables that a study fills along its own part.
_FILLED = {
    "scheme": ("requested",),
    "n_S": ("requested",),
    "sample": ("status",),
    "year": ("yearly_status", "left_out_status"),
    "source_series": ("source_ratio",),
    "parameter": ("parameter_values",),
}
# Variables that only some studies have: one that tells, and how the names of all of them begin.
_OPTIONAL = {
    **{f"{name}_status": (name,) for name in ("yearly", "left_out", "direct")},
    f"{PAIRED[0]}_status": (*PAIRED, "parameter_values", *LONG_NAMES),
    "source_ratio": ("source_ratio", "source_p"),
}
_KEYS = {"verify": "yearly", "jackknife": "left_out"}


def study_dims(results: xr.Dataset) -> list[str]:
    """The dimensions along which the results hold several studies."""
    if not isinstance(results, xr.Dataset) or "replicates" not in results:
        return []
    return [str(dim) for dim in results.variables["replicates"].dims if dim not in _OWN_DIMS]


def without_padding(results: xr.Dataset) -> xr.Dataset:
    """One study's slice, without the NaN that a join puts where only other studies have solves."""
    # A solve gives all of a study's outputs or none. A user's `where` also masks the status.
    if "point" in results and "point_status" in results and not results.point_status.dims:
        is_missing = np.isnan(results.variables["point"].values)
        if is_missing.any() and not is_missing.all():
            results = results.isel(output=~is_missing)
    counts = [str(n) for n in results.data_vars if str(n).endswith("status") or n == "requested"]
    if not any(_has_gaps(results, name) for name in (*counts, "source_ratio")):
        return results
    for name, starts in _OPTIONAL.items():
        if name in results and results[name].isnull().all():
            results = results.drop_vars([n for n in results.data_vars if str(n).startswith(starts)])
    # The attributes are the first study's, and advice must not take its keys for this one's.
    if "study" in results.attrs:
        lacking = {key: False for key, name in _KEYS.items() if name not in results}
        results = results.assign_attrs(
            study=json.dumps(json.loads(results.attrs["study"]) | lacking)
        )
    for dim, names in _FILLED.items():
        own = [results[name].notnull() for name in names if name in results]
        if own and all(dim in each.dims for each in own):
            filled = [each.any([other for other in each.dims if other != dim]) for each in own]
            results = results.isel({dim: np.any(filled, axis=0)})
    return results.assign({n: results[n].fillna(0).astype(int) for n in counts if n in results})


def _has_gaps(results: xr.Dataset, name: str) -> bool:
    each = results.variables.get(name)
    if each is None or each.dtype.kind != "f" or "output" in each.dims:
        return False
    return bool(np.isnan(each.values).any())


def of_each_study(
    results: xr.Dataset, dim: str, statistic: Callable[[xr.Dataset], xr.Dataset]
) -> xr.Dataset:
    """A statistic on `output` along `dim`. Attributes that differ become coordinates on it."""
    tables = []
    for place in range(results.sizes[dim]):
        try:
            tables.append(statistic(results.isel({dim: place})))
        except BadInput as error:
            raise BadInput(f"At {dim} = {results[dim].values[place]}: {error}") from None
    keys = dict.fromkeys(key for table in tables for key in table.attrs)
    stated = {key: [table.attrs.get(key) for table in tables] for key in keys}
    texts = {n for t in tables for n, each in t.variables.items() if each.dtype.kind == "O"}
    labels = {n: ("output", [""] * results.sizes["output"]) for n in texts - set(tables[0])}
    del labels["output"]
    fill = {**dict.fromkeys(texts, ""), "holds": False}
    tables = [table.reindex(output=results.output.values, fill_value=fill) for table in tables]
    tables = [
        t.assign_coords({n: v for n, v in labels.items() if n not in t.coords}) for t in tables
    ]
    joined = xr.concat(tables, dim, "all", "different", "equals", join="exact")
    joined.attrs = {key: own[0] for key, own in stated.items() if len(set(own)) == 1}
    differing = {k: (dim, np.array(v, object)) for k, v in stated.items() if k not in joined.attrs}
    along = {n: each.variable for n, each in results.coords.items() if each.dims == (dim,)}
    return with_shared_labels(joined.assign_coords(along | differing))


def with_shared_labels(joined: _Labelled) -> _Labelled:
    """With each label on `output` alone, unless studies that have the output disagree on it."""
    for name, coord in joined.coords.items():
        if coord.ndim > 1 and "output" in coord.dims and coord.dtype.kind in "OUT":
            rows = coord.transpose("output", ...).values.reshape(coord.sizes["output"], -1)
            found = [{each for each in row if each and isinstance(each, str)} for row in rows]
            if all(len(each) <= 1 for each in found):
                shared = np.array([min(each, default="") for each in found], object)
                joined = joined.assign_coords({name: ("output", shared)})
    return joined
