"""Import, fetch, make and check series."""

from pathlib import Path
from typing import Annotated, Any

import typer

from buq_dask.errors import BadInput, suggest

app = typer.Typer(help="Import, fetch, make and check series.", no_args_is_help=True)


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


Out = Annotated[Path, _option("PATH", "The .zarr folder to write, or a .nc or .csv file.", "--out")]
Text = str | None


def say_written(series: Any, out: Path) -> None:
    kind = "synthetic series" if series.attrs["synthetic"] else "series"
    kind = f"modelled {kind}" if "modelled" in series.attrs else kind
    print(f"Wrote {out}: {len(series.data_vars):,} {kind}, {series.sizes['time']:,} steps.")


def _with_name(column: str) -> str | tuple[str, str]:
    name, is_named, header = column.partition("=")
    return (name.strip(), header.strip()) if is_named else column


@app.command("import")
def import_files(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Series files or patterns, or one import file."),
    ],
    out: Out,
    column: Annotated[
        list[str] | None, _option("[NAME=]COLUMN", "A column to read. Repeat it. Default: all.")
    ] = None,
    name: Annotated[Text, _option("TEXT", "The name of the series, if there is one.")] = None,
    unit: Annotated[Text, _option("TEXT", "kW, MW, GW; kWh, MWh, GWh a step; % or 1.")] = None,
    timezone: Annotated[Text, _option("ZONE", "Of the file: Europe/Paris, UTC, +01:00.")] = None,
    capacity: Annotated[Text, _option("TEXT", "Divide by it: 2000, '2 GW' or a column.")] = None,
    scale: Annotated[float | None, _option("FACTOR", "Multiply by it; -1 flips the sign.")] = None,
    clip: Annotated[bool, typer.Option("--clip", help="Clip capacity factors to 0-1.")] = False,
    time: Annotated[
        list[str] | None, _option("COLUMN", "The times. Give it twice for date and hour.")
    ] = None,
    label: Annotated[Text, _option("start|end", "The edge of its step that a time marks.")] = None,
    date_order: Annotated[Text, _option("dmy|mdy|ymd", "For dates such as 01/02/2019.")] = None,
    decimal: Annotated[Text, _option(".|,", "The decimal mark.")] = None,
    encoding: Annotated[Text, _option("TEXT", "A code page, such as cp1250.")] = None,
    sheet: Annotated[Text, _option("TEXT", "The sheet of a workbook.")] = None,
    first_year: Annotated[
        int | None, _option("YEAR", "Of the first column of weather years, or of undated rows.")
    ] = None,
    missing: Annotated[
        list[str] | None, _option("TEXT", "A word or number for a missing value. Repeat it.")
    ] = None,
    by: Annotated[
        list[str] | None, _option("COLUMN", "The column that names the series of a long table.")
    ] = None,
    across: Annotated[Text, _option("hours|series", "What numbered columns of days are.")] = None,
    members: Annotated[
        Text, _option("NAME|none", "The dimension whose members become further years.")
    ] = None,
    inside: Annotated[Text, _option("PATTERN", "The files to read in a zip archive.")] = None,
    step: Annotated[Text, _option("DURATION", "The time step, as 1h. Default: longest.")] = None,
    to_timezone: Annotated[
        Text, _option("ZONE", "Save the series in this zone's standard time. Default: UTC.")
    ] = None,
    fill_gaps: Annotated[
        Text, _option("DURATION", "Interpolate gaps up to this long, as 3h. Default: none.")
    ] = None,
) -> None:
    """Convert files into one checked series folder, in GW and capacity factors."""
    from buq_dask.series import import_series

    series = import_series(
        files,
        out,
        columns=[_with_name(each) for each in column] if column else None,
        name=name,
        unit=unit,
        timezone=timezone,
        capacity=capacity,
        scale=scale,
        clip=clip or None,
        time=time or None,
        label=label,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        first_year=first_year,
        missing=missing or None,
        by=by or None,
        across=across,
        members=members,
        inside=inside,
        step=step,
        to_timezone=to_timezone,
        fill_gaps=fill_gaps,
    )
    say_written(series, out)


@app.command()
def check(
    series: Annotated[str, typer.Argument(help="A file or folder, synthetic or hilbers2020.")],
) -> None:
    """Report coverage, gaps, ranges, doubtful values, trends, and the schemes that it allows."""
    from buq_dask.series import check_series

    print(check_series(series))


@app.command()
def fetch(
    name: Annotated[str, typer.Argument(help="The series to fetch.")] = "hilbers2020",
) -> None:
    """Download the paper's series into the cache, verify them, and print their path."""
    from buq_dask.series import fetch_hilbers2020

    if name != "hilbers2020":
        raise BadInput(f"There are no series '{name}' to fetch. {suggest(name, ['hilbers2020'])}")
    print(fetch_hilbers2020())


@app.command()
def synthetic(
    out: Out,
    years: Annotated[int, _option("N", "The number of years.")] = 38,
    first_year: Annotated[int, _option("YEAR", "The first year.")] = 1980,
    seed: Annotated[int, _option("N", "The same seed gives the same series.")] = 0,
) -> None:
    """Write synthetic demand, wind and solar for the six-bus system."""
    from buq_dask.series import synthetic_series, write_series

    series = synthetic_series(years=years, first_year=first_year, seed=seed)
    write_series(series, out)
    say_written(series, out)
