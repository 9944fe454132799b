"""A problem as a network states it in CVXPY, and the named matrices that CVXPY makes of it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from buq_dask.lp.cvxpy_data import program_of
from buq_dask.lp.problem import Axis, Key, Problem
from buq_dask.lp.program import NO_STEP

if TYPE_CHECKING:
    import cvxpy as cp

BALANCE, EMISSIONS_CAP = "balance", "emissions_cap"


@dataclass(frozen=True)
class Statement:
    """Minimise a yearly cost: that of the capacities, plus a mean over steps."""

    problem: cp.Problem
    capacities: Mapping[str, cp.Variable]  # vectors
    hourly: Mapping[str, cp.Variable]  # (item, step)
    named: Mapping[str, cp.Constraint] = field(default_factory=dict)  # those whose duals are read


def compile_problem(statement: Statement) -> Problem:
    """The columns are the capacities, and then each step's variables in turn."""
    data, _, _ = statement.problem.get_problem_data("HIGHS")
    variables = {**statement.capacities, **statement.hourly}
    first, steps = data["param_prob"].var_id_to_col, next(iter(statement.hourly.values())).shape[1]
    columns = _axis({name: each.shape for name, each in variables.items()}, steps, 2)
    places = np.concatenate([first[each.id] + np.arange(each.size) for each in variables.values()])
    if len(places) != len(data["c"]):
        raise ValueError("The statement has variables that it does not list.")
    by_step = np.argsort(columns.step, kind="stable")
    columns = Axis(columns.keys, columns.key[by_step], columns.step[by_step], steps)
    program = program_of(data, places[by_step], columns.step)
    names = {each.id: name for name, each in statement.named.items()}
    shapes = {
        names.get(each.id, f"constraint {k}"): each.shape
        for k, each in enumerate(data["param_prob"].constraints)
    }
    return Problem(program, columns, _axis(shapes, steps, 1))


def _axis(shapes: Mapping[str, tuple[int, ...]], steps: int, least_axes: int) -> Axis:
    """In CVXPY's order. A last axis that is nearly as long as the steps has the last of them."""
    keys: list[Key] = []
    key, step = [], []
    for name, shape in shapes.items():
        is_timed = len(shape) >= least_axes and steps / 2 < shape[-1] <= steps
        at = np.arange(steps - shape[-1], steps) if is_timed else np.array([NO_STEP])
        items = int(np.prod(shape)) // len(at)
        key.append(len(keys) + np.tile(np.arange(items), len(at)))
        step.append(np.repeat(at, items))
        keys += [key_of(name, item) for item in range(items)]
    return Axis(keys, np.concatenate(key), np.concatenate(step), steps)


def key_of(name: str, item: int = 0) -> Key:
    return Key(name, (("item", str(item)),))


def by_key(keys: Sequence[Key], parts: Mapping[str, np.ndarray]) -> np.ndarray:
    """From a number for each item of some variables."""
    sizes = Counter(key.name for key in keys)
    return np.concatenate([parts.get(name, np.zeros(size)) for name, size in sizes.items()])


def by_name(keys: Sequence[Key], untimed: int, primal: np.ndarray) -> dict[str, np.ndarray]:
    """Each variable's values. Those of the steps are (item, step)."""
    values, by_step = {}, primal[untimed:].reshape(-1, len(keys) - untimed).T.copy()
    for some, rest in ((keys[:untimed], primal), (keys[untimed:], by_step)):
        for name, size in Counter(key.name for key in some).items():
            values[name], rest = rest[:size], rest[size:]
    return values
