"""Run by each local worker as it starts."""

import os
import signal
from typing import Any


def dask_setup(worker: Any) -> None:
    # Ctrl-C reaches the whole process group. The client saves first, and then ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # stdout is for results, not for what a model prints
