"""The zarr arrays that xarray opens: a second copy of what the journal holds.

A seal, written last, has their checksum. Arrays that do not match it are never used.
"""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from buq_dask.engine import journal
from buq_dask.engine.header import Header
from buq_dask.engine.ledger import Ledger
from buq_dask.engine.results import to_dataset

_CHUNK_VALUES = 2**18
_ROOT_FILES = (".zattrs", ".zgroup", ".zmetadata")  # in the order of writing


class Damaged(Exception):
    """The arrays are not what was written."""


def write(ledger: Ledger, store: Path, seal: Path, scratch: Path, *, anew: bool) -> None:
    """Replace the arrays file by file, so that they can be opened at any moment.

    That will not do if their shapes have changed. Then, `anew`, the store is no zarr group
    until all are in place.
    """
    results = to_dataset(ledger)
    staged = scratch / "arrays"
    shutil.rmtree(staged, ignore_errors=True)
    _to_zarr(results, staged)
    new_seal = scratch / "seal"
    sealed = {"header": ledger.header.to_json(), "checksum": ledger.checksum()}
    new_seal.write_bytes(journal.line("seal", sealed))

    seal.unlink(missing_ok=True)
    if anew:
        for name in reversed(_ROOT_FILES):
            (store / name).unlink(missing_ok=True)
    # `status` goes last: it must never say "solved" of a value that is not there yet.
    for name in sorted(map(str, results.variables), key=lambda name: name.endswith("status")):
        (store / name).mkdir(exist_ok=True)
        if anew:
            for chunk in (store / name).glob("[0-9]*"):
                if not chunk.name.strip("0123456789."):
                    chunk.unlink()
        for file in list((staged / name).iterdir()):
            file.replace(store / name / file.name)
    for name in _ROOT_FILES:
        (staged / name).replace(store / name)
    new_seal.replace(seal)


def _to_zarr(results: xr.Dataset, path: Path) -> None:
    from numcodecs import Zlib

    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in results.variables.items():
        # zlib's own checksum makes a damaged chunk an error in any reader, not a wrong number.
        encoding[name] = {"compressors": [Zlib(1)]}
        if variable.ndim:
            *others, last = variable.shape
            along_last = min(max(_CHUNK_VALUES // int(np.prod(others)), 1), last)
            encoding[name]["chunks"] = (*others, along_last)
    # Format 2, because format 3 warns of consolidated metadata in every reader.
    results.to_zarr(
        path,
        mode="w-",
        zarr_format=2,
        consolidated=True,
        encoding=encoding,
        write_empty_chunks=True,
    )


def sealed_header(seal: Path) -> Header | None:
    record = next(journal.records(seal, "seal"), None)
    return record and Header.from_json(record["header"], seal.parents[1])


def read(store: Path, seal: Path) -> Ledger | None:
    """The arrays as a ledger, or None if they are being written, or never were."""
    record = next(journal.records(seal, "seal"), None)
    if record is None:
        return None
    ledger = Ledger(Header.from_json(record["header"], store))
    try:
        with xr.open_zarr(store, chunks=None, consolidated=True) as arrays:
            for family, table in ledger.families.items():
                for name, array in zip(family.variables(), table, strict=True):
                    array[...] = arrays[name].values.reshape(array.shape)
            for name in arrays.variables.keys() - {family.name for family in ledger.families}:
                arrays[name].load()
        whole = ledger.checksum() == record["checksum"]
    except Exception:  # each codec and parser has errors of its own
        whole = False
    if whole:
        return ledger
    now = next(journal.records(seal, "seal"), {})
    if now.get("checksum") == record["checksum"]:
        raise Damaged
    return None
