"""One step's equations, read from a CVXPY problem of three steps. They serve any sample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import SolveError
from buq_dask.lp.program import LinearProgram, with_bounds_split
from buq_dask.solvers.statement import Layout
from buq_dask.solvers.stencil import Short, State, with_limit_column

# A row is a sum of terms, value × input × variable, that is zero or at most zero.
# `lag` is 0 for a variable of the row's own step, and 1 for one of the step before.
TERM = np.dtype(
    [("row", int), ("lag", int), ("column", int), ("input", int), ("value", float)], align=True
)
CAPACITY, CONSTANT = -1, -2  # as `lag`: the variable is a capacity, or the number 1
ONE = -1  # as `input`: the number 1, which samples carry as their last input
_STEPS = 3  # the fewest that show a row which ties more than neighbours


@dataclass(frozen=True, eq=False)
class Template:
    """Each step minimises cost · y, with balance @ y = demand @ inputs and 0 ≤ y ≤ upper.

    A variable's upper bound is (fixed + per_capacity × one capacity) × one input.
    """

    layout: Layout
    capacity_cost: np.ndarray
    least: np.ndarray
    most: np.ndarray
    is_whole_capacity: np.ndarray
    cost: np.ndarray  # of holding each variable at 1 in every step
    is_whole: np.ndarray
    balance: np.ndarray
    demand: np.ndarray
    fixed: np.ndarray
    per_capacity: np.ndarray
    capacity_of: np.ndarray
    input_of: np.ndarray
    terms: np.ndarray  # every row of a step, those above included
    is_equality: np.ndarray
    lazy_rows: list[np.ndarray]  # the terms of each row that the form above leaves out

    @property
    def power_per_capacity(self) -> np.ndarray:
        """What one more of each capacity adds to a bound: 1, or the size of a unit."""
        power = np.zeros(len(self.least) + 1)
        np.maximum.at(power, self.capacity_of, self.per_capacity)
        return np.where(power > 0, power, 1.0)[:-1]


def read_template(state: State, n_inputs: int) -> Template:
    """`state` takes the inputs as (input, step). Its rows must be affine in them."""
    short = Short(state, n_inputs, _STEPS)
    layout, base = short.layout, _as_rows(short.program(np.zeros(short.shape)))
    constant = with_limit_column(base)
    parts = [_terms(constant, ONE)]
    for number in range(n_inputs):
        probe = np.zeros(short.shape)
        probe[number, 1] = 1
        parts.append(_terms(with_limit_column(_as_rows(short.program(probe))) - constant, number))
    terms, is_equality = _middle_step(np.concatenate(parts), base, layout)
    template = _classify(terms, is_equality, base, layout, n_inputs)
    # A row that the middle step does not show, such as one on the first step alone, fails here.
    steps, ones = np.arange(_STEPS), np.ones(_STEPS, bool)
    short.require_restated(
        lambda inputs: restate(template, np.vstack([inputs, ones]), steps, ones, 0)
    )
    return template


def _as_rows(program: LinearProgram) -> LinearProgram:
    """With the variables' own bounds as rows like any other."""
    each = sp.eye_array(len(program.cost), format="csr")
    below, above = np.isfinite(program.lower), np.isfinite(program.upper)
    limit = np.concatenate([program.row_upper, -program.lower[below], program.upper[above]])
    return replace(
        program,
        matrix=sp.vstack([program.matrix, -each[below], each[above]], format="csr"),
        row_lower=np.append(program.row_lower, np.full(below.sum() + above.sum(), -np.inf)),
        row_upper=limit,
    )


def _terms(matrix: Any, number: int) -> np.ndarray:
    rows, columns = matrix.nonzero()
    terms = np.zeros(len(rows), TERM)
    terms["row"], terms["column"], terms["input"] = rows, columns, number
    terms["value"] = matrix.data[matrix.data != 0]
    return terms


