"""The outputs whose best interval may not hold, and what is known of them instead."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from buq_dask.errors import warn
from buq_dask.kinds import PEAKS, PRICES
from buq_dask.statistics.adequacy import is_flattered
from buq_dask.statistics.aggregation import aggregation_bias
from buq_dask.statistics.copies import has_copied_years
from buq_dask.statistics.diagnostic import MOST_FAILED, assess, failed_share
from buq_dask.statistics.intervals.best import IntervalBasis
from buq_dask.statistics.intervals.width import stays_at_bound, zero_width
from buq_dask.statistics.labels import is_of_kind, is_shortfall, output_coords
from buq_dask.statistics.parameters import PAIRED
from buq_dask.statistics.prices import is_idle_price
from buq_dask.statistics.shift import CAUSES, samples_are_shifted, years_are_shifted
from buq_dask.statistics.sigma import (
    PAIR,
    headline,
    mostly_zero,
    noise_floor,
    solved_replicates,
    some,
    usable_pairs,
)
from buq_dask.statistics.source import FEWEST_YEARS
from buq_dask.statistics.spread import grid_step
from buq_dask.statistics.years import (
    FEWEST_TO_LEAVE_OUT,
    FEWEST_TO_VERIFY,
    first_month,
    jackknife,
    left_out_asked,
    never_left_out,
    point_years,
    single_years,
    single_years_of_point,
    year_labels,
)
from buq_dask.status import FAILURES

PEAK, COPIES, ZERO_WIDTH = "peak", "copies", "zero-width"
# Years that are never negative and spread by this share of their mean are skewed about as much
# as an exponential, whose mean Student's interval covers in only 90% of ten-year records.
_SKEWED_SPREAD = 0.8
_FEWEST_FOR_A_SHAPE = 3  # of two years, either is the extreme


class Doubt(NamedTuple):
    flag: str
    note: str
    outputs: np.ndarray | slice = slice(None)


def doubts(
    results: xr.Dataset, basis: IntervalBasis, width: np.ndarray, parameters: bool
) -> Iterator[Doubt]:
    """The gravest first. `width` is that of each interval, which may hold the `parameters`."""
    noise = noise_floor(results)
    varies = basis.sigma > noise
    is_mean = _is_mean_of_years(results) & varies
    is_peak = (is_of_kind(results, PEAKS) & ~is_mean) | (_is_record(results, noise) & varies)
    yield Doubt(PEAK, _peak_note(results), is_peak)
    yield from _missing_solves(results, basis)
    yield from _failed_samples(results, basis, parameters)
    if has_copied_years(results):
        note = (
            "Years of the series are copies of each other, wholly or in part, so the interval is "
            "too narrow. Give series in which each year has its own weather."
        )
        yield Doubt(COPIES, note, ~stays_at_bound(results))

    note = (
        "Nothing is traded at this price, so the optimum does not decide it. Do not use it. A bus "
        "shows one of many prices that fit, and a carrier the mean price when it is available."
    )
    yield Doubt("not unique", note, is_idle_price(results))
    note = (
        "It is too low, because one problem for all years saves energy for the bad ones with "
        "perfect foresight. Use the mean of the years solved one at a time, which is in `yearly`."
    )
    yield Doubt("foresight", note, is_flattered(results) & ~is_of_kind(results, PEAKS))

    note = (
        "Aggregating the time steps moves it by more than its σ, so the interval may miss the "
        "value at full resolution. Use more steps, or report the bias with it."
    )
    bias = np.abs(aggregation_bias(results)["bias"].values)
    yield Doubt("biased", note, bias > np.maximum(basis.sigma, noise))

    if "modelled" in results.attrs:
        note = (
            "The series were modelled from national ones, which do not say how buses differ. Do "
            "not publish a figure for one bus or line. Use totals, or `sum_by` country."
        )
        yield Doubt(
            "modelled", note, (output_coords(results)["bus"][1] != "") & ~stays_at_bound(results)
        )

    # These intervals miss where the record has no bad year. The numbers cannot show that.
    is_unmet = is_shortfall(results)
    if years := single_years(results).size:
        note = (
            f"It is the same in all {years} years, so they cannot size an interval. Another year "
            f"may still differ, with a chance of up to 1 in {years + 1}."
        )
        yield Doubt("rare", note, is_unmet & ~varies)
    note = (
        "It rests on a few hours or years, and a record this long often lacks the worst. Such an "
        "interval misses far more often than it should, mostly by being too near 0."
    )
    yield Doubt("rare", note, is_unmet | (_rests_on_few_years(results, noise, is_mean) & varies))

    note = (
        "With fixed capacities, a few hours of scarcity set much of a price, and a short record "
        "often lacks the worst. Such an interval holds in about 80% of records, and not in 95%."
    )
    yield Doubt("rare", note, is_of_kind(results, PRICES) & varies & ("design" in results.attrs))

    solves = np.hstack([single_years(results).values, jackknife(results).values, _samples(results)])
    steps = np.array([grid_step(*each) for each in zip(solves, noise, strict=True)])
    note = "It moves in steps wider than its interval, so its long-run value may be a step away."
    yield Doubt("coarse", note, (steps > basis.quantile(0.95) * basis.sigma) & varies)

    what = "samples" if basis.rests_on_samples else "single years"
    note = f"The {what} lie far from the estimate, so their spread is not its error. {CAUSES}"
    are_shifted = samples_are_shifted if basis.rests_on_samples else years_are_shifted
    yield Doubt("shifted", note, are_shifted(results))

    note = (
        "The estimate lies further from the mean of its single years than they spread, so it moves "
        "with the length of the record. Its long-run value may lie further out on the same side."
    )
    yield Doubt("drifts", note, _drifts(results, noise))

    if basis.rests_on_samples:
        note = "Its σ changes with the length of the samples, so short ones cannot give it."
        yield Doubt("inconsistent", note, assess(results).verdict.values == "inconsistent")
    has_few_years = results.attrs.get("source_years", FEWEST_YEARS) < FEWEST_YEARS
    if has_few_years and np.isinf(basis.years).all():
        note = (
            f"The source has under {FEWEST_YEARS} whole years, so the interval leaves out how "
            "years differ, and is too narrow."
        )
        yield Doubt("narrow", note, varies)

    zero = zero_width(results, width)
    note = (
        "The interval has width 0, but the output is not the same in all solves, so it can vary. "
        "These results cannot say by how much. Use more years, with `verify` and `jackknife`."
    )
    yield Doubt(ZERO_WIDTH, note, zero.refuted)
    note = (
        "The interval has width 0, but too few solves had different weather to show that the "
        "output cannot vary. Run again with `verify: true`, or with more samples. "
    )
    yield Doubt(ZERO_WIDTH, (note + never_left_out(results)).strip(), zero.untested)


def is_falsely_certain(results: xr.Dataset, width: np.ndarray) -> np.ndarray:
    """Which outputs have an interval of width 0, though they may vary."""
    zero = zero_width(results, width)
    is_copied = has_copied_years(results) & ~stays_at_bound(results)
    return zero.refuted | zero.untested | (zero.found & (is_copied | is_shortfall(results)))


def warn_of_zero_width(results: xr.Dataset, width: np.ndarray) -> None:
    """One warning for all outputs, where there are no flags to carry it."""
    if len(names := results.output.values[is_falsely_certain(results, width)]):
        warn(
            f"The interval has width 0 for {some(names)}, but other weather may give another "
            'value. Do not read it as certainty. `interval(results, kind="best")` says more.'
        )


def _samples(results: xr.Dataset) -> np.ndarray:
    if not usable_pairs(results):
        return np.empty((results.sizes["output"], 0))
    return solved_replicates(results, *headline(results))


def _is_mean_of_years(results: xr.Dataset) -> np.ndarray:
    """Whether the point estimate only averages its years, as a fixed system's totals do."""
    singles = single_years(results)
    if singles.size < _FEWEST_FOR_A_SHAPE or singles.size != point_years(results):
        return np.zeros(results.sizes["output"], bool)
    # Leap days, and what one year hands on to the next, move a mean by a few hundredths of σ.
    return np.abs(results.point.values - singles.values.mean(axis=1)) <= 0.05 * singles.sigma


