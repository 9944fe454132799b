"""The files of series in a zip archive, unpacked one at a time."""

import logging
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath

from buq_dask.errors import BadInput, suggest
from buq_dask.series import limits
from buq_dask.series.files.formats.delimited import GZIP_MARK
from buq_dask.series.files.table import File
from buq_dask.series.names import printable

log = logging.getLogger(__name__)

ZIP_MARK = b"PK\x03\x04"
# What publishers, and the programs that pack files, put beside the data.
_NO_SERIES = re.compile(
    r"(^|/)(\.[^./]|~\$|__MACOSX/|read.?me|licen[cs]e|terms|citation)|meta.?dat[^/]*$"
    r"|\.(pdf|html?|xml|json|md|docx?|png|jpe?g|ya?ml)$",
    re.IGNORECASE,
)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError)


def _listing(file: File) -> list[zipfile.ZipInfo]:
    try:
        with zipfile.ZipFile(file.path) as archive:
            return archive.infolist()
    except _DAMAGE as error:
        raise file.damaged(error) from None


def is_archive(file: File) -> bool:
    """An xlsx file is zipped too, but is none."""
    if file.path.is_dir() or file.head(4) != ZIP_MARK:
        return False
    return all(member.filename != "xl/workbook.xml" for member in _listing(file))


def members_of(file: File, pattern: str | None) -> list[zipfile.ZipInfo]:
    """The members to read. No member unpacks to more than the size that is checked here."""
    every = [member for member in _listing(file) if not member.filename.endswith("/")]
    names = [printable(member.filename) for member in every]
    if {"mimetype", ".zgroup", "zarr.json"} & {PurePosixPath(name).name for name in names}:
        raise BadInput(
            f"{file.origin} is a zipped zarr folder, or a workbook that is not xlsx. Unzip the "
            "folder, or save the workbook as xlsx."
        )
    if pattern is None:
        chosen = [member for member in every if not _NO_SERIES.search(member.filename)]
    else:
        chosen = [
            m for m in every if any(fnmatch(m.filename, p) for p in (pattern, f"*/{pattern}"))
        ]
    if not chosen:
        raise BadInput(
            f"{file.origin} contains no series file{f' named {pattern!r}' if pattern else ''}. "
            f"Name one with `buq data import --inside`. {suggest(pattern or '', names)}"
        )
    if len(chosen) > limits.MAX_FILES:
        raise BadInput(
            f"{file.origin} contains {len(chosen):,} files, more than the limit of "
            f"{limits.MAX_FILES:,}. Choose some with `buq data import --inside`."
        )
    file.check_unpacked_size(sum(member.file_size for member in chosen))
    if len(chosen) < len(every):
        log.info("%s: reading %d of its %d files.", file.origin, len(chosen), len(every))
    return sorted(chosen, key=lambda member: member.filename)


def _unpack(archive: zipfile.ZipFile, member: zipfile.ZipInfo, into: File) -> None:
    # Only deflate is unpacked in bounded pieces. The others could fill the memory in one read.
    has_password = member.flag_bits & 1
    if has_password or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise BadInput(
            f"{into.origin} has a password, or uses an unsupported compression method. Unzip it "
            "first."
        )
    try:
        with archive.open(member) as packed, into.path.open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
    except _DAMAGE as error:
        raise into.damaged(error) from None
    if into.head(2) == GZIP_MARK or is_archive(into):
        raise BadInput(f"{into.origin} is an archive inside an archive. Unzip the outer one.")


def unpacked(file: File, members: list[zipfile.ZipInfo]) -> Iterator[File]:
    """Each member as a scratch file, under a name of our own, until the next is asked for."""
    size = 0
    with zipfile.ZipFile(file.path) as archive, tempfile.TemporaryDirectory() as scratch:
        for number, member in enumerate(members):
            inner = File(Path(scratch, str(number)), f"{file.origin}/{printable(member.filename)}")
            _unpack(archive, member, inner)
            # A workbook is packed itself, and counts as all that it holds.
            parts = _listing(inner) if inner.head(4) == ZIP_MARK else [member]
            size += sum(part.file_size for part in parts)
            file.check_unpacked_size(size)
            yield inner
            inner.path.unlink()
