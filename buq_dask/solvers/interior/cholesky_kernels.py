"""The normal equations' Cholesky factor L, step after step, and their Schur complement.

`factor` has a spare pack at each end, and holds each diagonal entry as its inverse.
"""

import numpy as np

from buq_dask.solvers.compiling import entry, inlined
from buq_dask.solvers.interior.elimination import TILE, Elimination, SplitRows
from buq_dask.solvers.interior.simd import (
    LANES,
    Vector,
    add_to,
    fetch,
    if_positive,
    load,
    places,
    root,
    size,
    splat,
    store,
)

_CACHED_TILES = 6  # meet each other tile in turn. With hundreds of rows, they fill an L2 cache
# A store's first level fades step by step, and products below 1e-308 are slow on most processors.
_FADED = 1e-100


@inlined
def _eliminate_column(
    pattern: Elimination, factor: np.ndarray, first: int, column: int, reach: int, least: float
) -> None:
    """It updates only the first `reach` of the columns that depend on it."""
    begin, end = fetch(pattern.starts, column), fetch(pattern.starts, column + 1)
    inverse = 1.0 / root(size(load(factor, first + begin)) + least)
    store(factor, first + begin, inverse)
    for place in range(begin + 1, end):
        value = load(factor, first + place) * inverse
        store(factor, first + place, value)
        line, value = len(pattern.entry) * fetch(pattern.rows, place), 0.0 - value
        for other in range(begin + 1, min(place, begin + reach) + 1):
            target = first + fetch(pattern.entry, line + fetch(pattern.rows, other))
            add_to(factor, target, value * load(factor, first + other))


@inlined
def _update_by_panel(pattern: Elimination, factor: np.ndarray, first: int, column: int) -> None:
    """What four columns take from the later ones, with one store for four products."""
    begin, end = fetch(pattern.starts, column + 3) + 1, fetch(pattern.starts, column + 4)
    one = first + fetch(pattern.starts, column + 1) - end
    two = first + fetch(pattern.starts, column + 2) - end
    three = first + fetch(pattern.starts, column + 3) - end
    for place in range(begin, end):
        a, b = load(factor, one + place), load(factor, two + place)
        c, d = load(factor, three + place), load(factor, first + place)
        line = len(pattern.entry) * fetch(pattern.rows, place)
        for other in range(place, end):  # down one column, so that the stores are in order
            target = first + fetch(pattern.entry, line + fetch(pattern.rows, other))
            value = load(factor, target) - a * load(factor, one + other)
            value = value - b * load(factor, two + other) - c * load(factor, three + other)
            store(factor, target, value - d * load(factor, first + other))


@entry
def factorise(
    pattern: Elimination, regularisation: float, least_pivot: float, factor: np.ndarray
) -> None:
    m, count = len(pattern.starts) - 1, len(pattern.rows)
    for pack in range(-1, len(factor) - 2):
        first = (pack + 1) * count
        for column in range(m):  # of the next step, before this one takes anything from it
            place = first + count + fetch(pattern.starts, column)
            store(factor, place, regularisation * load(factor, place) + least_pivot)
        done = 0 if pack >= 0 else m
        while done < m:
            width = TILE if fetch(pattern.panels, done) else 1
            for column in range(done, done + width):
                reach = done + width - column - 1 if width > 1 else 2 * m
                _eliminate_column(pattern, factor, first, column, reach, least_pivot)
            if width > 1:
                _update_by_panel(pattern, factor, first, done)
            done += width


@inlined
def _flushed(value: Vector) -> Vector:
    return if_positive(size(value) - _FADED, value)


