"""Confidence intervals from demand and weather for the outputs of power system models.

The names in `__all__` are the public interface. The modules behind them are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# Imported on first use, so that `buq --help` and a starting worker load only what they need.
_HOMES = {
    "BadInput": "errors",
    "BuqWarning": "errors",
    "SolveError": "errors",
    "CvxpySolver": "optimizing.cvxpy_solver",
    "open_series": "series",
    "import_series": "series",
    "check_series": "series",
    "detrend": "series",
    "extend_series": "series",
    "synthetic_series": "series",
    "draw": "sampling",
    "model": "models",
    "solve": "api",
    "optimize": "optimizing.call",
    "forecast": "api",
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
    "sum_by": "statistics.sums",
    "unstack": "statistics.unstacking",
    "compare": "statistics.comparison",
    "influence": "statistics.influence",
    "plot_estimates": "report.figures.overview",
    "plot_diagnostic": "report.figures.panels",
    "plot_required_length": "report.figures.panels",
    "plot_correlation": "report.figures.overview",
    "plot_replicates": "report.figures.panels",
    "plot_convergence": "report.figures.panels",
    "plot_map": "report.figures.geography",
    "plot_sweep": "report.figures.sweep",
    "write_report": "report.page.writing",
}
__all__ = [
    "BadInput",
    "BuqWarning",
    "CvxpySolver",
    "SolveError",
    "check_series",
    "compare",
    "correlation",
    "covariance",
    "derive",
    "detrend",
    "diagnose",
    "draw",
    "extend_series",
    "forecast",
    "import_series",
    "influence",
    "interval",
    "model",
    "open_results",
    "open_series",
    "optimize",
    "plot_convergence",
    "plot_correlation",
    "plot_diagnostic",
    "plot_estimates",
    "plot_map",
    "plot_replicates",
    "plot_required_length",
    "plot_sweep",
    "required_length",
    "run",
    "run_study",
    "sample_series",
    "solve",
    "sum_by",
    "synthetic_series",
    "unstack",
    "verify",
    "write_report",
]

if TYPE_CHECKING:
    from buq_dask.api import forecast, open_results, run, run_study, sample_series, solve
    from buq_dask.errors import BadInput, BuqWarning, SolveError
    from buq_dask.models import model
    from buq_dask.optimizing.call import optimize
    from buq_dask.optimizing.cvxpy_solver import CvxpySolver
    from buq_dask.report.figures.geography import plot_map
    from buq_dask.report.figures.overview import plot_correlation, plot_estimates
    from buq_dask.report.figures.panels import (
        plot_convergence,
        plot_diagnostic,
        plot_replicates,
        plot_required_length,
    )
    from buq_dask.report.figures.sweep import plot_sweep
    from buq_dask.report.page.writing import write_report
    from buq_dask.sampling import draw
    from buq_dask.series.checking import check_series
    from buq_dask.series.extension import extend_series
    from buq_dask.series.importer.importing import import_series
    from buq_dask.series.opening import open_series
    from buq_dask.series.sources.synthetic import synthetic_series
    from buq_dask.series.trend import detrend
    from buq_dask.statistics import (
        correlation,
        covariance,
        derive,
        diagnose,
        interval,
        required_length,
        verify,
    )
    from buq_dask.statistics.comparison import compare
    from buq_dask.statistics.influence import influence
    from buq_dask.statistics.sums import sum_by
    from buq_dask.statistics.unstacking import unstack
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
