"""A program laid out for the kernels: one step's pattern, and its numbers in lanes.

The horizon is cut into *blocks*, and each block into `LANES` stretches that are worked on side by
side. A *pack* is one step of each lane. The *border* is all that belongs to no step: capacities,
the storage levels at which lanes meet, and the multipliers of rows such as a yearly cap.
Inequalities get slack columns.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import psutil
import scipy.sparse as sp

from buq_dask.lp import team
from buq_dask.lp.program import NO_STEP, LinearProgram, is_too_dense
from buq_dask.solvers.interior.elimination import (
    TILE,
    as_indices,
    eliminate,
    elimination_order,
    slot_order,
)
from buq_dask.solvers.interior.simd import LANES, vectors
from buq_dask.solvers.interior.structure import BANDED, BORDER, BOUND, Structure, Unsuited

# A column's items. Its bounds are FLOOR + FLOOR_SHARE × a capacity, and likewise above.
COST, FLOOR, FLOOR_SHARE, CEILING, CEILING_SHARE, ITEMS = range(6)
_DENSE_BYTES = 64  # for each entry of the border's matrix and of a step's, over all their copies
_BLOCK_CELLS = 50_000  # rows and columns. On a smaller block, a thread costs more than it saves
_COLUMN_WORK = 1000  # in an iteration, as so many of the Schur complement's products


class PackedSteps(NamedTuple):
    """One step's pattern. Item i of pack b is the vector numbers[where[b, i]]."""

    columns: int
    rows: int
    slots: int  # of the border, as one lane sees it
    capacity: np.ndarray  # (column, side): the border slot of its bound, or -1
    entry_starts: np.ndarray  # by column
    entry_rows: np.ndarray  # from `rows` on, they are the next step's
    wide_starts: np.ndarray  # by column: its entries in the border's rows
    wide_slots: np.ndarray
    fixed_rows: np.ndarray  # entries of the border's columns in a step's rows
    fixed_slots: np.ndarray
    first_entry: int  # where the items of each kind begin
    first_wide: int
    first_fixed: int
    first_limit: int
    where: np.ndarray
    numbers: np.ndarray


