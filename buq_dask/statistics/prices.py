"""The prices that no optimum decides, as nothing is traded at them."""

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask import kinds
from buq_dask.statistics.labels import output_coords
from buq_dask.statistics.sigma import SOLVER_TOLERANCE


def is_idle_price(results: xr.Dataset) -> np.ndarray:
    """Those of a bus that nothing passes, and the market value of a carrier that is not run."""
    table = pd.DataFrame({key: labels for key, (_, labels) in output_coords(results).items()})
    kind, size = table.kind.map(kinds.part_of), pd.Series(np.abs(results.point.values))
    if not kind.isin(kinds.PRICES).any():
        return np.zeros(len(table), bool)
    table = table.assign(**{key: table.get(key, "") for key in (kinds.BUS_CARRIER, kinds.BUS1)})
    is_used = size > SOLVER_TOLERANCE * size.groupby(table.unit).transform("max")
    is_term, is_flow = table[kinds.BUS_CARRIER] != "", kind == kinds.FLOW
    busy = {*table.bus[is_used & (is_term | is_flow)], *table[kinds.BUS1][is_used & is_flow]}
    idle_buses = (
        {*table.bus[is_term]} - busy
        if (table[kinds.BUS1] != "").any() or not is_flow.any()
        else set()
    )
    generates = kind == kinds.GENERATION
    idle_carriers = {*table.carrier[generates]} - {*table.carrier[generates & is_used]}
    return np.asarray(
        (kind.isin([kinds.PRICE, kinds.DEMAND_PRICE]) & table.bus.isin(idle_buses))
        | ((kind == kinds.MARKET_VALUE) & table.carrier.isin(idle_carriers))
    )
