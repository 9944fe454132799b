"""Where a PyPSA network's prices are."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from buq_dask.lp.problem import Key, Solved
from buq_dask.models.base import Output, Sample
from buq_dask.models.prices import Market, PriceOutputs, Sale, Seller
from buq_dask.models.pypsa.horizon import is_per_horizon
from buq_dask.models.pypsa.tables import Tables, is_balance, owner_of
from buq_dask.timeaxis import HOURS_PER_YEAR

_BOUNDS: dict[str, Any] = {"<=": (0, np.inf), ">=": (-np.inf, 0)}
_UNITS = {  # of a shadow price, by the type of its limit
    "co2_atmosphere": "currency/t",
    "operational_limit": "currency/MWh",
    "transmission_expansion_cost_limit": "1",
    "tech_capacity_expansion_limit": "currency/MW/yr",
    "transmission_volume_expansion_limit": "currency/MWkm/yr",
}


class PyPSAPrices:
    """The `sellers` are the components that have a market value."""

    def __init__(
        self, tables: Tables, sellers: Mapping[tuple[str, str], Seller], taken: Collection[str]
    ) -> None:
        self._tables, self._sellers = tables, dict(sellers)
        served = {load["bus"] for load in tables.rows("loads").values() if load["sign"] < 0}
        connected = {bus for owner in tables.labels for bus in tables.buses(*owner)}

        def market(bus: str) -> Market:
            unit, country = f"currency/{tables.units(bus)[1]}", tables.traces.locations[bus].country
            return Market(bus, tables.bus_carrier(bus), unit, bus in served, country)

        markets = {bus: market(bus) for bus in tables.rows("buses") if bus in connected}
        limits = {
            name: Output(_unit(row), *_BOUNDS.get(row["sense"], ()))
            for name, row in tables.rows("global_constraints").items()
        }
        self._table = PriceOutputs(markets, sellers.values(), limits, taken)
        self.outputs = self._table.outputs

    def values(self, solved: Solved, sample: Sample) -> dict[str, float]:
        tables, duals = self._tables, solved.duals
        assert duals is not None
        shares = tables.shares(sample)
        hours = HOURS_PER_YEAR * shares / shares.sum()  # of a year, that each step represents
        prices = dict.fromkeys(tables.rows("buses"), np.zeros(sample.steps))
        for key in filter(is_balance, duals.problem.row_keys):
            prices[key.labels[0][1]] = duals.hourly(key) / hours
        sales = (
            Sale(seller, power, tables.value(*owner, "p_max_pu", sample))
            for row, column, power in solved.problem.terms(solved.values, is_balance)
            if (seller := self._sellers.get(owner := owner_of(column)))
            and seller.market == row.labels[0][1]
        )
        years, savings = tables.weights["objective"] * shares.sum() / HOURS_PER_YEAR, {}
        for name, limit in tables.rows("global_constraints").items():
            factor = years if is_per_horizon(limit["type"]) else 1.0
            if tables.period and limit["type"] in ("primary_energy", "operational_limit"):
                factor *= tables.period.years
            elif tables.period and limit["type"] == "transmission_expansion_cost_limit":
                factor *= tables.period.objective
            savings[name] = -factor * duals.single(Key(f"GlobalConstraint-{name}"))
        return self._table.values(prices, tables.demands(sample), sales, savings, shares)


def _unit(limit: Mapping[str, str]) -> str:
    if limit["type"] == "primary_energy" and "co2" in limit["carrier_attribute"].lower():
        return "currency/t"
    other = "currency/unit" if is_per_horizon(limit["type"]) else "currency/unit/yr"
    return _UNITS.get(limit["type"], other)
