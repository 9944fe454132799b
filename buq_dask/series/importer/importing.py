"""Turn files as publishers export them into one checked dataset."""

from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput, suggest
from buq_dask.roles import looks_like_demand
from buq_dask.series.dataset import checked
from buq_dask.series.files.formats import archives
from buq_dask.series.files.formats.arrays import open_arrays
from buq_dask.series.files.formats.tables import read_table
from buq_dask.series.files.labels import Column
from buq_dask.series.files.options import Dialect, SeriesFiles
from buq_dask.series.files.reading import Reader
from buq_dask.series.files.table import File
from buq_dask.series.importer.joining import Joiner, Wanted
from buq_dask.series.importer.selection import Columns, Files, Selection, SeriesRequest, select
from buq_dask.series.opening import open_series, reading
from buq_dask.series.store import check_destination, write_series
from buq_dask.series.units import parse_unit
from buq_dask.types import PathLike


def _all_wanted(reader: Reader, spec: SeriesFiles) -> Iterator[Wanted]:
    """Options for a whole file spare the columns that they cannot be meant for.

    A unit of power spares the capacity factors beside it. A capacity, % or 1 spares demand too.
    A change of sign spares the positive series beside negative ones.
    """
    unit = parse_unit(spec.unit)
    is_of_shares = bool(unit and unit.is_share)

    def is_spared(column: Column) -> bool:
        makes_shares = bool(spec.capacity) or is_of_shares
        return column.is_share or (makes_shares and looks_like_demand(column.name))

    def is_negative(column: Column) -> bool:
        return bool(np.nansum(column.values) < 0)

    converts = spec.unit or spec.capacity or spec.scale != 1
    mixed = converts and not all(map(is_spared, reader.every()))
    keeps_positive = spec.scale < 0 and any(map(is_negative, reader.every()))
    for column in reader.every():
        changes: dict[str, Any] = {}
        if keeps_positive and not is_negative(column):
            changes = {"scale": -spec.scale}
        if mixed and is_spared(column):
            changes |= {"capacity": None}
            if is_of_shares or column.is_share:
                changes |= {"unit": None, "scale": 1.0}
        yield Wanted(column, spec.model_copy(update=changes))


def _columns_for(name: str, reader: Reader) -> list[Column]:
    """For a series with a name but no `column`: the column of that name, or the only one."""
    if reader.has(name):
        return reader.named(name)
    columns = list(islice(reader.every(), len(reader.groups) + len(reader.table.members) + 1))
    if len({column.stem for column in columns}) > 1:
        cure = suggest("", [reader.table.names[index] for index in reader.columns])
        raise BadInput(
            f"{reader.table.origin} has several series. Give the `column` for '{name}'. {cure}"
        )
    return columns


def _wanted(reader: Reader, request: SeriesRequest) -> Iterator[Wanted]:
    name, spec = request.name, request.spec
    if spec.column is not None:
        yield from (Wanted(column, spec, name) for column in reader.named(spec.column))
    elif name is not None:
        yield from (Wanted(column, spec, name) for column in _columns_for(name, reader))
    else:
        yield from _all_wanted(reader, spec)


def _read(file: File, dialect: Dialect, requests: list[SeriesRequest], joiner: Joiner) -> None:
    reader = Reader(read_table(file, dialect), dialect)
    names = [each.name for each in requests if each.name and each.spec.column is None]
    if not all(map(reader.has, names)):
        reader.take_all_as_years()
    joiner.add(reader, (each for request in requests for each in _wanted(reader, request)))


def _read_archive(
    file: File, dialect: Dialect, requests: list[SeriesRequest], joiner: Joiner
) -> None:
    members = archives.members_of(file, dialect.inside)
    for inner in archives.unpacked(file, members):
        try:
            _read(inner, dialect, requests, joiner)
        except BadInput as error:
            cure = " To read only some of the archive's files, name them with `--inside`."
            raise BadInput(str(error) + cure * (len(members) > 1)) from None


def _carry_out(selection: Selection) -> xr.Dataset:
    joiner = Joiner(selection.alignment)
    for (path, dialect), requests in selection.by_file().items():
        file = File(path, str(path))
        with reading(path):
            (_read_archive if archives.is_archive(file) else _read)(file, dialect, requests, joiner)
    return joiner.dataset()


def import_series(
    source: Files | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    columns: Columns | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Convert series files to GW and capacity factors on one time axis, and store them.

    The result has the times that all the series share. A failed import does not change an existing
    series folder.

    Parameters
    ----------
    source : path, pattern, list of them, or dict
        The files, or an import file (YAML), or the content of one.
    out : path, optional
        A series folder (zarr), ``.nc`` or ``.csv`` file to write. Without it, nothing is written.
    columns : str, list of str or dict, optional
        The columns to import, or new names mapped to them. By default, all that contain numbers.
    unit : str, optional
        The unit in the files: kW, MW or GW; kWh, MWh or GWh per time step; ``%`` or ``1``. By
        default, the unit that the files state.
    timezone : str, optional
        The time zone of the files, such as ``Europe/Paris``, ``UTC`` or ``+01:00``. By default, the
        zone that the files state.
    **options
        The other keys of an import file, such as `capacity`, `label`, `step` and `fill_gaps`, and
        `name` for a file that has only one series. The page on series lists them.

    Returns
    -------
    xarray.Dataset
        As `open_series` returns it. Series that were converted have the attribute `units`.

    Raises
    ------
    BadInput
        If a file cannot be read, or is ambiguous. The message names the option to use.

    Examples
    --------
    >>> import buq_dask as buq
    >>> from pathlib import Path
    >>> rows = ["time,Total Load", "2019-07-01 02:00,41200", "2019-07-01 03:00,40600"]
    >>> _ = Path("load.csv").write_text("\\n".join(rows))
    >>> series = buq.import_series(
    ...     "load.csv", columns={"demand": "Total Load"}, unit="MW", timezone="Europe/Paris"
    ... )
    >>> series["demand"].values, str(series["time"].values[0])
    (array([41.2, 40.6]), '2019-07-01T00:00:00')
    """
    selection = select(source, {"columns": columns, "unit": unit, "timezone": timezone, **options})
    if out is None:
        series = _carry_out(selection).compute(scheduler="synchronous")
        return checked(series, "the imported series")
    path = Path(out).expanduser()
    check_destination(path)
    write_series(_carry_out(selection), path)
    if path.suffix.lower() == ".csv":
        return open_series(path)
    return checked(open_arrays(File(path, str(path))), path.name)
