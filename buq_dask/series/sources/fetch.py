"""Download the paper's series once, into a cache, and verify them."""

import hashlib
import logging
import os
import tempfile
from pathlib import Path

from buq_dask.errors import BadInput

log = logging.getLogger(__name__)

URL = (
    "https://raw.githubusercontent.com/ahilbers/bootstrap_uncertainty_quantification/"
    "c60bac30b08263fc981e8cd8f151485f9ae688de/data/demand_wind.csv"
)
GIT_BLOB_ID = "4231f3afc124dfed8b9a320178e8eb81b1a4e964"
TIMEOUT_SECONDS = 30


def cached_path() -> Path:
    import pooch

    folder = os.environ.get("BUQ_CACHE") or pooch.os_cache("buq_dask")
    return Path(folder).expanduser() / "hilbers2020.csv"


def _is_genuine(path: Path) -> bool:
    """Whether git would give the file the id that it has in the authors' repository."""
    if not path.is_file():
        return False
    start = hashlib.sha1(b"blob %d\0" % path.stat().st_size, usedforsecurity=False)
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: start).hexdigest() == GIT_BLOB_ID


def _download(url: str, path: Path) -> None:
    import pooch

    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        arrived = Path(scratch, path.name)
        # pooch.retrieve cannot check a git blob id, so only its downloader is used.
        pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)(url, str(arrived), None)
        if not _is_genuine(arrived):
            raise BadInput(
                f"hilbers2020: the download from {url} is not the paper's file (git blob "
                f"{GIT_BLOB_ID}), and was discarded. Try again, or from another network."
            )
        arrived.replace(path)


def fetch_hilbers2020() -> Path:
    """The path of the verified file, which is downloaded unless the cache holds it."""
    path, url = cached_path(), os.environ.get("BUQ_HILBERS2020_URL") or URL
    try:
        if not _is_genuine(path):
            again = ", as the copy there is not the paper's file" if path.exists() else ""
            log.info("Downloading %s to %s%s.", url, path, again)
            _download(url, path)
    except OSError as error:  # which those of requests are
        raise BadInput(
            f"hilbers2020 could not be downloaded ({type(error).__name__}). On a machine with "
            f"internet access, download {url} and copy it, unchanged, to {path} (BUQ_CACHE sets "
            "that folder). Or use `series: synthetic`, which needs no download."
        ) from None
    return path
