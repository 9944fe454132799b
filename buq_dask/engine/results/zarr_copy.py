"""The zarr arrays that xarray opens: a second copy of what the journal holds.

A seal, written last, has the checksum of each file. Arrays that do not match it are never used.
"""

import json
import shutil
import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from buq_dask.engine.results import journal
from buq_dask.engine.results.dataset import to_dataset
from buq_dask.engine.results.header import Header
from buq_dask.engine.results.records import Records
from buq_dask.errors import BadInput

_CHUNK_VALUES = 2**17
_ROOT_FILES = (".zattrs", ".zgroup", ".zmetadata")  # in the order of writing


class Seal(NamedTuple):
    header: Header
    content: str  # the checksum of the records that were written
    files: dict[str, int]

    def matches(self, store: Path) -> bool:
        try:
            return all(_crc(store / name) == crc for name, crc in self.files.items())
        except FileNotFoundError:
            return False


def _crc(path: Path) -> int:
    return zlib.crc32(path.read_bytes())


def write(records: Records, store: Path, seal: Path, scratch: Path, *, anew: bool) -> None:
    """Replace the arrays file by file, so that they can be opened at any moment.

    That will not do if their shapes have changed. Then, `anew`, the store is no zarr group
    until all are in place.
    """
    results = to_dataset(records)
    staged = scratch / "arrays"
    shutil.rmtree(staged, ignore_errors=True)
    _to_zarr(results, staged)
    new_seal = scratch / "seal"
    files = {p.relative_to(staged).as_posix(): _crc(p) for p in staged.rglob("*") if p.is_file()}
    sealed = {"header": records.header.to_json(), "content": records.checksum(), "files": files}
    new_seal.write_bytes(journal.line("seal", sealed))

    before = read_seal(seal)
    seal.unlink(missing_ok=True)
    if anew:
        for name in reversed(_ROOT_FILES):
            (store / name).unlink(missing_ok=True)
        for name in (before.files.keys() if before else set()) - files.keys():
            if ".." not in name and not Path(name).is_absolute():
                (store / name).unlink(missing_ok=True)
    # `status` goes last: it must never say "solved" of a value that is not there yet.
    for name in sorted(map(str, results.variables), key=lambda name: name.endswith("status")):
        (store / name).mkdir(exist_ok=True)
        for file in list((staged / name).iterdir()):
            file.replace(store / name / file.name)
    for name in _ROOT_FILES:
        (staged / name).replace(store / name)
    new_seal.replace(seal)


def _to_zarr(results: xr.Dataset, path: Path) -> None:
    import zarr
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
    options: dict[str, Any] = {"zarr_format": 2, "consolidated": True, "write_empty_chunks": True}
    with zarr.config.set({"async.concurrency": 1}):  # one chunk in memory at a time
        results.to_zarr(path, mode="w-", encoding=encoding, **options)


def read_seal(path: Path) -> Seal | None:
    """None if the arrays are being written, or never were."""
    record = next(journal.records(path, "seal"), None)
    if record is None:
        return None
    header = Header.from_json(record["header"], path.parents[1])
    return Seal(header, record["content"], record["files"])


def read(store: Path, seal: Seal) -> Records:
    records, stored = Records(seal.header), load(store)
    for family, arrays in records.families.items():
        for name, array in zip(family.variables(), arrays, strict=True):
            array[...] = stored[name].values.reshape(array.shape)
    if records.checksum() != seal.content:
        raise BadInput(f"{store} does not read as it was written. Restore it from a backup.")
    return records


def load(store: Path) -> xr.Dataset:
    """The arrays as they are, in memory."""
    try:
        for file in (*store.glob("*/.zarray"), *store.glob("*/zarr.json")):
            if 'pickle"' in json.dumps(json.loads(file.read_bytes())):
                raise ValueError(f"{file.parent.name} is pickled, and reading it could run code")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a user's file
            with xr.open_zarr(store, chunks=None, consolidated=False) as arrays:
                return arrays.load()
    except Exception as error:  # each codec has errors of its own
        raise BadInput(f"{store} cannot be read: {error}. Restore it from a backup.") from error
