"""A template in the form that Benders takes: balances, simple bounds, and lazy rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import SolveError
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.lp.template import COST, LOWER, UPPER, Filled, Template

# A row is a sum of terms, value × input × variable, that is zero or at most zero.
# `lag` is 0 for a variable of the row's own step, and 1 for one of the step before.
TERM = np.dtype(
    [("row", int), ("lag", int), ("column", int), ("input", int), ("value", float)], align=True
)
CAPACITY, CONSTANT = -1, -2  # as `lag`: the variable is a capacity, or the number 1
ONE = -1  # as `input`: the number 1, which samples carry as their last input


class _Term(NamedTuple):
    lag: int
    column: int
    input: int
    value: float


class _Row(NamedTuple):
    terms: list[_Term]
    is_equality: bool = False
    origin: int = -1  # the template's row, of which this is `factor` times
    factor: float = 1.0

    def times(self, factor: float) -> _Row:
        terms = [term._replace(value=factor * term.value) for term in self.terms]
        return self._replace(terms=terms, factor=factor * self.factor)

    def over(self, to_timed: np.ndarray) -> _Row:
        """With the form's variables in place of the template's."""
        terms = [
            term._replace(column=part, value=term.value * to_timed[term.column, part])
            for term in self.terms
            for part in (np.flatnonzero(to_timed[term.column]).tolist() if term.lag >= 0 else ())
        ]
        return self._replace(terms=terms + [term for term in self.terms if term.lag < 0])

    def normalised(self, is_integer: np.ndarray) -> _Row:
        """As a power, which is what a violation is measured in."""
        sizes = [abs(t.value) for t in self.terms if t.lag >= 0 and not is_integer[t.column]]
        return self.times(1 / max(sizes, default=1.0))


_Bounds = dict[tuple[int, int], list[_Term]]  # by variable and direction: how far it may go


class TieRule(NamedTuple):
    """Weights by capacity, and levels of weights by a step's variable."""

    capacities: tuple[float, ...]
    dispatch: tuple[tuple[float, ...], ...]
    ranks_integers: bool

    def levels(self, steps: int, spare: int = 0) -> list[np.ndarray]:
        """By column of `restate`."""
        count, width = len(self.capacities), steps * len(self.dispatch[0])
        later = (np.pad(np.tile(level, steps), (count, spare)) for level in self.dispatch)
        return [np.pad(np.array(self.capacities), (0, width + spare)), *later]


@dataclass(frozen=True, eq=False)
class Form:
    """Each step minimises cost · y, with balance @ y = demand @ inputs and 0 ≤ y ≤ upper.

    A variable's upper bound is (fixed + per_capacity × one capacity) × one input.
    """

    capacity_cost: np.ndarray
    fixed_cost: float  # of the capacities that are not open
    least: np.ndarray
    most: np.ndarray
    is_integer_capacity: np.ndarray
    cost: np.ndarray  # of holding each variable at 1 in every step
    is_integer: np.ndarray
    balance: np.ndarray
    demand: np.ndarray
    fixed: np.ndarray
    per_capacity: np.ndarray
    capacity_of: np.ndarray
    input_of: np.ndarray
    terms: np.ndarray  # every row of a step, those above included
    is_equality: np.ndarray
    lazy_rows: list[np.ndarray]  # the terms of each row that the form above leaves out
    # Back to the template: its columns of no step from (capacities, 1), its others from y, and the
    # duals of its steps' rows from those of the balances and the lazy rows.
    to_untimed: np.ndarray
    to_timed: np.ndarray
    to_duals: np.ndarray

    @property
    def power_per_capacity(self) -> np.ndarray:
        """What one more of each capacity adds to a bound: 1, or the size of a module."""
        power = np.zeros(len(self.least) + 1)
        np.maximum.at(power, self.capacity_of, self.per_capacity)
        return np.where(power > 0, power, 1.0)[:-1]

    def tie_rule(self, levels: Sequence[np.ndarray], ranks_integers: bool) -> TieRule:
        """From weights by the template's keys. The first level is that of the capacities."""
        count = len(self.to_untimed)
        dispatch = (tuple(level[count:] @ np.abs(self.to_timed)) for level in levels[1:])
        capacities = levels[0][:count] @ self.to_untimed[:, :-1]
        return TieRule(tuple(capacities), tuple(dispatch), ranks_integers)