@inlined
def _substitute_tile(
    pattern: Elimination, factor: np.ndarray, pack: int, tile: int, work: np.ndarray
) -> None:
    m, count, parity = len(pattern.starts) - 1, len(pattern.rows), pack & 1
    ring, sources = tile * 2 * m, parity * len(pattern.row_entries)
    for index in places(pattern.tile_starts, tile):
        row = fetch(pattern.tile_rows, index)
        at = TILE * (ring + parity * m + row)
        a, b, c, d = load(work, at), load(work, at + 1), load(work, at + 2), load(work, at + 3)
        for place in places(pattern.row_starts, row):
            value = load(factor, pack * count + fetch(pattern.row_entries, place))
            source = TILE * (ring + fetch(pattern.row_sources, sources + place))
            a -= value * load(work, source)
            b -= value * load(work, source + 1)
            c -= value * load(work, source + 2)
            d -= value * load(work, source + 3)
        inverse = load(factor, (pack + 1) * count + fetch(pattern.starts, row))
        store(work, at, _flushed(a * inverse))
        store(work, at + 1, _flushed(b * inverse))
        store(work, at + 2, _flushed(c * inverse))
        store(work, at + 3, _flushed(d * inverse))


@inlined
def _multiply_tiles(
    pattern: Elimination, work: np.ndarray, steps: int, left: int, right: int, out: np.ndarray
) -> None:
    """Over one or both steps of the ring. Half a tile at a time fits in sixteen registers."""
    m, starts = len(pattern.starts) - 1, pattern.tile_starts
    begin, end = fetch(starts, left), fetch(starts, left + 1)
    if fetch(starts, right + 1) - fetch(starts, right) < end - begin:
        begin, end = fetch(starts, right), fetch(starts, right + 1)
    part = 0.5 if left == right else 1.0  # which gives each pair both ways round
    for half in range(0, TILE, 2):
        a = b = c = d = e = f = g = h = splat(0.0)
        for step in range(steps):
            for index in range(begin, end):
                row = step * m + fetch(pattern.tile_rows, index)
                one, other = TILE * (left * 2 * m + row) + half, TILE * (right * 2 * m + row)
                u, v = load(work, one), load(work, one + 1)
                w, x = load(work, other), load(work, other + 1)
                y, z = load(work, other + 2), load(work, other + 3)
                a, b, c, d = a + u * w, b + u * x, c + u * y, d + u * z
                e, f, g, h = e + v * w, f + v * x, g + v * y, h + v * z
        at = (left * TILE + half) * len(out) + right * TILE
        add_to(out, at, part * a)
        add_to(out, at + 1, part * b)
        add_to(out, at + 2, part * c)
        add_to(out, at + 3, part * d)
        add_to(out, at + len(out), part * e)
        add_to(out, at + len(out) + 1, part * f)
        add_to(out, at + len(out) + 2, part * g)
        add_to(out, at + len(out) + 3, part * h)


@inlined
def _substitute_step(
    pattern: Elimination, factor: np.ndarray, coupling: np.ndarray, pack: int, work: np.ndarray
) -> int:
    """One step of V = L⁻¹E, into its half of the ring. Gives how many tiles are not zero."""
    m, count = len(pattern.starts) - 1, len(pattern.coupled_rows)
    tiles = pattern.early_tiles if pack < len(factor) - 3 else len(pattern.tile_starts) - 1
    here = (pack & 1) * m
    for tile in range(tiles):
        for index in places(pattern.tile_starts, tile):
            at = TILE * (tile * 2 * m + here + fetch(pattern.tile_rows, index))
            for slot in range(TILE):
                store(work, at + slot, splat(0.0))
    for place in range(count):
        slot, row = fetch(pattern.coupled_slots, place), fetch(pattern.coupled_rows, place)
        at = (slot & -TILE) * 2 * m + TILE * (here + row) + (slot & (TILE - 1))
        store(work, at, load(coupling, pack * count + place))
    for tile in range(tiles):
        _substitute_tile(pattern, factor, pack, tile, work)
    return tiles


