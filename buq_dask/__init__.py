"""Error bars from demand and weather for the outputs of power system models.

The names in `__all__` are the public interface. The modules behind them are private.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use, so that `buq --help` and a starting worker load only what they need.
_HOMES = {
    "BadInput": "errors",
    "BuqWarning": "errors",
    "SolveError": "errors",
    "open_series": "series",
    "import_series": "series",
    "check_series": "series",
    "detrend": "series",
    "synthetic_series": "series",
    "draw": "sampling",
    "model": "models",
    "solve": "api",
    "run": "api",
    "run_study": "api",
    "open_results": "api",
    "sample_series": "api",
    "required_length": "statistics",
    "diagnose": "statistics",
    "verify": "statistics",
    "interval": "statistics",
    "covariance": "statistics",
    "correlation": "statistics",
    "derive": "statistics",
    "plot_estimates": "report",
    "plot_diagnostic": "report",
    "plot_required_length": "report",
    "plot_correlation": "report",
    "plot_replicates": "report",
    "plot_convergence": "report",
    "write_report": "report",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
