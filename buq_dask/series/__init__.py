"""Read, check, store and make time series."""

from typing import Any

from buq_dask.series.dataset import select_period, series_hash
from buq_dask.series.needs import check_for_model
from buq_dask.series.opening import open_series
from buq_dask.series.store import write_series
from buq_dask.series.trend import detrend, warn_of_trend

__all__ = [
    "check_for_model",
    "detrend",
    "open_series",
    "select_period",
    "series_hash",
    "synthetic_series",
    "warn_of_trend",
    "write_series",
]


def __getattr__(name: str) -> Any:
    # A run on real series does not wait for the generator's imports.
    if name != "synthetic_series":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from buq_dask.series.synthetic import synthetic_series

    return synthetic_series
