"""Where a Calliope model's prices are."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from buq_dask.lp.problem import Key, Solved
from buq_dask.models.base import Output, Sample
from buq_dask.models.calliope.inputs import Inputs
from buq_dask.models.calliope.outputs import CalliopeOutputs
from buq_dask.models.prices import Market, PriceOutputs, Sale, Seller
from buq_dask.timeaxis import HOURS_PER_YEAR


class CalliopePrices:
    """A global limit is a constraint in the user's own math that has no `foreach`."""

    def __init__(self, inputs: Inputs, outputs: CalliopeOutputs, taken: Collection[str]) -> None:
        self._inputs, self._outputs = inputs, outputs
        self._markets = {(str(at.nodes), str(at.carriers)): name for name, at in outputs.balances()}
        self._demands = {tuple(map(str, at[:3])) for at in outputs.demands()}
        served = {(node, carrier) for node, _, carrier in self._demands}
        money = outputs.described.get("cost_total")
        money_unit = money.unit.removesuffix("/yr") if money else "cost"
        markets = {
            name: Market(*at, f"{money_unit}/energy", at in served)
            for at, name in self._markets.items()
        }
        self._sellers = {
            key: (Seller(group, self._markets[key[0], key[2]]), at)
            for key, (group, at) in outputs.sellers().items()
        }
        stated = inputs.settings["math"]["build"]["constraints"]
        self._limits = [n for n in sorted(inputs.own_constraints) if not stated[n].get("foreach")]
        limits = dict.fromkeys(self._limits, Output(f"{money_unit}/unit"))
        self._table = PriceOutputs(markets, (s for s, _ in self._sellers.values()), limits, taken)
        self.outputs = self._table.outputs

    def values(self, solved: Solved, sample: Sample) -> dict[str, float]:
        duals, shares = solved.duals, sample.shares
        assert duals is not None
        hours = sample.step_hours * sample.durations  # a flow is the energy in its step
        yearly = HOURS_PER_YEAR * shares / shares.sum() / hours
        prices, sales, signs = {}, [], {}
        demands: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(sample.steps))
        for key in solved.problem.keys:
            labels = dict(key.labels)
            at = tuple(labels.get(dim, "") for dim in ("nodes", "techs", "carriers"))
            if key.name == "flow_in" and at in self._demands:
                demands[self._markets[at[0], at[2]]] += solved.hourly(key) / hours
            elif key.name == "flow_out" and at in self._sellers:
                seller, place = self._sellers[at]
                available = self._outputs.source(place, sample)
                sales.append(Sale(seller, solved.hourly(key) / hours, available))
        # Calliope may state a balance either way round.
        ones = np.ones(len(solved.values))
        for row, column, factor in solved.problem.terms(ones, _is_balance):
            if column.name in ("flow_in", "flow_out"):
                signs[row] = np.sign(factor[0]) * (1 if column.name == "flow_out" else -1)
        for row, sign in signs.items():
            labels = dict(row.labels)
            market = self._markets[labels["nodes"], labels["carriers"]]
            prices[market] = sign * duals.hourly(row) / yearly
        years = sample.hours * self._inputs.weight(sample) / HOURS_PER_YEAR
        savings = {name: -years * duals.single(Key(name)) for name in self._limits}
        return self._table.values(prices, demands, sales, savings, shares)


def _is_balance(key: Key) -> bool:
    return key.name == "system_balance"
