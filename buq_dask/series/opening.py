"""Open series from wherever they are."""

import logging
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask.errors import BadInput, suggest, warn
from buq_dask.series.align import keep_off_leap_day
from buq_dask.series.dataset import checked, source_of, warn_of_gaps
from buq_dask.series.files.formats import archives
from buq_dask.series.files.formats.arrays import holds_arrays, open_arrays
from buq_dask.series.files.formats.tables import frame_table, read_table
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.reading import Reader
from buq_dask.series.files.table import File, Table
from buq_dask.series.limits import refuse_past_size
from buq_dask.series.units import cure_for_multiple
from buq_dask.types import SeriesLike

log = logging.getLogger(__name__)

NAMED_SOURCES = ("synthetic", "hilbers2020")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report the operating system's errors about a file as bad input."""
    try:
        yield
    except FileNotFoundError:
        beside = [str(each) for each in path.parent.glob("*")]
        cure = suggest(path, [*NAMED_SOURCES, *beside])
        cure = cure if cure.startswith("Did") else "Give a file, a series folder or 'synthetic'."
        raise BadInput(f"{path} does not exist. {cure}") from None
    except OSError as error:
        raise BadInput(
            f"{path} cannot be read: {error.strerror or error}. Check the path and its permissions."
        ) from None


def _from_table(table: Table) -> xr.Dataset:
    reader = Reader(table, Dialect())
    columns = list(reader.every())
    if reader.choices():
        moved = "; moved to UTC" if columns[0].in_utc else ""
        log.info("%s: %s%s.", table.origin, reader.describe(), moved)
    times = columns[0].times
    if len(reader.groups) > 1:
        times = np.unique(np.concatenate([column.times for column in columns]))
        refuse_past_size(8 * len(times) * len(columns), table.origin)
    variables, has_members = {}, len({column.member for column in columns}) > 1
    for column in columns:
        values = column.values
        if len(values) < len(times):
            values = np.full(len(times), np.nan)
            values[np.searchsorted(times, column.times)] = column.values
        name = f"{column.name}_{column.member}" if has_members and column.member else column.name
        if column.unit and column.unit.factor != 1:
            warn(f"{table.origin}: {name!r} {cure_for_multiple(column.unit)}")
        variables[name] = ("time", values, {"units": column.unit.written} if column.unit else {})
    attrs: dict[str, object] = {"synthetic": int(table.synthetic)}
    attrs |= {"modelled": table.modelled} if table.modelled else {}
    return xr.Dataset(variables, {"time": keep_off_leap_day(times)}, attrs)


def _from_archive(file: File) -> xr.Dataset:
    members = archives.members_of(file, None)
    if len(members) > 1:
        raise BadInput(
            f"{file.origin} contains {len(members):,} files. Join them with `buq data import`, or "
            "choose one with `buq data import --inside`."
        )
    (series,) = (
        _from_table(read_table(each, Dialect())) for each in archives.unpacked(file, members)
    )
    return series


def _from_path(path: Path) -> xr.Dataset:
    if path.suffix.lower() in (".yaml", ".yml"):
        raise BadInput(
            f"{path} is not a series file. If it is an import file, run `buq data import` on it."
        )
    file = File(path, str(path))
    with reading(path):
        if archives.is_archive(file):
            return _from_archive(file)
        return open_arrays(file) if holds_arrays(file) else _from_table(read_table(file, Dialect()))


def _from_pandas(given: pd.DataFrame | pd.Series) -> xr.Dataset:
    frame = given.to_frame(given.name or "series") if isinstance(given, pd.Series) else given
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    is_long = frame.index.has_duplicates and not all(kind.kind in "fiub" for kind in frame.dtypes)
    if is_long or not isinstance(frame.index, pd.DatetimeIndex):
        return _from_table(frame_table(frame, "the DataFrame")).assign_attrs(frame.attrs)
    names = ["_".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame]
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise BadInput(f"the DataFrame has two columns named '{repeated}'. Rename one.")
    variables = {name: ("time", frame.iloc[:, n].to_numpy()) for n, name in enumerate(names)}
    variables.pop("time", None)
    return xr.Dataset(variables, {"time": frame.index.rename("time")}, frame.attrs)


def open_quietly(source: SeriesLike, wanted: Collection[str] | None = None) -> xr.Dataset:
    """As `open_series`, with no warning of gaps. Series that are not `wanted` may be left out."""
    if isinstance(source, pd.DataFrame | pd.Series):
        source = _from_pandas(source)
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "series")
    if isinstance(source, xr.Dataset):
        return checked(source, source_of(source), wanted)
    if not isinstance(source, str | os.PathLike):
        raise BadInput(
            f"series: got {type(source).__name__}. Give a path, Dataset or DataFrame.", key="series"
        )
    if source == "synthetic":
        from buq_dask.series.sources.synthetic import synthetic_series

        return checked(synthetic_series(), "synthetic")
    if source == "hilbers2020":
        from buq_dask.series.sources.fetch import fetch_hilbers2020

        return checked(_from_path(fetch_hilbers2020()), "hilbers2020")
    path = Path(source).expanduser()
    return checked(_from_path(path), path.name or str(path), wanted)


def open_series(source: SeriesLike) -> xr.Dataset:
    """Open series as they are, checked and on one regular time axis.

    Times that state their zone are moved to UTC. No value is changed. `import_series` converts
    units, and has options for files that can be read in more than one way.

    Parameters
    ----------
    source : path, str, Dataset, DataArray, DataFrame or Series
        ``"synthetic"``, ``"hilbers2020"``, series in memory, or the path of a series folder (zarr)
        or of a CSV, xlsx, xls, parquet or netCDF file. A file may be alone in a zip archive.

    Returns
    -------
    xarray.Dataset
        One chunked float64 variable for each series, along `time`. Each time is the start of its
        time step. The attribute `source` names the file, and `synthetic` is 1 for synthetic series.
        Variables without time are coordinates.

    Raises
    ------
    BadInput
        If a cell is not a number, a time is repeated, the time step is irregular, or the file is
        ambiguous.

    Examples
    --------
    >>> import buq_dask as buq
    >>> from pathlib import Path
    >>> rows = ["time;demand", "31.12.2019 21:00;41,2", "31.12.2019 22:00;40,6"]
    >>> _ = Path("north.csv").write_text("\\n".join(rows))
    >>> buq.open_series("north.csv")["demand"].values
    array([41.2, 40.6])
    """
    series = open_quietly(source)
    warn_of_gaps(series)
    return series
