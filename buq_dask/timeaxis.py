"""The time conventions that every part shares."""

import numpy as np

from buq_dask.errors import BadInput

HOURS_PER_YEAR = 8760


def step_hours(times: np.ndarray) -> float:
    """The step of a checked time axis: its shortest interval, as longer ones are gaps."""
    if len(times) < 2:
        raise BadInput("A series needs at least two times to have a step. Give a longer period.")
    return float(np.diff(times).min() / np.timedelta64(1, "h"))
