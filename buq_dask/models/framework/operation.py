"""Operate a design in a framework's problem: fix its capacities, and let demand go unmet."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import Infeasible
from buq_dask.lp.problem import ABSENT, Key, Problem, is_bounded
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.models import design
from buq_dask.solvers.result import Result, Ties
from buq_dask.timeaxis import HOURS_PER_YEAR

Solve = Callable[[LinearProgram, Ties], Result]

_NO_LOSS = design.LEAST_LOSS / 100  # so far below a loss that no optimum has one there
UNMET = "gen_unmet_total"


class Balance(NamedTuple):
    """A place with demand, as power at each step."""

    rows: np.ndarray
    supply: float  # what a unit of power adds to such a row
    demand: np.ndarray
    is_priced: bool = False  # whether the model can already shed all of it


@dataclass(frozen=True)
class Adequacy:
    capacities: dict[Key, float]
    balances: list[Balance]
    shedding: dict[Key, float]  # the model's own variables of unmet demand, with their power
    prices: list[float]  # of all energy, in the program's cost for a unit of power at one step
    unpriced_shedding: dict[Key, float] = field(default_factory=dict)  # that no output costs


class Operation(NamedTuple):
    result: Result  # with the values of the problem's own columns
    unmet: float  # energy in a year
    lost_hours: float  # in a year
    has_unpriced_loss: bool
    chosen_anew: list[Key]  # investments that the design does not settle


def operate(problem: Problem, adequacy: Adequacy, solve: Solve) -> Operation:
    steps, own = problem.columns.steps, len(problem.program.cost)
    program = _fixed(problem, adequacy.capacities)
    chosen_anew = problem.columns.named(_open_investments(program))
    price = design.last_resort_price(adequacy.prices)
    demand = sum((np.maximum(each.demand, 0) for each in adequacy.balances), np.zeros(steps))
    for balance in (each for each in adequacy.balances if not each.is_priced):
        entries = np.full(steps, balance.supply), (balance.rows, np.arange(steps))
        supply = sp.csr_array(entries, (program.matrix.shape[0], steps))
        program = program.with_columns(
            np.arange(steps), price, np.maximum(balance.demand, 0), supply
        )
    added = np.arange(own, len(program.cost))
    unpriced = _by_step(program, added, np.ones(len(added)), steps)
    unpriced += _power(program, problem, adequacy.unpriced_shedding)
    unmet = unpriced + _power(program, problem, adequacy.shedding)
    try:
        result, spread = _solved(program.rows(is_bounded(program)), unmet, demand, solve)
    except Infeasible:
        raise Infeasible(
            "The model is infeasible with this design, even with demand left unmet. Look for "
            "output that must be taken and has nowhere to go, or a limit that the design breaks."
        ) from None
    return Operation(
        result=replace(result, primal=result.primal[:own]),
        unmet=float(np.maximum(unmet @ result.primal, 0).mean()) * HOURS_PER_YEAR,
        lost_hours=design.loss_of_load_hours(spread, demand),
        has_unpriced_loss=bool(design.is_lost(unpriced @ result.primal, demand).any()),
        chosen_anew=chosen_anew,
    )


def _solved(
    program: LinearProgram, unmet: sp.csr_array, demand: np.ndarray, solve: Solve
) -> tuple[Result, np.ndarray]:
    """An optimum, and the unmet demand of one that spreads it over the most steps."""
    result = solve(program, Ties())
    lost = unmet @ result.primal
    # An interior solution loses load in every step in which any optimum does.
    is_clear = (lost >= design.SPREAD_LOSS * demand) | (lost <= _NO_LOSS * demand)
    is_spread = result.solver != "direct" and not program.is_integer.any() and is_clear.all()
    if is_spread or not design.is_lost(lost, demand).any() or not _joins_steps(program):
        return result, lost
    most_spread = np.r_[np.zeros(len(program.cost)), -np.ones(len(demand))]
    spread = solve(_with_spread(program, unmet, demand), Ties([most_spread], is_complete=True))
    return result, unmet @ spread.primal[: len(program.cost)]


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


def _power(program: LinearProgram, problem: Problem, powers: dict[Key, float]) -> sp.csr_array:
    """The sum of some variables at each step."""
    axis = problem.columns
    factors = np.array([powers.get(key, 0.0) for key in axis.keys])[axis.key]
    return _by_step(program, np.flatnonzero(factors), factors[factors != 0], axis.steps)


def _by_step(
    program: LinearProgram, columns: np.ndarray, factors: np.ndarray, steps: int
) -> sp.csr_array:
    return sp.csr_array((factors, (program.step[columns], columns)), (steps, len(program.cost)))


def _joins_steps(program: LinearProgram) -> bool:
    entries = program.matrix.tocoo()
    step = program.step[entries.col]
    rows, step = entries.row[step != NO_STEP], step[step != NO_STEP]
    return bool(((np.diff(rows) == 0) & (np.diff(step) != 0)).any())


def _with_spread(program: LinearProgram, unmet: sp.csr_array, demand: np.ndarray) -> LinearProgram:
    """Storage moves unmet demand in time for nothing. Maximising these columns spreads it."""
    steps = len(demand)
    program = program.with_columns(np.arange(steps), upper=design.SPREAD_LOSS * demand)
    return program.with_rows(sp.hstack([-unmet, sp.eye_array(steps)]), -np.inf, 0)
