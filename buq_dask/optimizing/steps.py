"""Find the time steps of a linopy model. A wrong guess makes a solve slower, and never wrong."""

from __future__ import annotations

from typing import Any

import pandas as pd

_TIME_NAMES = ("time", "times", "timestep", "timesteps", "snapshots", "hour", "hours", "t", "step")


def time_of(model: Any) -> tuple[str, pd.Index]:
    """PyPSA's dimension, or else the longest with dates or a name for time, or else the longest."""
    indexes = [
        (str(dim), variable.labels.get_index(dim))
        for _, variable in model.variables.items()
        for dim in variable.dims
    ]

    def likelihood(found: tuple[str, pd.Index]) -> tuple[bool, bool, int]:
        name, index = found
        has_dates = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
        return name == "snapshot", has_dates or name.lower() in _TIME_NAMES, len(index)

    unique = (found for found in indexes if found[1].is_unique)
    return max(unique, key=likelihood, default=("", pd.Index([])))
