"""The coordinates that say what each output is, which every statistic keeps."""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from buq_dask import kinds


def labels_of(results: xr.Dataset) -> dict[str, dict[str, Any]]:
    """By output: its unit, kind and every other coordinate of text, a user's own too."""
    names = results.output.values
    columns = {
        str(key): np.broadcast_to(each.values, len(names))
        for key, each in results.coords.variables.items()
        # A `sel` of one output leaves its labels with no dimension.
        if (key != "output" and each.dims == ("output",) and each.dtype.kind in "OUT")
        or (key in ("unit", *kinds.LABELS) and not each.dims)
    }
    return {name: {key: each[i] for key, each in columns.items()} for i, name in enumerate(names)}


def output_coords(results: xr.Dataset) -> kinds.Coords:
    return kinds.label_coords(labels_of(results))


def array_labels(results: xr.Dataset) -> dict[str, np.ndarray]:
    """The quantity of each output and its label on each dimension, if a function gave arrays."""
    coords = {key: labels for key, (_, labels) in output_coords(results).items()}
    if kinds.DIMENSIONS not in coords:
        return {}
    dims = kinds.dimension_types(" ".join(dict.fromkeys(coords[kinds.DIMENSIONS])))
    return {key: coords[key] for key in (kinds.QUANTITY, *dims) if key in coords}


def is_of_kind(results: xr.Dataset, wanted: Collection[str]) -> np.ndarray:
    """Which outputs are of one of these kinds, or are a total of one."""
    return np.array([kinds.part_of(each) in wanted for each in output_coords(results)["kind"][1]])


def is_shortfall(results: xr.Dataset) -> np.ndarray:
    """Which outputs measure unmet demand, or are the cost of a generator that sheds load."""
    coords = output_coords(results)
    owners = list(zip(coords["component"][1], coords["carrier"][1], strict=True))
    is_unmet = is_of_kind(results, kinds.SHORTFALLS)
    shedders = {each for each, sheds in zip(owners, is_unmet, strict=True) if sheds and any(each)}
    return is_unmet | (is_of_kind(results, [kinds.COST]) & [each in shedders for each in owners])
