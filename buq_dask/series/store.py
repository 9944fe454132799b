"""Write series, replacing nothing but series written here, and only once the new ones are whole."""

import json
import os
import re
import tempfile
from pathlib import Path

import dask
import xarray as xr

from buq_dask.errors import BadInput
from buq_dask.series.dataset import CHUNK_STEPS, MODELLED_COMMENT, SYNTHETIC_COMMENT
from buq_dask.series.files.zones import zone_after_name
from buq_dask.series.names import printable, storable

MARK = "buq_dask_series"  # the attribute that marks our series folders, with their format version
_TIME_ENCODING = {"units": "seconds since 1970-01-01", "dtype": "int64"}
_ZARR_FILES = {".zattrs", ".zgroup", ".zmetadata", ".DS_Store"}


def _is_our_folder(path: Path) -> bool:
    try:
        return MARK in json.loads((path / ".zattrs").read_text())
    except (OSError, ValueError, TypeError):
        return False


def _foreign_files(store: Path) -> list[Path]:
    """What somebody has put into a series folder: everything except its arrays and their chunks."""
    found = []
    for entry in store.iterdir():
        if (entry / ".zarray").is_file():
            found += [
                part
                for part in entry.iterdir()
                if part.name not in (".zarray", *_ZARR_FILES)
                and not part.name.replace(".", "").isdigit()
            ]
        elif entry.name not in _ZARR_FILES:
            found.append(entry)
    return found


def check_destination(path: Path) -> None:
    """Refuse a path at which writing would destroy something that is not a series folder."""
    if not path.exists():
        return
    if not path.is_dir() or path.suffix.lower() in (".csv", ".nc"):
        raise BadInput(
            f"{path} already exists, and was not changed. Remove it, or choose another path."
        )
    if any(path.iterdir()) and not _is_our_folder(path):
        raise BadInput(
            f"{path} is not a series folder that buq wrote, so it was not changed. Choose another "
            "path."
        )
    if foreign := _foreign_files(path):
        raise BadInput(
            f"{path} also contains {foreign[0].relative_to(path)}, which would be deleted when "
            "the series folder is replaced. Move that file, or choose another path."
        )


def _write_csv(series: xr.Dataset, path: Path) -> None:
    if set(series.dims) != {"time"}:
        raise BadInput(
            f"{path.name}: a CSV file can only contain series with one number for each time step. "
            "Use .zarr."
        )
    for name in map(str, series.data_vars):
        if (stated := zone_after_name(name)) and stated.name not in (None, "UTC", "GMT"):
            raise BadInput(
                f"The name {name!r} would state the zone {stated.name} for the times of a CSV. "
                "Use .zarr, or rename the series: `buq data import --column NAME=COLUMN`."
            )
    table = series.reset_coords(drop=True).to_dataframe()
    # A spreadsheet would run a header that begins like a formula.
    table = table.rename(columns=lambda name: f"'{name}" if str(name)[:1] in "=+-@" else name)
    with path.open("w", encoding="utf-8", newline="") as file:
        if series.attrs.get("synthetic"):
            file.write(SYNTHETIC_COMMENT + "\n")
        if how := series.attrs.get("modelled"):
            file.write(f"{MODELLED_COMMENT}{re.sub(r'[^A-Za-z0-9_. -]', '', how)}\n")
        table.to_csv(file, lineterminator="\n")


def _write(series: xr.Dataset, path: Path) -> None:
    series = series.drop_encoding().assign_attrs({MARK: 1})
    encoding: dict = {"time": _TIME_ENCODING}
    if path.suffix.lower() == ".csv":
        _write_csv(series, path)
    elif path.suffix.lower() == ".nc":
        try:
            series.to_netcdf(path, encoding=encoding)
        except RuntimeError as error:  # as the library reports a name that it forbids
            raise OSError(error) from None
    else:
        # Format 2, because format 3 warns of consolidated metadata in every reader.
        chunked = series.chunk({dim: CHUNK_STEPS if dim == "time" else -1 for dim in series.dims})
        chunked.to_zarr(path, mode="w-", zarr_format=2, consolidated=True, encoding=encoding)


def _move_into_place(new: Path, target: Path) -> None:
    old = new.with_name(new.name + ".old")
    try:
        if target.exists():
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)


def name_in(path: Path, name: str) -> str:
    """The nearest name that this kind of file can hold. Only a CSV can hold a slash."""
    return printable(name) if path.suffix.lower() == ".csv" else storable(name)


def write_series(
    series: xr.Dataset, path: str | os.PathLike[str], *, units_in_header: bool = False
) -> None:
    """Write a series folder (zarr), or netCDF or CSV if `path` ends in .nc or .csv."""
    path = Path(path).expanduser()
    for name in map(str, series.data_vars):
        if name != (allowed := name_in(path, name)):
            raise BadInput(
                f"{path}: {name!r} is not a valid name for a stored series. Use {allowed!r}."
            )
    if units_in_header and path.suffix.lower() == ".csv":
        units = {name: each.attrs.get("units", "1") for name, each in series.items()}
        series = series.rename({n: f"{n} [{unit}]" for n, unit in units.items() if unit != "1"})
    target = path.resolve()
    try:
        check_destination(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".buq-", dir=target.parent) as scratch:
            new = Path(scratch, f"new{path.suffix}")
            with dask.config.set(scheduler="synchronous"):
                _write(series, new)
            check_destination(path)
            _move_into_place(new, target)
    except OSError as error:
        raise BadInput(
            f"{path} cannot be written: {error.strerror or error}. Choose another path."
        ) from None
