"""Which months and years of the record move each output, from the blocks that samples drew."""

import json
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from buq_dask.errors import BadInput, BuqWarning
from buq_dask.sampling import Sampler, make_sampler
from buq_dask.statistics.labels import output_coords
from buq_dask.statistics.sigma import noise_floor, usable_pairs, whole
from buq_dask.statistics.spread import centred
from buq_dask.statistics.years import anomalies, first_month, left_out_asked, year_groups
from buq_dask.timeaxis import HOURS_PER_YEAR, on_leap_day, step_hours

# The chance that noise alone has any month of an output named, and likewise any year.
FALSE_ALARM = 0.05
# A block's error comes from the samples that drew it, and fewer say too little of it.
FEWEST_DRAWS = 5
# With fewer samples for each unknown, one fit of all months is noisier than twelve fits of one.
_SAMPLES_PER_UNKNOWN = 3
_DAYS_AT_ONCE = 2**22  # 32 MB of positions
_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAY = np.timedelta64(1, "D")


class _Effects(NamedTuple):
    """Arrays on (output, year) or (output, year, month)."""

    value: np.ndarray
    error: np.ndarray
    freedom: float = np.inf  # of the errors

    def significant(self, noise: np.ndarray) -> np.ndarray:
        """Bonferroni's rule, over the blocks of one output."""
        tested = max(int(np.isfinite(self.value[0]).sum()), 1)
        limit = stdtrit(self.freedom, 1 - FALSE_ALARM / 2 / tested) * self.error
        return np.abs(self.value) > limit + noise.reshape(-1, *[1] * (self.value.ndim - 1))


class _Influence(NamedTuple):
    years: np.ndarray
    of_years: _Effects
    of_months: _Effects | None
    attrs: dict[str, str | int]


def influence(results: xr.Dataset) -> xr.DataArray:
    """How far each month of the record moves each output, with no more solves.

    The influence of January 2010 is how far a year's output moves when its January is that of
    2010, and not an average one. It is the least-squares coefficient of the replicates on how often
    each sample drew that month, less the mean of all Januaries' coefficients. Its Monte Carlo
    error is the larger of the classical one and HC3 (MacKinnon and White 1985).

    Samples of the months scheme and one year measure just this, and are taken if there are any.
    Other lengths are scaled to a year as for a mean. The years scheme, and results without
    samples, can tell only years apart: their months hold NaN. With only a jackknife of groups,
    `year` is the first year of each group, and its influence is the mean of the group's years.

    Parameters
    ----------
    results : xarray.Dataset
        From `run`, `open_results` or `compare`.

    Returns
    -------
    xarray.DataArray
        On (output, year, month), in each output's unit, with NaN for a month that the record
        lacks. Its coordinate `error` is the Monte Carlo standard error, and `significant` marks
        what is beyond it: noise alone marks any month of an output with a chance of about 5%.
        `year_influence`, `year_error` and `year_significant` say the same of whole years. They are
        from the left-out years, if the jackknife has left out each year of the record.

    Examples
    --------
    >>> import buq_dask as buq
    >>> series = buq.synthetic_series(years=5)[["demand_region2"]]
    >>> cold = (series.time.dt.year == 1983) & (series.time.dt.month == 2)
    >>> def peak(sample):
    ...     return {"peak": sample.demand_region2.values.max()}
    >>> results = buq.run(peak, series + 50 * cold, samples=100, progress=False)
    >>> moved = buq.influence(results).sel(output="peak").to_series()
    >>> print(*moved.idxmax())
    1983 2
    """
    results = whole(results)
    try:
        found = _from_samples(results)
    except BadInput as error:
        found = _from_whole_years(results, error)
    else:
        found = _with_left_out_years(found, results)
    noise = noise_floor(results)
    unknown = np.full((*found.of_years.value.shape, 12), np.nan)
    months, years = found.of_months or _Effects(unknown, unknown), found.of_years
    dims = ("output", "year", "month")
    coords = {
        **output_coords(results),
        "year": found.years,
        "month": np.arange(1, 13),
        "error": (dims, months.error),
        "significant": (dims, months.significant(noise)),
        "year_influence": (dims[:2], years.value),
        "year_error": (dims[:2], years.error),
        "year_significant": (dims[:2], years.significant(noise)),
    }
    return xr.DataArray(months.value, coords, dims, name="influence", attrs=found.attrs)


