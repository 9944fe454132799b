"""The cuts so far: a lower bound on the cost of any capacities, and its minimum in a box."""

from contextlib import suppress

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.solvers.benders import master_kernel as kernel


class Cuts:
    def __init__(self, first: np.ndarray, cost: np.ndarray) -> None:
        """`first` are the cuts that will be added first, one a group."""
        n, self._cost = len(cost), cost
        self._bundle = kernel.Bundle(
            counts=np.zeros(2, np.int64),
            cuts=np.empty((0, n + 1)),
            group=np.empty(0, np.uint16),
            error=np.empty(0),
            held=np.empty(0, np.int64),
            heights=np.empty(0),
            order=np.empty(0, np.uint32),
        )
        self._basis = kernel.MasterBasis(
            key=np.arange(len(first), dtype=np.uint32),
            active=self._best_corner(first),
            rows=np.zeros((n + 1, n + 1)),
            edges=np.zeros((n + 1, n)),
            multipliers=np.zeros(n + 1),
            rates=np.zeros(n + 1),
        )

    def _best_corner(self, keys: np.ndarray) -> np.ndarray:
        """The bounds that hold at the minimum, if each group had only its key cut."""
        is_falling = self._cost + keys[:, :-1].sum(axis=0) < 0
        return -1 - 2 * np.arange(len(self._cost)) - is_falling

    def add(self, cuts: np.ndarray, x: np.ndarray) -> tuple[float, int]:
        """Add those that raise the bound at `x`. Returns the sum of all there, and how many."""
        counts, *columns = self._bundle
        before = int(counts[0])
        if before + len(cuts) > len(self._bundle.cuts):
            size = 2 * before + 32 * len(cuts)
            grown = [np.empty_like(old, shape=(size, *old.shape[1:])) for old in columns]
            for new, old in zip(grown, columns, strict=True):
                new[:before] = old[:before]
            self._bundle = kernel.Bundle(counts, *grown)
        return kernel.add_cuts(self._bundle, self._basis, cuts, x), int(counts[0]) - before

    def minimise(self, box: np.ndarray, x: np.ndarray, ceiling: float) -> float:
        """Move `x` to the minimum, and give its value. `box` is (lower, upper, typical size).

        A value over `ceiling` is known to be wrong.
        """
        problem = self._bundle, self._basis, self._cost, box, x
        with suppress(SolveError):
            if (value := kernel.minimise(*problem)) <= ceiling:
                return value
        # Among many ties, rounding can spoil the basis. The cuts still hold.
        self._basis.active[:] = self._best_corner(self._bundle.cuts[self._basis.key])
        x[:] = box[0]
        if (value := kernel.minimise(*problem)) <= ceiling:
            return value
        raise SolveError("Rounding errors prevent a solution of the master problem.")

    def all(self) -> tuple[np.ndarray, np.ndarray]:
        """The cuts, and the group of each."""
        count = self._bundle.counts[0]
        return self._bundle.cuts[:count], self._bundle.group[:count].astype(int)

    def least_slope(self, cost: np.ndarray, box: np.ndarray) -> float:
        """The least rise under `cost` on leaving the last minimum, for a move of typical size.

        The minimum is one of `cost` too unless that is negative, and the only one if positive.
        """
        active, edges = self._basis.active, self._basis.edges[:-1]
        multipliers = -edges @ (cost + self._bundle.cuts[self._basis.key, :-1].sum(axis=0))
        is_cut = active >= 0
        can_leave = is_cut | (box[0] < box[1])[np.where(is_cut, 0, (-1 - active) // 2)]
        groups = self._bundle.group[active[is_cut]]
        alike = (groups[:, None] == groups).astype(float)
        rises = np.append(multipliers[can_leave], 1 - alike @ multipliers[is_cut])
        moves = np.vstack([edges[can_leave], alike @ edges[is_cut]])
        return float(np.min(rises / np.abs(moves / box[2]).max(axis=1), initial=np.inf))
