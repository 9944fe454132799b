"""The three passes of an iteration over every step's columns, each doing all that it can at once.

A column x has slacks s = x − floor and s = ceiling − x, each with a dual z. Where it lacks a bound,
z is 0 and s is 1. A direction aims to change each s·z by a *target*. Eliminating s and z leaves the
column a weight of 1 / (Σ z / s + ρ), where ρ is the proximal term.
"""

from typing import NamedTuple

import numpy as np

from buq_dask.solvers.compiling import entry, inlined
from buq_dask.solvers.interior.elimination import Elimination
from buq_dask.solvers.interior.layout import COST, FLOOR, ITEMS, PackedSteps
from buq_dask.solvers.interior.simd import (
    Vector,
    add_to,
    fetch,
    if_positive,
    larger,
    load,
    places,
    size,
    smaller,
    splat,
    store,
)
from buq_dask.solvers.interior.structure import LOWER, UPPER

VALUE, SLACK, DUAL, FIELDS = 0, 1, 3, 5  # of a column in the iterate
MOVE, TARGET, DIRECTION_FIELDS = 0, 1, 3  # and in a direction
# A step may leave no less of a slack or a dual. What it would take beyond that becomes a residual.
LEAST_LEFT = 0.1
# A bound is relaxed by this much for each unit of its dual's change. That caps z / s, which would
# otherwise magnify the rounding in a column that moves along with its capacity.
BOUND_REGULARISATION = 1e-10
Aim = tuple[float, float]  # the s·z that is wanted, and the most that the second-order term may add


class Variables(NamedTuple):
    columns: np.ndarray  # (pack, column, field, lane)
    multipliers: np.ndarray  # (pack, row, lane)
    border: np.ndarray  # (slot, lane)
    dual_residual: np.ndarray
    row_residual: np.ndarray


class Direction(NamedTuple):
    """Until a column's move is recovered, it is the move if nothing else were to move."""

    columns: np.ndarray
    multipliers: np.ndarray
    border: np.ndarray


class System(NamedTuple):
    """The Newton system once the columns are eliminated. The kernels add to each part."""

    normal: np.ndarray  # A d Aᵀ
    coupling: np.ndarray  # of the rows to the border
    schur: np.ndarray  # (slot, slot, lane), which its transpose completes
    row_side: np.ndarray
    border_side: np.ndarray


class _Bound(NamedTuple):
    capacity: int
    share: Vector  # of that capacity
    slack: Vector
    dual: Vector
    residual: Vector


class _Column(NamedTuple):
    low: _Bound
    high: _Bound
    over_low: Vector  # 1 / s, regularised
    over_high: Vector
    weight: Vector


@inlined
def _item(steps: PackedSteps, pack: int, item: int) -> Vector:
    return load(steps.numbers, fetch(steps.where, pack * steps.where.shape[1] + item))


@inlined
def _bound(steps: PackedSteps, point: Variables, pack: int, column: int, side: int) -> _Bound:
    at, item = FIELDS * (pack * steps.columns + column), ITEMS * column + FLOOR + 2 * side
    slack, dual = load(point.columns, at + SLACK + side), load(point.columns, at + DUAL + side)
    room = load(point.columns, at + VALUE) - _item(steps, pack, item)
    capacity, share = fetch(steps.capacity, 2 * column + side), splat(0.0)
    if capacity >= 0:
        share = _item(steps, pack, item + 1)
        room -= share * load(point.border, capacity)
    residual = room - slack if side == LOWER else 0.0 - room - slack
    return _Bound(capacity, share, slack, dual, if_positive(dual, residual))


@inlined
def _column(low: _Bound, high: _Bound, proximal: float) -> _Column:
    below = low.slack + BOUND_REGULARISATION * low.dual
    above = high.slack + BOUND_REGULARISATION * high.dual
    both = below * above
    weight = both / (low.dual * above + high.dual * below + proximal * both)
    over_both = 1.0 / both
    return _Column(low, high, above * over_both, below * over_both, weight)


@inlined
def _changes(
    way: Direction, bound: _Bound, over: Vector, move: Vector, target: Vector, side: int
) -> tuple[Vector, Vector]:
    """Of the slack and of the dual, for a column's `move`."""
    if bound.capacity >= 0:
        move = move - bound.share * load(way.border, bound.capacity)
    room = if_positive(
        bound.dual, bound.residual + move if side == LOWER else bound.residual - move
    )
    change = (target - bound.dual * room) * over
    return room + BOUND_REGULARISATION * change, change


