"""Which capacities are in the working set: those that are built, and those that nearly pay."""

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.lp.program import NO_STEP, LinearProgram
from buq_dask.solvers.working_set.pricing import Priced
from buq_dask.solvers.working_set.restriction import AT_LOWER, AT_UPPER, FREE

_LARGEST_SHARE = 0.45  # of the capacities: a larger set saves too little
# A capacity that loses less than this share of its cost may pay once the prices have moved. It is
# for expensive plants. A cheap line pays once it is full in a few steps, so its margin is wider.
_MARGIN, _WIDEST_MARGIN = 0.04, 0.95
STORE_MARGIN = 0.015  # a store slows each iteration several times as much as a plant does
_FEW_PLANTS, _FEW_STORES, _SPARE_STORES = 32, 8, 3  # that may join in one round
_STORE_PARTS = 4  # capacities. More are a network of stores and pipes, whose parts may leave singly
# Of the cost, times the root of the gap: what is left of a capacity that is not built. At a gap of
# 2e-4, a store that loses `STORE_MARGIN` keeps about so much.
_UNBUILT = 5e-3


class WorkingSet:
    """`held` says where each capacity is held. At first all are, unless `start` builds them."""

    def __init__(self, program: LinearProgram, start: np.ndarray | None) -> None:
        is_untimed = program.step == NO_STEP
        self._cost, lower, upper = (
            each[is_untimed] for each in (program.cost, program.lower, program.upper)
        )
        self._ends = {AT_UPPER: upper, AT_LOWER: lower}
        self._may_be_held = (self._cost > 0) & np.isfinite(lower) & (lower < upper)
        self.held, self.candidates = AT_LOWER * self._may_be_held, int(self._may_be_held.sum())
        self._stays = ~self._may_be_held
        if start is not None and len(start) == len(lower):
            self._stays |= (lower < start) & (start < upper)
            self.held = np.where(self._stays, FREE, np.where(start < upper, AT_LOWER, AT_UPPER))
        self._store = np.arange(len(lower))  # the first capacity of its store, where that is known
        self._is_store = np.zeros(len(lower), bool)
        cost = np.where(self._may_be_held, self._cost, np.inf)
        quartile = np.quantile(cost[self._may_be_held], 0.75) if self._may_be_held.any() else 0
        self._margin = np.clip(_MARGIN * (quartile / 4 / cost) ** 2, _MARGIN, _WIDEST_MARGIN)

    def state(self) -> list[np.ndarray]:
        return [self.held, self._stays, self._store, self._is_store]

    def restore(self, state: list[np.ndarray]) -> None:
        """A stretch has its running totals after the capacities, and `state` may lack those."""
        for own, kept in zip(self.state(), state, strict=True):
            own[: len(kept)] = kept

    @property
    def size(self) -> int:
        return int((self._may_be_held & (self.held == FREE)).sum())

    @property
    def is_large(self) -> bool:
        return self.size >= _LARGEST_SHARE * self.candidates

    def require_small(self) -> None:
        if self.is_large:
            raise SolveError(f"{self.size} of the {self.candidates} capacities may be built.")

    def free(self, is_chosen: np.ndarray) -> None:
        self.held[is_chosen] = FREE

    def keep(self, is_chosen: np.ndarray) -> None:
        self.free(is_chosen)
        self._stays |= is_chosen

    def grow(self, priced: Priced) -> None:
        """Like capacities at many buses all seem to pay until a few are built, so few join."""
        loss, is_store, size = priced.loss, priced.store >= 0, self.size
        self._is_store |= is_store
        is_one = is_store & (np.bincount(priced.store + 1)[priced.store + 1] <= _STORE_PARTS)
        self._store = np.where(is_one, np.minimum(self._store, priced.store), self._store)
        plants = np.flatnonzero(~is_store & (loss < self._margin))
        self.free(plants[np.argsort(loss[plants], kind="stable")][: max(_FEW_PLANTS, size)])
        stores = np.unique(priced.store[is_store & (loss < STORE_MARGIN)])
        count = min((loss[stores] < 0).sum() + _SPARE_STORES, max(_FEW_STORES, size // 6))
        self.free(np.isin(priced.store, stores[np.argsort(loss[stores], kind="stable")][:count]))

    def shrink(
        self,
        program: LinearProgram,
        primal: np.ndarray,
        dual: np.ndarray,
        gap: float,
        *,
        once: bool,
    ) -> None:
        """Hold what is plainly going to a bound. With `once`, it stays if it then joins again."""
        is_untimed = program.step == NO_STEP
        reduced = (program.cost - program.earned(dual))[is_untimed]
        least = _UNBUILT * np.sqrt(gap) * program.dot(np.abs(program.cost), np.abs(primal))
        may_go = (self.held == FREE) & ~self._stays
        for side, end in self._ends.items():
            money = np.where(self._may_be_held, np.abs(primal[is_untimed] - end), 0) * self._cost
            goes = may_go & (np.bincount(self._store, money)[self._store] < least)
            # A store's reduced costs say little, since its own prices take up its loss.
            goes &= self._is_store | (side * reduced > self._margin * self._cost)
            self.held[goes] = side
            self._stays |= goes & once
