"""The bias of a time aggregation, from years that were solved both ways."""

import numpy as np
import xarray as xr


def aggregation_bias(results: xr.Dataset) -> xr.Dataset:
    """By output: the mean `bias` of aggregated years, and its `error`. NaN if unknown."""
    gaps = np.empty((results.sizes["output"], 0))
    if "full_year" in results and "aggregated_year" in results:
        both = (results["aggregated_year"] - results["full_year"]).dropna("year", how="all")
        gaps = both.transpose("output", "year").values
    years, unknown = gaps.shape[1], np.full(len(gaps), np.nan)
    bias = gaps.mean(axis=1) if years else unknown
    error = gaps.std(axis=1, ddof=1) / np.sqrt(years) if years > 1 else unknown
    return xr.Dataset(
        {"bias": ("output", bias), "error": ("output", error)}, attrs={"years": years}
    )
