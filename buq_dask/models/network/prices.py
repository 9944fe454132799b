"""Where a network file's prices are."""

from collections.abc import Collection

from buq_dask.lp.problem import Duals
from buq_dask.models.base import Output, Sample
from buq_dask.models.network.outputs import Dispatch
from buq_dask.models.network.schema import Network
from buq_dask.models.network.statement import BALANCE, EMISSIONS_CAP, key_of
from buq_dask.models.prices import Market, PriceOutputs, Sale, Seller
from buq_dask.timeaxis import HOURS_PER_YEAR


class NetworkPrices:
    def __init__(self, network: Network, taken: Collection[str]) -> None:
        self._network = network
        markets = {n: Market(n, "", "£/kWh", bool(bus.demand)) for n, bus in network.buses.items()}
        self._sellers = [Seller(s.technology or name, s.bus) for name, s in network.sources.items()]
        limits = {} if network.emissions_cap is None else {EMISSIONS_CAP: Output("£/t", 0)}
        self._table = PriceOutputs(markets, self._sellers, limits, taken)
        self.outputs = self._table.outputs

    def values(self, duals: Duals, dispatch: Dispatch, sample: Sample) -> dict[str, float]:
        network, shares = self._network, sample.shares
        hours = HOURS_PER_YEAR * shares / shares.sum()  # of a year, that each step represents
        prices = {
            bus: duals.hourly(key_of(BALANCE, row)) / hours for row, bus in enumerate(network.buses)
        }
        demands = {bus: sample.values[name] for bus, name in network.demands.items()}
        powers = [*dispatch.generation, *dispatch.discharge]
        series = [g.availability for g in network.generators.values()]
        available = [sample.values[name] if name else 1.0 for name in series]
        sales = map(Sale, self._sellers, powers, [*available, *[1.0] * len(network.storage)])
        per_tonne = shares.sum() / HOURS_PER_YEAR / network.emissions_unit
        saving = -1e6 * per_tonne * duals.single(key_of(EMISSIONS_CAP))  # costs are in £m
        return self._table.values(prices, demands, sales, {EMISSIONS_CAP: saving}, shares)
