"""Arguments to the public functions. Commands import those when called, to keep help quick."""

import logging
import sys
import traceback
import warnings
from typing import Any

import typer

from buq_dask.cli import data, model, optimize, results, study
from buq_dask.errors import BadInput, BuqWarning, SolveError, explain, spelt_out

app = typer.Typer(
    help="Confidence intervals from demand and weather for the outputs of power system models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(study.app)
app.add_typer(model.app)
app.add_typer(optimize.app)
app.add_typer(results.app)
app.add_typer(data.app, name="data")


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    kind = "warning" if issubclass(category, BuqWarning) else category.__name__
    print(f"{kind}: {spelt_out(message)}", file=sys.stderr)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return spelt_out(super().format(record))


def main() -> None:
    warnings.showwarning = _show_warning
    log = logging.getLogger("buq_dask")
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        app(prog_name="buq")
    except (BadInput, SolveError, MemoryError) as error:
        print(f"error: {spelt_out(explain(error))}", file=sys.stderr)
        sys.exit(2)
    except Exception:  # as from the user's own function in `buq solve`
        print(spelt_out(traceback.format_exc()), end="", file=sys.stderr)
        sys.exit(1)
