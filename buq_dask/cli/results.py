"""Commands that read results."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()

Store = Annotated[Path, typer.Argument(metavar="RESULTS", help="A results store from `buq run`.")]
All = Annotated[bool, typer.Option("--all", help="Every output, not only the headline ones.")]
Patterns = Annotated[
    list[str] | None,
    typer.Option("--output", metavar="PATTERN", help="Outputs to show, as 'cap_*'. Repeatable."),
]


@app.command()
def show(
    store: Store,
    csv: Annotated[bool, typer.Option("--csv", help="Unrounded numbers, as CSV.")] = False,
) -> None:
    """Print each output with its unit, its error bar and its verdict."""
    from buq_dask import report
    from buq_dask.api import open_results

    (report.print_csv if csv else report.print_results)(open_results(store))


@app.command()
def length(
    store: Store,
    output: Annotated[str, typer.Option(metavar="NAME", help="The output.")],
    sigma: Annotated[float | None, typer.Option(help="The target sigma, in its unit.")] = None,
    relative: Annotated[
        float | None, typer.Option(help="The target sigma as a share of its estimate: 0.05 is 5%.")
    ] = None,
) -> None:
    """Print the years of demand and weather that a target error takes."""
    from buq_dask import report
    from buq_dask.api import open_results

    report.print_length(open_results(store), output, sigma=sigma, relative=relative)


@app.command()
def diagnose(store: Store) -> None:
    """Judge each error bar from how it changes with the sample length."""
    from buq_dask import report
    from buq_dask.api import open_results

    report.print_diagnosis(open_results(store))


@app.command("report")
def write_page(
    store: Store,
    out: Annotated[
        Path | None, typer.Option(help="The page. Default: the store's name, with .html.")
    ] = None,
) -> None:
    """Write one HTML page with the table, verdicts, figures and provenance."""
    from buq_dask import report
    from buq_dask.api import open_results

    results = open_results(store)
    page = out or store.resolve().with_suffix(".html")
    report.write_report(results, page)
    print(f"Wrote {page}")