@lru_cache(maxsize=16)
def form_of(template: Template) -> Form | str:
    """Or else the reason why Benders cannot take the template."""
    try:
        _require_alike_steps(template)
        return _read(template)
    except SolveError as reason:
        return str(reason)


def _require_alike_steps(template: Template) -> None:
    """Only a row that reaches back a step may be missing, and only in the first step."""
    families, (rows, columns), first = template.families, template.untimed, template.constants[0]
    entries = families[template.entries]
    if ((entries["row"] < rows) & (entries["column"] >= columns)).any():
        raise SolveError("a limit holds for the sum over all steps")
    reaching = entries["row"][entries["lag"] != 0]
    is_free = np.isinf(first[[template.of_rows(LOWER), template.of_rows(UPPER)]]).all(axis=0)
    if not is_free[reaching].all() or not np.isin(entries["lag"], (0, 1)).all():
        raise SolveError("storage or a delay links its time steps")
    is_cost = (families["row"] == COST) & (families["column"] >= columns)
    has_series = np.diff(template.factors.indptr) > 0
    is_even = (template.constants == first).all(axis=0) | np.isin(families["row"], reaching)
    is_even &= (families["power"] == -1 * is_cost) | ~(template.constants.any(axis=0) | has_series)
    is_even &= ~(has_series & is_cost)
    if template.head > 1 or template.tail or template.weighting is not None or not is_even.all():
        raise SolveError("its costs or its limits differ between the time steps")


def _capacities(template: Template) -> tuple[LinearProgram, np.ndarray]:
    """The open ones, counted in modules where they are modular. And `Form.to_untimed`."""
    rows, columns = template.untimed
    program = Filled(template, np.zeros((template.factors.shape[1], 1))).program
    program = program.rows(np.arange(rows)).columns(np.arange(columns))
    (lower, upper), mapping = program.implied_bounds, np.eye(columns)
    is_limit = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    for row in np.flatnonzero(is_limit & ~program.is_bound_row):
        own, limits = program.matrix[[row]], (program.row_lower[row], program.row_upper[row])
        order = np.argsort(program.is_integer[own.indices])
        if limits != (0, 0) or program.is_integer[own.indices[order]].tolist() != [False, True]:
            raise SolveError("a constraint links several capacities")
        (size, count), module = own.indices[order], -own.data[order[1]] / own.data[order[0]]
        mapping[size] = module * mapping[count]
        least, most = sorted([lower[size] / module, upper[size] / module])
        lower[count] = max(lower[count], np.ceil(least - 1e-9))
        upper[count] = min(upper[count], np.floor(most + 1e-9))
        lower[size] = upper[size] = 0
    if (lower > upper).any() or (lower[lower < upper] < 0).any():
        raise SolveError("a capacity may be negative, or its limits contradict each other")
    is_open = lower < upper
    mapping = np.column_stack([mapping[:, is_open], mapping[:, ~is_open] @ lower[~is_open]])
    own = replace(program, lower=lower, upper=upper).columns(np.flatnonzero(is_open))
    return own, mapping


