"""How far work has come: a bar on a terminal or in Jupyter, and a line now and then in a log."""

import html
import sys
import time
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, Self

from buq_dask.status import Status

_FIRST_LINE_SECONDS = 5.0
_MOST_SECONDS_BETWEEN_LINES = 600.0
_REDRAW_SECONDS = 0.25  # Jupyter drops the messages of a cell that sends too many


class ProgressDisplay:
    def __init__(self, what: str, total: int, shown: bool, began: float = 0.0) -> None:
        self._what, self._total, self._shown = what, total, shown
        self._done = self._failed = 0
        self._began, self._position = began or time.monotonic(), ""
        self._first: tuple[float, int] | None = None  # waiting for workers says nothing of the rate
        self._next_line = _FIRST_LINE_SECONDS
        self._bar: Any = None
        self._cell: Any = None  # the handle of a bar in Jupyter
        self._drawn = self._began

    def __enter__(self) -> Self:
        if self._shown and _is_in_jupyter():
            display = sys.modules["IPython.display"].display
            self._cell = display(self._for_jupyter(), raw=True, display_id=True)
        elif self._shown and sys.stderr.isatty():
            import rich.progress  # here, as every solver and worker imports this module

            self._bar = rich.progress.Progress(
                "{task.description}",
                rich.progress.BarColumn(20),
                # It wraps, or a narrow terminal would cut off the gap.
                rich.progress.TextColumn("{task.fields[state]}", table_column=rich.table.Column()),
                console=rich.console.Console(stderr=True),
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

    def advance(self, statuses: Sequence[int], position: str = "") -> None:
        """By the solves that have ended. `position` is that of a slow one that goes on."""
        self._done, self._position = self._done + len(statuses), position
        self._failed += sum(status != Status.SOLVED for status in statuses)
        if statuses and self._first is None:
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
        return f"{state}; {self._position}" if self._position else state


def _is_in_jupyter() -> bool:
    """Spyder has a kernel too, but cannot redraw an output."""
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    return hasattr(shell, "kernel") and "spyder" not in type(shell).__module__


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