def whole_days_text(times: np.ndarray) -> str:
    """The first and last date of each run of whole days, as JSON. They fix a seed's blocks."""
    dates, steps = np.unique(times.astype("datetime64[D]"), return_counts=True)
    dates = dates[steps == round(24 / step_hours(times))]
    runs = np.split(dates, np.flatnonzero(np.diff(dates) != _DAY) + 1)
    return json.dumps([[str(run[0]), str(run[-1])] for run in runs if len(run)])


def _source_days(results: xr.Dataset) -> np.ndarray:
    attrs = results.attrs
    if "source_days" in attrs:
        runs = np.array(json.loads(attrs["source_days"]), "datetime64[D]")
        return np.concatenate([np.arange(first, last + _DAY) for first, last in runs])
    if "source_period" in attrs:
        first, last = (np.datetime64(each, "D") for each in attrs["source_period"].split("/"))
        days = np.arange(first, last + _DAY)
        if 24 * len(days) == attrs["n_source"]:
            return days
    raise BadInput(
        "These results do not say which days their source has. Run their study again: "
        "that records the days, and solves nothing."
    )


def _from_whole_years(results: xr.Dataset, why: BadInput) -> _Influence:
    """From the left-out years, or else the single years, or else the left-out groups."""
    ways = [
        ("left_out", f"left-out {left_out_asked(results)[1]}s", first_month(results)),
        ("yearly", "single years", 1),
    ]
    for name, basis, start in ways[:: -1 if year_groups(results) else 1]:
        if name not in results:
            continue
        solved = results[name].transpose("output", "year").dropna("year", how="all")
        if solved.sizes["year"] >= 2:
            moved = centred(solved.values) if name == "yearly" else anomalies(results)
            effects = _Effects(moved, np.zeros(solved.shape))
            attrs: dict[str, str | int] = {"basis": basis, "first_month": start}
            if basis == "left-out groups":
                attrs["jackknife_groups"] = results.attrs["jackknife_groups"]
            return _Influence(
                solved.year.values, effects, None, attrs | {"why_no_months": str(why)}
            )
    raise why


def _with_left_out_years(found: _Influence, results: xr.Dataset) -> _Influence:
    """They show what moves the estimate itself. Short samples show what moves a short period."""
    if "left_out" not in results or year_groups(results):
        return found
    years = results["left_out"].dropna("year", how="all")["year"].values
    if found.attrs["first_month"] != first_month(results) or not np.array_equal(years, found.years):
        return found
    moved = anomalies(results)
    attrs = found.attrs | {"year_basis": "left-out years"}
    return found._replace(of_years=_Effects(moved, np.zeros(moved.shape)), attrs=attrs)


