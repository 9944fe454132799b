"""The border's dense system. In a team, its cost is linear in the number of stretches.

A stretch touches only the capacities and the cuts at its two ends. So each member eliminates what
is its own, and the *root* then eliminates one cut after another.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from buq_dask.lp import team


class _Front:
    """A dense symmetric matrix on some `unknowns`, of which those with `is_done` are eliminated."""

    def __init__(self, matrix: np.ndarray, unknowns: np.ndarray, is_done: np.ndarray) -> None:
        self._done, self.kept = unknowns[is_done], unknowns[~is_done]
        own = matrix if is_done.all() else matrix[is_done][:, is_done]
        self._coupling, self.rest = matrix[~is_done][:, is_done], matrix[~is_done][:, ~is_done]
        self._scale = 1 / np.sqrt(np.maximum(np.abs(own.diagonal()), 1.0))
        own *= self._scale
        own *= self._scale[:, None]
        self._lu = lapack.dgetrf(own.T, overwrite_a=True)[:2] if len(own) else ()
        if self._lu and len(self.kept):
            coupling = self._coupling * self._scale
            self.rest -= coupling @ lapack.dgetrs(*self._lu, coupling.T)[0]
            self.rest = (self.rest + self.rest.T) / 2

    def _solved(self, side: np.ndarray) -> np.ndarray:
        return self._scale * lapack.dgetrs(*self._lu, self._scale * side)[0] if self._lu else side

    def forward(self, side: np.ndarray) -> None:
        if len(self.kept):
            side[self.kept] -= self._coupling @ self._solved(side[self._done])

    def back(self, side: np.ndarray) -> None:
        """`side` has the values of the kept unknowns already, and gets those of the others."""
        side[self._done] = self._solved(side[self._done] - side[self.kept] @ self._coupling)


class Root:
    """From each member's matrix, and the id of each of its unknowns: 0 if no other has it."""

    def __init__(self, pieces: list[tuple[np.ndarray, np.ndarray]]) -> None:
        every = np.concatenate([ids for ids, _ in pieces]).astype(int)
        every[every == 0] = -1 - np.arange((every == 0).sum())
        known, unknowns = np.unique(every, return_inverse=True)
        self._unknowns = np.split(unknowns, np.cumsum([len(ids) for ids, _ in pieces])[:-1])
        self._size, last = len(known), np.zeros(len(known), int)
        for rank, own in enumerate(self._unknowns):
            last[own] = rank
        self._fronts, kept, rest = [], np.zeros(0, int), np.zeros((0, 0))
        for rank, (own, (_, piece)) in enumerate(zip(self._unknowns, pieces, strict=True)):
            both = np.union1d(kept, own)
            matrix = np.zeros((len(both), len(both)))
            for which, part in (kept, rest), (own, piece):
                at = np.searchsorted(both, which)
                matrix[np.ix_(at, at)] += part
            self._fronts.append(front := _Front(matrix, both, last[both] == rank))
            kept, rest = front.kept, front.__dict__.pop("rest")

    def solve(self, sides: list[np.ndarray]) -> list[np.ndarray]:
        side = np.bincount(np.concatenate(self._unknowns), np.concatenate(sides), self._size)
        for front in self._fronts:
            front.forward(side)
        for front in reversed(self._fronts):
            front.back(side)
        return [side[own] for own in self._unknowns]


class BorderSolver:
    """`is_inner` marks the levels where this member's own lanes meet.

    A multiplier is left to the root: its pivot may be all but 0 until a cut is eliminated with it.
    """

    def __init__(self, matrix: np.ndarray, ids: np.ndarray, is_inner: np.ndarray) -> None:
        is_done = is_inner | team.is_alone()
        self._front = _Front(matrix, np.arange(len(ids)), is_done)
        self._unsent: Any = ids[~is_done], self._front.rest

    def solve(self, side: np.ndarray) -> np.ndarray:
        """In place."""
        self._front.forward(side)
        if not team.is_alone():
            kept, piece, self._unsent = self._front.kept, self._unsent, None
            side[kept] = team.combined(_solve_at_root, (piece, side[kept]))
        self._front.back(side)
        return side


@np.errstate(all="ignore")
def _solve_at_root(asked: list[Any], kept: dict[str, Any]) -> list[np.ndarray]:
    """The matrices come with the first right-hand side, which saves a round trip."""
    pieces, sides = zip(*asked, strict=True)
    if pieces[0] is not None:
        kept["root"] = Root([*pieces])
    return kept["root"].solve([*sides])