def _middle_step(
    terms: np.ndarray, base: LinearProgram, layout: Layout
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that end at the middle step, numbered from 0, and which are equalities."""
    step, column = np.divmod(terms["column"] - layout.n_capacities, layout.n_hourly)
    is_hourly = (step >= 0) & (step < _STEPS)
    first, last = np.full(len(base.row_upper), _STEPS), np.full(len(base.row_upper), -1)
    np.minimum.at(first, terms["row"][is_hourly], step[is_hourly])
    np.maximum.at(last, terms["row"][is_hourly], step[is_hourly])
    np.maximum.at(last, terms["row"][terms["input"] != ONE], 1)
    if (last - first > 1).any():
        raise SolveError("A constraint ties together steps that are not neighbours.")
    terms["lag"] = np.where(is_hourly, 1 - step, np.where(step < 0, CAPACITY, CONSTANT))
    terms["column"] = np.where(step < 0, terms["column"], column)
    terms = terms[last[terms["row"]] == 1]
    kept, terms["row"] = np.unique(terms["row"], return_inverse=True)
    return terms[np.argsort(terms["row"], kind="stable")], (base.row_lower == base.row_upper)[kept]


def _classify(
    terms: np.ndarray, is_equality: np.ndarray, base: LinearProgram, layout: Layout, n_inputs: int
) -> Template:
    first, count = layout.n_capacities, layout.n_hourly
    is_whole = base.is_integer[first : first + count]
    balance = np.zeros((is_equality.sum(), count))
    demand = np.zeros((len(balance), n_inputs + 1))
    fixed, per_capacity = np.zeros(count), np.zeros(count)
    capacity_of, input_of = np.full(count, first), np.full(count, n_inputs)
    has_lower, has_upper, lazy_rows = is_whole.copy(), is_whole.copy(), []
    for number, row in enumerate(np.split(terms, np.flatnonzero(np.diff(terms["row"])) + 1)):
        hourly, others = row[row["lag"] >= 0], row[row["lag"] < 0]
        column = hourly["column"]
        is_plain = not (hourly["lag"].any() or is_whole[column].any())
        is_plain &= bool((hourly["input"] == ONE).all())
        capacities = others[others["lag"] == CAPACITY]
        is_bound = is_plain and len(hourly) == 1
        if is_equality[number]:
            if not is_plain or len(capacities):
                raise SolveError("An equality is more than a balance within one step.")
            balance[number, column] = hourly["value"]
            demand[number, others["input"]] = -others["value"]
        elif is_bound and hourly["value"][0] < 0 and not len(others):
            has_lower[column] = True
        elif (
            is_bound
            and hourly["value"][0] > 0
            and not has_upper[column[0]]
            and len(set(others["input"])) <= 1
            and len(capacities) <= 1
        ):
            has_upper[column] = True
            for term in others:
                input_of[column] = term["input"] % (n_inputs + 1)
                share = per_capacity if term["lag"] == CAPACITY else fixed
                share[column] = -term["value"] / hourly["value"]
            if len(capacities):
                capacity_of[column] = capacities["column"]
        else:
            lazy_rows.append(row)
    cost = base.cost[first : first + count] * _STEPS
    if not (has_lower & has_upper).all() or cost[is_whole].any():
        raise SolveError("A variable is unbounded, or is a whole number with a cost.")
    bounded = with_bounds_split(base)
    return Template(
        layout=layout,
        capacity_cost=base.cost[:first],
        least=bounded.lower[:first] + 0.0,
        most=bounded.upper[:first],
        is_whole_capacity=base.is_integer[:first],
        cost=cost,
        is_whole=is_whole,
        balance=balance,
        demand=demand,
        fixed=fixed,
        per_capacity=per_capacity,
        capacity_of=capacity_of,
        input_of=input_of,
        terms=terms,
        is_equality=is_equality,
        lazy_rows=lazy_rows,
    )


def stated_rows(template: Template, steps: np.ndarray) -> np.ndarray:
    """By step and row of the template: all but those that reach a step outside."""
    terms = template.terms
    reaches_back = np.isin(np.arange(len(template.is_equality)), terms["row"][terms["lag"] > 0])
    return (np.diff(steps, prepend=-2) == 1)[:, None] | ~reaches_back


def restate(
    template: Template, inputs: np.ndarray, steps: np.ndarray, is_whole: np.ndarray, spare: int
) -> LinearProgram:
    """The `stated_rows` of some steps. `spare` columns are ≥ 0."""
    terms, n, width = template.terms, len(template.least), len(template.cost)
    places = np.arange(len(steps))[:, None]
    size = n + width * len(steps) + spare
    is_kept = stated_rows(template, steps)
    hourly = n + (places - terms["lag"]) * width + terms["column"]
    columns = np.where(terms["lag"] == CAPACITY, terms["column"], hourly)
    columns[:, terms["lag"] == CONSTANT] = size
    rows = np.cumsum(is_kept).reshape(is_kept.shape)[:, terms["row"]] - 1
    entries = terms["value"] * inputs[:, steps][terms["input"]].T
    used = is_kept[:, terms["row"]]
    stated = sp.csr_array((entries[used], (rows[used], columns[used])), (is_kept.sum(), size + 1))
    stated.eliminate_zeros()
    limit = -stated[:, [size]].toarray()[:, 0]
    is_equality = np.broadcast_to(template.is_equality, is_kept.shape)[is_kept]
    costs = np.tile(template.cost / inputs.shape[1], len(steps))
    integers = np.outer(is_whole, template.is_whole).ravel()
    return LinearProgram(
        cost=np.concatenate([template.capacity_cost, costs, np.zeros(spare)]),
        matrix=stated[:, :size],
        row_lower=np.where(is_equality, limit, -np.inf),
        row_upper=limit,
        lower=np.concatenate([template.least, np.full(len(costs), -np.inf), np.zeros(spare)]),
        upper=np.append(template.most, np.full(size - n, np.inf)),
        step=template.layout.steps_of_columns(len(steps), spare),
        is_integer=np.concatenate([template.is_whole_capacity, integers, np.zeros(spare, bool)]),
    )
