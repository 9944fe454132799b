"""Open netCDF files and zarr folders."""

import logging
import re
import warnings
from collections.abc import Hashable
from functools import reduce

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput, suggest
from buq_dask.series.dataset import is_time, values_of
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.table import File
from buq_dask.series.limits import refuse_past_size
from buq_dask.series.names import folded
from buq_dask.zarrfile import refuse_pickles

log = logging.getLogger(__name__)

MOST_PARTS = 3  # a longer dimension is of places or kinds
_MEMBERS = re.compile(r"(ens(emble)?[ _]?)?members?(_id)?|reali[sz]ations?|ens(emble)?", re.I)
_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def holds_arrays(file: File) -> bool:
    return file.path.is_dir() or file.head(4) in _NETCDF_MARKS


def _refuse_cut_short(raw: xr.Dataset, file: File) -> None:
    """The library reads the missing end of a classic netCDF file as zeros."""
    if not file.path.is_dir() and file.head(3) == b"CDF" and file.path.stat().st_size < raw.nbytes:
        raise BadInput(f"{file.origin} is incomplete: its end is missing. Download it again.")


def names_members(name: str, dialect: Dialect) -> bool:
    """Whether a dimension, or a key of a long table, counts the members of an ensemble."""
    if dialect.members is not None:
        return folded(name) == folded(dialect.members)
    return bool(_MEMBERS.fullmatch(name))


def ensemble_coordinate(found: xr.Dataset, dialect: Dialect, origin: str) -> str | None:
    """The dimension of members or, in a file of one member, the coordinate that names it."""
    names = [*map(str, found.dims), *(str(name) for name in found.coords if not found[name].ndim)]
    for name in names:
        # ECMWF's own name for it, and the CF conventions'.
        is_standard = name == "number" or found[name].attrs.get("standard_name") == "realization"
        is_named = names_members(name, dialect) or (is_standard and not dialect.members)
        if is_named and name != "time":
            return name
    if dialect.members not in (None, "none"):
        cure = suggest(dialect.members, set(names) - {"time"})
        raise BadInput(f"{origin} has no dimension '{dialect.members}'. {cure}")
    return None


def _is_split_along(variable: xr.DataArray, dim: Hashable) -> bool:
    """Whether each label of `dim` holds a part of the record, and no step is in two."""
    (time,) = (each for each in variable.dims if each != dim and is_time(variable[each]))
    some = np.unique(np.linspace(0, variable.sizes[time] - 1, 5, dtype=int))
    # A few steps rule out nearly every dimension, without reading the rest.
    for steps in (variable.isel({time: some}), variable.chunk({time: "auto"})):
        if values_of(steps.notnull().sum([dim]).max()) != 1:
            return False
    return True


def _joined_parts(found: xr.Dataset, origin: str) -> xr.Dataset:
    """One record where a dimension only splits it, as ERA5's `expver` does."""
    for name, variable in list(found.data_vars.items()):
        others = [dim for dim in variable.dims if not is_time(variable[dim])]
        if variable.dtype.kind != "f" or not variable.size or len(others) != variable.ndim - 1:
            continue
        for dim in others:
            count = variable.sizes[dim]
            if 1 < count <= MOST_PARTS and (dim == "expver" or _is_split_along(variable, dim)):
                log.info("%s: joined the parts of '%s' along '%s'.", origin, name, dim)
                parts = [variable.chunk().isel({dim: n}, drop=True) for n in range(count)]
                whole = reduce(xr.DataArray.fillna, parts).assign_attrs(variable.attrs)
                found = found.assign({name: whole})
                break
    return found


def open_arrays(file: File) -> xr.Dataset:
    """The Dataset in a file or zarr folder, with its values still on disk."""
    path, origin = file
    if path.is_dir() and not any((path / name).exists() for name in (".zgroup", "zarr.json")):
        raise BadInput(
            f"{path} is a folder, but not a series folder (zarr). Name a file, or join the files "
            "in it with `buq data import`."
        )
    if path.is_dir():
        refuse_pickles(path)
    engine = "zarr" if path.is_dir() else "netcdf4"
    try:
        with warnings.catch_warnings():
            # Of unconsolidated metadata, and of times finer than a second: neither matters here.
            warnings.simplefilter("ignore")
            # Without indexes nothing is read yet, so the size can be checked first.
            raw = xr.open_dataset(
                path, engine=engine, decode_cf=False, create_default_indexes=False, cache=False
            )
            refuse_past_size(sum(8 * variable.size for variable in raw.variables.values()), origin)
            _refuse_cut_short(raw, file)
            coder = xr.coders.CFDatetimeCoder(time_unit="s")
            found = xr.decode_cf(raw, decode_times=coder, decode_timedelta=False)
    except BadInput:
        raise
    except (OSError, ValueError, KeyError, TypeError, OverflowError, RuntimeError) as error:
        raise BadInput(f"{origin} cannot be read as {engine}: {error}. Write it again.") from None
    if "replicates" in found and "n_S" in found.dims:
        raise BadInput(f"{origin} contains results, not series. Give the path of the series.")
    found = _joined_parts(found, origin)
    # A zarr folder lists its variables in no fixed order.
    in_order = [*sorted(found.data_vars, key=str), *sorted(found.coords, key=str)]
    return found[in_order] if engine == "zarr" and found else found