@entry
def complement(
    pattern: Elimination,
    factor: np.ndarray,
    coupling: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add VᵀV to `out` + `out`ᵀ, where V = L⁻¹E. `work`, all zeros, takes two steps of V."""
    packs = len(factor) - 2
    for pack in range(packs):
        tiles = _substitute_step(pattern, factor, coupling, pack, work)
        if pack & 1 or pack == packs - 1:
            for first in range(0, tiles, _CACHED_TILES):
                end = min(first + _CACHED_TILES, tiles)
                for other in range(end):
                    for tile in range(max(first, other), end):
                        _multiply_tiles(pattern, work, 1 + (pack & 1), tile, other, out)


@entry
def wide_complement(
    pattern: Elimination,
    system: tuple[np.ndarray, np.ndarray, np.ndarray],
    rows: SplitRows,
    first: int,
    work: np.ndarray,
    dense: np.ndarray,
) -> None:
    """As `complement` from the pack `first`, but it leaves the dense rows of V for BLAS.

    `system` has the factor, the coupling and `out`. `dense` is (lane, slot, pack, dense row).
    """
    (factor, coupling, out), m = system, len(pattern.starts) - 1
    for pack in range(first, first + dense.shape[2]):
        here = (pack & 1) * m
        _substitute_step(pattern, factor, coupling, pack, work)
        for slot in range(dense.shape[1]):
            own = work[slot // TILE, here:, slot % TILE]
            for lane in range(LANES):
                for number in range(len(rows.dense)):
                    dense[lane, slot, pack - first, number] = own[rows.dense[number], lane]
        for row in range(m):
            for place in places(rows.starts, row):
                left = fetch(rows.tiles, place)
                for before in range(fetch(rows.starts, row), place + 1):
                    right = fetch(rows.tiles, before)
                    one, other = (left * 2 * m + here + row), (right * 2 * m + here + row)
                    for slot in range(TILE):
                        value = load(work, TILE * one + slot) * (0.5 if left == right else 1.0)
                        at = (left * TILE + slot) * len(out) + right * TILE
                        for beside in range(TILE):
                            add_to(out, at + beside, value * load(work, TILE * other + beside))


@entry
def substitute(pattern: Elimination, factor: np.ndarray, values: np.ndarray) -> None:
    """Solve L Lᵀ v = `values` in place. Its pack past the last step's is zero."""
    m, count, packs = len(pattern.starts) - 1, len(pattern.rows), len(factor) - 2
    for pack in range(packs):
        first = (pack + 1) * count
        for column in range(m):
            begin = fetch(pattern.starts, column)
            value = load(values, pack * m + column) * load(factor, first + begin)
            store(values, pack * m + column, value)
            value = 0.0 - value
            for place in range(begin + 1, fetch(pattern.starts, column + 1)):
                row = pack * m + fetch(pattern.rows, place)
                add_to(values, row, value * load(factor, first + place))
    for pack in range(packs - 1, -1, -1):
        first = (pack + 1) * count
        for column in range(m - 1, -1, -1):
            begin, value = fetch(pattern.starts, column), load(values, pack * m + column)
            for place in range(fetch(pattern.starts, column + 1) - 1, begin, -1):
                row = pack * m + fetch(pattern.rows, place)
                value -= load(factor, first + place) * load(values, row)
            store(values, pack * m + column, value * load(factor, first + begin))


@entry
def couple(
    pattern: Elimination, coupling: np.ndarray, rows: np.ndarray, border: np.ndarray, is_back: bool
) -> None:
    """rows += E border, or if `is_back`, border −= Eᵀ rows."""
    m, count = len(pattern.starts) - 1, len(pattern.coupled_rows)
    for pack in range(len(rows) - 1):
        for place in range(count):
            row = pack * m + fetch(pattern.coupled_rows, place)
            slot, factor = fetch(pattern.coupled_slots, place), load(coupling, pack * count + place)
            if is_back:
                add_to(border, slot, 0.0 - load(rows, row) * factor)
            else:
                add_to(rows, row, load(border, slot) * factor)
