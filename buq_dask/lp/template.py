"""One step of a program, affine in the series. It gives the program for any sample."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import scipy.sparse as sp

from buq_dask.lp.problem import ABSENT, BALANCED, Axis, Key, Problem, Term
from buq_dask.lp.program import LinearProgram
from buq_dask.lp.weighting import weighted

# A family is one number of the program, at all steps. It is an entry of the matrix, or else one
# of these stands for its row or for its column.
COST, LOWER, UPPER = -1, -2, -3
# Its value is (constant + factors · the step's series) × steps ** power. So a step's weight in a
# yearly cost is a power of -1, and a budget for the whole period has a power of 1.
FAMILY = np.dtype([("row", int), ("column", int), ("lag", int), ("power", int)])
_CHUNK = 1024  # steps that are worked out at once, where a whole table would be large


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
    # By family, how it follows the steps' shares and durations, which are then the last two series.
    # The sum of the shares then takes the place of the number of steps.
    weighting: np.ndarray | None = None

    @property
    def tail(self) -> int:
        return len(self.constants) - self.head - 1

    @cached_property
    def is_plain(self) -> np.ndarray:
        """By family: whether it is the same in all steps and samples."""
        is_even = (self.constants == self.constants[0]).all(axis=0)
        is_even &= self.weighting is None or self.weighting == 0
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

    @cached_property
    def states(self) -> np.ndarray:
        """The keys of the columns that a later step reads, such as storage levels."""
        return np.unique(self.families["column"][self.families["lag"] != 0])

    @cached_property
    def numbers(self) -> dict[Key, int]:
        return {key: number for number, key in enumerate(self.columns)}

    @cached_property
    def row_numbers(self) -> dict[Key, int]:
        return {key: number for number, key in enumerate(self.rows)}

    def values(self, series: np.ndarray, which: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Of some families at some steps, as (step, family). `series` is (series, step)."""
        steps = series.shape[1]
        phase = np.where(at < steps - self.tail, np.minimum(at, self.head), at - steps)
        length = float(steps if self.weighting is None else series[-2].sum())
        scale = length ** self.families["power"][which]
        values = (self.constants[:, which] * scale).take(phase, axis=0)
        if len(varies := np.flatnonzero(np.diff(self.factors.indptr)[which])):
            part = (self.factors[which[varies]] @ series.take(at, axis=1)).T
            scales = (self.has_series[:, which] * scale)[:, varies]
            values[:, varies] += part * scales.take(phase, 0)
        if self.weighting is None:
            return values
        return weighted(values, self.weighting[which], series[-2:], at)

    def fill(self, series: np.ndarray) -> Filled | None:
        """None where the framework would state something else."""
        if self.tail and series.shape[1] <= self.head + self.tail:
            return None
        ends = np.array([self.of_columns(LOWER), self.of_columns(UPPER)])
        lower, upper = ends[:, ~self.is_plain[ends].all(axis=0)]
        # A framework leaves out a variable that has no room, as spill with negative inflow.
        has_room = all(
            (self.values(series, lower, at) <= self.values(series, upper, at)).all()
            for at in _chunks(series.shape[1])
        )
        return Filled(self, series) if has_room else None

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
            weighting=None if self.weighting is None else self.weighting[kept],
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
        keys, untimed = self.template.rows, self.template.untimed[0]
        return Axis(keys, *_labels(len(keys), untimed, self.steps), self.steps)

    @cached_property
    def columns(self) -> Axis:
        return Axis(self.keys, *_labels(len(self.keys), self.untimed, self.steps), self.steps)

    @cached_property
    def cost(self) -> np.ndarray:
        return self._vector(self.template.of_columns(COST), self.untimed, np.arange(self.steps))

    @cached_property
    def program(self) -> LinearProgram:
        return replace(self.between(range(self.steps)), place=None)

    def between(self, steps: range) -> LinearProgram:
        """Unless these are all the steps, its last columns are the `states` of the step before."""
        template, (rows, columns), at = self.template, self.template.untimed, np.array(steps)
        states = template.states[: None if len(at) < self.steps else 0]
        key, step = _labels(len(self.keys), columns, len(at))
        key, before = np.append(key, states).astype(np.int32), (at[:1] - 1) % self.steps

        def of_columns(kind: int) -> np.ndarray:
            which = template.of_columns(kind)
            earlier = template.values(self.series, which[states], before)
            return np.append(self._vector(which, columns, at), earlier)

        return LinearProgram(
            cost=of_columns(COST),
            matrix=self._matrix(at, states),
            row_lower=self._vector(template.of_rows(LOWER), rows, at),
            row_upper=self._vector(template.of_rows(UPPER), rows, at),
            lower=of_columns(LOWER),
            upper=of_columns(UPPER),
            is_integer=template.is_integer[key],
            step=np.pad(step, (0, len(states))),
            place=key,
        )

    @property
    def has_integers(self) -> bool:
        return bool(self.template.is_integer.any())

    @property
    def row_keys(self) -> list[Key]:
        return self.template.rows

    def find(self, key: Key, *, timed: bool = True) -> np.ndarray:
        return self._find(self.template.numbers, self.untimed, key, timed)

    def find_row(self, key: Key, *, timed: bool = True) -> np.ndarray:
        return self._find(self.template.row_numbers, self.template.untimed[0], key, timed)

    def _find(self, numbers: dict[Key, int], untimed: int, key: Key, timed: bool) -> np.ndarray:
        number, at = numbers.get(key, ABSENT), np.arange(self.steps if timed else 1)
        is_there = number != ABSENT and timed == (number >= untimed)
        return number + (len(numbers) - untimed) * at if is_there else np.full(len(at), ABSENT)

    def terms(self, values: np.ndarray, is_row: Callable[[Key], bool]) -> Iterator[Term]:
        template, at = self.template, np.arange(self.steps)
        timed = values[self.untimed :].reshape(self.steps, -1)
        which = self._entries_in(is_row)
        for (row, column), own in groupby(which, lambda each: template.families[each].item()[:2]):
            by_step = np.zeros(self.steps)
            for family in own:
                factor, lag = template.constants[0, family], template.families["lag"][family]
                if not template.is_plain[family]:
                    factor = template.values(self.series, np.array([family]), at)[:, 0]
                if column < self.untimed:
                    by_step += factor * values[column]
                else:
                    by_step += factor * np.roll(timed[:, column - self.untimed], lag)
            yield Term(template.rows[row], template.columns[column], by_step)

    def _entries_in(self, is_row: Callable[[Key], bool]) -> np.ndarray:
        template = self.template
        is_chosen = np.array([*map(is_row, template.rows)], bool)
        return template.entries[is_chosen[template.families["row"][template.entries]]]

    def capacities(self, values: np.ndarray) -> np.ndarray:
        return values[: self.untimed].copy()

    def costs(self, values: np.ndarray) -> np.ndarray:
        once, each = np.split(self.template.of_columns(COST), [self.untimed])
        timed, sums = values[self.untimed :].reshape(self.steps, -1), np.zeros(len(each))
        for at in _chunks(self.steps):
            sums += (self.template.values(self.series, each, at) * timed[at]).sum(axis=0)
        built = self.template.values(self.series, once, np.arange(1)) * values[: self.untimed]
        return np.append(built, sums)

    def is_unbalanced(self, is_row: Callable[[Key], bool]) -> np.ndarray:
        template, found = self.template, np.zeros(len(self.keys), bool)
        which = self._entries_in(is_row)
        where = np.arange(len(which)), template.families["column"][which]
        adds = sp.csr_array((np.ones(len(which)), where), (len(which), len(found)))
        for at in _chunks(self.steps):
            found |= (np.abs(template.values(self.series, which, at) @ adds) > BALANCED).any(axis=0)
        return found

    def _vector(self, which: np.ndarray, untimed: int, at: np.ndarray) -> np.ndarray:
        once = self.template.values(self.series, which[:untimed], np.arange(1))
        return np.append(once, self.template.values(self.series, which[untimed:], at))

    def _matrix(self, at: np.ndarray, states: np.ndarray) -> sp.csr_array:
        """The rows of no step have few entries or are few, so only the others need be quick."""
        template, steps, (rows, columns) = self.template, len(at), self.template.untimed
        height, width = len(template.rows) - rows, len(template.columns) - columns
        size = columns + steps * width + len(states)
        index = np.int32 if steps * (len(template.entries) + width) < 2**30 else np.int64

        def numbers(which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own, nth = template.families[which], np.arange(len(at), dtype=index)
            stride = (width * (own["column"] >= columns)).astype(index)
            places = nth[:, None] * stride + own["column"].astype(index)
            back = np.flatnonzero(own["lag"])  # in a cycle, the last step comes before the first
            earlier = own["column"][back]
            places[:, back] = (nth[:, None] - own["lag"][back]) % steps * width + earlier
            if len(states):
                places[0, back] = size - len(states) + np.searchsorted(states, earlier)
            return template.values(self.series, which, at).ravel(), places.ravel()

        entries = template.entries
        row = template.families["row"][entries]
        is_timed = template.families["column"][entries] >= columns
        top = sp.csr_array((rows, size))
        for which, own in ((row < rows) & ~is_timed, np.arange(1)), ((row < rows) & is_timed, at):
            values, places = numbers(entries[which], own)
            top += sp.csr_array((values, (np.tile(row[which], len(own)), places)), top.shape)
        lengths = np.tile(np.bincount(row[row >= rows] - rows, minlength=height), steps)
        values, places = numbers(entries[row >= rows], at)
        starts = np.append(top.indptr, top.nnz + np.cumsum(lengths)).astype(index)
        places = np.concatenate([top.indices, places], dtype=index)
        shape = len(starts) - 1, size
        matrix = sp.csr_array((np.append(top.data, values), places, starts), shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


def _labels(keys: int, untimed: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The key and the step of each row or column."""
    key, step = np.arange(keys, dtype=np.int32), np.arange(-1, steps, dtype=np.int32)
    key = np.append(key[:untimed], np.tile(key[untimed:], steps))
    return key, np.repeat(step, [untimed, *[keys - untimed] * steps])  # NO_STEP first


def _chunks(steps: int) -> Iterator[np.ndarray]:
    return (np.arange(first, min(first + _CHUNK, steps)) for first in range(0, steps, _CHUNK))