@inlined
def _stepped(
    way: Direction, bound: _Bound, at: int, side: int, primal: float, dual: float
) -> _Bound:
    over = 1.0 / (bound.slack + BOUND_REGULARISATION * bound.dual)
    target = load(way.columns, at + TARGET + side)
    move, change = _changes(way, bound, over, load(way.columns, at + MOVE), target, side)
    slack = larger(bound.slack + primal * move, LEAST_LEFT * bound.slack)
    new_dual = larger(bound.dual + dual * change, LEAST_LEFT * bound.dual)
    gained = primal * (move - BOUND_REGULARISATION * change - bound.residual)
    residual = bound.residual + gained + (bound.slack - slack)
    return _Bound(bound.capacity, bound.share, slack, new_dual, residual)


@inlined
def _own_move(
    it: _Column,
    low_target: Vector,
    high_target: Vector,
    reduced: Vector,
    proximal: float,
    border: np.ndarray,
) -> Vector:
    """The column's move if nothing else were to move. `border` gets its pull on capacities."""
    low_weight, high_weight = it.low.dual * it.over_low, it.high.dual * it.over_high
    up = low_target * it.over_low - low_weight * it.low.residual
    down = high_target * it.over_high - high_weight * it.high.residual
    if it.low.capacity >= 0:
        force = low_weight * (down + reduced) + up * (high_weight + proximal)
        add_to(border, it.low.capacity, 0.0 - it.low.share * it.weight * force)
    if it.high.capacity >= 0:
        force = high_weight * (up - reduced) + down * (low_weight + proximal)
        add_to(border, it.high.capacity, it.high.share * it.weight * force)
    return it.weight * (up - down - reduced)


@inlined
def _whole_move(steps: PackedSteps, way: Direction, it: _Column, pack: int, column: int) -> Vector:
    force = splat(0.0)
    if it.low.capacity >= 0:
        force += it.low.dual * it.over_low * it.low.share * load(way.border, it.low.capacity)
    if it.high.capacity >= 0:
        force += it.high.dual * it.over_high * it.high.share * load(way.border, it.high.capacity)
    for place in places(steps.entry_starts, column):
        row = pack * steps.rows + fetch(steps.entry_rows, place)
        force -= _item(steps, pack, steps.first_entry + place) * load(way.multipliers, row)
    for place in places(steps.wide_starts, column):
        slot = fetch(steps.wide_slots, place)
        force -= _item(steps, pack, steps.first_wide + place) * load(way.border, slot)
    at = DIRECTION_FIELDS * (pack * steps.columns + column)
    return load(way.columns, at + MOVE) + it.weight * force


