"""Make sure that the modules which a worker imports for itself are the user's present ones."""

import hashlib
import importlib
import sys
import threading
import uuid
from collections.abc import Iterable
from pathlib import Path

import psutil

from buq_dask.errors import SolveError
from buq_dask.models.function.ownership import own_files

_THIS_PROCESS = uuid.uuid4().hex
_CLOCK_SECONDS = 2.0  # a process's start is known only roughly
_lock = threading.Lock()
_current: dict[str, str] = {}  # for each package, the digest of the files that it is imported from


def _digest(package: str, folder: Path | None) -> str:
    texts = [file.read_bytes().replace(b"\r\n", b"\n") for file in own_files(package, folder)]
    return hashlib.sha256(b"\0".join(texts)).hexdigest() if texts else ""


class Imports:
    """The user's packages that do not travel with a function, as their files are now."""

    def __init__(self, modules: Iterable[str], folder: Path | None) -> None:
        packages = sorted({name.partition(".")[0] for name in modules})
        self.digests = {name: digest for name in packages if (digest := _digest(name, folder))}
        self._folder, self._process = folder, _THIS_PROCESS

    def refresh(self) -> None:
        """Forget older imports, as a worker of the user's own client outlives an edit."""
        if self._process == _THIS_PROCESS and self._folder is None:
            return  # the user decides when to reload their own session's modules
        with _lock:
            if all(_current.get(name) == digest for name, digest in self.digests.items()):
                return
            importlib.invalidate_caches()
            for name, digest in self.digests.items():
                if _digest(name, self._folder) not in (digest, ""):
                    raise SolveError(
                        f"A worker's files of your module '{name}' differ from those that the "
                        "study was started with. Copy your files to the workers, and run the study "
                        "again."
                    )
            if any(map(self._may_be_stale, self.digests)):  # they may import from one another
                for name in [n for n in list(sys.modules) if n.partition(".")[0] in self.digests]:
                    del sys.modules[name]
            _current.update(self.digests)

    def _may_be_stale(self, package: str) -> bool:
        """Any other module is kept, with whatever the user has set up in it."""
        if package in _current:
            return _current[package] != self.digests[package]
        stats = [file.stat() for file in own_files(package, self._folder)]
        began = psutil.Process().create_time() - _CLOCK_SECONDS
        is_edited = any(max(each.st_mtime, each.st_ctime) > began for each in stats)
        return is_edited and self._process != _THIS_PROCESS
