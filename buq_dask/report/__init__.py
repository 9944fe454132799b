"""Tables, plots and the HTML page. Matplotlib is imported when a figure is first made."""

from buq_dask.report.tables import print_csv, print_results

__all__ = ["print_csv", "print_results"]
