"""The outputs whose interval gets a warning: what is wrong, how far to trust it, and what to do."""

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
NOT_SHRINKING = (PEAK, "inconsistent")  # their σ does not fall with the square root of the years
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
            "Some years of the series are copies of each other, so the interval is too narrow to "
            "publish. Give series in which each year has its own weather."
        )
        yield Doubt(COPIES, note, ~stays_at_bound(results))

    note = (
        "Nothing is traded at this price, so many values are equally optimal and the number has "
        "no meaning. Leave it out of your results."
    )
    yield Doubt("not unique", note, is_idle_price(results))
    note = (
        "The estimate is too low, because one optimisation of all years saves energy for the bad "
        "years with perfect foresight. Report the mean of the single years (`yearly`) instead."
    )
    yield Doubt("foresight", note, is_flattered(results) & ~is_of_kind(results, PEAKS))

    note = (
        "Time aggregation changes this output by more than its standard error, so the interval "
        "may miss the value at full resolution. Use more time steps, or report the bias too."
    )
    bias = np.abs(aggregation_bias(results)["bias"].values)
    yield Doubt("biased", note, bias > np.maximum(basis.sigma, noise))

    if "modelled" in results.attrs:
        note = (
            "The series were modelled from national series, which do not show how buses differ, "
            "so do not publish a number for one bus or line. Use the totals, or `sum_by` country."
        )
        yield Doubt(
            "modelled", note, (output_coords(results)["bus"][1] != "") & ~stays_at_bound(results)
        )

    # These intervals miss where the record has no bad year. The numbers cannot show that.
    is_unmet = is_shortfall(results)
    if years := single_years(results).size:
        note = (
            f"The value is the same in all {years} years, but another year may differ, with a "
            f"probability of up to 1 in {years + 1}. Do not report it as certain: give the number "
            "of years with it."
        )
        yield Doubt("rare", note, is_unmet & ~varies)
    note = (
        "The output depends on a few extreme hours or years, so its interval often lies too near "
        "0 and misses the true value. Use it only as a rough guide, or add weather years."
    )
    yield Doubt("rare", note, is_unmet | (_rests_on_few_years(results, noise, is_mean) & varies))

    note = (
        "With fixed capacities, a few hours of scarcity set much of a price, so the interval "
        "covers the true value in only about 80% of cases. Use it only as a rough guide, or add "
        "weather years."
    )
    yield Doubt("rare", note, is_of_kind(results, PRICES) & varies & ("design" in results.attrs))

    solves = np.hstack([single_years(results).values, jackknife(results).values, _samples(results)])
    steps = np.array([grid_step(*each) for each in zip(solves, noise, strict=True)])
    note = (
        "The output changes in steps that are wider than its interval, so the true value may be "
        "one step away. Report it with a margin of one step."
    )
    yield Doubt("coarse", note, (steps > basis.quantile(0.95) * basis.sigma) & varies)

    what = "samples" if basis.rests_on_samples else "single years"
    note = (
        f"The {what} lie far from the estimate, so the interval is wrong. Check the model before "
        f"you use it. {CAUSES}"
    )
    are_shifted = samples_are_shifted if basis.rests_on_samples else years_are_shifted
    yield Doubt("shifted", note, are_shifted(results))

    note = (
        "The estimate depends on how many years are optimised together, so a longer record may "
        "move it outside the interval. Report it with the number of years, and with the range of "
        "the single years."
    )
    yield Doubt("drifts", note, _drifts(results, noise))

    if basis.rests_on_samples:
        note = (
            "The standard error changes with the length of the bootstrap samples, so the "
            "interval is not reliable. Run again with `verify: true` and `jackknife: true`."
        )
        yield Doubt("inconsistent", note, assess(results).verdict.values == "inconsistent")
    has_few_years = results.attrs.get("source_years", FEWEST_YEARS) < FEWEST_YEARS
    if has_few_years and np.isinf(basis.years).all():
        note = (
            f"The series have fewer than {FEWEST_YEARS} whole years and cannot show how years "
            "differ, so the interval is too narrow to publish. Give five or more weather years."
        )
        yield Doubt("narrow", note, varies)

    zero = zero_width(results, width)
    note = (
        "The interval has width 0, but the output is not the same in all solves, so do not "
        "report it as certain. Use more years, with `verify` and `jackknife`."
    )
    yield Doubt(ZERO_WIDTH, note, zero.refuted)
    note = (
        "The interval has width 0, but too few solves had different weather, so do not report it "
        "as certain. Run again with `verify: true`, or with more samples. "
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
    note = (
        "A peak grows with the length of the weather record, so it has no confidence interval. "
        "Report it only as the extreme of these years."
    )
    if "compared" in results.attrs:
        return note
    return f"{note} Another year exceeds it with a probability of 1 in {years + 1}."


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
            f"{failed:,} of the samples failed. They are often the extreme ones, so the interval "
            "may be far too narrow. Correct the cause, and run again with `--retry-failed`."
        )
        yield Doubt("failed", note, ~stays_at_bound(results))


def _missing_solves(results: xr.Dataset, basis: IntervalBasis) -> Iterator[Doubt]:
    statuses = [results[name] for name in ("yearly_status", "left_out_status") if name in results]
    if any(each.isin(FAILURES).any() for each in statuses) or (
        basis.rests_on_samples and failed_share(results) > MOST_FAILED
    ):
        note = (
            "Some solves failed. They may be the extreme ones, so the interval may be too "
            "narrow. Correct the cause, and run again with `--retry-failed`."
        )
        yield Doubt("failed", note + _failed_years(results))
    solved, (asked, noun) = jackknife(results).size, left_out_asked(results)
    if "left_out" in results and solved < asked:
        note = (
            f"Only {solved} of {asked} {noun}s have been left out so far, so the interval may be "
            "too narrow. Run the study again to finish it."
        )
        yield Doubt("partial", note)
