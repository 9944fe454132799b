"""A problem of any length from CVXPY's matrices for five steps: a year is too slow to compile.

The first two and the last two steps are kept, and the middle one is repeated. Whether that restates
the problem is not assumed: it is held against CVXPY's own matrices for another length.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import SolveError
from buq_dask.lp.program import NO_STEP, LinearProgram, with_bounds_split
from buq_dask.solvers.statement import Layout, Statement, compile_program, layout_of

State = Callable[[Any], Statement]  # from inputs as (input, step)

SHORT, _MIDDLE = 5, 2
_CHECKED_STEPS = 8
# A bound that another hides for small inputs shows for large ones, and the other way round.
_CHECKED_SIZES = (1e-3, 1e5)
# value × input × column, where the column past the last is the row's limit and input -1 is 1.
_TERM = np.dtype(
    [(name, np.int64) for name in ("row", "column", "input", "at")] + [("value", float)]
)


class Short:
    """A problem of a few steps, compiled once for any inputs."""

    def __init__(self, state: State, n_inputs: int, steps: int) -> None:
        import cvxpy as cp

        self.shape = n_inputs, steps
        self._inputs = cp.Parameter(self.shape, value=np.zeros(self.shape))
        self._statement = state(self._inputs)
        self.layout = layout_of(self._statement)

    def program(self, inputs: np.ndarray) -> LinearProgram:
        self._inputs.value = inputs
        return compile_program(self._statement)

    def require_restated(self, restate: Callable[[np.ndarray], LinearProgram]) -> None:
        random = np.random.default_rng(0)
        for size in _CHECKED_SIZES:
            inputs = size * random.uniform(0.5, 1, self.shape)
            for ours, theirs in zip(
                *map(_summary, (restate(inputs), self.program(inputs))), strict=True
            ):
                if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-10, atol=0):
                    raise SolveError("Its equations are not the same in every step.")


def _summary(program: LinearProgram) -> list[np.ndarray]:
    """All of a program but the order of its rows: each is known by its value at a random point."""
    # A bus with nothing at it has a balance that says nothing, in no step in particular.
    is_idle = (np.diff(program.matrix.indptr) == 0) & (program.row_upper == 0)
    program = with_bounds_split(program.rows(~is_idle))
    point = np.random.default_rng(0).uniform(1, 2, len(program.cost))
    rows, is_equality = program.matrix @ point - program.row_upper, np.isfinite(program.row_lower)
    columns = [program.cost, program.lower, program.upper, program.is_integer]
    return [*columns, np.sort(rows[is_equality]), np.sort(rows[~is_equality])]


def with_limit_column(program: LinearProgram) -> sp.csr_array:
    """Each row as a sum that is zero, or at most zero."""
    return sp.hstack([program.matrix, sp.csr_array(-program.row_upper[:, None])], format="csr")


@dataclass(frozen=True, eq=False)
class Stencil:
    layout: Layout
    short: LinearProgram  # for its columns, and for which rows are equalities
    terms: np.ndarray

    def program(self, inputs: np.ndarray) -> LinearProgram:
        """`inputs` is (input, step), with at least `SHORT` steps."""
        short, terms, steps = self.short, self.terms, inputs.shape[1]
        width, extra, height = self.layout.n_hourly, steps - SHORT, len(short.row_upper)
        column_step = np.append(short.step, NO_STEP)[terms["column"]]
        is_limit = terms["column"] == len(short.step)
        reaches = np.zeros((height, SHORT + 1), bool)
        reaches[terms["row"], column_step] = reaches[terms["row"], terms["at"]] = True
        is_sum = reaches[:, :SHORT].sum(axis=1) == SHORT
        is_late = reaches[:, _MIDDLE + 1 : SHORT].any(axis=1)
        is_repeated = reaches[:, _MIDDLE] & ~is_late
        # The repeated rows come last, step by step.
        number = np.where(is_repeated, (~is_repeated).sum() + np.cumsum(is_repeated), 0) - 1
        number[~is_repeated] = np.arange((~is_repeated).sum())
        at = np.maximum(column_step, terms["at"])
        in_sum, in_repeated = is_sum[terms["row"]], is_repeated[terms["row"]]
        is_copied = in_repeated | (in_sum & (at == _MIDDLE))
        value = terms["value"] * np.where(in_sum & (at == NO_STEP), steps / SHORT, 1)
        flat = np.append(inputs, 1.0)
        size = len(short.cost) + extra * width
        parts = []
        for which, shift in (
            (~is_copied, (extra * (at >= _MIDDLE))[None, ~is_copied]),
            (is_copied, np.arange(extra + 1)[:, None]),
        ):
            some = terms[which]
            rows = number[some["row"]] + shift * (is_repeated.sum() * in_repeated[which])
            first = np.where(is_limit[which], size, some["column"])
            columns = first + shift * (width * (column_step[which] != NO_STEP))
            has_input = some["input"] >= 0
            places = np.where(has_input, some["input"] * steps + some["at"], -1) + shift * has_input
            parts.append([each.ravel() for each in (rows, columns, value[which] * flat[places])])
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        is_equality = np.isfinite(short.row_lower)
        is_equality = np.append(
            is_equality[~is_repeated], np.tile(is_equality[is_repeated], extra + 1)
        )
        of_limit = columns == size
        limit = -np.bincount(rows[of_limit], values[of_limit], len(is_equality)) + 0.0
        kept = ~of_limit & (values != 0)
        step = self.layout.steps_of_columns(steps)
        return LinearProgram(
            cost=self._stretched(
                short.cost * np.where(short.step == NO_STEP, 1, SHORT / steps), extra
            ),
            matrix=sp.csr_array((values[kept], (rows[kept], columns[kept])), (len(limit), size)),
            row_lower=np.where(is_equality, limit, -np.inf),
            row_upper=limit,
            lower=self._stretched(short.lower, extra),
            upper=self._stretched(short.upper, extra),
            is_integer=self._stretched(short.is_integer, extra),
            step=step,
        )

    def _stretched(self, by_column: np.ndarray, extra: int) -> np.ndarray:
        start = self.layout.n_capacities + _MIDDLE * self.layout.n_hourly
        middle = by_column[start : start + self.layout.n_hourly]
        return np.concatenate([by_column[:start], np.tile(middle, extra), by_column[start:]])


def read_stencil(state: State, n_inputs: int) -> Stencil:
    """Raises `SolveError` if no stencil restates the problem."""
    short = Short(state, n_inputs, SHORT)
    base = short.program(np.zeros(short.shape))
    constant = with_limit_column(base)
    parts = [_terms(constant, -1)]
    for number in range(n_inputs):
        # At 1 in every step an input shows its factors, and at 1, 2, 3, ... its steps too.
        flat, rising = (
            with_limit_column(short.program(np.outer(np.arange(n_inputs) == number, probe)))
            - constant
            for probe in (np.ones(SHORT), 1.0 + np.arange(SHORT))
        )
        found = _terms(flat, number)
        steps = rising.toarray()[found["row"], found["column"]] / found["value"] - 1
        found["at"] = np.clip(np.round(steps), 0, SHORT - 1)
        parts.append(found)
    terms = np.concatenate(parts)
    is_bound = (np.diff(base.matrix.indptr) == 1) & np.isinf(base.row_lower)
    is_bound[terms["row"][terms["input"] >= 0]] = False
    bounded = with_bounds_split(base.rows(is_bound))
    terms = terms[~is_bound[terms["row"]]]
    terms["row"] = np.cumsum(~is_bound)[terms["row"]] - 1
    rest = replace(base.rows(~is_bound), lower=bounded.lower, upper=bounded.upper)
    stencil = Stencil(short.layout, rest, terms)
    Short(state, n_inputs, _CHECKED_STEPS).require_restated(stencil.program)
    return stencil


def _terms(matrix: sp.csr_array, number: int) -> np.ndarray:
    rows, columns = matrix.nonzero()
    terms = np.zeros(len(rows), _TERM)
    terms["row"], terms["column"], terms["input"], terms["at"] = rows, columns, number, NO_STEP
    terms["value"] = matrix.data[matrix.data != 0]
    return terms
