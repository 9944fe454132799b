"""Any series file as a Table. The format is found from the content, not from the name."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from buq_dask.errors import BadInput
from buq_dask.series import limits
from buq_dask.series.dataset import column_names, on_plain_time, values_of
from buq_dask.series.files.formats import archives
from buq_dask.series.files.formats.arrays import ensemble_coordinate, holds_arrays, open_arrays
from buq_dask.series.files.formats.delimited import read_delimited
from buq_dask.series.files.formats.markup import is_markup, read_markup
from buq_dask.series.files.formats.workbooks import read_xls, read_xlsx
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.stated import ZONE_KEY
from buq_dask.series.files.table import File, Spill, Table, refuse_past_width

BLOCK_CELLS = 2**22  # 32 MB of numbers


def _typed_table(origin: str, names: list[str], cells: Spill) -> Table:
    if not (head := cells.first_rows(len(names), 50)):
        raise BadInput(f"{origin} has no rows. Export it again.")
    return Table(origin, [name.strip() for name in names], head, cells)


def frame_table(frame: pd.DataFrame, origin: str) -> Table:
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    cells = Spill()
    for index, (_, column) in enumerate(frame.items()):
        plain = column if column.dtype.kind in "fiuM" else column.astype("string")
        cells.add(index, pa.chunked_array(pa.table({"cells": plain})["cells"]).combine_chunks())
    return _typed_table(origin, [str(name) for name in frame.columns], cells)


def _read_parquet(file: File) -> Table:
    import pyarrow.parquet

    cells, size = Spill(), 0
    try:
        with pyarrow.parquet.ParquetFile(file.path, pre_buffer=False) as stored:
            names = [each.name for each in stored.schema_arrow if not pa.types.is_nested(each.type)]
            refuse_past_width(len(names), file.origin)
            limits.refuse_past_size(8 * len(names) * stored.metadata.num_rows, file.origin)
            for index, name in enumerate(names):
                column = stored.read([name], use_threads=False).column(0).combine_chunks()
                if pa.types.is_dictionary(column.type):
                    column = column.dictionary_decode()
                size += column.nbytes
                limits.refuse_past_size(size, file.origin)
                cells.add(index, column)
        shown = ["" if name.startswith("__index_level_") else name for name in names]
        return _typed_table(file.origin, shown, cells)
    except pa.ArrowException as error:
        raise BadInput(
            f"{file.origin} cannot be read as parquet: {error}. Write it again."
        ) from None


def _read_arrays(file: File, dialect: Dialect) -> Table:
    """One column for each variable, or for each label of its other dimensions."""
    opened = open_arrays(file)
    zone_notes = [
        [str(key), str(value)]
        for each in (*opened.coords.values(), opened)
        for key, value in each.attrs.items()
        if re.fullmatch(ZONE_KEY, str(key), re.I)
    ]
    found = on_plain_time(opened, file.origin)
    ensemble = ensemble_coordinate(found, dialect, file.origin)
    cells, names, units, members = Spill(), ["time"], dict[int, str](), dict[int, str]()
    cells.add(0, pa.array(found["time"].values))
    for variable in found.data_vars.values():
        if "time" not in variable.dims or variable.dtype.kind not in "fiub":
            continue
        width, first = variable.size // max(1, found.sizes["time"]), len(names)
        refuse_past_width(first + width, file.origin)
        own = column_names(variable, without=ensemble)
        if ensemble in variable.dims or ensemble in variable.coords:
            variable = variable.transpose(ensemble, ..., missing_dims="ignore")
            labels = np.atleast_1d(variable[ensemble].values).astype(str).tolist()
            members |= dict(enumerate((label for label in labels for _ in own), first))
            own *= len(labels)
        names += own
        units |= dict.fromkeys(range(first, len(names)), str(variable.attrs.get("units", "")))
        rows = max(1, BLOCK_CELLS // max(width, 1))
        for start in range(0, found.sizes["time"], rows):
            part = values_of(variable.isel(time=slice(start, start + rows)).transpose(..., "time"))
            for index, values in enumerate(part.reshape(width, part.shape[-1]), first):
                cells.add(index, pa.array(values.astype(np.float64)))
    return replace(
        _typed_table(file.origin, names, cells),
        notes=zone_notes,
        units=units,
        members=members,
        zone=str(found.attrs.get("clock", "UTC")),
        synthetic=found.attrs.get("synthetic") in (1, "1"),
        modelled=str(found.attrs.get("modelled", "")),
    )


def read_table(file: File, dialect: Dialect) -> Table:
    """The table in a file that is no archive."""
    if holds_arrays(file):
        return _read_arrays(file, dialect)
    mark = file.head(4)
    if mark == b"PAR1":
        return _read_parquet(file)
    if mark == archives.ZIP_MARK:
        return read_xlsx(file, dialect)
    if mark == b"\xd0\xcf\x11\xe0":
        return read_xls(file, dialect)
    if is_markup(file):
        return read_markup(file, dialect)
    limits.refuse_past_size(file.path.stat().st_size, file.origin)
    return read_delimited(file, dialect)
