"""One writer to a results folder, also on file systems that cannot lock a file."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from buq_dask.errors import BadInput

# What flock gives on Lustre mounted without it, on NFS without its lock daemon, and on some FUSE.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextmanager
def locked(store: Path, file: Path) -> Iterator[None]:
    """Hold `file`, or raise `BadInput` if another run does."""
    with ExitStack() as stack:
        try:
            # The system frees this lock when its process ends, however that happens.
            stack.enter_context(FileLock(file, timeout=0, fallback_to_soft=False))
        except Timeout:
            raise BadInput(
                f"{store} is in use by another run. Wait for it, or choose another path."
            ) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            _hold_marker(stack, store, file.with_suffix(".owner"))
        yield


def _hold_marker(stack: ExitStack, store: Path, marker: Path) -> None:
    """A file that names its process. Only on its own machine can that be shown to be dead."""
    lock = SoftFileLock(marker)
    try:
        # The first try may only clear away a dead run's marker.
        stack.enter_context(lock.acquire(timeout=0.5))
    except Timeout:
        raise BadInput(
            f"{store} is in use by another run, or a run was killed on another machine. Its file "
            "system has no locks (flock), so buq cannot distinguish these cases. Wait for that run "
            f"or, if it has ended, remove {marker}."
        ) from None
