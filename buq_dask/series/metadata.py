"""Digests of what a model can read in its series apart from their numbers."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask.series.store import MARK

_OF_THE_FILE = ("source", MARK)  # series that are moved or copied stay the same series
_OF_UNITS = ("units", "given_step_hours")


def metadata_hashes(series: xr.Dataset) -> dict[str, str]:
    """For a function, which gets the whole Dataset. Each key is a phrase for a message."""
    variables = {name: series.variables[name] for name in series.data_vars}
    own = {key: value for key, value in series.attrs.items() if key not in _OF_THE_FILE}
    parts: dict[str, Any] = {
        "the names, order or dimensions": [(name, v.dims) for name, v in variables.items()],
        "the attributes": [own, {name: v.attrs for name, v in variables.items()}],
    }
    for name, each in series.coords.items():
        if name != "time":
            parts[f"the variable '{name}'"] = [each.dims, each.values, each.attrs]
    return {key: _digest(part) for key, part in parts.items()}


def unit_hashes(series: xr.Dataset) -> dict[str, str]:
    """For PyPSA and Calliope, whose series are converted by their units."""
    units = {name: [each.attrs.get(key) for key in _OF_UNITS] for name, each in series.items()}
    return {"the units": _digest(units)}


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(_plain(value)).encode()).hexdigest()[:16]


def _plain(value: Any) -> Any:
    """The same for a value in memory as for that value read from a file."""
    if isinstance(value, xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame):
        value = value.to_dict()
    if isinstance(value, Mapping):
        return sorted((str(key), _plain(each)) for key, each in value.items())
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        array = np.asarray(value)
        if array.dtype.kind in "mM":
            array = array.astype(f"{array.dtype.kind}8[us]")
        value = array.tolist()
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value
