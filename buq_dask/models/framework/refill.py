"""Build a problem once for each length, and then replace only the numbers that the series touch.

A framework takes seconds to build what may solve in less. So it builds one problem from random
series. Any number in it that varies from step to step is fitted as a linear function of that
step's series, and must fit exactly. The result is used only if it also gives the problem that the
framework built from a real sample.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from buq_dask.lp.problem import ABSENT, Problem, is_bounded
from buq_dask.lp.program import NO_STEP
from buq_dask.models.base import Sample

log = logging.getLogger(__name__)

_ROUNDING = 1e-11  # relative: far above that of a sum of series, and far below a solver's tolerance
_DIGITS = 13  # of a fitted factor, so that a factor of 1 is exactly 1
_LARGEST_KEPT = 20_000_000  # entries, about 1 GB with their names: solving then dwarfs building


class _NotLinear(Exception):
    """Some number is no linear function of its step's series."""


@dataclass(frozen=True)
class _Numbers:
    """One vector of a program, as a function of the series."""

    constant: np.ndarray
    positions: np.ndarray  # of those that the series touch
    family: np.ndarray  # for each of those, its row of `factors`
    step: np.ndarray
    factors: sp.csr_array  # (family, series)

    @classmethod
    def fitted(
        cls, values: np.ndarray, family: np.ndarray, step: np.ndarray, series: np.ndarray
    ) -> _Numbers:
        """A family is one number of the equations, at all steps."""
        # The first and the last step may hold a starting or a final level too.
        inner = (step > 0) & (step < series.shape[1] - 1)
        least, most = (np.full(family.max(initial=0) + 1, edge) for edge in (np.inf, -np.inf))
        np.minimum.at(least, family[inner], values[inner])
        np.maximum.at(most, family[inner], values[inner])
        positions = np.flatnonzero((most > least)[family] & (step != NO_STEP))
        varying, own = np.unique(family[positions], return_inverse=True)
        table = np.full((len(varying), series.shape[1]), np.nan)
        table[own, step[positions]] = values[positions]
        fits = [_factors(row[1:-1], series[:, 1:-1]) for row in table]
        factors = sp.csr_array(np.reshape(fits, (len(varying), len(series))))
        rest = values[positions] - (factors @ series)[own, step[positions]]
        size = (abs(factors) @ np.abs(series))[own, step[positions]]
        constant = values.copy()
        constant[positions] = np.where(np.abs(rest) <= _ROUNDING * size, 0.0, rest)
        return cls(constant, positions, own, step[positions], factors)

    def of(self, series: np.ndarray) -> np.ndarray:
        values = self.constant.copy()
        values[self.positions] += (self.factors @ series)[self.family, self.step]
        return values


