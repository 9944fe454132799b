"""Results made without the engine, from functions whose distributions are known."""

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask.sampling import draw, length_hours, whole_years
from buq_dask.statistics import with_sigma


def results_of(replicates, *, n_O=8760, point=None, **variables):
    """From {(scheme, length): {output: replicates}}."""
    parts = [
        xr.Dataset({"replicates": (("output", "sample"), np.array(list(outputs.values()), float))})
        .assign_coords(output=list(outputs), sample=np.arange(len(next(iter(outputs.values())))))
        .expand_dims(scheme=[scheme], n_S=[length_hours(length)])
        for (scheme, length), outputs in replicates.items()
    ]
    results = xr.merge(parts, join="outer", compat="no_conflicts")
    results = results.transpose("output", "scheme", "n_S", "sample")
    if point is None:
        point = results.replicates.mean(["scheme", "n_S", "sample"]).values
    results = results.assign(point=("output", point), **variables)
    return with_sigma(results.assign_attrs(n_O=n_O, n_source=n_O))


def bootstrap(values, outputs, lengths, samples, seed=0):
    """Results, with single years, of `outputs`: functions of one series along its last axis."""
    x = values.values
    replicates = {}
    for scheme in lengths:
        for length in lengths[scheme]:
            drawn = x[draw(values, scheme, length, samples=samples, seed=seed)]
            replicates[scheme, length] = {name: f(drawn, axis=-1) for name, f in outputs.items()}
    years = whole_years(values.time.values).values()
    yearly = [[f(x[year], axis=-1) for year in years] for f in outputs.values()]
    return results_of(
        replicates,
        n_O=8760 * len(years),
        point=[f(x, axis=-1) for f in outputs.values()],
        yearly=(("output", "year"), yearly),
    )


def daily(values):
    """Whole years of 365 values as a series."""
    times = pd.date_range("1981-01-01", f"{1980 + len(values) // 365}-12-31", freq="D")
    return xr.DataArray(values, {"time": times[(times.month != 2) | (times.day != 29)]})
