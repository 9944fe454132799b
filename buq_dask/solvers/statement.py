"""A problem as a model states it in CVXPY, and the matrices that CVXPY makes of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from buq_dask.lp.program import NO_STEP, LinearProgram

if TYPE_CHECKING:
    import cvxpy as cp

# A linear objective: for some variables, a weight for each row, the same at every step.
Weights = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class TieRule:
    """Objectives that choose among the cheapest solutions, each within the optima of the last."""

    capacities: Weights
    dispatch: Sequence[Weights]
    # Ranking whole numbers takes one more integer solve a level, so it is done only on request.
    ranks_integers: bool = False


@dataclass(frozen=True)
class Statement:
    """Minimise a yearly cost: that of the capacities, plus a mean over steps."""

    problem: cp.Problem
    capacities: Mapping[str, cp.Variable]  # vectors
    hourly: Mapping[str, cp.Variable]  # (item, step)


@dataclass(frozen=True)
class Layout:
    """Columns in order: the capacities, then each step's variables in turn."""

    capacities: Mapping[str, int]
    hourly: Mapping[str, int]

    @property
    def n_capacities(self) -> int:
        return sum(self.capacities.values())

    @property
    def n_hourly(self) -> int:
        return sum(self.hourly.values())

    def capacity_vector(self, weights: Weights) -> np.ndarray:
        return _join(self.capacities, weights)

    def hourly_vector(self, weights: Weights) -> np.ndarray:
        return _join(self.hourly, weights)

    def tie_levels(self, rule: TieRule, steps: int, spare: int = 0) -> list[np.ndarray]:
        """The rule as objectives over all columns, and `spare` more."""
        return [
            np.concatenate(
                [self.capacity_vector(w), np.tile(self.hourly_vector(w), steps), np.zeros(spare)]
            )
            for w in (rule.capacities, *rule.dispatch)
        ]

    def steps_of_columns(self, steps: int, spare: int = 0) -> np.ndarray:
        hourly = np.repeat(np.arange(steps), self.n_hourly)
        return np.pad(hourly, (self.n_capacities, spare), constant_values=NO_STEP)

    def name(self, primal: np.ndarray) -> dict[str, np.ndarray]:
        """Values by variable. Those of the steps are (item, step)."""
        capacities, hourly = np.split(primal, [self.n_capacities])
        by_step = hourly.reshape(-1, self.n_hourly).T
        return _split(self.capacities, capacities) | _split(self.hourly, by_step)


def _join(sizes: Mapping[str, int], parts: Weights) -> np.ndarray:
    return np.concatenate([[], *(parts.get(name, np.zeros(n)) for name, n in sizes.items())])


def _split(sizes: Mapping[str, int], joined: np.ndarray) -> dict[str, np.ndarray]:
    ends = np.cumsum(list(sizes.values()), dtype=int)
    return {name: joined[end - n : end] for (name, n), end in zip(sizes.items(), ends, strict=True)}


def layout_of(statement: Statement) -> Layout:
    return Layout(
        {name: variable.shape[0] for name, variable in statement.capacities.items()},
        {name: variable.shape[0] for name, variable in statement.hourly.items()},
    )


def compile_program(statement: Statement) -> LinearProgram:
    """CVXPY's matrices, with the columns in the order of `Layout`. Rows are = or ≤."""
    data, _, _ = statement.problem.get_problem_data("HIGHS")
    first = data["param_prob"].var_id_to_col

    def columns(variable: cp.Variable) -> np.ndarray:
        return first[variable.id] + np.arange(variable.size).reshape(variable.shape, order="F")

    def bounds(key: str, default: float) -> np.ndarray:
        return np.full(len(order), default) if data.get(key) is None else data[key][order]

    by_step = np.vstack([columns(variable) for variable in statement.hourly.values()]).T
    order = np.concatenate([*map(columns, statement.capacities.values()), by_step.ravel()])
    if len(order) != len(data["c"]):
        raise ValueError("The statement has variables that it does not list.")
    matrix = sp.csr_array(sp.csc_array(data["A"])[:, order])
    matrix.eliminate_zeros()
    limit, is_boolean = np.array(data["b"]), np.isin(order, data["bool_vars_idx"])
    lower, upper = bounds("lower_bounds", -np.inf), bounds("upper_bounds", np.inf)
    return LinearProgram(
        cost=data["c"][order],
        matrix=matrix,
        row_lower=np.where(np.arange(len(limit)) < data["dims"].zero, limit, -np.inf),
        row_upper=limit,
        lower=np.where(is_boolean, np.maximum(lower, 0), lower),
        upper=np.where(is_boolean, np.minimum(upper, 1), upper),
        is_integer=np.isin(order, data["int_vars_idx"]) | is_boolean,
        step=layout_of(statement).steps_of_columns(len(by_step)),
    )
