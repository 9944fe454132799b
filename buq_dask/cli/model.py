"""Commands on one model, outside a study."""

import json
from enum import StrEnum
from typing import Annotated

import typer

app = typer.Typer()


class Solver(StrEnum):
    AUTO = "auto"
    DIRECT = "direct"


SOLVER_HELP = "auto takes the fast solver where it applies."


@app.command()
def solve(
    model: Annotated[
        str, typer.Argument(help="A built-in name, a network file or file.py:function.")
    ],
    series: Annotated[str, typer.Argument(help="A file, a store, synthetic or hilbers2020.")],
    period: Annotated[
        tuple[str, str] | None, typer.Option(metavar="FROM TO", help="Years or dates, inclusive.")
    ] = None,
    solver: Annotated[Solver, typer.Option(help=SOLVER_HELP)] = Solver.AUTO,
    as_json: Annotated[bool, typer.Option("--json", help="One object: name to value.")] = False,
) -> None:
    """Solve a model once, and print its outputs."""
    from buq_dask import api
    from buq_dask.errors import warn
    from buq_dask.report import terminal
    from buq_dask.report.text import printable, significant

    outputs = api.solve(model, series, period=period, solver=solver.value)
    values = dict(zip(outputs.output.values, outputs.values.tolist(), strict=True))
    labels = ["Synthetic series: these numbers describe no real demand or weather."]
    labels = labels if outputs.attrs["synthetic"] else []
    if as_json:
        for label in labels:
            warn(label)
        print(json.dumps(values, indent=2))
        return
    rows = [
        [printable(name), significant(value), printable(unit)]
        for (name, value), unit in zip(values.items(), outputs.unit.values, strict=True)
    ]
    terminal.write(labels, terminal.table([["output", "value", "unit"], *rows], "><"))
