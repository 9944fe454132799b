"""Choose the series that a model uses, and load no others."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput
from buq_dask.series.dataset import column_names, source_of, values_of
from buq_dask.series.names import folded, matches
from buq_dask.series.requirements import found_for


def with_columns(series: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """With a series `wind_FR`, if that is asked for and `wind` has the label `FR`."""
    wanted = [name for name in names if not matches(name, series.data_vars)]
    columns: dict[str, xr.Variable] = {}
    for key, variable in series.data_vars.items():
        own = [name for name in wanted if folded(name).startswith(folded(key))]
        if variable.ndim == 1 or not own:
            continue
        known = column_names(variable)
        for name in own:
            for found in matches(name, known):
                if name in columns or known.count(found) > 1:
                    raise BadInput(
                        f"{source_of(series)}: '{name}' names more than one series, and one of "
                        f"them is in '{key}'. Rename a variable or a label."
                    )
                place = np.unravel_index(known.index(found), variable.shape[1:])
                columns[name] = variable.variable[:, *place]
    return series.assign(columns) if columns else series


def only(series: xr.Dataset, names: Iterable[str] | None) -> xr.Dataset:
    """The series that go by these names, still on disk. None means all."""
    if names is None:
        return series
    series = with_columns(series, names := list(names))
    used = set(found_for(series, names).values())
    return series.drop_vars([name for name in series.data_vars if name not in used])


def loaded(series: xr.Dataset) -> xr.Dataset:
    """In memory. dask would hold every chunk until it had joined them all: a second copy."""
    coords = {name: _loaded(series[name]) for name in series.coords if name not in series.xindexes}
    return series.assign({name: _loaded(series[name]) for name in series}).assign_coords(coords)


def _loaded(variable: xr.DataArray) -> xr.Variable:
    if "time" not in variable.dims or variable.chunks is None:
        return xr.Variable(variable.dims, values_of(variable), variable.attrs)
    values = np.empty(variable.shape, variable.dtype)
    return xr.Variable(variable.dims, values_of(variable, into=values), variable.attrs)
