"""Small series and models whose right answers are known, for the engine's tests."""

import numpy as np
import pandas as pd
import xarray as xr

import buq_dask as buq

RESULTS = ["point", "replicates", "status", "sigma_S", "sigma", "sigma_error", "requested"]


def daily_series(years=6, seed=0):
    """Independent days from 2001, with mean 50 and standard deviation 10."""
    times = pd.date_range("2001-01-01", f"{2000 + years}-12-31", freq="D")
    times = times[(times.month != 2) | (times.day != 29)]
    demand = np.random.default_rng(seed).normal(50, 10, len(times))
    return xr.Dataset({"demand": ("time", demand)}, {"time": times})


def mean_and_peak(sample):
    demand = sample["demand"].values
    return {"mean": demand.mean(), "peak": demand.max()}


def drawn(series, samples, scheme="months", length="1y", **options):
    """The demand of each sample, as (sample, step), with no engine involved."""
    return series.demand.values[buq.draw(series, scheme, length, samples=samples, **options)]


def replicates(results, output="mean", scheme="months", n_S=8760):
    return results.replicates.sel(output=output, scheme=scheme, n_S=n_S).values


def assert_same_results(ours, theirs):
    xr.testing.assert_equal(ours[RESULTS].compute(), theirs[RESULTS].compute())


def snapshot(folder):
    return {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in folder.rglob("*") if p.is_file()}
