"""Prices as outputs, for every kind of model. They are the duals of its balances and limits."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from buq_dask import kinds
from buq_dask.models.base import Output, unused_name

HAS_INTEGERS = (
    "The model has integer variables, so it has no marginal prices. The prices shown are computed "
    "with every integer variable fixed at its optimum. They do not recover the costs of modular "
    "capacity or start-ups."
)
_NOTHING = 1e-6  # of the largest generation in one unit. Less is what a solver leaves of 0


class Market(NamedTuple):
    """One energy balance: a bus, or a carrier at a node."""

    bus: str
    carrier: str
    unit: str  # of its price
    has_demand: bool
    country: str = ""

    def output(self, kind: str) -> Output:
        labels = {kinds.COUNTRY: self.country} if self.country else {}
        return Output(self.unit, kind=kind, carrier=self.carrier, bus=self.bus, own_labels=labels)


class Seller(NamedTuple):
    carrier: str
    market: str


class Sale(NamedTuple):
    """What a seller delivers in each step, and what one unit of its capacity could."""

    seller: Seller
    power: np.ndarray
    availability: np.ndarray | float = 1.0


class PriceOutputs:
    """`limits` has the unit and bounds of each shadow price. Other outputs' names are `taken`."""

    def __init__(
        self,
        markets: Mapping[str, Market],
        sellers: Iterable[Seller],
        limits: Mapping[str, Output],
        taken: Collection[str],
    ) -> None:
        self._markets, self._sellers, self._limits = dict(markets), set(sellers), dict(limits)
        self._names: dict[tuple[str, str], str] = {}
        self.outputs: dict[str, Output] = {}
        for key, output in self._described():
            stem = "_".join(filter(None, [kinds.part_of(output.kind), key]))
            stem = kinds.total_of(stem) if kinds.is_total(output.kind) else stem
            name = self._names[output.kind, key] = unused_name(stem, taken, self.outputs)
            self.outputs[name] = output

    def _described(self) -> Iterator[tuple[str, Output]]:
        markets = self._markets
        served = {name: market for name, market in markets.items() if market.has_demand}
        yield from ((name, market.output(kinds.PRICE)) for name, market in markets.items())
        yield from ((name, market.output(kinds.DEMAND_PRICE)) for name, market in served.items())
        for kind, pairs in (
            (kinds.DEMAND_PRICE, [(market.carrier, market.unit) for market in served.values()]),
            (kinds.MARKET_VALUE, sorted((c, markets[name].unit) for c, name in self._sellers)),
        ):
            units = defaultdict(set)
            for carrier, unit in pairs:
                units[carrier].add(unit)
            for carrier, (unit, *others) in units.items():
                if not others:
                    yield carrier, Output(unit, kind=kinds.total_of(kind), carrier=carrier)
        for name, output in self._limits.items():
            yield name, replace(output, kind=kinds.SHADOW_PRICE, component=name)

    def values(
        self,
        prices: Mapping[str, np.ndarray],
        demands: Mapping[str, np.ndarray],
        sales: Iterable[Sale],
        savings: Mapping[str, float],
        weights: np.ndarray,
    ) -> dict[str, float]:
        """`prices` and `demands` are by market, and `savings` by limit. Each step has a weight."""
        weights = weights / weights.sum()

        def paid(market: str, *amounts: np.ndarray | float) -> list[float]:
            """For each amount in turn: its worth, and its size."""
            each = [weights * np.maximum(amount, 0) for amount in amounts]
            return [sum_ for own in each for sum_ in (float(own @ prices[market]), own.sum())]

        found = {(kinds.SHADOW_PRICE, name): savings[name] for name in self._limits}
        sums: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(6))
        for name, market in self._markets.items():
            found[kinds.PRICE, name] = float(weights @ prices[name])
            if market.has_demand:
                own = paid(name, demands[name], 1.0, 1.0)
                sums[kinds.DEMAND_PRICE, name] += own
                sums[kinds.total_of(kinds.DEMAND_PRICE), market.carrier] += own
        sold = kinds.total_of(kinds.MARKET_VALUE)
        for (carrier, market_name), *amounts in sales:
            sums[sold, carrier] += paid(market_name, *amounts, 1.0)
        largest = max((each[1] for key, each in sums.items() if key[0] == sold), default=0.0)
        for key, each in sums.items():
            found[key] = _first_mean(each.tolist(), _NOTHING * largest * (key[0] == sold))
        return {name: found.get(key, 0.0) + 0.0 for key, name in self._names.items()}


def _first_mean(sums: Sequence[float], least: float) -> float:
    """Of an amount over `least`. Else of what could have been sold, or else of all steps."""
    means = zip(sums[::2], sums[1::2], (least, 0, 0), strict=True)
    return next(worth / size for worth, size, floor in means if size > floor)
