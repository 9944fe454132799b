"""A program with names for its rows and columns, and its solution by those names."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from buq_dask.lp.program import NO_STEP, LinearProgram

if TYPE_CHECKING:
    import pandas as pd
    import scipy.sparse as sp
    import xarray as xr

ABSENT = -1
BALANCED = 1e-12  # a sum of entries this small is 0


class Key(NamedTuple):
    """One variable or constraint of one component, at all steps."""

    name: str
    labels: tuple[tuple[str, str], ...] = ()  # pairs of a dimension and a label

    @property
    def component(self) -> str:
        """Its name in PyPSA, its tech and node in Calliope, and else all of the key."""
        labels = dict(self.labels)
        if "techs" in labels:
            return labels["techs"] + (f" at {labels['nodes']}" if "nodes" in labels else "")
        return labels.get("name", str(self))

    def __str__(self) -> str:
        labels = ", ".join(label for _, label in self.labels)
        return f"{self.name}[{labels}]" if labels else self.name


class Term(NamedTuple):
    row: Key
    column: Key
    by_step: np.ndarray


@dataclass(frozen=True, eq=False)
class Axis:
    """The rows or the columns of a problem. `key` and `step` hold a number for each."""

    keys: list[Key]
    key: np.ndarray
    step: np.ndarray
    steps: int

    @classmethod
    def of(
        cls, arrays: Iterable[tuple[str, xr.DataArray]], size: int, time: str, times: pd.Index
    ) -> Axis:
        """From named arrays of positions, in which `time` is the dimension of the `times`."""
        keys: list[Key] = []
        key, step = np.full(size, ABSENT, np.int32), np.full(size, NO_STEP, np.int32)
        for name, array in arrays:
            dims = [str(dim) for dim in array.dims if dim != time]
            at = np.array([NO_STEP])
            if time in array.dims:
                at = times.get_indexer(array.get_index(time))
            positions = array.transpose(*dims, ...).values.reshape(-1, max(len(at), 1))
            labels = product(*([(dim, str(each)) for each in array[dim].values] for dim in dims))
            for label, held in zip(labels, positions, strict=False):
                if (is_there := held != ABSENT).any():
                    key[held[is_there]], step[held[is_there]] = len(keys), at[is_there]
                    keys.append(Key(name, label))
        return cls(keys, key, step, len(times))

    @cached_property
    def numbers(self) -> dict[Key, int]:
        return {key: number for number, key in enumerate(self.keys)}

    @cached_property
    def positions(self) -> np.ndarray:
        """By key and step. The indices ABSENT and NO_STEP find a spare last row and column."""
        table = np.full((len(self.keys) + 1, self.steps + 1), ABSENT)
        table[self.key, self.step] = np.arange(len(self.key))
        return table

    def find(self, key: Key, *, timed: bool = True) -> np.ndarray:
        """The key's position at each step, or its one position, where it has any."""
        row = self.positions[self.numbers.get(key, ABSENT)]
        return row[:-1] if timed else row[-1:]

    def within(self, other: Axis, step: np.ndarray | None = None) -> np.ndarray:
        """Where `other` has each of these, at the same step or at `step`."""
        keys = np.array([other.numbers.get(key, ABSENT) for key in self.keys], int)
        return other.positions[keys[self.key], self.step if step is None else step]

    def with_timed(self, key: Key) -> Axis:
        added = np.append(self.key, np.full(self.steps, len(self.keys)))
        return Axis([*self.keys, key], added, np.append(self.step, range(self.steps)), self.steps)

    def where(self, is_chosen: Callable[[Key], bool]) -> np.ndarray:
        """By position, whether its key is chosen."""
        return np.array([*map(is_chosen, self.keys), False], bool)[self.key]

    def named(self, positions: np.ndarray) -> list[Key]:
        return [self.keys[number] for number in np.unique(self.key[positions])]


