"""Open netCDF files and zarr stores."""

import json
import re
import warnings
from pathlib import Path

import xarray as xr

from buq_dask.errors import BadInput
from buq_dask.series.limits import refuse_past_size

_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def holds_arrays(path: Path) -> bool:
    if path.is_dir():
        return True
    with path.open("rb") as file:
        return file.read(4) in _NETCDF_MARKS


def _refuse_pickles(store: Path) -> None:
    """A store may name pickle as its codec, and reading it would then run its author's code."""
    for pattern in (".zmetadata", "zarr.json", "*/.zarray", "*/zarr.json"):
        for file in store.glob(pattern):
            if _names_pickle(file):
                raise BadInput(
                    f"{store} holds pickled objects. Write it with only numbers and text."
                )


def _names_pickle(file: Path) -> bool:
    try:
        spelled_plainly = json.dumps(json.loads(file.read_bytes()))
    except (ValueError, RecursionError):
        raise BadInput(f"{file} is damaged. Write the store again.") from None
    return bool(re.search(r'"(id|name)": "(numcodecs\.)?pickle"', spelled_plainly))


def _refuse_cut_short(raw: xr.Dataset, path: Path) -> None:
    """The library reads the missing end of a classic netCDF file as zeros."""
    if path.is_dir():
        return
    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    if is_classic and path.stat().st_size < raw.nbytes:
        raise BadInput(f"{path} is cut short. Fetch it again.")


def open_arrays(path: Path) -> xr.Dataset:
    """The Dataset at `path`, with its values still on disk."""
    if path.is_dir() and not any((path / name).exists() for name in (".zgroup", "zarr.json")):
        raise BadInput(
            f"{path} is a folder, but not a zarr store. Name a file, or join the files in it with "
            "`buq data import`."
        )
    if path.is_dir():
        _refuse_pickles(path)
    engine = "zarr" if path.is_dir() else "netcdf4"
    try:
        with warnings.catch_warnings():
            # Of unconsolidated metadata, and of times finer than a second: neither matters here.
            warnings.simplefilter("ignore")
            # Without indexes nothing is read yet, so the size can be checked first.
            raw = xr.open_dataset(
                path, engine=engine, decode_cf=False, create_default_indexes=False, cache=False
            )
            refuse_past_size(sum(8 * variable.size for variable in raw.variables.values()), path)
            _refuse_cut_short(raw, path)
            coder = xr.coders.CFDatetimeCoder(time_unit="s")
            found = xr.decode_cf(raw, decode_times=coder, decode_timedelta=False)
    except BadInput:
        raise
    except (OSError, ValueError, KeyError, TypeError, OverflowError, RuntimeError) as error:
        raise BadInput(f"{path} cannot be read as {engine}: {error}. Write it again.") from None
    if "replicates" in found and "n_S" in found.dims:
        raise BadInput(f"{path} holds results, not series. Give the path of the series.")
    # A zarr store lists its variables in no fixed order.
    return found[sorted(found.data_vars, key=str)] if engine == "zarr" and found else found
