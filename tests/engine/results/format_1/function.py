"""The model of function.zarr.zip. Its text is part of its fingerprint: never edit it."""

import buq_dask as buq
from buq_dask import BadInput

PRICE = 3.5


@buq.model(units={"peak": "GW", "bill": "£"}, totals=["bill"])
def demand(sample, markup=1.25):
    if "demand_region2" not in sample:
        raise BadInput("no demand")
    load = sample.demand_region2
    return {"peak": load.max(), "bill": sum(24 * PRICE * markup * each for each in load.values)}
