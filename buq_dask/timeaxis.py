"""The time conventions that every part shares."""

import numpy as np

from buq_dask.errors import BadInput

HOURS_PER_YEAR = 8760


def step_hours(times: np.ndarray) -> float:
    """The step of a checked time axis: its shortest interval, as longer ones are gaps."""
    if len(times) < 2:
        raise BadInput("A series needs at least two times to have a step. Give a longer period.")
    return float(np.diff(times).min() / np.timedelta64(1, "h"))


def on_leap_day(times: np.ndarray) -> np.ndarray:
    """Which times or dates fall on 29 February, which no block holds, so that years are alike."""
    months = times.astype("datetime64[M]")
    return (months.astype(np.int64) % 12 == 1) & (times - months >= np.timedelta64(28, "D"))
