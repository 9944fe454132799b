"""The best capacities: Benders cuts in a trust region, under branch and bound for integer ones."""

import heapq
import math
from dataclasses import dataclass

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.lp.program import typical
from buq_dask.solvers.benders.cuts import Cuts
from buq_dask.solvers.benders.subproblems import Subproblems
from buq_dask.solvers.watching import report

# The tie rule perturbs the costs, by this share of a typical one. Where the perturbation has
# done more than break a tie, the next size is tried.
_PERTURBATIONS = (1e-9, 1e-11)
_MOST_SWEEPS = 20_000
_INTEGRALITY = 1e-9
_OVERSHOOT = 1e-9  # a minimum this far over a cost within its box is more than rounding
_CLOSE = 1e-5  # a gap at which it pays to branch


class _PerturbedTooFar(SolveError):
    pass


@dataclass(frozen=True)
class MasterSolution:
    capacities: np.ndarray
    bound: float  # no capacities are cheaper
    may_be_tied: bool
    cuts: np.ndarray  # (cut, capacity + 1), which together prove the bound
    groups: np.ndarray  # of each cut
    is_stated: np.ndarray | None = None  # the steps that were stated in full, if any


@dataclass(frozen=True)
class _Leaf:
    """What is known of the capacities within some bounds."""

    x: np.ndarray
    value: float  # none within the bounds costs less, with the perturbation
    bound: float  # nor less than this without it
    may_be_tied: bool = False


def best_capacities(subproblems: Subproblems, start: np.ndarray, radius: float) -> MasterSolution:
    """`subproblems` must be solved at `start`, and grouped."""
    if not len(start):
        cuts = subproblems.cuts()
        return MasterSolution(start, float(cuts.sum()), False, cuts, np.arange(len(cuts)))
    for perturbation in _PERTURBATIONS:
        try:
            return _Search(subproblems, perturbation, start).run(radius)
        except _PerturbedTooFar:
            subproblems.solve(start)
    raise SolveError("Some capacities are so close in cost that it cannot choose between them.")


class _Search:
    def __init__(self, subproblems: Subproblems, perturbation: float, start: np.ndarray) -> None:
        form = self._form = subproblems.form
        self._subproblems, self._start, self._sweeps = subproblems, start, 0
        power = form.power_per_capacity
        self._size = subproblems.peak / power
        costs = form.capacity_cost / power
        unit = typical(costs if costs.any() else form.cost)
        self._perturbation = perturbation * unit * np.array(subproblems.rule.capacities)
        self._most_perturbed = np.abs(self._perturbation) @ (start + self._size)
        self._cost = form.capacity_cost + self._perturbation
        self._flat = 1e-12 * unit * subproblems.peak  # a change in cost that is only rounding
        self._cuts = Cuts(subproblems.cuts(), self._cost)
        self._start_value = self._add_cuts(start)[0]

    def run(self, radius: float) -> MasterSolution:
        form, rival = self._form, math.inf
        best: _Leaf | None = None
        root = (form.least, form.most, self._start, self._start_value, radius)
        queue, made = [(-math.inf, 0, root)], 0
        while queue:
            node = heapq.heappop(queue)[2]
            leaf = self._descend(*node, cutoff=math.inf if best is None else best.value)
            fraction = self._fractions(leaf.x)
            if best is not None and leaf.value >= best.value - 1e-2 * self._flat:
                rival = min(rival, leaf.bound)
            elif fraction.max() <= _INTEGRALITY:
                best, rival = leaf, rival if best is None else min(rival, best.bound)
            else:
                for child in self._children(node[0], node[1], leaf.x, int(fraction.argmax())):
                    made += 1
                    # Depth first until there is a solution to prune with.
                    heapq.heappush(queue, (leaf.value if best else -math.inf, -made, child))
        assert best is not None
        bound = min(best.bound, rival)
        x = np.where(form.is_integer_capacity, np.round(best.x), best.x)
        may_be_tied = best.may_be_tied or rival <= best.bound + 100 * self._flat
        return MasterSolution(x, bound, may_be_tied, *self._cuts.all())

    def _fractions(self, x: np.ndarray) -> np.ndarray:
        return np.abs(x - np.round(x)) * self._form.is_integer_capacity

    def _children(
        self, least: np.ndarray, most: np.ndarray, x: np.ndarray, split: int
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, float, float]]:
        """The two sides of a fraction, the nearer one last."""
        below, above = most.copy(), least.copy()
        below[split], above[split] = math.floor(x[split]), math.ceil(x[split])
        radius = 0.25 / self._size[split]
        sides = [(above, most), (least, below)][:: 1 if x[split] % 1 < 0.5 else -1]
        return [(low, high, np.clip(x, low, high), math.inf, radius) for low, high in sides]

    def _descend(
        self,
        least: np.ndarray,
        most: np.ndarray,
        centre: np.ndarray,
        centre_value: float,
        radius: float,
        cutoff: float,
    ) -> _Leaf:
        """Iterate until the optimum in the bounds is proved, over the cutoff, or fractional."""
        x, box = centre.copy(), np.array([least, most, self._size])
        while True:
            reach = radius * self._size
            np.maximum(centre - reach, least, out=box[0])
            np.minimum(centre + reach, most, out=box[1])
            ceiling = centre_value + _OVERSHOOT * abs(centre_value) + 100 * self._flat
            promised = self._cuts.minimise(box, x, ceiling)
            # Only an optimum that the trust region does not hold back bounds the rest.
            is_held = bool((((x <= box[0]) & (x > least)) | ((x >= box[1]) & (x < most))).any())
            if not is_held and promised > cutoff + 2 * self._most_perturbed:
                return _Leaf(x, promised, promised - self._most_perturbed)
            self._sweeps += 1
            if self._sweeps > _MOST_SWEEPS:
                raise SolveError(f"It does not converge in {_MOST_SWEEPS} iterations.")
            self._subproblems.deadline.check()
            self._subproblems.solve(x)
            value, added = self._add_cuts(x)
            report(self._sweeps, abs(value - promised) / (abs(value) or 1.0))
            if not added and not is_held:
                return self._proven(x, promised, box)
            hoped, gained = centre_value - promised, centre_value - value
            is_close = not is_held and value - promised < _CLOSE * abs(value)
            if is_close and value < cutoff and self._fractions(x).max() > 0.05:
                return _Leaf(x, promised, promised - self._most_perturbed)
            # Cuts that only fix rounding must not shrink the region: along a tie they never end.
            was_right = not added or (is_held and value - promised <= self._flat)
            if gained > 0 or was_right:
                centre, centre_value = x.copy(), value
                if is_held and (was_right or gained > hoped / 2):
                    radius *= 2
            elif gained < -hoped:
                radius = max(radius * 0.7, 1e-6)

    def _proven(self, x: np.ndarray, value: float, box: np.ndarray) -> _Leaf:
        slope = self._cuts.least_slope(self._form.capacity_cost, box)
        if slope < -self._flat:
            raise _PerturbedTooFar
        bound = value - self._perturbation @ x + min(slope, 0)
        return _Leaf(x, value, bound, may_be_tied=slope < 100 * self._flat)

    def _add_cuts(self, x: np.ndarray) -> tuple[float, int]:
        """The perturbed cost at `x`, where the steps are solved, and how many cuts were new."""
        running, added = self._cuts.add(self._subproblems.cuts(), x)
        return running + self._cost @ x, added
