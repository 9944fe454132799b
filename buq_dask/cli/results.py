"""Commands that read results."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()

Store = Annotated[Path, typer.Argument(metavar="RESULTS", help="A results store from `buq run`.")]


@app.command()
def show(
    store: Store,
    csv: Annotated[bool, typer.Option("--csv", help="Unrounded numbers, as CSV.")] = False,
) -> None:
    """Print each output with its unit, its error bar and its verdict."""
    from buq_dask import report
    from buq_dask.api import open_results

    (report.print_csv if csv else report.print_results)(open_results(store))
