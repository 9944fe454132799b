"""The solver by itself."""

from pathlib import Path
from typing import Annotated, Any

import typer

from buq_dask.cli.model import Extra, Gap, Options, Threads, keywords_of

app = typer.Typer()

_CAPACITIES = {
    "generators": "p_nom",
    "storage_units": "p_nom",
    "stores": "e_nom",
    "links": "p_nom",
    "lines": "s_nom",
}
_MOST_LISTED = 20


@app.command()
def optimize(
    network: Annotated[Path, typer.Argument(help="A PyPSA network, such as network.nc.")],
    out: Annotated[
        Path, typer.Option(metavar="FILE.nc", help="The solved network. It replaces this file.")
    ],
    gap: Gap = None,
    threads: Threads = None,
    time_limit: Annotated[
        str | None, typer.Option(metavar="TIME", help="For the solver: seconds, or as in 10m.")
    ] = None,
    extra_functionality: Extra = None,
    options: Options = None,
) -> None:
    """Solve a PyPSA network as n.optimize() does, and save it."""
    from buq_dask.optimizing.files import optimize_file
    from buq_dask.optimizing.request import OptimizeRequest
    from buq_dask.report import terminal
    from buq_dask.report.text import printable

    keywords, request = keywords_of(options), OptimizeRequest.checked(gap, time_limit, threads)
    solved = optimize_file(network, out, request, extra_functionality, keywords)
    said = [f"Objective: {_number(solved.objective, 10)}"]
    if constant := solved.objective_constant:
        total = _number(solved.objective + constant, 10)
        said.append(f"With the capital cost of what is already built: {total}")
    terminal.write(_expansion(solved), [*said, f"Wrote {printable(str(out))}."])


def _number(value: float, digits: int = 6) -> str:
    from buq_dask.report.text import significant

    return significant(round(value, 3), digits)  # an interior solution has 1e-7 for 0


def _expansion(network: Any) -> list[str]:
    """The capacities that were to be chosen, summed by carrier."""
    from buq_dask.report import terminal
    from buq_dask.report.text import printable

    rows = []
    for kind, nominal in _CAPACITIES.items():
        table = network.components[kind].static
        if network.has_scenarios and len(table):  # all scenarios share their capacities
            table = table.xs(network.scenarios[0], level="scenario")
        chosen = table[table[f"{nominal}_extendable"] & table["active"]]
        sums = chosen.groupby("carrier")[[nominal, f"{nominal}_opt"]].sum()
        for carrier, (before, after) in sums.iterrows():
            name = printable(f"{kind}: {carrier}" if carrier else kind)
            rows.append([name, _number(before), _number(after)])
    if not rows:
        return []
    head = ["extendable capacity", "before", "optimal"]
    hidden = len(rows) - _MOST_LISTED
    more = [f"And {hidden} more carriers: see n.statistics()."] * (hidden > 0)
    return [*terminal.table([head, *rows[:_MOST_LISTED]], ">>"), *more]