@dataclass(frozen=True)
class Border:
    """Minimise cost · y, with equations @ y + the steps' part = limit, and bounds @ y ≥ floor."""

    cost: np.ndarray
    equations: sp.csr_array
    limit: np.ndarray
    bounds: sp.csr_array
    floor: np.ndarray
    of_slot: np.ndarray  # (block, slot, lane): the index in (y, multipliers), or one past their end
    ids: np.ndarray  # of those that a team shares, and else 0
    is_inner: np.ndarray  # of the same: whether it is a level that no other member has

    @cached_property
    def products(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The terms of boundsᵀ · bounds: their row, column, bound and value. No bound has three."""
        starts, columns, values = self.bounds.indptr, self.bounds.indices, self.bounds.data
        pairs = starts[:-1][np.diff(starts) == 2]
        one = np.concatenate([np.arange(len(values)), pairs, pairs + 1])
        other = np.concatenate([np.arange(len(values)), pairs + 1, pairs])
        bound = np.searchsorted(starts, one, side="right") - 1
        return columns[one], columns[other], bound, values[one] * values[other]


class Start(NamedTuple):
    """Values by column and prices by row, as of an earlier iterate, and the s·z to go on from."""

    values: np.ndarray
    prices: np.ndarray
    mean: float


class Point(NamedTuple):
    values: np.ndarray
    slack: np.ndarray
    multipliers: np.ndarray


class _Form(NamedTuple):
    """Equations as entries, on the program's columns and then the slacks."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray
    limit: np.ndarray  # by row of the program
    cost: np.ndarray
    step: np.ndarray
    slot: np.ndarray
    is_live: np.ndarray
    end: np.ndarray  # (side, column): the bound is end + share × capacity
    share: np.ndarray
    capacity: np.ndarray


def _standard_form(program: LinearProgram, structure: Structure) -> _Form:
    matrix, is_live = program.matrix, program.lower < program.upper
    known = matrix @ np.where(is_live, 0, program.lower)
    low, high = program.row_lower - known, program.row_upper - known
    is_equation = (structure.kind == BANDED) | (structure.kind == BORDER)
    ranged = np.flatnonzero(is_equation & (low < high))
    row = np.repeat(np.arange(len(low), dtype=np.int32), np.diff(matrix.indptr))
    kept = np.flatnonzero(is_equation[row] & is_live[matrix.indices])
    is_banded = structure.kind[ranged] == BANDED
    slack_slot = np.full(len(ranged), -1)
    slack_slot[is_banded] = np.unique(structure.row_slot[ranged[is_banded]], return_inverse=True)[1]
    end = np.array([np.append(program.lower, low[ranged]), np.append(program.upper, high[ranged])])
    share, capacity = np.zeros(end.shape), np.full(end.shape, -1, np.int32)
    limit = np.where(np.isfinite(low), low, high)
    for side, rows in enumerate(structure.bound_row):
        columns = np.flatnonzero(rows >= 0)
        own, other = structure.bound_entries[side, columns].T
        end[side, columns] = limit[rows[columns]] / matrix.data[own]
        share[side, columns] = -matrix.data[other] / matrix.data[own]
        capacity[side, columns] = matrix.indices[other]
    end[:, program.copies] = [[-np.inf], [np.inf]]
    return _Form(
        row=_joined(row[kept], ranged),
        column=_joined(matrix.indices[kept], len(is_live) + np.arange(len(ranged))),
        value=np.append(matrix.data[kept], -np.ones(len(ranged))),
        limit=np.where(low < high, 0, low),
        cost=np.append(program.owned(program.cost), np.zeros(len(ranged))),
        step=_joined(program.step, np.where(is_banded, structure.row_step[ranged], NO_STEP)),
        slot=_joined(structure.column_slot, (structure.columns + slack_slot + 1) * is_banded - 1),
        is_live=np.append(is_live, np.ones(len(ranged), bool)),
        end=end,
        share=share,
        capacity=capacity,
    )


def _joined(*indices: np.ndarray) -> np.ndarray:
    return np.concatenate(indices, dtype=np.int32)


def blocks_for(program: LinearProgram, structure: Structure, threads: int) -> int:
    """As many as pay. Each adds the levels at its cuts to the border, which one thread solves."""
    rows, steps = structure.rows, program.steps
    most = min(threads, max(steps * (structure.columns + rows) // _BLOCK_CELLS, 1), steps // LANES)
    if most <= 1:
        return 1
    capacities = ((program.step == NO_STEP) & (program.lower < program.upper)).sum()
    here = np.flatnonzero((structure.kind == BANDED) & (structure.row_step == steps // 2))
    reached = np.unique(program.matrix[here].indices)
    states, blocks = (program.step[reached] == steps // 2 - 1).sum(), np.arange(1.0, most + 1)
    in_steps = steps * (rows * (capacities + states) ** 2 + _COLUMN_WORK * structure.columns)
    return int(np.argmin(in_steps / blocks + (capacities + LANES * blocks * states) ** 3)) + 1


class BlockLayout:
    """`blocks`, `elimination` and `border` are what the method works on. The rest maps back."""

    def __init__(self, program: LinearProgram, structure: Structure, blocks: int = 1) -> None:
        self._program, self._structure = program, structure
        form = _standard_form(program, structure)  # too large to keep
        self._width = len(form.cost)
        lanes = blocks * LANES
        lengths = program.steps // lanes + (np.arange(lanes) < program.steps % lanes)
        packs, lane = int(lengths[0]), np.repeat(np.arange(lanes), lengths)
        self.padded_steps = packs * lanes
        self._block, self._lane = np.divmod(lane, LANES)
        # Shorter lanes start late, so that all end in their block's last pack.
        to_end = np.cumsum(lengths)[lane] - np.arange(program.steps)
        self._pack = (self._block + 1) * packs - to_end
        self._is_banded = structure.kind[form.row] == BANDED
        at = form.step[form.column]
        is_earlier = np.pad(program.is_earlier, (0, self._width - len(program.cost)))
        self._lags = self._is_banded & (at != NO_STEP) & (at != structure.row_step[form.row])
        self._lags |= self._is_banded & is_earlier[form.column]
        at_cuts = program.shared[(form.is_live & (form.step != NO_STEP))[program.shared]]
        self._states = np.unique(form.slot[np.append(form.column[self._lags], at_cuts)])
        is_joint = form.is_live & (form.step != NO_STEP) & ((to_end == 1)[form.step] | is_earlier)
        is_joint[is_joint] = np.isin(form.slot[is_joint], self._states)
        self._in_border = is_joint | (form.is_live & (form.step == NO_STEP))
        self._untimed = np.flatnonzero(self._in_border)
        self._timed = np.flatnonzero(form.is_live & ~self._in_border)
        self._wide = np.flatnonzero(structure.kind == BORDER)
        self._banded = np.flatnonzero(structure.kind == BANDED)
        border = len(self._untimed) + len(self._wide)
        dense, rows = int(team.largest(border)), int(team.largest(structure.rows))
        if is_too_dense(dense + rows, team.total(len(self._timed))):
            raise Unsuited("A time step, or the part that links the time steps, is too large.")
        if team.anywhere(_DENSE_BYTES * (dense**2 + 2 * rows**2) > psutil.virtual_memory().total):
            raise Unsuited("Its dense matrices would not fit in this machine's memory.")
        self._index = np.cumsum(self._in_border) - 1
        self._lay_out(form, blocks)

    def _lay_out(self, form: _Form, blocks: int) -> None:
        structure = self._structure
        n, m, states = int(form.slot.max()) + 1, structure.rows, len(self._states)
        on_border = self._in_border[form.column]
        inner, wide, fixed, outer = (
            np.flatnonzero((self._is_banded == banded) & (on_border == bordering))
            for bordering in (False, True)
            for banded in (True, False)
        )
        # The border's slots: capacities, wide rows, then the levels before and after each lane.
        is_joint = form.step[form.column[fixed]] != NO_STEP
        capacity = np.full((2, n), -1)
        for side in range(2):
            bounded = self._timed[form.capacity[side, self._timed] >= 0]
            capacity[side, form.slot[bounded]] = self._index[form.capacity[side, bounded]]
        multiplier = len(self._untimed) + np.searchsorted(self._wide, form.row[wide])
        held = self._index[form.column[fixed]]
        size = len(self._untimed) + len(self._wide)
        used = np.concatenate([capacity[capacity >= 0], multiplier, held[~is_joint]])
        shared = np.flatnonzero(np.bincount(used, minlength=1))
        slots = -(-(len(shared) + 2 * states) // TILE) * TILE
        of_slot = np.full((blocks, slots, LANES), size)
        of_slot[:, : len(shared)] = shared[:, None]
        fixed_slot, joints = np.searchsorted(shared, held), fixed[is_joint]
        state = np.searchsorted(self._states, form.slot[form.column[joints]])
        fixed_slot[is_joint] = len(shared) + state + states * ~self._lags[joints]
        fixed_step = structure.row_step[form.row[fixed]]
        at = fixed_step[is_joint]
        of_slot[self._block[at], fixed_slot[is_joint], self._lane[at]] = held[is_joint]
        capacity = np.where(capacity >= 0, np.searchsorted(shared, capacity), -1)

        inner_column = form.slot[form.column[inner]]
        reaches = np.zeros((n, 2 * m), np.float32)
        reaches[inner_column, structure.row_slot[form.row[inner]] + m * self._lags[inner]] = 1
        order = elimination_order(reaches.T @ reaches > 0)
        self._row_slot = np.append(np.argsort(order), -1)[structure.row_slot]
        reaches = reaches[:, np.append(order, m + order)]
        inner_row = self._row_slot[form.row[inner]] + m * self._lags[inner]
        entries = _Pattern.of(inner_column, inner_row, (n, 2 * m))
        wide_slot = np.searchsorted(shared, multiplier)
        wide_column, fixed_row = form.slot[form.column[wide]], self._row_slot[form.row[fixed]]
        couples = np.zeros((n, slots + 1), np.float32)
        couples[np.arange(n), capacity] = couples[wide_column, wide_slot] = 1
        touches = reaches.T @ couples[:, :-1] > 0
        touches[fixed_row, fixed_slot] = True
        order = slot_order(reaches.T @ reaches > 0, touches, len(shared))
        moved, touches = np.append(np.argsort(order), -1), touches[:, order]
        capacity = moved[capacity]
        self.border = self._border(form, outer, of_slot.take(order, axis=1))
        wides = _Pattern.of(wide_column, moved[wide_slot], (n, slots))
        fixeds = _Pattern.of(fixed_row, moved[fixed_slot], (m, slots))
        self.elimination = eliminate(reaches.T @ reaches > 0, touches, len(shared) + states)

        counts = [ITEMS * n, len(entries.rows), len(wides.rows), len(fixeds.rows), m]
        *firsts, count = np.cumsum(counts).tolist()
        items, has_bound = self._column_items(form, n, count)
        for first, pattern, which, step in (
            (firsts[0], entries, inner, form.step[form.column[inner]]),
            (firsts[1], wides, wide, form.step[form.column[wide]]),
            (firsts[2], fixeds, fixed, fixed_step),
        ):
            items.ravel()[self._cells(step, first + pattern.place, count)] = form.value[which]
        step, slot = structure.row_step[self._banded], self._row_slot[self._banded]
        items.ravel()[self._cells(step, firsts[3] + slot, count)] = form.limit[self._banded]
        self._row_cells = self._cells(step, slot, m)
        indices = (
            *(entries.starts, entries.columns, wides.starts, wides.columns),
            *(fixeds.rows, fixeds.columns),
        )
        sides = np.ascontiguousarray(capacity.T, np.int32)
        shape = n, m, slots, sides, *map(as_indices, indices), *firsts
        by_block = zip(np.split(items, blocks), np.split(has_bound, blocks, 1), strict=True)
        self.blocks = [  # each one's steps, and which (side, pack, column, lane) has a bound
            (PackedSteps._make([*shape, *_without_repeats(own)]), has) for own, has in by_block
        ]

    def _cells(self, step: np.ndarray, slot: np.ndarray, slots: int) -> np.ndarray:
        """Flat positions in an array of (pack, slot, lane)."""
        return (self._pack * slots * LANES + self._lane)[step] + slot * LANES

    def _column_items(self, form: _Form, n: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        timed, packs = self._timed, self.padded_steps // LANES
        step, slot = form.step[timed], form.slot[timed]
        self._column_cells = self._cells(step, slot, n)
        cells = self._cells(step, ITEMS * slot, count)
        items = np.zeros((packs, count, LANES))
        has_bound = np.zeros((2, packs, n, LANES), bool)
        flat = items.ravel()
        flat[COST * LANES :][cells] = form.cost[timed]
        for side, item in enumerate((FLOOR, CEILING)):
            end = form.end[side][timed]
            has_bound[side].ravel()[self._column_cells] = is_finite = np.isfinite(end)
            flat[item * LANES :][cells] = np.where(is_finite, end, 0)
            flat[(item + 1) * LANES :][cells] = form.share[side][timed]
        return items, has_bound

    def _border(self, form: _Form, outer: np.ndarray, of_slot: np.ndarray) -> Border:
        untimed, index = self._untimed, self._index
        places = np.searchsorted(self._wide, form.row[outer]), index[form.column[outer]]
        side, own = np.nonzero(np.isfinite(form.end[:, untimed]))
        self._border_sides = side, untimed[own]
        sign, capacity = 1.0 - 2 * side, form.capacity[self._border_sides]
        tied = np.flatnonzero(capacity >= 0)
        values = np.append(sign, -(sign * form.share[self._border_sides])[tied])
        entries = np.append(np.arange(len(own)), tied), np.append(own, index[capacity[tied]])
        ids, program = np.zeros(len(untimed) + len(self._wide), int), self._program
        ids[self.in_border(program.shared)] = program.ids[self._in_border[program.shared]]
        return Border(
            cost=form.cost[untimed],
            equations=sp.csr_array((form.value[outer], places), (len(self._wide), len(untimed))),
            limit=form.limit[self._wide],
            bounds=sp.csr_array((values, entries), (len(own), len(untimed))),
            floor=sign * form.end[self._border_sides],
            of_slot=of_slot,
            ids=ids,
            is_inner=(ids == 0) & np.pad(form.step[untimed] != NO_STEP, (0, len(self._wide))),
        )

    def columns(self, of_blocks: Iterable[np.ndarray], of_border: np.ndarray) -> np.ndarray:
        """By column of the program, from (pack, slot, lane) and the border. Fixed ones are 0."""
        values = np.zeros(self._width)
        values[self._timed] = np.concatenate(list(of_blocks)).ravel()[self._column_cells]
        values[self._untimed] = of_border[: len(self._untimed)]
        return values[: len(self._program.cost)]

    def warm(self, start: Start) -> tuple[list[Point], Point]:
        """The blocks' and the border's point on the central path that is nearest to `start`."""
        program, structure = self._program, self._structure
        # A row that only bounds a column presses on its capacity. For the column it is a z.
        reduced = program.cost - program.earned(start.prices * (structure.kind != BOUND))
        is_untimed = program.step == NO_STEP
        reduced[is_untimed] = (program.cost - program.earned(start.prices))[is_untimed]
        horizon, form = program.all_steps, _standard_form(program, structure)
        values = np.pad(start.values, (0, len(form.cost) - len(reduced)))
        ranged = form.row[form.column >= len(reduced)]  # the rows of the slack columns, in order
        activity = np.bincount(form.row, form.value * values[form.column], len(start.prices))
        values[len(reduced) :] = activity[ranged]
        sign, reduced = np.array([[1], [-1]]), np.append(reduced, start.prices[ranged])
        room = sign * (values - form.end - form.share * values[form.capacity])
        ratio = np.where(form.step == NO_STEP, 1 / horizon, 1.0)  # of s to z
        lead = np.where(np.isfinite(room), room, 0) - ratio * np.maximum(sign * reduced, 0)
        larger = np.abs(lead) / 2 + np.sqrt(lead**2 / 4 + start.mean * ratio)
        slack = np.where(lead > 0, larger, start.mean * ratio / larger)

        def packed(numbers: np.ndarray, cells: np.ndarray, slots: int) -> list[np.ndarray]:
            whole = np.zeros((self.padded_steps // LANES, slots, LANES))
            whole.ravel()[cells] = numbers
            return np.split(whole, len(self.blocks))

        steps = self.blocks[0][0]
        own = (packed(v[self._timed], self._column_cells, steps.columns) for v in (values, *slack))
        multipliers = packed(-start.prices[self._banded], self._row_cells, steps.rows)
        parts = zip(*own, multipliers, strict=True)
        border = Point(values[self._untimed], slack[self._border_sides], -start.prices[self._wide])
        return [Point(x, np.array([low, high]), y) for x, low, high, y in parts], border

    def in_border(self, columns: np.ndarray) -> np.ndarray:
        """Where these columns of the program are in the border, if they are."""
        return self._index[columns[self._in_border[columns]]]

    def prices(
        self, of_rows: np.ndarray, of_wide: np.ndarray, reduced: np.ndarray, of_border: np.ndarray
    ) -> np.ndarray:
        """What each row of the program adds to the cost for one more of its limit."""
        structure = self._structure
        prices = np.zeros(len(structure.kind))
        prices[self._banded], prices[self._wide] = -of_rows.ravel()[self._row_cells], -of_wide
        sides = np.zeros((2, self._width))
        sides[self._border_sides] = of_border
        sides[:, self._timed] = np.maximum(np.outer([1, -1], reduced.take(self._column_cells)), 0)
        for side, rows in enumerate(structure.bound_row):
            columns = np.flatnonzero(rows >= 0)
            factor = self._program.matrix.data[structure.bound_entries[side, columns, 0]]
            prices[rows[columns]] = (1 - 2 * side) * sides[side, columns] / factor
        return prices


class _Pattern(NamedTuple):
    """The distinct pairs among many, in order, and the `place` of each among them."""

    rows: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    place: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> _Pattern:
        is_met, flat = np.zeros(shape, bool), rows * shape[1] + columns
        is_met.ravel()[flat] = True
        starts = np.append(0, np.cumsum(is_met.sum(axis=1)))
        return cls(*np.nonzero(is_met), starts, (np.cumsum(is_met) - 1)[flat])  # type: ignore[call-arg]


def _without_repeats(items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Most items are the same in every pack. Kept once, they stay in the processor's cache."""
    is_new = np.ones(items.shape[:2], bool)
    is_new[1:] = (items[1:] != items[:-1]).view(f"u{LANES}")[..., 0]
    where = np.cumsum(is_new, dtype=np.uint32).reshape(is_new.shape) - np.uint32(1)
    kept = np.flatnonzero(is_new)
    numbers = np.take(items.reshape(-1, LANES), kept, axis=0, out=vectors(len(kept)), mode="clip")
    return np.maximum.accumulate(where * is_new, axis=0), numbers
