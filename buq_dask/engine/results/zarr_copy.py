"""The zarr arrays that xarray opens: a second copy of what the journal holds.

A seal, written last, has the checksum of each file. Arrays that do not match it are never used.
"""

import shutil
import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from buq_dask.engine.results import journal
from buq_dask.engine.results.dataset import to_dataset, to_records
from buq_dask.engine.results.header import Header
from buq_dask.engine.results.records import Records
from buq_dask.errors import BadInput
from buq_dask.zarrfile import refuse_pickles

_CHUNK_VALUES = 2**17  # a megabyte: few files, since clusters ration them, and little memory
_ROOT_FILES = (".zattrs", ".zgroup", ".zmetadata")  # in the order of writing
_BRIDGE = "zarr.json"  # zarr format 3's metadata, which readers prefer to format 2's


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


def write(records: Records, store: Path, seal: Path, scratch: Path) -> None:
    """Replace the arrays file by file, so that they can be opened at any moment."""
    results = to_dataset(records)
    staged = scratch / "arrays"
    shutil.rmtree(staged, ignore_errors=True)
    _to_zarr(results, staged, zarr_format=2)
    new_seal = scratch / "seal"
    files = {p.relative_to(staged).as_posix(): _crc(p) for p in staged.rglob("*") if p.is_file()}
    sealed = {"header": records.header.to_json(), "content": records.checksum(), "files": files}
    new_seal.write_bytes(journal.line("seal", sealed))

    before = read_seal(seal)
    seal.unlink(missing_ok=True)
    if _shapes(store) != _shapes(staged):
        if (store / ".zgroup").exists() and not (store / _BRIDGE).exists():
            _build_bridge(results, store, scratch / "bridge")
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
    _remove_bridge(store)
    new_seal.replace(seal)


def _shapes(store: Path) -> dict[str, bytes]:
    return {file.parent.name: file.read_bytes() for file in store.glob("*/.zarray")}


def _build_bridge(results: xr.Dataset, store: Path, staged: Path) -> None:
    """A whole copy for readers to open while the arrays change shape, and so fit no metadata.

    Format 3 shares no file name with format 2, so its one root file switches readers over at once.
    """
    shutil.rmtree(staged, ignore_errors=True)
    _to_zarr(results, staged, zarr_format=3)
    _remove_bridge(store)  # what a killed run had built of one
    for name in map(str, results.variables):
        (store / name).mkdir(exist_ok=True)
        for part in (_BRIDGE, "c"):  # in this order, so that `_remove_bridge` finds them
            if (staged / name / part).exists():
                (staged / name / part).replace(store / name / part)
    (staged / _BRIDGE).replace(store / _BRIDGE)


def _remove_bridge(store: Path) -> None:
    (store / _BRIDGE).unlink(missing_ok=True)
    for metadata in list(store.glob(f"*/{_BRIDGE}")):
        chunks = metadata.with_name("c")
        if chunks.is_dir():
            shutil.rmtree(chunks)
        chunks.unlink(missing_ok=True)  # a scalar's one chunk
        metadata.unlink()


def _to_zarr(results: xr.Dataset, path: Path, *, zarr_format: int) -> None:
    import zarr
    from numcodecs import Zlib
    from zarr.codecs import GzipCodec

    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in results.variables.items():
        # The codec's checksum makes a damaged chunk an error in any reader, not a wrong number.
        encoding[name] = {"compressors": [Zlib(1) if zarr_format == 2 else GzipCodec(level=1)]}
        if variable.ndim:
            *others, last = variable.shape
            along_last = max(min(_CHUNK_VALUES // max(int(np.prod(others)), 1), last), 1)
            encoding[name]["chunks"] = (*(max(n, 1) for n in others), along_last)
    options: dict[str, Any] = {"consolidated": True, "write_empty_chunks": True}
    with zarr.config.set({"async.concurrency": 1}), warnings.catch_warnings():  # a chunk at a time
        # Only format 3 warns of these, which is why the lasting arrays are in format 2.
        warnings.filterwarnings("ignore", "Consolidated metadata|.* Zarr V3 specification")
        results.to_zarr(path, mode="w-", encoding=encoding, zarr_format=zarr_format, **options)


def read_seal(path: Path) -> Seal | None:
    """None if the arrays are being written, or never were."""
    record = next(journal.records(path, "seal"), None)
    if record is None:
        return None
    header = Header.from_json(record["header"], path.parents[1])
    return Seal(header, record["content"], record["files"])


def read(store: Path, seal: Seal) -> Records:
    records = to_records(seal.header, load(store))
    if records.checksum() != seal.content:
        raise BadInput(f"{store} does not match its checksum. Restore it from a backup.")
    return records


def load(store: Path) -> xr.Dataset:
    """The arrays as they are, in memory."""
    refuse_pickles(store)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a user's file
            with xr.open_zarr(store, chunks=None, consolidated=False) as arrays:
                return arrays.load()
    except Exception as error:  # each codec has errors of its own
        raise BadInput(f"{store} cannot be read: {error}. Restore it from a backup.") from error
