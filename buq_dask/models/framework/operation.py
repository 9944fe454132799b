"""Operate a design in a framework's problem: fix its capacities, and let demand go unmet."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import Infeasible, some
from buq_dask.lp.problem import ABSENT, Key, Problem, Solved, is_bounded
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.models import design
from buq_dask.models.base import Sample
from buq_dask.models.failures import infeasible_design
from buq_dask.solvers.result import Result

Solve = Callable[[Problem, Key | None], Result]  # among ties, with as much of that key as can be

_NO_LOSS = design.LEAST_LOSS / 100  # so far below a loss that no optimum has one there
ADDED_SHEDDING, _SPREAD = "added shedding", Key("spread loss")
UNMET = "gen_unmet_total"


class Balance(NamedTuple):
    """A place with demand, as power at each step."""

    rows: np.ndarray
    supply: float | np.ndarray  # what a unit of power adds to such a row
    demand: np.ndarray
    is_priced: bool = False  # whether the model can already shed all of it


@dataclass(frozen=True)
class Adequacy:
    capacities: dict[Key, float]
    balances: list[Balance]
    shedding: Mapping[Key, Any]  # the model's own variables of unmet demand, with their power
    prices: list[float]  # of all energy, as the program's cost of a unit of power in a mean step
    sample: Sample
    unpriced_shedding: Mapping[Key, Any] = field(default_factory=dict)  # that no output costs


class Operation(NamedTuple):
    result: Result
    outputs: dict[str, float]  # that a design adds
    warnings: tuple[str, ...]


def designed(problem: Problem, adequacy: Adequacy) -> Problem:
    """With the capacities fixed, and more columns at its end by which all demand can go unmet."""
    problem = Problem(_fixed(problem, adequacy.capacities), problem.columns, problem.rows)
    shares, steps = adequacy.sample.shares, problem.columns.steps
    price = design.last_resort_price(adequacy.prices) * shares / shares.mean()
    for number, balance in enumerate(each for each in adequacy.balances if not each.is_priced):
        entries = np.full(steps, balance.supply), (balance.rows, np.arange(steps))
        supply = sp.csr_array(entries, (len(problem.rows.key), steps))
        key = Key(ADDED_SHEDDING, (("balance", str(number)),))
        problem = problem.with_timed(key, price, np.maximum(balance.demand, 0), supply)
    return problem


def operate(
    model: str, problem: Problem, adequacy: Adequacy, solve: Solve, *, is_one_way: bool
) -> Operation:
    """`problem` is `designed`. It `is_one_way` if a complete rule leaves no other dispatch."""
    sample = adequacy.sample
    demand = sum((np.maximum(b.demand, 0) for b in adequacy.balances), np.zeros(sample.steps))
    unpriced = {key: 1.0 for key in problem.keys if key.name == ADDED_SHEDDING}
    unpriced.update(adequacy.unpriced_shedding)
    powers = {**unpriced, **adequacy.shedding}
    try:
        result = solve(problem, None)
    except Infeasible:
        cure = (
            "Look for generation that nothing can absorb, or for a limit that the design violates."
        )
        raise infeasible_design(model, cure) from None
    solved = Solved(problem, result.primal)
    unmet = spread = _power(solved, powers)
    # An interior solution loses load in every step in which any optimum does.
    is_clear = (unmet >= design.SPREAD_LOSS * demand) | (unmet <= _NO_LOSS * demand)
    is_spread = result.solver != "direct" and is_clear.all()
    if not is_one_way and design.is_lost(unmet, demand).any():
        program = problem.program
        if (program.is_integer.any() or not is_spread) and _joins_steps(program):
            wider = _with_spread(problem, powers, demand)
            spread = _power(Solved(wider, solve(wider, _SPREAD).primal), powers)
    outputs = {
        UNMET: float(sample.yearly(np.maximum(unmet, 0))),
        design.LOSS_OF_LOAD: design.loss_of_load_hours(spread, demand, sample),
    }
    warnings = []
    if design.is_lost(_power(solved, unpriced), demand).any():
        warnings.append(design.unpriced_loss_warning(model))
    if not is_one_way and (unfixed := problem.columns.named(_open_investments(problem.program))):
        warnings.append(
            f"The design does not fix {some(unfixed)}, so it is optimised again in each sample. "
            "This makes the design look better than it is. To fix its value, give it equal lower "
            f"and upper limits in {model}."
        )
    return Operation(result, outputs, tuple(warnings))


def _fixed(problem: Problem, capacities: dict[Key, float]) -> LinearProgram:
    """Limits on the fixed capacities alone are void: rounding could break them."""
    program = problem.program
    lower, upper, is_integer = program.lower.copy(), program.upper.copy(), program.is_integer.copy()
    is_open = np.ones(len(lower))
    for key, value in capacities.items():
        [column] = problem.columns.find(key, timed=False)
        if column != ABSENT:
            lower[column] = upper[column] = value
            is_integer[column] = is_open[column] = False
    is_void = (abs(program.matrix) @ is_open == 0) & (problem.rows.step == NO_STEP)
    return replace(
        program,
        lower=lower,
        upper=upper,
        is_integer=is_integer,
        row_lower=np.where(is_void, -np.inf, program.row_lower),
        row_upper=np.where(is_void, np.inf, program.row_upper),
    )


def _open_investments(program: LinearProgram) -> np.ndarray:
    """The columns of no one step that cost something, and may still trade against dispatch."""
    is_open = program.lower < program.upper
    uses = (program.matrix != 0).astype(float)
    equations = uses[program.row_lower == program.row_upper]
    is_timeless = program.step == NO_STEP
    # An equation settles its last open column, as when an area follows from a capacity.
    while (settled := is_open & is_timeless & (equations.T @ (equations @ is_open == 1) > 0)).any():
        is_open &= ~settled
    trades = uses.T @ (is_bounded(program) & (uses @ is_open > 1)) > 0
    return np.flatnonzero(is_open & is_timeless & trades & (program.cost != 0))


def _power(solved: Solved, powers: dict[Key, float]) -> np.ndarray:
    """The sum of some variables at each step."""
    parts = (factor * solved.hourly(key) for key, factor in powers.items())
    return sum(parts, np.zeros(solved.problem.columns.steps))


def _joins_steps(program: LinearProgram) -> bool:
    entries = program.matrix.tocoo()
    step = program.step[entries.col]
    rows, step = entries.row[step != NO_STEP], step[step != NO_STEP]
    return bool(((np.diff(rows) == 0) & (np.diff(step) != 0)).any())


def _with_spread(problem: Problem, powers: dict[Key, float], demand: np.ndarray) -> Problem:
    """Storage moves unmet demand in time for nothing. Maximising `_SPREAD` spreads it."""
    problem = problem.with_timed(_SPREAD, 0.0, design.SPREAD_LOSS * demand)
    axis, weights = problem.columns, powers | {_SPREAD: -1.0}
    by_step = [np.broadcast_to(weights.get(key, 0.0), axis.steps) for key in axis.keys]
    factors = np.array(by_step)[axis.key, axis.step]
    used = np.flatnonzero(factors)
    rows = sp.csr_array((factors[used], (axis.step[used], used)), (axis.steps, len(factors)))
    program = problem.program.with_rows(rows, 0, np.inf)
    return Problem(program, axis, problem.rows.with_timed(_SPREAD))
