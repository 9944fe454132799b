"""What the public functions take. These names are for type checkers and the reference."""

from __future__ import annotations

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import calliope
    import numpy as np
    import pandas as pd
    import pypsa
    import xarray as xr

PathLike: TypeAlias = str | os.PathLike[str]
# A file, a store, "synthetic" or "hilbers2020", or series in memory.
SeriesLike: TypeAlias = "PathLike | xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series"
# A built-in name, a network file, "file.py:function", a function, a mapping such as
# {"pypsa": "network.nc"}, a framework's own object, or one PyPSA network for each weather year.
ModelLike: TypeAlias = (
    "PathLike | Callable[..., Any] | Mapping[str, Any] | pypsa.Network | calliope.Model"
    " | Sequence[PathLike | pypsa.Network]"
)
# Results or their store, one solve's outputs, {"cap_gas": 3.0, ...}, or a file with such a mapping.
DesignLike: TypeAlias = "PathLike | xr.Dataset | xr.DataArray | pd.Series | Mapping[str, float]"
Moment: TypeAlias = "int | str | datetime.date | np.datetime64"
# Inclusive: (2008, 2017), one year or date, or {"last": 10}.
Period: TypeAlias = "int | str | Sequence[Moment] | Mapping[str, int]"
