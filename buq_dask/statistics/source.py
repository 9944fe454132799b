"""Whether the months of a source year move together, which short blocks cannot see."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from buq_dask.errors import warn
from buq_dask.roles import demand_names
from buq_dask.sampling import whole_years
from buq_dask.statistics.sigma import NOISE
from buq_dask.timeaxis import on_leap_day, step_hours

FEWEST_YEARS = 3  # the spread of two yearly means is a single difference
SHUFFLES = 1999  # with the real order, 2,000: a chance of 5% is then known to half a point
SIGNIFICANCE = 0.05
# A shortfall of σ under about 13% is within what the schemes differ by anyway.
TOLERATED_RATIO = 1.15
TOTAL_DEMAND = "total demand"


def source_evidence(
    source: xr.Dataset,
    needs: Mapping[str, str] | None = None,
    *,
    first_month: int = 1,
    warns: bool = True,
) -> xr.Dataset:
    """Test the source for months that move together, and warn by how much σ may be too small.

    `source_ratio` is the spread of a series' yearly means over the spread that independent months
    would give. `source_p` is the chance of so large a ratio in any of the series, from shuffling
    each month among the years. The attribute `source_years` counts the whole years behind them,
    and `source_year_blocks` those from `first_month`, among which the years scheme chooses.
    """
    years, shares = _monthly_shares(source, needs)
    blocks = len(whole_years(source.time.values, first_month))
    evidence = xr.Dataset(attrs={"source_years": years, "source_year_blocks": blocks})
    if years < FEWEST_YEARS or not shares:
        return evidence
    ratios, chances = _shuffle_test(np.stack(list(shares.values()), axis=-1))
    names = np.array(list(shares), dtype=object)
    if warns:
        _warn_of(names, ratios, chances, years)
    return evidence.assign_coords(source_series=names).assign(
        source_ratio=("source_series", ratios, {"long_name": "yearly spread over that of months"}),
        source_p=("source_series", chances, {"long_name": "its chance with independent months"}),
    )


def _monthly_shares(
    source: xr.Dataset, needs: Mapping[str, str] | None
) -> tuple[int, dict[str, np.ndarray]]:
    """Each month's part in its year's mean, as (year, month), for the series that vary."""
    times = source.time.values
    months = times.astype("datetime64[M]")
    index = months.astype(np.int64) - 12 * (months[0].astype(np.int64) // 12)
    is_leap_day = on_leap_day(times)
    size = 12 * (index[-1] // 12 + 1)
    steps = round(365 * 24 / step_hours(times))
    is_whole = np.bincount(index, ~is_leap_day, size).reshape(-1, 12).sum(axis=1) == steps

    shares = {}
    for name in source.data_vars if needs is None else needs:
        series = source[name]
        if "time" in series.dims and series.dtype.kind in "fiub":
            values = series.transpose("time", ...).values.reshape(len(times), -1).mean(axis=1)
            sums = np.bincount(index, np.where(is_leap_day, 0.0, values), size)
            shares[str(name)] = sums.reshape(-1, 12)[is_whole] / steps
    demands = demand_names(shares, needs)
    if len(demands) > 1:
        shares.setdefault(TOTAL_DEMAND, np.sum([shares[name] for name in demands], axis=0))
    return int(is_whole.sum()), {name: table for name, table in shares.items() if _varies(table)}


def _varies(table: np.ndarray) -> bool:
    return len(table) > 1 and bool(np.ptp(table, axis=0).max() > NOISE * np.abs(table).max())


def _shuffle_test(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ratios and their chances, for (year, month, series)."""
    anomalies = shares - shares.mean(axis=0)
    anomalies /= np.sqrt((anomalies**2).sum(axis=(0, 1)))
    ratios = np.linalg.norm(anomalies.sum(axis=1), axis=0)

    # All series are shuffled alike and the largest ratio is kept, to correct for multiple tests.
    orders = np.random.default_rng(0).random((SHUFFLES, len(shares), 12)).argsort(axis=1)
    largest = []
    for batch in np.array_split(orders, min(SHUFFLES, 1 + shares.size // 200)):
        yearly = anomalies[batch, np.arange(12)].sum(axis=2)
        largest.append(np.linalg.norm(yearly, axis=1).max(axis=1))
    as_large = (np.concatenate(largest)[:, None] >= ratios - NOISE).sum(axis=0)
    return ratios, (1 + as_large) / (1 + SHUFFLES)


def _warn_of(names: np.ndarray, ratios: np.ndarray, chances: np.ndarray, years: int) -> None:
    found = np.flatnonzero((chances <= SIGNIFICANCE) & (ratios > TOLERATED_RATIO))
    if len(found) == 0:
        return
    found = found[np.argsort(-ratios[found])]
    # The months scheme also sees only (N - 1) / N of the variance.
    shortfalls = 1 - np.sqrt(1 - 1 / years) / ratios
    listed = ", ".join(f"{shortfalls[each]:.0%} for {names[each]}" for each in found[:4])
    more = f", and {len(found) - 4} more series" if len(found) > 4 else ""
    warn(
        f"The months of a year are correlated in the {years} whole source years, and the months "
        "and weeks schemes draw them independently. For outputs that follow the mean of a series, "
        f"the bootstrap's σ may be too small by about {listed}{more}. The recommended interval "
        "allows for that, and ± 2σ does not."
    )
