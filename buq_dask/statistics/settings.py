"""The attributes that the statistics read, kept in a coordinate too.

`xr.concat` keeps only the first Dataset's attributes. The coordinate has a dimension of its own:
scalar coordinates would conflict when arrays of two studies are merged, and arithmetic on the
results, such as a change of unit, would scale variables.
"""

import json

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput

_SETTINGS = (
    *("n_O", "n_source", "seed", "first_month", "point_period", "source_period", "source_days"),
    *("source_years", "source_year_blocks", "years_to_leave_out", "copied_years"),
)


def with_settings(results: xr.Dataset) -> xr.Dataset:
    """`results` with those attributes in the coordinate `setting_value`, and `n_O` to plot by."""
    values = [
        json.dumps(results.attrs.get(name), default=lambda number: number.item())
        for name in _SETTINGS
    ]
    results = results.assign_coords(
        setting=np.array(_SETTINGS, object), setting_value=("setting", np.array(values, object))
    )
    return results.assign(
        n_O=((), results.attrs["n_O"], {"long_name": "hours in the point period"})
    )


def with_own_attrs(results: xr.Dataset) -> xr.Dataset:
    """One study's slice of concatenated results, with that study's attributes again."""
    if "setting_value" not in results.variables:
        return results
    values = results.variables["setting_value"]
    if others := [str(dim) for dim in values.dims if dim != "setting"]:
        raise BadInput(
            f"These results hold several studies along `{others[0]}`. Select one, as in "
            f"results.isel({others[0]}=0)."
        )
    names = results.variables["setting"].values
    own = dict(zip(names, map(json.loads, values.values), strict=True))
    if all(results.attrs.get(name) == value for name, value in own.items()):
        return results
    results = results.copy()
    results.attrs = {k: v for k, v in (results.attrs | own).items() if v is not None}
    return results
