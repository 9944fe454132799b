"""Read, check, store and make time series."""

from importlib import import_module
from typing import Any

# Imported on first use, so that a run waits for neither the importer nor the generator.
_HOMES = {
    "check_for_model": "requirements",
    "check_series": "checking",
    "detrend": "trend",
    "extend_series": "extension",
    "fetch_hilbers2020": "sources.fetch",
    "import_series": "importer.importing",
    "open_series": "opening",
    "select_period": "dataset",
    "series_hash": "dataset",
    "synthetic_series": "sources.synthetic",
    "warn_of_faults": "faults",
    "warn_of_trend": "trend",
    "write_series": "store",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
