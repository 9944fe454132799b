"""A linear program as matrices, whoever stated it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from buq_dask.lp import team

NO_STEP = -1
# A mean price this far under the one that scaled the costs makes a solver start again, rescaled.
LOW_PRICE = 2.0**-12
_OUTLIERS = 20  # so many of the largest limits may be starting levels of storage, and no demands
_FEW_DENSE, _DENSE_SHARE = 4000, 0.02  # the second is of all the columns that have a step
_PENALTY = 1e6  # times the next lower cost: that is a "big M", which says nothing of prices

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]  # the row starts, columns and values of a matrix


@dataclass(frozen=True)
class LinearProgram:
    """Minimise cost · x, with row_lower ≤ matrix @ x ≤ row_upper and lower ≤ x ≤ upper."""

    cost: np.ndarray
    matrix: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray
    step: np.ndarray  # of each column, or NO_STEP for a capacity and the like
    # The same number for the columns that play one part in their steps. Without it, every step
    # must have its columns in one order.
    place: np.ndarray | None = None
    # In a team: the id of each column that other members have too, and else 0. It is negative for
    # a copy. A copy has the original's cost, bounds and value, but only the original counts.
    link: np.ndarray | None = None

    @cached_property
    def steps(self) -> int:
        return int(self.step.max(initial=NO_STEP)) + 1

    @team.cached
    def all_steps(self) -> int:
        """Over the team, as `size` is."""
        return int(team.total(self.steps))

    @team.cached
    def size(self) -> int:
        """How many columns it has."""
        return int(team.total(len(self.cost)))

    @cached_property
    def shared(self) -> np.ndarray:
        return np.zeros(0, int) if self.link is None else np.flatnonzero(self.link)

    @cached_property
    def ids(self) -> np.ndarray:
        """Of the `shared` columns."""
        return self.shared if self.link is None else np.abs(self.link[self.shared])

    @cached_property
    def copies(self) -> np.ndarray:
        return self.shared if self.link is None else np.flatnonzero(self.link < 0)

    @property
    def is_earlier(self) -> np.ndarray:
        """By column: whether it is a copy of a level from before the first step. Its step is 0."""
        is_earlier = np.zeros(len(self.cost), bool)
        is_earlier[self.copies] = self.step[self.copies] != NO_STEP
        return is_earlier

    def merged(self, values: np.ndarray, how: np.ufunc = np.add) -> np.ndarray:
        """In place: each shared column gets `how` over the members that have it."""
        if self.link is not None:
            values[self.shared] = team.merged(self.ids, values[self.shared], how)
        return values

    def owned(self, values: np.ndarray) -> np.ndarray:
        """With 0 for the copies."""
        if self.link is not None:
            values = values.copy()
            values[self.copies] = 0
        return values

    def dot(self, one: np.ndarray, other: np.ndarray) -> float:
        return float(team.total(self.owned(one) @ other))

    def earned(self, dual: np.ndarray) -> np.ndarray:
        """matrixᵀ @ dual: what each column earns at these prices."""
        return self.merged(self.matrix.T @ dual)

    def is_used(self) -> np.ndarray:
        """By column: whether it is in any row."""
        return self.merged(np.bincount(self.matrix.indices, minlength=len(self.cost)) > 0)

    @team.cached
    def power_unit(self) -> float:
        """A typical demand, by energy: many small loads do not outweigh one large one."""
        demands = np.abs(self.row_upper[self.row_lower == self.row_upper])
        sizes = np.sort(demands[demands > 0])[: -_OUTLIERS if self.steps > _OUTLIERS else None]
        found = sizes[np.cumsum(sizes) >= sizes.sum() / 4][:1] if len(sizes) else demands
        return typical(team.joined(found[found != 0]))

    @property
    def typical_demand(self) -> float:
        """By count, and not by energy as `power_unit` is."""
        return typical(self.row_upper[self.row_lower == self.row_upper])

    @property
    def cost_unit(self) -> float:
        """A typical running cost, for one step."""
        running, steps = self.running_costs(self.cost), max(self.all_steps, 1)
        return typical(running if running.any() else team.joined(self.cost[self.cost != 0]) / steps)

    def running_costs(self, cost: np.ndarray) -> np.ndarray:
        """Those of a step in the middle."""
        return without_penalties(team.joined(cost[self.step == self.steps // 2]))

    @cached_property
    def csr(self) -> Csr:
        """The matrix in the one set of types that compiled loops take."""
        matrix = self.matrix
        index = np.int32 if matrix.nnz < 2**31 else np.int64
        arrays = (matrix.indptr, index), (matrix.indices, np.int32), (matrix.data, float)
        starts, columns, values = (np.require(each, kind, ["C", "W"]) for each, kind in arrays)
        return starts, columns, values

    @property
    def is_bound_row(self) -> np.ndarray:
        """Which rows are inequalities on one column."""
        matrix = self.matrix
        is_bound = (np.diff(matrix.indptr) == 1) & (self.row_lower < self.row_upper)
        is_bound[is_bound] = matrix.data[matrix.indptr[:-1][is_bound]] != 0
        return is_bound

    @team.cached
    def implied_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns' bounds, with those that are stated as rows."""
        rows = np.flatnonzero(self.is_bound_row)
        entry = self.matrix.indptr[rows]
        column, factor = self.matrix.indices[entry], self.matrix.data[entry]
        ends = self.row_lower[rows] / factor, self.row_upper[rows] / factor
        lower, upper = self.lower + 0.0, self.upper + 0.0
        np.maximum.at(lower, column, np.minimum(*ends))
        np.minimum.at(upper, column, np.maximum(*ends))
        return self.merged(lower, np.maximum) + 0.0, self.merged(upper, np.minimum) + 0.0

    def recession_cone(self) -> LinearProgram:
        """Its solutions are the directions in which this program's can move without end."""
        names = "row_lower", "row_upper", "lower", "upper"
        ends = {n: np.where(np.isinf(getattr(self, n)), getattr(self, n), 0.0) for n in names}
        return replace(self, is_integer=np.zeros(len(self.cost), bool), **ends)

    def with_integers_fixed(self, values: np.ndarray) -> LinearProgram:
        if not self.is_integer.any():
            return self
        lower, upper = (np.where(self.is_integer, values, end) for end in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def fixed_at_zero(self, columns: np.ndarray) -> LinearProgram:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = 0
        return replace(self, lower=lower, upper=upper)

    def with_rows(self, rows: Any, lower: ArrayLike, upper: ArrayLike) -> LinearProgram:
        rows = sp.csr_array(np.atleast_2d(rows) if isinstance(rows, np.ndarray) else rows)
        return replace(
            self,
            matrix=sp.vstack([self.matrix, rows], format="csr"),
            row_lower=np.append(self.row_lower, np.broadcast_to(lower, rows.shape[0])),
            row_upper=np.append(self.row_upper, np.broadcast_to(upper, rows.shape[0])),
        )

    def with_columns(
        self,
        step: np.ndarray,
        cost: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        entries: Any = None,
        place: np.ndarray | None = None,
    ) -> LinearProgram:
        """With more columns, which are at least 0. `place` is then that of all columns."""
        matrix, count = self.matrix, len(step)
        if entries is None:
            shape = matrix.shape[0], matrix.shape[1] + count
            matrix = sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape)
        else:
            matrix = sp.hstack([matrix, entries], format="csr")
        return replace(
            self,
            cost=np.append(self.cost, np.full(count, cost)),
            matrix=matrix,
            lower=np.pad(self.lower, (0, count)),
            upper=np.append(self.upper, np.broadcast_to(upper, count)),
            is_integer=np.pad(self.is_integer, (0, count)),
            step=np.append(self.step, step.astype(self.step.dtype)),
            place=place,
            link=None if self.link is None else np.pad(self.link, (0, count)),
        )

    def columns(self, which: np.ndarray) -> LinearProgram:
        """With the others at zero."""
        names = "cost", "lower", "upper", "is_integer", "step", "place", "link"
        kept = {n: each[which] for n in names if (each := getattr(self, n)) is not None}
        return replace(self, matrix=self.matrix[:, which], **kept)

    def rows(self, which: np.ndarray) -> LinearProgram:
        ends = self.row_lower[which], self.row_upper[which]
        return replace(self, matrix=self.matrix[which], row_lower=ends[0], row_upper=ends[1])


def with_bounds_split(program: LinearProgram) -> LinearProgram:
    """The same program, with each inequality on one column as a bound of that column."""
    lower, upper = program.implied_bounds
    return replace(program.rows(~program.is_bound_row), lower=lower, upper=upper)


def is_too_dense(dense: int, timed: int) -> bool:
    """Whether work on so many rows and columns as a dense matrix outweighs what steps save."""
    return dense > max(_FEW_DENSE, timed * _DENSE_SHARE)


def typical(values: np.ndarray) -> float:
    """The power of two nearest the median size of what is not zero. Scaling by it is exact."""
    sizes = np.abs(values[values != 0])
    return float(2 ** np.round(np.log2(np.median(sizes)))) if sizes.size else 1.0


def without_penalties(costs: np.ndarray) -> np.ndarray:
    sizes = np.unique(np.abs(costs[costs != 0]))
    jumps = np.flatnonzero(sizes[1:] > _PENALTY * sizes[:-1])
    return costs[np.abs(costs) <= sizes[jumps[-1]]] if len(jumps) else costs