def _factors(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The few series that `values` are made of, by orthogonal matching pursuit."""
    if not np.isfinite(values).all():
        raise _NotLinear
    wanted, centred = values - values.mean(), series - series.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(centred, axis=1)
    shapes = centred / sizes[:, None]
    chosen: list[int] = []
    rest, weights = wanted, np.zeros(0)
    while np.abs(rest).max() > _ROUNDING * np.abs(values).max():
        # With as many series as steps, anything would fit.
        if len(chosen) >= min(len(series), len(values) // 2):
            raise _NotLinear
        chosen.append(int(np.abs(shapes @ rest).argmax()))
        weights = np.linalg.lstsq(shapes[chosen].T, wanted, rcond=None)[0]
        rest = wanted - weights @ shapes[chosen]
    factors = np.zeros(len(series))
    for which, weight in zip(chosen, weights, strict=True):
        if abs(weight) > _ROUNDING * np.linalg.norm(values):
            factors[which] = float(f"{weight / sizes[which]:.{_DIGITS}g}")
    return factors


class _Pattern:
    """A problem of one length, for any series."""

    def __init__(self, problem: Problem, probe: Sample) -> None:
        self._problem, self._names = problem, list(probe.values)
        program, rows, columns = problem.program, problem.rows, problem.columns
        series = self._stacked(probe)
        axes = dict.fromkeys(("cost", "lower", "upper"), columns)
        axes |= dict.fromkeys(("row_lower", "row_upper"), rows)
        self._vectors = {
            name: _Numbers.fitted(getattr(program, name), axis.key, axis.step, series)
            for name, axis in axes.items()
        }
        entries = program.matrix.tocoo()
        row_step, column_step = rows.step[entries.row], columns.step[entries.col]
        are_timed = (row_step != NO_STEP) & (column_step != NO_STEP)
        lag = np.where(are_timed, (row_step - column_step) % probe.steps, 0)
        pair = rows.key[entries.row] * len(columns.keys) + columns.key[entries.col]
        family = np.unique(pair * probe.steps + lag, return_inverse=True)[1]
        step = np.where(row_step == NO_STEP, column_step, row_step)
        self._entries = _Numbers.fitted(entries.data, family, step, series)

    def _stacked(self, sample: Sample) -> np.ndarray:
        return np.array([sample.values[name] for name in self._names])

    def filled(self, sample: Sample) -> Problem:
        series, program = self._stacked(sample), self._problem.program
        matrix = program.matrix.copy()
        matrix.data = self._entries.of(series)
        matrix.eliminate_zeros()
        vectors: dict[str, Any] = {name: each.of(series) for name, each in self._vectors.items()}
        return replace(self._problem, program=replace(program, matrix=matrix, **vectors))


def is_same(filled: Problem, fresh: Problem) -> bool:
    """`filled` may have more columns, if they are fixed at 0, and more rows, if they are free."""
    ours, theirs = filled.program, fresh.program
    columns, rows = fresh.columns.within(filled.columns), fresh.rows.within(filled.rows)
    if (columns == ABSENT).any() or (rows == ABSENT).any():
        return False
    spare = np.delete([ours.lower, ours.upper], columns, axis=1)
    if spare.any() or np.delete(is_bounded(ours), rows).any():
        return False
    places = dict.fromkeys(("cost", "lower", "upper", "is_integer"), columns)
    places |= dict.fromkeys(("row_lower", "row_upper"), rows)
    excess = abs(ours.matrix[rows][:, columns] - theirs.matrix) - _ROUNDING * abs(theirs.matrix)
    return bool((excess.data <= 0).all()) and all(
        np.allclose(getattr(ours, name)[at], getattr(theirs, name), rtol=_ROUNDING, atol=0)
        for name, at in places.items()
    )


def random_like(sample: Sample) -> Sample:
    """Positive series of the same sizes, no two of which move together."""
    random = np.random.default_rng(0)
    values = {
        name: (np.abs(each).mean() or 1.0) * random.uniform(0.5, 1.0, len(each))
        for name, each in sample.values.items()
    }
    return replace(sample, values=values)


class Refiller:
    """Gives each sample's problem. What it learns stays in its process."""

    def __init__(self) -> None:
        # For each kind of sample: the first one with its problem, then a pattern, or else None.
        self._known: dict[Hashable, tuple[Sample, Problem] | _Pattern | None] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Refiller, ()

    def problem(
        self, sample: Sample, build: Callable[[Sample], Problem], kind: Hashable = None
    ) -> Problem:
        """Samples of one length and `kind` differ only in their series."""
        kind = sample.steps, kind
        if kind not in self._known:
            problem = build(sample)
            is_kept = problem.may_refill and problem.program.matrix.nnz <= _LARGEST_KEPT
            self._known[kind] = (sample, problem) if is_kept else None
            return problem
        known = self._known[kind]
        if isinstance(known, tuple):
            known = self._known[kind] = _learn(*known, build)
        if known is not None:
            problem = known.filled(sample)
            # A framework leaves out a variable that has no room, as spill with negative inflow.
            if (problem.program.lower <= problem.program.upper).all():
                return problem
        return build(sample)


def _learn(sample: Sample, fresh: Problem, build: Callable[[Sample], Problem]) -> _Pattern | None:
    probe = random_like(sample)
    try:
        pattern = _Pattern(build(probe), probe)
        if is_same(pattern.filled(sample), fresh):
            return pattern
    except Exception as error:  # a framework may refuse random series, in any way
        log.debug("No pattern for %d steps: %r", sample.steps, error)
    log.debug("Samples of %d steps are each built afresh.", sample.steps)
    return None
