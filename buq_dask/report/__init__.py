"""Tables, plots and the HTML page. The tables load no matplotlib, so they come at once."""

from buq_dask.report.tables import print_csv, print_diagnosis, print_length, print_results
from buq_dask.report.weather import print_influence

__all__ = ["print_csv", "print_diagnosis", "print_influence", "print_length", "print_results"]
