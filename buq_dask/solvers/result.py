"""What every solver is told, and what every solver answers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from buq_dask.solver_names import DEFAULT_GAP
from buq_dask.solvers.deadline import Deadline

Status = Literal["optimal", "stalled"]
STALLED_GAP = 1e-6  # a solve that gets no further is kept, unless another solver would be quick
LARGE = 50_000  # columns, from which no other solver is quick


@dataclass(frozen=True)
class Ties:
    """Which optimum to take: each of the `levels` is minimised among the optima of the last."""

    levels: Sequence[np.ndarray] = ()
    # A complete rule leaves one corner, which every solver finds. After any other rule an
    # interior-point solver stays in the middle of the optima that are left.
    is_complete: bool = False
    rival: Sequence[np.ndarray] = ()  # another complete rule, to show which values are tied
    ranks_integers: bool = False  # that takes one more integer solve for each level


@dataclass(frozen=True)
class Settings:
    gap: float = DEFAULT_GAP
    deadline: Deadline = field(default_factory=Deadline)
    ties: Ties = field(default_factory=Ties)
    # Benders proves its gap by cuts. Duals take it as long again, so it can leave them out, and
    # the two residuals with them. The other solvers always give them.
    needs_dual: bool = True

    def kept_gap(self, columns: int) -> float:
        """The widest gap at which a stalled solve is not handed over."""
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