@inlined
def _assemble(
    steps: PackedSteps,
    pattern: Elimination,
    system: System,
    it: _Column,
    value: Vector,
    move: Vector,
    point: Variables,
    pack: int,
    column: int,
    proximal: float,
) -> None:
    """All that one column adds to the matrices, and to its rows' residuals and sides."""
    k, m, below, above = steps.slots, steps.rows, it.low.capacity, it.high.capacity
    low, high = it.low.dual * it.over_low, it.high.dual * it.over_high
    # One more of a capacity pulls the column along. The capacities' part is formed as sums of
    # squares, since the plain formula cancels to noise once a bound is tight.
    low_pull, high_pull = it.weight * low * it.low.share, it.weight * high * it.high.share
    if below >= 0:
        add_to(system.schur, below * k + below, 0.5 * low_pull * it.low.share * (high + proximal))
    if above >= 0:
        add_to(system.schur, above * k + above, 0.5 * high_pull * it.high.share * (low + proximal))
        if below >= 0:
            add_to(system.schur, above * k + below, 0.0 - low_pull * high * it.high.share)
    normal, coupled = (pack + 1) * len(pattern.rows), pack * len(pattern.coupled_rows)
    begin, end = fetch(steps.entry_starts, column), fetch(steps.entry_starts, column + 1)
    for place in range(begin, end):
        row, factor = fetch(steps.entry_rows, place), _item(steps, pack, steps.first_entry + place)
        add_to(point.row_residual, pack * m + row, factor * value)
        add_to(system.row_side, pack * m + row, factor * move)
        weighted = it.weight * factor
        for other in range(begin, place + 1):
            target = normal + fetch(pattern.entry, 2 * m * row + fetch(steps.entry_rows, other))
            add_to(system.normal, target, weighted * _item(steps, pack, steps.first_entry + other))
        if below >= 0:
            target = coupled + fetch(pattern.coupling, row * k + below)
            add_to(system.coupling, target, low_pull * factor)
        if above >= 0:
            target = coupled + fetch(pattern.coupling, row * k + above)
            add_to(system.coupling, target, high_pull * factor)
    first_wide = fetch(steps.wide_starts, column)
    for wide in range(first_wide, fetch(steps.wide_starts, column + 1)):
        slot, factor = fetch(steps.wide_slots, wide), _item(steps, pack, steps.first_wide + wide)
        add_to(system.border_side, slot, 0.0 - factor * move)
        pull = 0.0 - it.weight * factor
        for place in range(begin, end):
            target = coupled + fetch(pattern.coupling, fetch(steps.entry_rows, place) * k + slot)
            add_to(system.coupling, target, pull * _item(steps, pack, steps.first_entry + place))
        add_to(system.schur, slot * k + slot, 0.5 * pull * factor)
        for other in range(first_wide, wide):
            beside = _item(steps, pack, steps.first_wide + other)
            add_to(system.schur, slot * k + fetch(steps.wide_slots, other), pull * beside)
        if below >= 0:
            add_to(system.schur, slot * k + below, low_pull * factor)
        if above >= 0:
            add_to(system.schur, slot * k + above, high_pull * factor)