def _is_record(results: xr.Dataset, noise: np.ndarray) -> np.ndarray:
    """Whether the point estimate is the value of one year, the most extreme that it can hold."""
    singles, years = single_years(results).values, int(point_years(results))
    if years < _FEWEST_FOR_A_SHAPE or singles.shape[1] < _FEWEST_FOR_A_SHAPE:
        return np.zeros(len(noise), bool)
    gaps = (singles - results.point.values[:, None]).T
    above, below = (gaps > noise).sum(axis=0), (gaps < -noise).sum(axis=0)
    is_one_year = above + below == len(gaps) - 1
    return is_one_year & (np.maximum(above, below) >= min(years, len(gaps)) - 1)


def _drifts(results: xr.Dataset, noise: np.ndarray) -> np.ndarray:
    """Whether the point estimate is far from its own years, as backup for the worst spell is."""
    singles, own = single_years(results), single_years_of_point(results)
    if own.shape[1] < FEWEST_TO_LEAVE_OUT or singles.size < FEWEST_TO_VERIFY:
        return np.zeros(len(noise), bool)
    gap = np.abs(results.point.values - own.mean(axis=1))
    return gap > singles.values.std(axis=1, ddof=1) + noise


def _peak_note(results: xr.Dataset) -> str:
    years = max(int(point_years(results)), 1)
    note = "A peak grows with the record, so it has no long-run value for an interval to hold."
    if "compared" in results.attrs:
        return note
    record = "this year's" if years == 1 else f"the record of {years} years"
    return f"{note} Another year beats {record} with a chance of 1 in {years + 1}."


