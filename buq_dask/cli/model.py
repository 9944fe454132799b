"""Commands on one model, outside a study."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from buq_dask.cli import data
from buq_dask.errors import BadInput
from buq_dask.solver_names import SolverOption

app = typer.Typer()


SOLVER_HELP = "auto uses the fastest suitable solver, and direct uses HiGHS."
_MOST_LISTED = 60  # about a screen

ModelName = Annotated[
    str,
    typer.Argument(
        help="A built-in name, a network file, file.py:function, a Calliope model, or a PyPSA "
        "network: one file, or a quoted pattern with one for each year."
    ),
]
Gap = Annotated[
    float | None,
    typer.Option(metavar="SHARE", help="The optimality gap to prove. Default: 1e-9 of the cost."),
]
Prices = Annotated[
    bool, typer.Option("--prices", help="Also give prices, market values and shadow prices.")
]
Threads = Annotated[
    int | None, typer.Option(metavar="N", help="Threads for one solve. Default: every core.")
]
Extra = Annotated[
    str | None, typer.Option(metavar="FILE.py:FUNCTION", help="PyPSA: as for n.optimize().")
]
Options = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="KEY=VALUE", help="PyPSA: a keyword of n.optimize()."),
]


Aggregation = Annotated[
    str | None,
    typer.Option(metavar="KIND=SIZE", help="Aggregate time: step=6h, segments=1000 or days=30."),
]


def aggregate_of(option: str | None) -> dict[str, Any] | None:
    kind, _, size = (option or "").partition("=")
    return None if option is None else {kind: int(size) if size.isdecimal() else size}


def _model(name: str, extra: str | None, options: list[str] | None) -> Any:
    if not (extra or options):
        return name
    return {"pypsa": name, "extra_functionality": extra, "options": keywords_of(options)}


def keywords_of(options: list[str] | None) -> dict[str, Any]:
    stated = {}
    for key, is_pair, value in (each.partition("=") for each in options or ()):
        if not is_pair:
            raise BadInput(f"--option {key}: give a value too, as in transmission_losses=2.")
        try:
            stated[key] = json.loads(value.lower() if value in ("True", "False") else value)
        except ValueError:
            stated[key] = value
    return stated


@app.command()
def solve(
    model: ModelName,
    series: Annotated[
        str | None,
        typer.Argument(help="A file or folder, synthetic or hilbers2020. Default: the model's."),
    ] = None,
    period: Annotated[
        tuple[str, str] | None, typer.Option(metavar="FROM TO", help="Years or dates, inclusive.")
    ] = None,
    solver: Annotated[SolverOption, typer.Option(help=SOLVER_HELP)] = SolverOption.AUTO,
    gap: Gap = None,
    prices: Prices = False,
    aggregate: Aggregation = None,
    threads: Threads = None,
    design: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            help="Fix the capacities: a results folder, or a JSON or YAML file as from --json.",
        ),
    ] = None,
    extra_functionality: Extra = None,
    options: Options = None,
    as_json: Annotated[bool, typer.Option("--json", help="One object: name to value.")] = False,
) -> None:
    """Solve a model once, and print its outputs."""
    from buq_dask import api
    from buq_dask.errors import warn
    from buq_dask.report import terminal
    from buq_dask.report.text import SYNTHETIC_CAUTION, modelled_caution, printable, significant

    stated = _model(model, extra_functionality, options)
    outputs = api.solve(
        stated,
        series,
        period=period,
        solver=solver.value,
        design=design,
        gap=gap,
        prices=prices,
        aggregate=aggregate_of(aggregate),
        threads=threads,
    )
    values = dict(zip(outputs.output.values, outputs.values.tolist(), strict=True))
    labels = [SYNTHETIC_CAUTION] if outputs.attrs["synthetic"] else []
    labels += [modelled_caution(outputs.attrs)] if "modelled" in outputs.attrs else []
    if as_json:
        for label in labels:
            warn(label)
        print(json.dumps(values, indent=2))
        return
    if note := outputs.attrs.get("design_note"):
        labels += terminal.paragraphs([note])
    rows = [
        [printable(name), significant(value), printable(unit)]
        for (name, value), unit in zip(values.items(), outputs.unit.values, strict=True)
    ]
    terminal.write(labels, terminal.table([["output", "value", "unit"], *rows], "><"))


@app.command()
def inspect(
    model: ModelName,
    extra_functionality: Extra = None,
    options: Options = None,
    everything: Annotated[bool, typer.Option("--all", help="List every output.")] = False,
) -> None:
    """List a model's series and outputs, its solver, and what is not supported."""
    from buq_dask.kinds import is_total
    from buq_dask.report import terminal
    from buq_dask.report.text import printable, significant
    from buq_dask.study.inspection import inspect_model

    found = inspect_model(_model(model, extra_functionality, options))
    series = [
        [*map(printable, (name, meaning, unit)), "" if mean is None else significant(mean)]
        for name, meaning, unit, mean, *_ in found.series
    ]
    outputs, hidden = found.outputs, []
    if len(outputs) > _MOST_LISTED and not everything:
        outputs = {name: each for name, each in outputs.items() if is_total(each.kind)}
        hidden = [f"And {len(found.outputs) - len(outputs):,} of single components: see --all."]
    rows = [[printable(name), printable(each.unit)] for name, each in outputs.items()]
    said = [
        f"{found.name}: {found.times}" if found.times else found.name,
        f"Solver: {found.solver}.",
        *(f"Note: {each}" for each in found.notes),
        *(f"Not supported: {each}" for each in found.unsupported),
    ]
    terminal.write(
        terminal.table([["series", "is", "unit", "own mean"], *series], "<<>") if series else [],
        [*terminal.table([["output", "unit"], *rows], "<"), *hidden] if rows else [],
        terminal.paragraphs(map(printable, said)),
    )


@data.app.command()
def extract(model: ModelName, out: data.Out) -> None:
    """Write a PyPSA or Calliope model's series, as a template for those of other years."""
    from buq_dask.series import write_series
    from buq_dask.study.inspection import own_series_of

    series, _ = own_series_of(model)
    write_series(series, out, units_in_header=True)
    data.say_written(series, out)


@data.app.command()
def extend(
    network: Annotated[
        str,
        typer.Argument(help="A PyPSA network or a Calliope model, with one weather year or more."),
    ],
    record: Annotated[
        Path,
        typer.Argument(
            help="Many years of national series, or a folder with a file for each country."
        ),
    ],
    out: data.Out,
    like: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=PATTERN", help="Series that follow a column of the record."),
    ] = None,
    repeat: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Series that are the same in every year."),
    ] = None,
) -> None:
    """Model decades of weather at every bus, from the network's own year and a national record."""
    from buq_dask.series import write_series
    from buq_dask.study.extending import extended, open_record
    from buq_dask.study.inspection import own_series_of

    groups: dict[str, list[str]] = {}
    for column, is_pair, pattern in (each.partition("=") for each in like or ()):
        if not is_pair:
            raise BadInput(f"--like {column}: name the series too, as in 'wind_FR=FR* onwind'.")
        groups.setdefault(column, []).append(pattern)
    series = extended(*own_series_of(network), open_record(record), groups, repeat or ())
    write_series(series, out, units_in_header=True)
    data.say_written(series, out)
