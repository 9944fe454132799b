"""What every solver is told, and what every solver answers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from buq_dask.solver_names import DEFAULT_GAP
from buq_dask.solvers.checkpoints import Checkpoints
from buq_dask.solvers.deadline import Deadline

_Change = Callable[[np.ndarray], np.ndarray]
Status = Literal["optimal", "stalled"]
STALLED_GAP = 1e-6  # a solve that gets no further is kept, unless another solver would be quick
LARGE = 50_000  # columns, from which no other solver is quick


@dataclass(frozen=True)
class Ties:
    """Which optimum to take: each of the `levels` is minimised among the optima of the last.

    A level has a weight for each column, or for each key where a solver is given a `Problem`. In a
    step, it weighs the column's absolute value, so that a flow counts either way.
    """

    levels: Sequence[np.ndarray] = ()
    # A complete rule leaves one corner, which every solver finds. After any other rule an
    # interior-point solver stays in the middle of the optima that are left.
    is_complete: bool = False
    rival: Sequence[np.ndarray] = ()  # another complete rule, to show which values are tied
    # Where costs are equal. It takes one more integer solve for each level.
    ranks_integers: bool = False

    def mapped(self, change: _Change) -> Ties:
        return replace(self, levels=[*map(change, self.levels)], rival=[*map(change, self.rival)])


class Chosen(NamedTuple):
    """A working set, as rounds on up to so many `steps` have left it."""

    capacities: list[np.ndarray]
    steps: int


@dataclass(frozen=True)
class Settings:
    gap: float = DEFAULT_GAP
    deadline: Deadline = field(default_factory=Deadline)
    ties: Ties = field(default_factory=Ties)
    start: np.ndarray | None = None  # the columns of no step, from a like problem
    # Benders proves its gap by cuts. Duals take it as long again, so it can leave them out, and
    # the two residuals with them. The other solvers always give them.
    needs_dual: bool = True
    threads: int = 1  # for the interior-point method. They change a result only within the gap
    chosen: Chosen | None = None
    checkpoints: Checkpoints | None = None

    def kept_gap(self, columns: int) -> float:
        """The widest gap at which a stalled solve is kept, with no fallback solver."""
        return max(self.gap, STALLED_GAP * (columns >= LARGE))


class Residuals(NamedTuple):
    """Relative errors, as `certificate.py` defines them."""

    primal: float
    dual: float
    gap: float

    def __str__(self) -> str:
        return (
            f"the primal residual is {self.primal:.1e}, the dual residual {self.dual:.1e} "
            f"and the gap {self.gap:.1e}"
        )


@dataclass(frozen=True)
class Result:
    """A checked solution. A program with none raises `Infeasible` or `Unbounded`, with the ray.

    "stalled" means that the solution is feasible, but its gap is wider than was asked for.
    """

    solver: str
    status: Status
    primal: np.ndarray  # by column
    # By row: what one more of its limit adds to the cost, with integer variables as they are.
    dual: np.ndarray
    cost: float
    residuals: Residuals
    iterations: int
    rival: np.ndarray | None = None  # the primal values under `Ties.rival`
    warnings: tuple[str, ...] = ()

    @property
    def gap(self) -> float:
        return self.residuals.gap

    def mapped(self, columns: _Change, rows: _Change) -> Result:
        """For another form of the program: `columns` converts primal values, and `rows` duals."""
        rival = None if self.rival is None else columns(self.rival)
        return replace(self, primal=columns(self.primal), dual=rows(self.dual), rival=rival)