@entry
def advance(
    steps: PackedSteps,
    pattern: Elimination,
    point: Variables,
    way: Direction,
    lengths: tuple[float, float],
    proximal: float,
    border: np.ndarray,
    system: System,
    residual: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Step the columns, find the residuals, and set up the system for the affine direction.

    The multipliers have stepped already, and so has `border`. `residual` gets the border's, and
    `sums` gets Σ s·z, the cost, and the largest residual of a column's dual and of a bound.
    """
    products, cost, dual_error, bound_error = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    (primal, dual), n, m = lengths, steps.columns, steps.rows
    for pack in range(len(steps.where)):
        for column in range(n):
            index = pack * n + column
            at, along = FIELDS * index, DIRECTION_FIELDS * index
            low = _stepped(
                way, _bound(steps, point, pack, column, LOWER), along, LOWER, primal, dual
            )
            high = _stepped(
                way, _bound(steps, point, pack, column, UPPER), along, UPPER, primal, dual
            )
            value = load(point.columns, at) + primal * load(way.columns, along + MOVE)
            store(point.columns, at + VALUE, value)
            store(point.columns, at + SLACK + LOWER, low.slack)
            store(point.columns, at + SLACK + UPPER, high.slack)
            store(point.columns, at + DUAL + LOWER, low.dual)
            store(point.columns, at + DUAL + UPPER, high.dual)
            it = _column(low, high, proximal)
            bound_error = larger(larger(size(low.residual), size(high.residual)), bound_error)
            price = _item(steps, pack, ITEMS * column + COST)
            cost += price * value
            reduced = price - low.dual + high.dual
            if low.capacity >= 0:
                add_to(residual, low.capacity, low.share * low.dual)
            if high.capacity >= 0:
                add_to(residual, high.capacity, 0.0 - high.share * high.dual)
            for place in places(steps.entry_starts, column):
                multiplier = load(point.multipliers, pack * m + fetch(steps.entry_rows, place))
                reduced += _item(steps, pack, steps.first_entry + place) * multiplier
            for place in places(steps.wide_starts, column):
                slot = fetch(steps.wide_slots, place)
                factor = _item(steps, pack, steps.first_wide + place)
                reduced += factor * load(border, slot)
                add_to(residual, slot, factor * value)
            store(point.dual_residual, index, reduced)
            dual_error = larger(size(reduced), dual_error)
            low_target, high_target = 0.0 - low.slack * low.dual, 0.0 - high.slack * high.dual
            products -= low_target + high_target
            move = _own_move(it, low_target, high_target, reduced, proximal, system.border_side)
            store(way.columns, along + MOVE, move)
            _assemble(steps, pattern, system, it, value, move, point, pack, column, proximal)
        for place in range(len(steps.fixed_rows)):
            row, slot = fetch(steps.fixed_rows, place), fetch(steps.fixed_slots, place)
            factor = _item(steps, pack, steps.first_fixed + place)
            add_to(point.row_residual, pack * m + row, factor * load(border, slot))
            add_to(residual, slot, factor * load(point.multipliers, pack * m + row))
            target = fetch(pattern.coupling, row * steps.slots + slot)
            add_to(system.coupling, pack * len(pattern.coupled_rows) + target, factor)
        for row in range(m):
            limit = _item(steps, pack, steps.first_limit + row)
            add_to(point.row_residual, pack * m + row, 0.0 - limit)
    store(sums, 0, products)
    store(sums, 1, cost)
    store(sums, 2, dual_error)
    store(sums, 3, bound_error)


@inlined
def _corrected(
    way: Direction, bound: _Bound, over: Vector, move: Vector, side: int, aim: Aim
) -> Vector:
    centre, largest_rise = aim
    affine = 0.0 - bound.slack * bound.dual
    slack_move, change = _changes(way, bound, over, move, affine, side)
    return if_positive(bound.dual, centre + affine - larger(slack_move * change, -largest_rise))


@entry
def correct(
    steps: PackedSteps, point: Variables, way: Direction, aim: Aim, proximal: float, system: System
) -> None:
    """From the affine direction to the sides for Mehrotra's corrected one."""
    n, m = steps.columns, steps.rows
    for pack in range(len(steps.where)):
        for column in range(n):
            index = pack * n + column
            low = _bound(steps, point, pack, column, LOWER)
            it = _column(low, _bound(steps, point, pack, column, UPPER), proximal)
            move = _whole_move(steps, way, it, pack, column)
            low_target = _corrected(way, it.low, it.over_low, move, LOWER, aim)
            high_target = _corrected(way, it.high, it.over_high, move, UPPER, aim)
            reduced = load(point.dual_residual, index)
            move = _own_move(it, low_target, high_target, reduced, proximal, system.border_side)
            store(way.columns, DIRECTION_FIELDS * index + MOVE, move)
            store(way.columns, DIRECTION_FIELDS * index + TARGET + LOWER, low_target)
            store(way.columns, DIRECTION_FIELDS * index + TARGET + UPPER, high_target)
            for place in places(steps.entry_starts, column):
                factor = _item(steps, pack, steps.first_entry + place)
                add_to(system.row_side, pack * m + fetch(steps.entry_rows, place), factor * move)
            for place in places(steps.wide_starts, column):
                factor = _item(steps, pack, steps.first_wide + place)
                add_to(system.border_side, fetch(steps.wide_slots, place), 0.0 - factor * move)


@entry
def recover(
    steps: PackedSteps, point: Variables, way: Direction, proximal: float, falls: np.ndarray
) -> None:
    """The columns' whole moves. `falls` gets the fastest relative fall of any s and any z."""
    slack_fall, dual_fall = splat(0.0), splat(0.0)
    for pack in range(len(steps.where)):
        for column in range(steps.columns):
            at = DIRECTION_FIELDS * (pack * steps.columns + column)
            low = _bound(steps, point, pack, column, LOWER)
            it = _column(low, _bound(steps, point, pack, column, UPPER), proximal)
            move = _whole_move(steps, way, it, pack, column)
            store(way.columns, at + MOVE, move)
            high, low_target = it.high, load(way.columns, at + TARGET + LOWER)
            high_target = load(way.columns, at + TARGET + UPPER)
            low_move, low_change = _changes(way, low, it.over_low, move, low_target, LOWER)
            high_move, high_change = _changes(way, high, it.over_high, move, high_target, UPPER)
            slack_fall = smaller(low_move / low.slack, smaller(high_move / high.slack, slack_fall))
            # 0 / 0, where there is no bound, loses each comparison.
            dual_fall = smaller(low_change / low.dual, smaller(high_change / high.dual, dual_fall))
    store(falls, 0, 0.0 - slack_fall)
    store(falls, 1, 0.0 - dual_fall)