def _rows(template: Template, to_untimed: np.ndarray) -> Iterator[_Row]:
    """Each finite side of a step's columns and rows."""
    (rows, columns), families = template.untimed, template.families
    affine = np.column_stack([template.factors.toarray(), template.constants[template.head]])
    inputs = np.append(np.arange(affine.shape[1] - 1), ONE)

    def terms(family: int, lag: int, column: int, factor: float = 1.0) -> list[_Term]:
        used = np.flatnonzero(affine[family])
        return [_Term(lag, column, inputs[each], factor * affine[family, each]) for each in used]

    def sides(left: list[_Term], low: int, high: int, origin: int) -> Iterator[_Row]:
        is_equality = origin >= 0 and bool((affine[low] == affine[high]).all())
        for sign, limit in ((1, high), (-1, low))[: 2 - is_equality]:
            if np.isfinite(affine[limit, -1]):
                own = [*left, *terms(limit, CONSTANT, 0, -1.0)]
                yield _Row(own, is_equality, origin).times(sign)

    bounds = (template.of_columns(end)[columns:] for end in (LOWER, UPPER))
    for column, (low, high) in enumerate(zip(*bounds, strict=True)):
        yield from sides([_Term(0, column, ONE, 1.0)], low, high, -1)
    left: dict[int, list[_Term]] = defaultdict(list)
    for family in template.entries:
        row, column, lag, _ = families[family]
        if column >= columns:
            left[row] += terms(family, lag, column - columns)
        for each in np.flatnonzero(to_untimed[column]).tolist() if column < columns else ():
            kind = CONSTANT if each == to_untimed.shape[1] - 1 else CAPACITY
            left[row] += terms(family, kind, each, to_untimed[column, each])
    limits = (template.of_rows(end)[rows:] for end in (LOWER, UPPER))
    for row, (low, high) in enumerate(zip(*limits, strict=True)):
        yield from sides(left[rows + row], low, high, row)


def _sorted(rows: Iterable[_Row], is_integer: np.ndarray) -> tuple[list[_Row], _Bounds, list[_Row]]:
    """The balances, each variable's first bound in each direction, and the lazy rows."""
    balances, lazy, bounds = [], [], _Bounds()
    for row in rows:
        timed, others = ([t for t in row.terms if (t.lag >= 0) == own] for own in (True, False))
        is_plain = all(t.lag == 0 and t.input == ONE and not is_integer[t.column] for t in timed)
        capacities = [term for term in others if term.lag == CAPACITY]
        if row.is_equality:
            if not is_plain or capacities:
                raise SolveError("an equality constraint is not a simple balance in one time step")
            balances.append(row)
            continue
        is_bound = is_plain and len(timed) == 1 and len({term.input for term in others}) <= 1
        way = (timed[0].column, int(np.sign(timed[0].value))) if is_bound else None
        if way is None or way in bounds or len(capacities) > 1:
            lazy.append(row)
        elif any(term.value > 0 for term in others):
            raise SolveError("the bounds of a variable exclude 0")
        else:
            bounds[way] = _Row(others).times(-1 / abs(timed[0].value)).terms
    return balances, bounds, lazy


