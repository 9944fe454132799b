"""From the flat `output` dimension back to the dimensions of one quantity."""

from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask import kinds
from buq_dask.errors import BadInput, suggest
from buq_dask.statistics.joined import with_shared_labels
from buq_dask.statistics.labels import labels_of

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def unstack(results: Labelled, quantity: str) -> Labelled:
    """The outputs of one quantity, on the dimensions with which the function returned it.

    Parameters
    ----------
    results : xarray.Dataset or xarray.DataArray
        Anything with the dimension `output`: results, one of their variables, a statistic such as
        `interval`, or the outputs of `solve`.
    quantity : str
        The name under which the model function returned a labelled array.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        With the quantity's dimensions in place of `output`, and their labels in the order of the
        outputs. `output` stays as a coordinate. Labels that no output has together hold NaN.

    Examples
    --------
    >>> import buq_dask as buq
    >>> import xarray as xr
    >>> def plan(sample):
    ...     coords = {"region": ["FR", "DE"], "tech": ["wind", "gas"]}
    ...     return {"cap": xr.DataArray([[1, 2], [3, 4]], coords, attrs={"units": "GW"})}
    >>> outputs = buq.solve(plan, "synthetic", period=2017)
    >>> outputs.output.values.tolist()
    ['cap_FR_wind', 'cap_FR_gas', 'cap_DE_wind', 'cap_DE_gas']
    >>> buq.unstack(outputs, "cap").sel(region="DE", tech="wind").item()
    3.0
    """
    if not isinstance(results, xr.Dataset | xr.DataArray) or "output" not in results.dims:
        raise BadInput(
            "unstack needs the dimension `output`. Give results, or a statistic of them, before "
            "you select one output."
        )
    results = with_shared_labels(results)
    labels = labels_of(results.coords.to_dataset())
    quantities = [own.get(kinds.QUANTITY) or name for name, own in labels.items()]
    places = [place for place, each in enumerate(quantities) if each == quantity]
    if not places:
        known = list(dict.fromkeys(quantities))
        raise BadInput(f"These results have no quantity {quantity!r}. {suggest(quantity, known)}")
    part = results.isel(output=places)
    rows = [labels[name] for name in part.output.values]
    stated = {row.get(kinds.DIMENSIONS, "") for row in rows}
    dims: dict[str, type] = kinds.dimension_types(max(stated))
    if len(stated) > 1 or not dims.keys() <= rows[0].keys() or (not dims and len(rows) > 1):
        raise BadInput(
            f"The outputs of {quantity!r} do not have the same dimensions. Return the quantity "
            "from the function as one labelled array, and keep the coordinates of the results."
        )
    unused: list[str] = [
        key for key in rows[0] if key not in dims and not any(row[key] for row in rows)
    ]
    same: dict[str, str] = {
        k: v for k, v in rows[0].items() if v and all(row[k] == v for row in rows)
    }
    same = {key: label for key, label in same.items() if key not in (*dims, kinds.DIMENSIONS)}
    part = part.drop_vars([*unused, *same, *dims, kinds.DIMENSIONS], errors="ignore")
    columns = {dim: np.array([read(row[dim]) for row in rows]) for dim, read in dims.items()}
    return (_on_grid(part, columns) if dims else part.isel(output=0)).assign_coords(same)


def _on_grid(part: Labelled, columns: dict[str, np.ndarray]) -> Labelled:
    """Unlike xarray's own `unstack`, this keeps the order of the labels."""
    codes, coords = zip(*map(pd.factorize, columns.values()), strict=True)
    places = np.full([len(each) for each in coords], -1)
    places[codes] = np.arange(part.sizes["output"])
    grid = xr.DataArray(places, dict(zip(columns, coords, strict=True)))
    if (places < 0).any():  # -1 then takes an empty output at the end
        texts: list[object] = [n for n, each in part.coords.items() if each.dtype.kind == "O"]
        fill: dict[object, object] = {**dict.fromkeys([*texts, "flag", "note"], ""), "holds": False}
        part = part.reindex(output=[*part.output.values, ""], fill_value=fill)
    return part.isel(output=grid)
