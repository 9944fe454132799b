"""How far a run has come: a bar on a terminal or in Jupyter, and a line now and then in a log."""

import html
import sys
import time
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, Self

import rich.progress
from rich.console import Console

from buq_dask.engine.solves import Outcome, Status

_FIRST_LINE_SECONDS = 5.0
_MOST_SECONDS_BETWEEN_LINES = 600.0
_REDRAW_SECONDS = 0.25  # Jupyter drops the messages of a cell that sends too many


class ProgressDisplay:
    def __init__(self, what: str, total: int, shown: bool) -> None:
        self._what, self._total, self._shown = what, total, shown
        self._done = self._failed = 0
        self._began = time.monotonic()
        self._first: tuple[float, int] | None = None  # waiting for workers says nothing of the rate
        self._next_line = _FIRST_LINE_SECONDS
        self._bar: rich.progress.Progress | None = None
        self._cell: Any = None  # the handle of a bar in Jupyter
        self._drawn = self._began

    def __enter__(self) -> Self:
        if self._shown and _is_in_jupyter():
            display = sys.modules["IPython.display"].display
            self._cell = display(self._for_jupyter(), raw=True, display_id=True)
        elif self._shown and sys.stderr.isatty():
            self._bar = rich.progress.Progress(
                "{task.description}",
                rich.progress.BarColumn(),
                "{task.fields[state]}",
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
                refresh_per_second=4,
            )
            self._task = self._bar.add_task(self._what, total=self._total, state=self._state())
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()
        if self._cell is not None:
            self._cell.update(self._for_jupyter(), raw=True)
        else:
            self._print()

    def advance(self, outcomes: Sequence[Outcome]) -> None:
        self._done += len(outcomes)
        self._failed += sum(outcome.status != Status.SOLVED for outcome in outcomes)
        if outcomes and self._first is None:
            self._first = time.monotonic(), self._done
        elapsed = time.monotonic() - self._began
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done, state=self._state())
        elif self._cell is not None:
            if time.monotonic() - self._drawn > _REDRAW_SECONDS:
                self._cell.update(self._for_jupyter(), raw=True)
                self._drawn = time.monotonic()
        elif elapsed > self._next_line and self._done < self._total:
            self._print()
            self._next_line = elapsed + min(elapsed, _MOST_SECONDS_BETWEEN_LINES)

    def _for_jupyter(self) -> dict[str, str]:
        """Plain HTML, which needs no widgets and stays in a saved notebook."""
        line = f"{self._what}: {self._state()}"
        bar = f'<progress value="{self._done}" max="{self._total}"></progress>'
        return {"text/plain": line, "text/html": f"{bar} {html.escape(line)}"}

    def _print(self) -> None:
        if self._shown:
            print(f"{self._what}: {self._state()}", file=sys.stderr, flush=True)

    def _state(self) -> str:
        now = time.monotonic()
        state = f"{self._done:,} of {self._total:,} in {_clock(now - self._began)}"
        if self._failed:
            state += f", {self._failed:,} failed"
        if self._first is not None and self._first[1] < self._done < self._total:
            each = (now - self._first[0]) / (self._done - self._first[1])
            state += f", {_clock(each * (self._total - self._done))} left"
        return state


def _is_in_jupyter() -> bool:
    """Spyder has a kernel too, but cannot redraw an output."""
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    return hasattr(shell, "kernel") and "spyder" not in type(shell).__module__


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
