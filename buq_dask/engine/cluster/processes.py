"""Processes that a worker has started."""

from contextlib import suppress

import psutil


def kill_descendants(pid: int) -> None:
    """End what a process has started, such as a solver's executable."""
    with suppress(psutil.Error):
        for descendant in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                descendant.kill()