@dataclass(frozen=True, eq=False)
class Problem:
    """The program's cost is for a year. A row with no bounds only reports its value."""

    program: LinearProgram
    columns: Axis
    rows: Axis
    no_template: str | None = None  # how the series may have decided which equations there are
    names: tuple[str, ...] = ()  # of its variables and constraints, even the empty ones
    not_linear: str | None = None  # what the program leaves out, so that our solvers cannot take it

    @property
    def cost(self) -> np.ndarray:
        return self.program.cost

    @property
    def keys(self) -> list[Key]:
        """Of the columns."""
        return self.columns.keys

    @property
    def untimed(self) -> int:
        """How many columns have no step."""
        return int((self.columns.step == NO_STEP).sum())

    def find(self, key: Key, *, timed: bool = True) -> np.ndarray:
        """The positions of a column, as `Axis.find` gives them."""
        return self.columns.find(key, timed=timed)

    @property
    def has_integers(self) -> bool:
        return bool(self.program.is_integer.any())

    @property
    def row_keys(self) -> list[Key]:
        return self.rows.keys

    def find_row(self, key: Key, *, timed: bool = True) -> np.ndarray:
        return self.rows.find(key, timed=timed)

    def terms(self, values: np.ndarray, is_row: Callable[[Key], bool]) -> Iterator[Term]:
        """What each variable adds to each of these rows, which all have steps."""
        chosen = np.flatnonzero(self.rows.where(is_row))
        entries, width = self.program.matrix[chosen].tocoo(), len(self.keys)
        rows, steps = chosen[entries.row], self.columns.steps
        codes = self.rows.key[rows].astype(int) * width + self.columns.key[entries.col]
        pairs, pair = np.unique(codes, return_inverse=True)
        added = entries.data * values[entries.col]
        sums = np.bincount(pair * steps + self.rows.step[rows], added, len(pairs) * steps)
        for code, by_step in zip(pairs, sums.reshape(-1, steps), strict=True):
            yield Term(self.rows.keys[code // width], self.keys[code % width], by_step)

    def capacities(self, values: np.ndarray) -> np.ndarray:
        """Those of the values that have no step."""
        return values[self.columns.step == NO_STEP]

    def costs(self, values: np.ndarray) -> np.ndarray:
        """By key of the columns."""
        return np.bincount(self.columns.key, self.cost * values, len(self.keys))

    def is_unbalanced(self, is_row: Callable[[Key], bool]) -> np.ndarray:
        """By key of the columns: whether its entries in these rows ever fail to add up to 0."""
        sums = np.abs(self.program.matrix.T @ self.rows.where(is_row).astype(float))
        return np.bincount(self.columns.key, sums > BALANCED, len(self.keys)) > 0

    def with_timed(
        self,
        key: Key,
        cost: float | np.ndarray,
        upper: np.ndarray,
        entries: sp.sparray | None = None,
    ) -> Problem:
        """With one more variable in each step, which is at least 0."""
        program = self.program.with_columns(np.arange(self.columns.steps), cost, upper, entries)
        return Problem(program, self.columns.with_timed(key), self.rows)

    def growing(self, ray: np.ndarray) -> list[str]:
        """The components whose cost or capacity changes along a ray."""
        program, ray = self.program, ray[: len(self.program.cost)]
        is_telling = (ray != 0) & ((program.cost != 0) | (program.step == NO_STEP))
        keys = self.columns.named(np.flatnonzero(is_telling))
        return list(dict.fromkeys(key.component for key in keys))


@dataclass(frozen=True, eq=False)
class Duals:
    """By row: what one more of its limit adds to the yearly cost. A missing row has 0."""

    problem: Problem
    values: np.ndarray

    def hourly(self, key: Key) -> np.ndarray:
        positions = self.problem.find_row(key)
        return np.where(positions == ABSENT, 0.0, self.values[positions])

    def single(self, key: Key) -> float:
        [position] = self.problem.find_row(key, timed=False)
        return 0.0 if position == ABSENT else float(self.values[position])


@dataclass(frozen=True, eq=False)
class Solved:
    problem: Problem
    values: np.ndarray
    duals: Duals | None = None

    def hourly(self, key: Key) -> np.ndarray:
        """Zero at the steps that have no such variable."""
        positions = self.problem.find(key)
        return np.where(positions == ABSENT, 0.0, self.values[positions])

    def single(self, key: Key) -> float:
        [position] = self.problem.find(key, timed=False)
        return float("nan") if position == ABSENT else float(self.values[position])


def is_bounded(program: LinearProgram) -> np.ndarray:
    """Which rows constrain anything."""
    return np.isfinite(program.row_lower) | np.isfinite(program.row_upper)


def constraining(problem: Problem) -> LinearProgram:
    """What a solver needs of the problem."""
    is_kept = is_bounded(problem.program)
    program = replace(problem.program, place=problem.columns.key)
    return program if is_kept.all() else program.rows(is_kept)
