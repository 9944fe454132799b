"""The pattern of one step's Cholesky factor, which serves every step.

Rows 0 to m − 1 are a step's own, and m to 2m − 1 the next step's. Each array of a step runs on into
the next step's, so an index past its end means the next step.
"""

from typing import Any, NamedTuple

import numpy as np

TILE = 4  # border slots that the kernels hold in registers at once
# A column with so many rows is factorised along with the next ones, if that adds few zeros.
_LONG, _PADDING = 16, 1.1
_FEW_SLOTS = 32  # so few are not worth sorting
_DENSE = 0.3  # of a row's tiles. From there, BLAS is quicker though it multiplies the zeros too


class Elimination(NamedTuple):
    """The factor L by column and by row, and the coupling E of the rows to the border."""

    starts: np.ndarray  # of each column of L, whose first entry is its diagonal
    rows: np.ndarray
    panels: np.ndarray  # by column: whether it begins `TILE` columns with the same rows below them
    entry: np.ndarray  # (row, row) to the place in L
    row_starts: np.ndarray
    row_entries: np.ndarray  # places in L, counted from the step before
    row_sources: np.ndarray  # (parity of the step, entry): its column, in a ring of two steps
    coupling: np.ndarray  # (row, border slot) to the place in E
    coupled_rows: np.ndarray
    coupled_slots: np.ndarray
    tile_starts: np.ndarray
    tile_rows: np.ndarray  # for each tile of the border, the rows of L⁻¹E that are not zero
    early_tiles: int  # those that are not zero before a lane's last step


class SplitRows(NamedTuple):
    """The rows of L⁻¹E that are mostly filled, and the tiles of each other row."""

    dense: np.ndarray
    starts: np.ndarray
    tiles: np.ndarray

    @classmethod
    def of(cls, pattern: Elimination) -> "SplitRows":
        m, tiles = len(pattern.starts) - 1, len(pattern.tile_starts) - 1
        is_filled = np.zeros((m, tiles), bool)
        tile = np.repeat(np.arange(tiles), np.diff(pattern.tile_starts))
        is_filled[pattern.tile_rows, tile] = True
        is_dense = is_filled.sum(axis=1) > _DENSE * pattern.early_tiles
        rows, own = np.nonzero(is_filled & ~is_dense[:, None])
        starts = np.searchsorted(rows, np.arange(m + 1))
        return cls(*map(as_indices, (np.flatnonzero(is_dense), starts, own)))


def elimination_order(graph: np.ndarray) -> np.ndarray:
    """Minimum degree, with the rows that reach back a step last. `graph` is (2m, 2m)."""
    m = len(graph) // 2
    carries = graph[m:].any(axis=1)
    graph, order = _folded(graph), []
    is_left = np.append(~carries, np.zeros(m, bool))
    degree = graph.sum(axis=1)
    while is_left.any():
        row = int(np.where(is_left, degree, len(graph) + 1).argmin())
        near = np.flatnonzero(graph[row])
        graph[np.ix_(near, near)] = True
        graph[row] = graph[:, row] = is_left[row] = False
        degree[near] = graph[near].sum(axis=1)
        order.append(row)
    return np.append(order, np.flatnonzero(carries)).astype(int)


def slot_order(graph: np.ndarray, touches: np.ndarray, shared: int) -> np.ndarray:
    """The first `shared` slots sorted, so that those of one tile fill the same rows of L⁻¹E."""
    m, order = len(graph) // 2, np.arange(touches.shape[1])
    if m and shared > _FEW_SLOTS:
        below, is_filled = np.triu(graph[:m, :m], 1), touches[:m, :shared] | touches[m:, :shared]
        for row in range(m):  # each passes its fill to its parent in the elimination tree
            if below[row, parent := below[row].argmax()]:
                below[parent, parent + 1 :] |= below[row, parent + 1 :]
                is_filled[parent] |= is_filled[row]
        order[:shared] = np.lexsort(is_filled)
    return order


def _folded(graph: np.ndarray) -> np.ndarray:
    """With what the step before leaves: its fill joins all the rows that reach back."""
    m, graph = len(graph) // 2, graph.copy()
    carries = np.flatnonzero(graph[m:].any(axis=1))
    graph[np.ix_(carries, carries)] = True
    return graph


def eliminate(graph: np.ndarray, touches: np.ndarray, early_slots: int) -> Elimination:
    """`graph` is in elimination order, and `touches` is (2m, border slot)."""
    m, slots = len(graph) // 2, touches.shape[1]
    graph = _folded(graph) | np.eye(2 * m, dtype=bool)
    panels, row = np.zeros(m, bool), 0
    while row < m:
        later = row + np.flatnonzero(graph[row, row:])
        if len(later) >= _LONG and row + TILE <= m:
            shared = row + np.flatnonzero(graph[row : row + TILE, row:].any(axis=0))
            panels[row] = len(shared) <= _PADDING * len(later) + TILE
            later = shared if panels[row] else later
        graph[np.ix_(later, later)] = True
        row += TILE if panels[row] else 1
    columns, rows = np.nonzero(np.triu(graph)[:m])
    entry = np.zeros((2 * m, 2 * m), np.int32)
    entry[rows, columns] = entry[columns, rows] = np.arange(len(rows))
    entry[m:, m:] = entry[:m, :m] + len(rows)
    below = np.flatnonzero(rows != columns)
    below = below[np.argsort(rows[below] % max(m, 1), kind="stable")]
    is_earlier = rows[below] >= m
    is_coupled = touches[:m] | touches[m:]
    coupled_rows, coupled_slots = np.nonzero(is_coupled)
    coupling = np.cumsum(is_coupled).reshape(m, slots) - 1
    row_starts = np.searchsorted(rows[below] % max(m, 1), np.arange(m + 1))
    is_filled = is_coupled.reshape(m, slots // TILE, TILE).any(axis=2)
    before = -1
    while before != (before := is_filled.sum()):
        for row in range(m):
            sources = columns[below[row_starts[row] : row_starts[row + 1]]]
            is_filled[row] |= is_filled[sources].any(axis=0)
    tiles, tile_rows = np.nonzero(is_filled.T)
    arrays: tuple[Any, ...] = (
        np.searchsorted(columns, np.arange(m + 1)),
        rows,
        panels,
        entry,
        row_starts,
        below + len(rows) * ~is_earlier,
        [columns[below] + m * (is_earlier ^ is_odd) for is_odd in (False, True)],
        np.vstack([coupling, coupling + len(coupled_rows)]),
        coupled_rows,
        coupled_slots,
        np.searchsorted(tiles, np.arange(slots // TILE + 1)),
        tile_rows,
    )
    return Elimination._make([*map(as_indices, arrays), -(-early_slots // TILE)])


def as_indices(values: np.ndarray | list[np.ndarray]) -> np.ndarray:
    return np.ascontiguousarray(values, np.int32)