def _rests_on_few_years(results: xr.Dataset, noise: np.ndarray, is_mean: np.ndarray) -> np.ndarray:
    singles, left_out = single_years(results), jackknife(results)
    if singles.size >= _FEWEST_FOR_A_SHAPE:
        values = singles.values
        has_one_sign = (-noise <= values.T).all(axis=0) | (noise >= values.T).all(axis=0)
        is_wide = values.std(axis=1, ddof=1) > _SKEWED_SPREAD * np.abs(values.mean(axis=1))
        # An optimum over many years need not be skewed for its single years being so.
        is_skewed = has_one_sign & is_wide & (is_mean | (point_years(results) < 2))
        return mostly_zero(values, noise) | is_skewed
    few = np.zeros(len(noise), bool)
    if left_out.size >= _FEWEST_FOR_A_SHAPE:
        few |= (np.abs(left_out.values.T - results.point.values) > noise).sum(axis=0) == 1
    if (samples := _samples(results)).size:
        few |= mostly_zero(samples, noise)
    return few


def _failed_years(results: xr.Dataset) -> str:
    text = ""
    for name, what in (("yearly_status", "solved alone"), ("left_out_status", "left out")):
        if name in results and len(years := results.year.values[results[name].isin(FAILURES)]):
            own = year_labels(results, years, first_month(results)) if what == "left out" else years
            text += f" These years could not be {what}: {', '.join(map(str, own))}."
    return text


def _failed_samples(results: xr.Dataset, basis: IntervalBasis, parameters: bool) -> Iterator[Doubt]:
    """Even one counts: the hardest weather fails first, and σ of a skewed output rests on it."""
    names = ["status"] if basis.rests_on_samples else []
    names += [f"{name}_status" for name in PAIRED if parameters]
    if not (statuses := [results[name] for name in names if name in results]):
        return
    pair = dict(zip(PAIR, headline(results), strict=True))
    statuses = [each.sel({dim: pair[dim] for dim in PAIR if dim in each.dims}) for each in statuses]
    if failed := sum(int(each.isin(FAILURES).sum()) for each in statuses):
        note = (
            f"{failed:,} of the samples that σ rests on failed. Those are often the extreme ones, "
            "so σ may be far too small. Remove the cause, and run again with `--retry-failed`."
        )
        yield Doubt("failed", note, ~stays_at_bound(results))


def _missing_solves(results: xr.Dataset, basis: IntervalBasis) -> Iterator[Doubt]:
    statuses = [results[name] for name in ("yearly_status", "left_out_status") if name in results]
    if any(each.isin(FAILURES).any() for each in statuses) or (
        basis.rests_on_samples and failed_share(results) > MOST_FAILED
    ):
        note = (
            "Solves that σ rests on failed. They may be the extreme ones, so it may be too small."
        )
        yield Doubt("failed", note + _failed_years(results))
    solved, (asked, noun) = jackknife(results).size, left_out_asked(results)
    if "left_out" in results and solved < asked:
        note = f"Only {solved} of {asked} {noun}s have been left out so far, so σ may be too small."
        yield Doubt("partial", note)
