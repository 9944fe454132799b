"""Tables, plots and the HTML page."""

from importlib import import_module
from typing import Any

from buq_dask.report.tables import print_csv, print_diagnosis, print_length, print_results

# Imported on first use, so that printing a table does not wait for matplotlib.
_HOMES = {
    "plot_estimates": "overview",
    "plot_correlation": "overview",
    "plot_diagnostic": "panels",
    "plot_required_length": "panels",
    "plot_replicates": "panels",
    "plot_convergence": "panels",
    "write_report": "page",
}
__all__ = ["print_csv", "print_diagnosis", "print_length", "print_results", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
