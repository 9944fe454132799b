"""The attributes that the statistics read, kept in a coordinate too.

`xr.concat` keeps only the first Dataset's attributes. The coordinate has a dimension of its own:
scalar coordinates would conflict when arrays of two studies are merged, and arithmetic on the
results, such as a change of unit, would scale variables.
"""

import json

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput
from buq_dask.status import Status

_SETTINGS = (
    *("n_O", "n_source", "seed", "first_month", "point_period", "source_period", "source_days"),
    *("source_years", "source_year_blocks", "years_to_leave_out", "copied_years"),
    "jackknife_groups",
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
    names = results.variables["setting"].values
    own = dict(zip(names, map(json.loads, values.values), strict=True))
    # Arithmetic on the results changes `n_O` too, but then also `point_status`.
    is_plain = {"n_O", "point_status"} <= results.variables.keys() and not results.n_O.ndim
    if is_plain and results.point_status == Status.SOLVED and results.n_O != own["n_O"]:
        raise BadInput(
            "These results were joined in a way that kept only the first study's settings. "
            'Join them with xr.concat(studies, "study", coords=["setting_value"]).'
        )
    if all(results.attrs.get(name) == value for name, value in own.items()):
        return results
    results = results.copy()
    results.attrs = {k: v for k, v in (results.attrs | own).items() if v is not None}
    return results
