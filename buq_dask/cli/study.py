"""Commands that start and run a study."""

import shlex
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from buq_dask.cli.model import SOLVER_HELP, Aggregation, Gap, Prices, Threads, aggregate_of
from buq_dask.cli.results import All, Patterns, Store, write_page
from buq_dask.errors import BadInput
from buq_dask.solver_names import SolverOption

app = typer.Typer()

SOME_FAILED = 3


Series = Annotated[
    str | None, typer.Option(metavar="PATH", help="Series to use in place of the study's.")
]


@app.command()
def init(
    name: Annotated[
        str,
        typer.Argument(
            help="A PyPSA network, or an example: lp_planning, milp_planning, operation, "
            "storage_planning, diagnostic, uncertain_costs, slurm, pbs, sge, lsf or htcondor."
        ),
    ] = "lp_planning",
    series: Annotated[
        str | None, typer.Option(metavar="PATH", help="Series in place of the network's own.")
    ] = None,
) -> None:
    """Write a study file here: the recommended one for a network, or an example."""
    from buq_dask.study import recommending
    from buq_dask.study.examples import write_example, write_new

    if recommending.is_network(network := Path(name)):
        stated = {
            "model": recommending.Recommendation(name, "Paths start from this file's folder.")
        }
        if series:
            stated["series"] = recommending.Recommendation(series, "The weather years.")
        choices = recommending.recommended(network, {"series": series} if series else {}, None)
        text = recommending.study_text(stated | choices)
        path = write_new(Path(f"{recommending.study_name(network)}.yaml"), text.encode())
    elif series:
        raise BadInput("--series is for a network. For an example, give it to `buq run`.")
    else:
        path = write_example(name, Path())
    print(f"Wrote {path}. Run it with: buq run {path}")


@app.command()
def run(
    study: Annotated[
        Path,
        typer.Argument(help="A study file, a PyPSA network, or a pattern such as 'networks/*.nc'."),
    ],
    series: Series = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="FOLDER", help="The results. Default: the study's name with .zarr."),
    ] = None,
    design: Annotated[
        str | None, typer.Option(metavar="PATH", help="Fix the capacities from results or a file.")
    ] = None,
    samples: Annotated[
        int | None, typer.Option(metavar="K", help="Bootstrap samples for each length, or 0.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="The random seed.")] = None,
    jackknife: Annotated[
        str | None, typer.Option(metavar="G", help="Groups of years to leave out, true or false.")
    ] = None,
    detrend: Annotated[
        int | None, typer.Option(metavar="YEAR", help="Bring demand to this year's level.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="W", help="Local workers. Default: one for each core.")
    ] = None,
    threads: Threads = None,
    solver: Annotated[SolverOption | None, typer.Option(help=SOLVER_HELP)] = None,
    gap: Gap = None,
    prices: Prices = False,
    aggregate: Aggregation = None,
    check_aggregate: Annotated[
        int | None, typer.Option(metavar="YEARS", help="Years to solve both ways, for the bias.")
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Solve the failed samples again.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the study, and forecast its time and memory.")
    ] = False,
    everything: All = False,
    output: Patterns = None,
) -> None:
    """Run or resume a study, and print each output with its confidence interval."""
    from buq_dask import api, report
    from buq_dask.study import recommending
    from buq_dask.study.running import rehearse
    from buq_dask.study.settings import Study, read_study
    from buq_dask.yamlfile import validate

    given = {
        "series": series,
        "design": design,
        "samples": samples,
        "seed": seed,
        "jackknife": jackknife,
        "detrend": detrend,
        "gap": gap,
        "prices": prices or None,
        "aggregate": aggregate_of(aggregate),
        "check_aggregate": check_aggregate,
    }
    given["solver"] = solver and solver.value
    changes: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    sizes = {k: n for k, n in [("workers", workers), ("threads", threads)] if n is not None}
    has_file = not recommending.is_network(study)
    name = study.stem if has_file else recommending.study_name(study)
    store = f"{name}.zarr" if out is None else out
    if not has_file:
        changes["cluster"] = sizes
        choices = recommending.recommended(study, changes, Path(store))
        print(f"The recommended settings:\n{recommending.study_text(choices)}", file=sys.stderr)
        changes |= {"model": str(study)} | {key: each.value for key, each in choices.items()}
    elif sizes:
        changes["cluster"] = read_study(study, {}).cluster.model_dump(exclude_unset=True) | sizes
    if dry_run:
        settings = read_study(study, changes) if has_file else validate(Study, changes, "")
        print(rehearse(settings, study.parent if has_file else Path()))
        return
    if not sys.stderr.isatty():
        _show_warnings_once()
    try:
        start: Any = partial(api.run_study, study) if has_file else api.run
        results = start(store=store, retry_failed=retry_failed, **changes)
    except (KeyboardInterrupt, SystemExit):
        print(
            "Stopped. The finished solves are saved, and the same command resumes.", file=sys.stderr
        )
        raise
    try:
        report.print_results(results, patterns=output or (), everything=everything)
        if (difference := results.attrs.get("direct_difference")) is not None:
            print(
                f"\nSolved again with HiGHS, the outputs differ by at most {difference:.2g} of "
                "their size."
            )
    finally:  # a pattern that matches nothing must not hide that the run is saved
        print(f"Results are in {store}", file=sys.stderr)
    if has_file:
        print(f"For a report with figures, run: buq report {shlex.quote(store)}", file=sys.stderr)
    else:
        write_page(Path(store))
    if results.attrs["failed"]:
        raise typer.Exit(SOME_FAILED)


def _show_warnings_once() -> None:
    """A run warns as soon as it can, and again under its table. A log needs only the first."""
    show, shown = warnings.showwarning, set()

    def show_new(message: Warning | str, *place: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(message, *place, **more)

    warnings.showwarning = show_new


@app.command()
def sample(
    store: Store,
    number: Annotated[int, typer.Argument(help="The sample, counted from 0.")],
    out: Annotated[Path, typer.Option(help="A new .csv, .nc or .zarr.")],
    scheme: Annotated[str | None, typer.Option(help="If the results have several.")] = None,
    length: Annotated[str | None, typer.Option(help="If they have several: 12w or 1y.")] = None,
    series: Series = None,
) -> None:
    """Write one sample's series, to see why its solve failed."""
    from buq_dask import api
    from buq_dask.series import write_series
    from buq_dask.study.extraction import named_for

    drawn = api.sample_series(store, number, scheme=scheme, length=length, series=series)
    write_series(named_for(out, drawn.drop_vars("source_time")), out)
    print(f"Wrote {out}")
