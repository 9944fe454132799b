"""Open series from wherever they are."""

import os
from pathlib import Path

import pandas as pd
import xarray as xr

from buq_dask.errors import BadInput
from buq_dask.series.arrays import holds_arrays, open_arrays
from buq_dask.series.dataset import checked

Source = str | os.PathLike[str] | xr.Dataset | xr.DataArray | pd.DataFrame


def open_series(source: Source) -> xr.Dataset:
    """Series as a checked, chunked Dataset on `time`, with one variable for each."""
    if isinstance(source, pd.DataFrame):
        source = source.rename_axis("time").to_xarray()
    if isinstance(source, xr.Dataset):
        return checked(source, source.attrs.get("source", "the series"))
    if source == "synthetic":
        from buq_dask.series.synthetic import synthetic_series

        return checked(synthetic_series(), "synthetic")
    path = Path(source)
    if not path.exists():
        raise BadInput(f"{path} does not exist.")
    if holds_arrays(path):
        return checked(open_arrays(path), path.name)
    return checked(pd.read_csv(path, index_col=0, parse_dates=True).to_xarray(), path.name)
