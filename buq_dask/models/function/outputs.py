"""What a function returns, as named numbers with their labels."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask import kinds
from buq_dask.errors import SolveError


class Returned(NamedTuple):
    """One number. `quantity` is the name under which the function returned it, or its array."""

    quantity: str
    value: float
    labels: Mapping[str, str] = {}


class _SeriesUnit(str):
    """xarray hands a series' unit on to its sums and products, of which it is false."""


def with_marked_units(sample: xr.Dataset) -> xr.Dataset:
    for variable in sample.variables.values():
        if isinstance(variable.attrs.get("units"), str):
            variable.attrs["units"] = _SeriesUnit(variable.attrs["units"])
    return sample


def is_of_series(unit: str) -> bool:
    """Whether a unit was copied from a series, and not stated by the function."""
    return isinstance(unit, _SeriesUnit)


def flattened(returned: Any, function: str) -> dict[str, Returned]:
    """By output name. Whoever stores the numbers reports those that are not finite."""
    outputs: dict[str, Returned] = {}
    for quantity, value in _quantities(returned, function):
        if not isinstance(quantity, str) or not quantity:
            raise _bad_name(quantity, function)
        for name, each in _outputs(str(quantity), value, f"{function}: output '{quantity}'"):
            if name in outputs:
                raise _bad_name(name, function)
            outputs[name] = each
    return outputs


def _bad_name(name: Any, function: str) -> SolveError:
    return SolveError(
        f"{function} returned an output named {name!r}. Each name must be a unique string."
    )


def _quantities(returned: Any, function: str) -> list[tuple[Any, Any]]:
    # The index of a Series names the outputs, if it can.
    is_array = isinstance(returned, xr.DataArray) or (
        isinstance(returned, pd.Series) and not all(isinstance(n, str) for n in returned.index)
    )
    if is_array and returned.name is not None:
        return [(returned.name, returned)]
    if hasattr(returned, "items") and (pairs := list(returned.items())):
        return pairs
    raise SolveError(
        f"{function} returned {returned!r:.60}. "
        "Return output names with their numbers or labelled arrays, as in {'cost': 1.5}."
    )


def _outputs(quantity: str, value: Any, where: str) -> Iterator[tuple[str, Returned]]:
    if not isinstance(value, xr.DataArray | pd.Series | pd.DataFrame) or not value.size:
        yield quantity, Returned(quantity, _number(value, where))
        return
    unit = value.attrs.get("units")
    shared = {"unit": unit} if unit and isinstance(unit, str) else {}
    if value.size == 1:
        # Functions could always return this. Its name stays, and labels are no cause to fail.
        try:
            labels = _labels(value, where)[1][0] if value.ndim else {}
        except SolveError:
            labels = {}
        shared = {} if is_of_series(shared.get("unit", "")) and not labels else shared
        yield quantity, Returned(quantity, _number(value, where), shared | labels)
        return
    dims, rows = _labels(value, where)
    numbers = np.ravel(value.to_numpy())
    for labels, number in zip(rows, numbers, strict=True):
        name = "_".join([quantity, *(labels[dim] for dim in dims)])
        yield name, Returned(quantity, _number(number, where), shared | labels)


def _labels(array: Any, where: str) -> tuple[list[str], list[dict[str, str]]]:
    """The dimensions, and the labels of each value in the order of `ravel`."""
    columns: dict[str, list[str]] = {}
    types = {}
    for axis, index in enumerate(_indexes(array, where)):
        places = np.indices(array.shape)[axis].ravel()
        for level, name in enumerate(index.names):
            unnamed = ("index", "columns")[axis > 0] if index.nlevels == 1 else f"level_{level}"
            dim, values = unnamed if name is None else name, index.get_level_values(level)
            _check_dimension(dim, values, columns, where)
            columns[dim] = [str(each) for each in values[places]]
            types[dim] = values.dtype.kind
    dims = list(columns)
    for key, coord in getattr(array, "coords", {}).items():
        if key not in columns and coord.dtype.kind in "OU" and _is_further_label(key, array):
            spread_out = coord.variable.set_dims(dict(array.sizes)).values.ravel()
            columns[key] = [str(each) if isinstance(each, str) else "" for each in spread_out]
    shared = {kinds.DIMENSIONS: kinds.dimensions_text(types)}
    rows = zip(*columns.values(), strict=True)
    return dims, [shared | dict(zip(columns, row, strict=True)) for row in rows]


def _is_further_label(key: Any, array: xr.DataArray) -> bool:
    return key == "unit" or (_is_free(key) and key not in array.dims)


def _is_free(key: Any) -> bool:
    return kinds.can_be_label(key) and key not in ("kind", kinds.QUANTITY)


def _indexes(array: Any, where: str) -> list[pd.Index]:
    if not isinstance(array, xr.DataArray):
        return list(array.axes)
    if bare := [dim for dim in array.dims if dim not in array.indexes]:
        raise SolveError(
            f"{where} has {array.size} values, and its dimension {bare[0]!r} has no labels. Add "
            f"labels, as in xr.DataArray(values, coords={{'region': ['FR', 'DE']}})."
        )
    return [array.indexes[dim] for dim in array.dims]


def _check_dimension(dim: Any, values: pd.Index, others: Mapping[str, Any], where: str) -> None:
    if dim == "time" or isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
        raise SolveError(
            f"{where} has a value for each time, and times differ between samples. "
            "Reduce it over time, as in .sum('time') or .max('time')."
        )
    if not _is_free(dim) or dim in others:
        raise SolveError(
            f"{where} cannot have a dimension called {dim!r}. Rename it to a lower-case word "
            "that results do not use already, such as 'region' or 'calendar_month'."
        )


def _number(value: Any, where: str) -> float:
    if isinstance(value, float):  # the usual case, for which the rest is slow
        return float(value)
    array = np.ma.asarray(value)
    if array.size != 1:
        raise SolveError(
            f"{where} has {array.size} values. Return one number, such as a sum or a mean, or "
            f"label the values, as in xr.DataArray(values, coords={{'region': ['FR', 'DE']}})."
        )
    number = np.nan if np.ma.is_masked(array) else array.item()
    kind = array.dtype.kind
    if not (kind in "biuf" or (kind == "O" and hasattr(number, "__float__"))):
        raise SolveError(f"{where} is {value!r:.60}. Return a number.")
    return float(number)
