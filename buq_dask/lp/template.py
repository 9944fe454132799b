"""One step of a program, affine in the series. It gives the program for any sample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from buq_dask.lp.problem import Axis, Key, Problem
from buq_dask.lp.program import LinearProgram

# A family is one number of the program, at all steps. It is an entry of the matrix, or else one
# of these stands for its row or for its column.
COST, LOWER, UPPER = -1, -2, -3
# Its value is (constant + factors · the step's series) × steps ** power. So a step's weight in a
# yearly cost is a power of -1, and a budget for the whole period has a power of 1.
FAMILY = np.dtype([("row", int), ("column", int), ("lag", int), ("power", int)])


@dataclass(frozen=True, eq=False)
class Template:
    """Keys of no step come first. Every step has the other keys, fixed at 0 or free if need be."""

    rows: list[Key]
    columns: list[Key]
    untimed: tuple[int, int]  # how many of the rows, and of the columns
    is_integer: np.ndarray  # by key of the columns
    families: np.ndarray  # in the order of their rows, and then of their columns
    factors: sp.csr_array  # (family, series)
    # (phase, family). The phases are the `head` first steps, any middle step, and the last steps.
    constants: np.ndarray
    has_series: np.ndarray
    head: int
    names: tuple[str, ...] = ()

    @property
    def tail(self) -> int:
        return len(self.constants) - self.head - 1

    @cached_property
    def is_plain(self) -> np.ndarray:
        """By family: whether it is the same in all steps and samples."""
        is_even = (self.constants == self.constants[0]).all(axis=0)
        return is_even & (np.diff(self.factors.indptr) == 0) & (self.families["power"] == 0)

    def of_rows(self, end: int) -> np.ndarray:
        """The family of each row's LOWER or UPPER limit."""
        return np.flatnonzero(self.families["column"] == end)

    def of_columns(self, kind: int) -> np.ndarray:
        """The family of each column's COST, or its LOWER or UPPER bound."""
        return np.flatnonzero(self.families["row"] == kind)

    @cached_property
    def entries(self) -> np.ndarray:
        return np.flatnonzero((self.families["row"] >= 0) & (self.families["column"] >= 0))

    def values(self, series: np.ndarray, which: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Of some families at some steps, as (step, family). `series` is (series, step)."""
        steps = series.shape[1]
        phase = np.where(at < steps - self.tail, np.minimum(at, self.head), at - steps)
        scale = float(steps) ** self.families["power"][which]
        values = (self.constants[:, which] * scale).take(phase, axis=0)
        if len(varies := np.flatnonzero(np.diff(self.factors.indptr)[which])):
            part = (self.factors[which[varies]] @ series.take(at, axis=1)).T
            values[:, varies] += part * (self.has_series[:, which] * scale)[:, varies].take(
                phase, 0
            )
        return values

    def fill(self, series: np.ndarray) -> Filled | None:
        """None where the framework would state something else."""
        if self.tail and series.shape[1] <= self.head + self.tail:
            return None
        ends = np.array([self.of_columns(LOWER), self.of_columns(UPPER)])
        varying, every = ends[:, ~self.is_plain[ends].all(axis=0)], np.arange(series.shape[1])
        lower, upper = (self.values(series, each, every) for each in varying)
        # A framework leaves out a variable that has no room, as spill with negative inflow.
        return Filled(self, series) if (lower <= upper).all() else None

    def with_bounds_split(self) -> Template:
        """The same, with each step's plain inequalities on one column as bounds of that column."""
        families, entries, constants = self.families, self.entries, self.constants.copy()
        row, column = families["row"][entries], families["column"][entries]
        limits = np.array([self.of_rows(LOWER), self.of_rows(UPPER)])[:, row]
        bounds = np.array([self.of_columns(LOWER), self.of_columns(UPPER)])[:, column]
        is_bound = self.is_plain[np.vstack([entries, limits, bounds])].all(axis=0)
        is_bound &= (np.bincount(row)[row] == 1) & (np.diff(constants[0, limits], axis=0)[0] > 0)
        is_bound &= (row >= self.untimed[0]) & (column >= self.untimed[1])
        ends = np.sort(constants[0, limits[:, is_bound]] / constants[0, entries[is_bound]], axis=0)
        for tightest, bound, end in zip((np.maximum, np.minimum), bounds, ends, strict=True):
            tightest.at(constants.T, bound[is_bound], end[:, None] + 0.0)
        is_kept = ~np.isin(np.arange(len(self.rows)), row[is_bound])
        kept = np.flatnonzero(~np.isin(families["row"], row[is_bound]))
        families = families[kept]
        families["row"] = np.append(np.cumsum(is_kept) - 1, [UPPER, LOWER, COST])[families["row"]]
        return replace(
            self,
            rows=[key for key, stays in zip(self.rows, is_kept, strict=True) if stays],
            families=families,
            factors=self.factors[kept],
            constants=constants[:, kept],
            has_series=self.has_series[:, kept],
        )


class Filled(Problem):
    """A template's problem for one sample. A solver that reads the template builds none of it."""

    def __init__(self, template: Template, series: np.ndarray) -> None:
        self.template, self.series, self.steps = template, series, series.shape[1]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.template.names

    @property
    def keys(self) -> list[Key]:
        return self.template.columns

    @property
    def untimed(self) -> int:
        return self.template.untimed[1]

    @cached_property
    def rows(self) -> Axis:
        return self._axis(self.template.rows, self.template.untimed[0])

    @cached_property
    def columns(self) -> Axis:
        return self._axis(self.template.columns, self.template.untimed[1])

    @cached_property
    def cost(self) -> np.ndarray:
        return self._vector(self.template.of_columns(COST), self.template.untimed[1])

    @cached_property
    def program(self) -> LinearProgram:
        template, (rows, columns) = self.template, self.template.untimed
        return LinearProgram(
            cost=self.cost,
            matrix=self._matrix(),
            row_lower=self._vector(template.of_rows(LOWER), rows),
            row_upper=self._vector(template.of_rows(UPPER), rows),
            lower=self._vector(template.of_columns(LOWER), columns),
            upper=self._vector(template.of_columns(UPPER), columns),
            is_integer=template.is_integer[self.columns.key],
            step=self.columns.step,
        )

    def _axis(self, keys: list[Key], untimed: int) -> Axis:
        key, step = np.arange(len(keys), dtype=np.int32), np.arange(-1, self.steps, dtype=np.int32)
        key = np.append(key[:untimed], np.tile(key[untimed:], self.steps))
        step = np.repeat(step, [untimed, *[len(keys) - untimed] * self.steps])  # NO_STEP first
        return Axis(keys, key, step, self.steps)

    def _vector(self, which: np.ndarray, untimed: int) -> np.ndarray:
        once = self.template.values(self.series, which[:untimed], np.arange(1))
        each = self.template.values(self.series, which[untimed:], np.arange(self.steps))
        return np.append(once, each)

    def _matrix(self) -> sp.csr_array:
        """The rows of no step have few entries or are few, so only the others need be quick."""
        template, steps, (rows, columns) = self.template, self.steps, self.template.untimed
        height, width = len(template.rows) - rows, len(template.columns) - columns
        size = columns + steps * width
        index = np.int32 if steps * (len(template.entries) + width) < 2**30 else np.int64

        def numbers(which: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
            own, at = template.families[which], np.arange(count, dtype=index)
            stride = (width * (own["column"] >= columns)).astype(index)
            places = at[:, None] * stride + own["column"].astype(index)
            back = np.flatnonzero(own["lag"])  # in a cycle, the last step comes before the first
            places[:, back] = (at[:, None] - own["lag"][back]) % steps * width + own["column"][back]
            return template.values(self.series, which, at).ravel(), places.ravel()

        entries = template.entries
        row, is_timed = template.families["row"][entries], template.families["column"][entries]
        is_timed = is_timed >= columns
        top = sp.csr_array((rows, size))
        for which, count in ((row < rows) & ~is_timed, 1), ((row < rows) & is_timed, steps):
            values, places = numbers(entries[which], count)
            top += sp.csr_array((values, (np.tile(row[which], count), places)), top.shape)
        lengths = np.tile(np.bincount(row[row >= rows] - rows, minlength=height), steps)
        values, places = numbers(entries[row >= rows], steps)
        starts = np.append(top.indptr, top.nnz + np.cumsum(lengths)).astype(index)
        places = np.concatenate([top.indices, places], dtype=index)
        matrix = sp.csr_array(
            (np.append(top.data, values), places, starts), (len(starts) - 1, size)
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