def _from_samples(results: xr.Dataset) -> _Influence:
    pairs = usable_pairs(results)
    if not pairs:
        raise BadInput(
            "The influence of single months needs bootstrap samples: run with `samples: 1000`."
        )
    preferred = ("months", "weeks", "years")
    scheme, n_S = min(pairs, key=lambda pair: (preferred.index(pair[0]), pair[1]))
    solved = results.replicates.sel(scheme=scheme, n_S=n_S).dropna("sample", how="all")
    values = centred(solved.transpose("output", "sample").values)
    days, start = _source_days(results), first_month(results) if scheme == "years" else 1
    with warnings.catch_warnings(action="ignore", category=BuqWarning):  # the run has given them
        sampler = make_sampler(days, scheme, n_S, results.attrs["seed"], first_month=start)

    # Each day's month, counted from the start of the record's first year.
    months = days.astype("datetime64[M]").astype(np.int64) - (start - 1)
    years = np.arange(months[0] // 12, months[-1] // 12 + 1)
    months -= 12 * years[0]
    drawn = _days_drawn(sampler, solved["sample"].values, months, 12 * len(years))
    shares = drawn.reshape(-1, len(years), 12) / (n_S / 24)
    attrs: dict[str, str | int] = {"basis": "samples", "scheme": scheme, "n_S": n_S}
    attrs |= {"samples": len(shares), "first_month": start}
    if scheme == "years":
        has = np.isin(np.arange(len(years)), months[sampler.choices[0]] // 12)
        fit = _fit(values, shares.sum(axis=2, keepdims=True), has[:, None])
        of_years = _Effects(fit.value[:, has, 0], fit.error[:, has, 0], fit.freedom)
        attrs["why_no_months"] = (
            "Samples of whole years cannot show single months. Add the months scheme."
        )
        return _Influence(1970 + years[has], of_years, None, attrs)

    held = np.bincount(months[~on_leap_day(days)], minlength=12 * len(years)).reshape(-1, 12)
    has = held == _MONTH_DAYS
    fit = _fit(values, shares * (HOURS_PER_YEAR / 24) / _MONTH_DAYS, has)
    kept = has.any(axis=1)
    of_months = _Effects(fit.value[:, kept], fit.error[:, kept], fit.freedom)
    # A year's months are drawn independently, so their errors add in squares.
    year_errors = np.linalg.norm(of_months.error, axis=2)
    of_years = _Effects(of_months.value.sum(axis=2), year_errors, fit.freedom)
    return _Influence(1970 + years[kept], of_years, of_months, attrs)


def _days_drawn(sampler: Sampler, ks: np.ndarray, months: np.ndarray, width: int) -> np.ndarray:
    """How many days each sample took from each month of the record, as (sample, month)."""
    counts = []
    for batch in np.array_split(ks, 1 + len(ks) * sampler.steps // _DAYS_AT_ONCE):
        drawn = months[sampler.positions(sampler.block_starts(batch))]
        counts += [np.bincount(each, minlength=width) for each in drawn]
    return np.array(counts)


def _fit(values: np.ndarray, shares: np.ndarray, has: np.ndarray) -> _Effects:
    """The effects of `shares` (sample, year, slot) on `values` (output, sample).

    Each is against the mean of its slot, over the years that `has` (year, slot) marks.
    """
    samples, years, slots = shares.shape
    draws = (shares > 0).sum(axis=0)[has]
    if not has.any() or draws.min() < FEWEST_DRAWS:
        raise BadInput(
            f"{samples:,} samples draw some blocks of the record fewer than {FEWEST_DRAWS} times, "
            "which is too rarely to estimate their influence. Run with more samples."
        )
    together = samples >= _SAMPLES_PER_UNKNOWN * has.sum()
    value, error = np.full((2, len(values), years, slots), np.nan)
    for group in [np.arange(slots)] if together else np.arange(slots)[:, None]:
        design = shares[:, :, group].reshape(samples, -1)
        design = design - design.mean(axis=0)
        # The shares of a slot have a fixed sum, which leaves singular values of mere rounding.
        inverse = np.linalg.pinv(design, rcond=1e-9)
        leverage = np.einsum("kj,jk->k", design, inverse) + 1 / samples
        residuals = values - values @ inverse.T @ design.T
        pooled = (residuals**2).sum(axis=1, keepdims=True) / (samples - leverage.sum())
        inflated = (residuals / np.maximum(1 - leverage, 1 / samples)) ** 2
        for slot, rows in zip(
            group, inverse.reshape(years, -1, samples).swapaxes(0, 1), strict=True
        ):
            if (own := has[:, slot]).any():
                weights = rows[own] - rows[own].mean(axis=0)
                # HC3 alone would be sure of a month whose samples all missed a rare event.
                variance = np.maximum(inflated @ (weights**2).T, pooled * (weights**2).sum(axis=1))
                value[:, own, slot], error[:, own, slot] = values @ weights.T, np.sqrt(variance)
    return _Effects(value, error, float(draws.mean()) - 1)
