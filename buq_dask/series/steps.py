"""Find the step of a time axis, its gaps, and what is irregular in it."""

from typing import Any, NamedTuple

import numpy as np

from buq_dask.errors import BadInput
from buq_dask.timeaxis import on_leap_day

TIME = "datetime64[s]"  # nanoseconds would end in 2262
MINUTE = np.timedelta64(60, "s")
HOUR = np.timedelta64(3600, "s")
DAY = np.timedelta64(86400, "s")
ZERO = np.timedelta64(0, "s")
EPOCH = np.datetime64(0, "s")


def when(time: Any) -> str:
    return str(np.datetime64(time, "m")).replace("T", " ")


def span(times: np.ndarray) -> str:
    return f"{when(times[0])} to {when(times[-1])}"


def duration(step: np.timedelta64) -> str:
    for unit, size in (("d", DAY), ("h", HOUR), ("min", MINUTE)):
        if step % size == ZERO:
            return f"{step // size:,} {unit}"
    return f"{step / np.timedelta64(1, 's'):g} s"


def years_of(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[Y]").astype(np.int64) + 1970


def without_jitter(times: np.ndarray) -> np.ndarray:
    """Times in seconds. Spreadsheets and float32 leave them a little off the minute."""
    times = times.astype(TIME)
    past = (times - EPOCH) % MINUTE
    if (past == past[:1]).all():
        return times
    return (times + MINUTE // 2).astype("datetime64[m]").astype(TIME)


def usual_step(times: np.ndarray) -> np.timedelta64:
    """The commonest interval between different times, in any order."""
    intervals = np.diff(times)
    if not (intervals > ZERO).all():
        intervals = np.diff(np.sort(times, kind="stable"))
    elif 2 * np.count_nonzero(intervals == intervals[:1]) > len(intervals):
        return intervals[0]  # nearly always, and without sorting
    lengths, counts = np.unique(intervals[intervals > ZERO], return_counts=True)
    return lengths[counts.argmax()] if len(lengths) else HOUR


def regular_step(times: np.ndarray, source: str, other_cure: str) -> np.timedelta64:
    """The step of sorted times, which may have gaps but no other irregularity."""
    if len(times) < 2:
        raise BadInput(f"{source} has fewer than two times. Give a longer series.")
    step, intervals = usual_step(times), np.diff(times)
    if len(repeated := np.flatnonzero(intervals == ZERO)):
        raise BadInput(
            f"{source}: the time {when(times[repeated[0]])} is repeated ({len(repeated):,} in "
            "all). Keep one row for each time, and one column for each series. If these are local "
            "times, give their zone: `buq data import --timezone`."
        )
    if step > DAY:
        raise BadInput(
            f"{source}: the time step after {when(times[0])} is {duration(step)}. Give series with "
            "a time step of a day or less."
        )
    odd = intervals % step != ZERO
    # Three like intervals in a row are another step, not three gaps.
    longer = (intervals[:-2] > step) & (intervals[:-2] <= DAY)
    odd[:-2] |= longer & (intervals[:-2] == intervals[1:-1]) & (intervals[:-2] == intervals[2:])
    if odd.any():
        at = odd.argmax()
        raise BadInput(
            f"{source}: irregular step: {when(times[at + 1])} comes {duration(intervals[at])} "
            f"after {when(times[at])}, and the usual step is {duration(step)}. Correct that time, "
            f"or remove its row. {other_cure}"
        )
    return step


def no_common_period(name: str, times: np.ndarray, others: list[str], common: np.ndarray) -> str:
    return (
        f"'{name}' ({span(times)}) has no period in common with {', '.join(map(repr, others[:5]))} "
        f"({span(common)}). Demand and weather must cover the same hours, because demand depends "
        "on the weather. Give series of the same years."
    )


def past_grid(times: np.ndarray, step: np.timedelta64) -> np.timedelta64:
    """How far regular times lie after the steps that begin at midnight."""
    return (times[0] - EPOCH) % step if DAY % step == ZERO else ZERO


class Gap(NamedTuple):
    """Missing steps, from `start` up to but without `end`."""

    start: np.datetime64
    end: np.datetime64

    def __str__(self) -> str:
        return f"{duration(self.end - self.start)} from {when(self.start)}"


def before_gaps(times: np.ndarray, step: np.timedelta64) -> np.ndarray:
    """The positions that a gap follows. A missing 29 February is no gap."""
    at = np.flatnonzero(np.diff(times) > step)
    starts, ends = times[at] + step, times[at + 1]
    return at[~((ends - starts == DAY) & on_leap_day(starts) & on_leap_day(ends - step))]


def gaps_inside_years(times: np.ndarray, step: np.timedelta64) -> list[Gap]:
    """The gaps, except those that are whole calendar years."""
    gaps = (Gap(times[at] + step, times[at + 1]) for at in before_gaps(times, step))
    return [gap for gap in gaps if any(edge != edge.astype("datetime64[Y]") for edge in gap)]
