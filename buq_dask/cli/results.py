"""Commands that read results."""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import xarray as xr

app = typer.Typer()

Store = Annotated[Path, typer.Argument(metavar="RESULTS", help="A results folder from `buq run`.")]
All = Annotated[bool, typer.Option("--all", help="Every output, not only the main ones.")]
Patterns = Annotated[
    list[str] | None,
    typer.Option("--output", metavar="PATTERN", help="Outputs to show, as 'cap_*'. Repeatable."),
]
Csv = Annotated[bool, typer.Option("--csv", help="All outputs, unrounded, as CSV.")]


@app.command()
def show(store: Store, csv: Csv = False, everything: All = False, output: Patterns = None) -> None:
    """Print the main outputs, each with its 95% confidence interval and its verdict."""
    from buq_dask.api import open_results

    _print(open_results(store), csv, everything, output)


def _print(results: "xr.Dataset", csv: bool, everything: bool, patterns: list[str] | None) -> None:
    from buq_dask import report

    if csv:
        report.print_csv(results, patterns=patterns or ())
    else:
        report.print_results(results, patterns=patterns or (), everything=everything)


@app.command()
def compare(
    a: Annotated[Path, typer.Argument(help="The results to compare with.")],
    b: Annotated[Path, typer.Argument(help="Results with the same seed and periods.")],
    csv: Csv = False,
    out: Annotated[Path | None, typer.Option(help="Also write a page of the difference.")] = None,
    everything: All = False,
    output: Patterns = None,
) -> None:
    """Print B minus A, paired by weather, and whether each difference is significant."""
    import buq_dask as buq

    sides = [buq.open_results(store) for store in (a, b)]
    named = [
        each.assign_attrs(model_name=path.name) for each, path in zip(sides, (a, b), strict=True)
    ]
    # The difference holds its warnings, and they follow the table.
    with warnings.catch_warnings(action="ignore", category=buq.BuqWarning):
        more = buq.compare(*named)
    _print(more, csv, everything, output)
    if out is not None:
        buq.write_report(more, out)
        print(f"Wrote {out}", file=sys.stderr)


@app.command()
def influence(store: Store, everything: All = False, output: Patterns = None) -> None:
    """Name the months and years of the record that move each output most."""
    from buq_dask import report
    from buq_dask.api import open_results

    report.print_influence(open_results(store), patterns=output or (), everything=everything)


@app.command()
def length(
    store: Store,
    output: Annotated[str, typer.Option(metavar="NAME", help="The output.")],
    sigma: Annotated[float | None, typer.Option(help="The target sigma, in its unit.")] = None,
    relative: Annotated[
        float | None, typer.Option(help="The target sigma as a share of its estimate: 0.05 is 5%.")
    ] = None,
) -> None:
    """Print the years of demand and weather that a target standard error needs."""
    from buq_dask import report
    from buq_dask.api import open_results

    report.print_length(open_results(store), output, sigma=sigma, relative=relative)


@app.command()
def diagnose(store: Store, everything: All = False, output: Patterns = None) -> None:
    """Check the bootstrap: whether its standard error depends on the sample length."""
    from buq_dask import report
    from buq_dask.api import open_results

    report.print_diagnosis(open_results(store), patterns=output or (), everything=everything)


@app.command("report")
def write_page(
    store: Store,
    out: Annotated[
        Path | None, typer.Option(help="The page. Default: the folder's name, with .html.")
    ] = None,
) -> None:
    """Write one HTML page with the answer, every output with its plots, and the provenance."""
    import buq_dask as buq

    results = buq.open_results(store)
    page = out or store.resolve().with_suffix(".html")
    buq.write_report(results, page)
    print(f"Wrote {page}")