def _read(template: Template) -> Form:
    """A flow that may go either way becomes two. Each is scaled to the power at its buses."""
    (rows, columns), inputs = template.untimed, template.factors.shape[1]
    capacities, to_untimed = _capacities(template)
    is_integer, n = template.is_integer[columns:], len(capacities.cost)
    balances, bounds, lazy = _sorted(_rows(template, to_untimed), is_integer)
    balance, demand = (np.zeros((len(balances), each)) for each in (len(is_integer), inputs + 1))
    for number, row in enumerate(balances):
        for term in row.terms:
            if term.lag == 0:
                balance[number, term.column] += term.value
            else:
                demand[number, term.input] -= term.value
    if np.count_nonzero(balance, axis=0).max() > 2:
        raise SolveError("a variable is in more than two equations, as in a loop of lines")
    ways = [(column, 1) for column in range(len(is_integer))]
    ways += [(c, -1) for c, _ in ways if bounds.get((c, -1)) != [] and not is_integer[c]]
    scale = np.where(balance.any(axis=0), np.abs(balance).max(axis=0), 1.0)
    to_timed = np.zeros((len(is_integer), len(ways)))
    fixed, per_capacity = np.zeros((2, len(ways)))
    capacity_of, input_of = np.full(len(ways), n), np.full(len(ways), inputs)
    own = []
    for part, (column, way) in enumerate(ways):
        to_timed[column, part] = way / scale[column]
        if is_integer[column]:
            continue
        own.append(_Row([_Term(0, part, ONE, -1.0)]))
        if (column, way) not in bounds:
            fixed[part] = np.inf
            continue
        upper = _Row(bounds[column, way]).times(scale[column]).terms
        own.append(_Row([_Term(0, part, ONE, 1.0), *_Row(upper).times(-1).terms]))
        for term in upper:
            input_of[part] = term.input % (inputs + 1)
            (per_capacity if term.lag == CAPACITY else fixed)[part] += term.value
            capacity_of[part] = term.column if term.lag == CAPACITY else capacity_of[part]
    is_integer = is_integer[[column for column, _ in ways]]
    costs = template.constants[template.head, template.of_columns(COST)]
    cost = costs[columns:] @ to_timed
    if cost[is_integer].any():
        raise SolveError("an integer variable of a time step has a cost")
    lazy = [row.over(to_timed).normalised(is_integer) for row in lazy]
    stated = [*(row.over(to_timed) for row in balances), *own, *lazy]
    terms = [np.array([(k, *term) for term in row.terms], TERM) for k, row in enumerate(stated)]
    to_duals = np.zeros((len(template.rows) - rows + 1, len(stated)))
    to_duals[[row.origin for row in stated], np.arange(len(stated))] = [r.factor for r in stated]
    return Form(
        capacity_cost=costs[:columns] @ to_untimed[:, :-1],
        fixed_cost=float(costs[:columns] @ to_untimed[:, -1]),
        least=capacities.lower,
        most=capacities.upper,
        is_integer_capacity=capacities.is_integer,
        cost=cost,
        is_integer=is_integer,
        balance=balance @ to_timed,
        demand=demand,
        fixed=fixed,
        per_capacity=per_capacity,
        capacity_of=capacity_of,
        input_of=input_of,
        terms=np.concatenate(terms),
        is_equality=np.arange(len(stated)) < len(balances),
        lazy_rows=terms[len(stated) - len(lazy) :],
        to_untimed=to_untimed,
        to_timed=to_timed,
        to_duals=to_duals[:-1],
    )


def stated_rows(form: Form, steps: np.ndarray) -> np.ndarray:
    """By step and row of the form: all but those that reach a step outside."""
    terms = form.terms
    reaches_back = np.isin(np.arange(len(form.is_equality)), terms["row"][terms["lag"] > 0])
    return (np.diff(steps, prepend=-2) == 1)[:, None] | ~reaches_back


def restate(
    form: Form, inputs: np.ndarray, steps: np.ndarray, is_integer: np.ndarray, spare: int
) -> LinearProgram:
    """The `stated_rows` of some steps. `spare` columns are ≥ 0."""
    terms, n, width = form.terms, len(form.least), len(form.cost)
    places = np.arange(len(steps))[:, None]
    size = n + width * len(steps) + spare
    is_kept = stated_rows(form, steps)
    timed = n + (places - terms["lag"]) * width + terms["column"]
    columns = np.where(terms["lag"] == CAPACITY, terms["column"], timed)
    columns[:, terms["lag"] == CONSTANT] = size
    rows = np.cumsum(is_kept).reshape(is_kept.shape)[:, terms["row"]] - 1
    entries = terms["value"] * inputs[:, steps][terms["input"]].T
    used = is_kept[:, terms["row"]]
    stated = sp.csr_array((entries[used], (rows[used], columns[used])), (is_kept.sum(), size + 1))
    stated.eliminate_zeros()
    limit = -stated[:, [size]].toarray()[:, 0]
    is_equality = np.broadcast_to(form.is_equality, is_kept.shape)[is_kept]
    costs = np.tile(form.cost / inputs.shape[1], len(steps))
    integers = np.outer(is_integer, form.is_integer).ravel()
    return LinearProgram(
        cost=np.concatenate([form.capacity_cost, costs, np.zeros(spare)]),
        matrix=stated[:, :size],
        row_lower=np.where(is_equality, limit, -np.inf),
        row_upper=limit,
        lower=np.concatenate([form.least, np.full(len(costs), -np.inf), np.zeros(spare)]),
        upper=np.append(form.most, np.full(size - n, np.inf)),
        step=np.pad(np.repeat(np.arange(len(steps)), width), (n, spare), constant_values=NO_STEP),
        is_integer=np.concatenate([form.is_integer_capacity, integers, np.zeros(spare, bool)]),
    )
