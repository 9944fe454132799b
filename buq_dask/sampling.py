"""Times to index arrays: which steps of the source make up each sample."""

from __future__ import annotations

import calendar
import re
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from buq_dask.errors import BadInput, suggest, warn
from buq_dask.timeaxis import HOURS_PER_YEAR, on_leap_day, step_hours

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# A scheme's place in this tuple seeds its samples: add new ones at the end.
SCHEMES = ("months", "weeks", "years")
HOURS_PER_WEEK = 168
LONGEST_SAMPLE_YEARS = 200
MOST_POSITIONS = 10**9
FEW_YEARS = 5

_ONE_YEAR = (
    "Samples of weeks from one year show which outputs are sensitive to the weather, but not how "
    "years differ. So the intervals may be far too narrow."
)
_MORE_YEARS = (
    f"For intervals to publish, give {FEW_YEARS} years or more: as `series`, or as one PyPSA "
    "network for each year. `buq data extend` models decades from one year."
)
_MONTH_DAYS: tuple[int, ...] = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_SEASON_DAYS = {"Dec-Feb": 90, "Mar-May": 92, "Jun-Aug": 92, "Sep-Nov": 91}
_BLOCK_HOURS = {"months": HOURS_PER_YEAR // 12, "weeks": HOURS_PER_WEEK, "years": HOURS_PER_YEAR}


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws samples of one scheme and length. A sample is a cycle of slots, repeated."""

    scheme: str
    n_S: int
    seed: int
    start: np.datetime64  # where a sample's fresh index begins
    choices: tuple[np.ndarray, ...]  # for each slot, the positions at which its block may start
    slot_steps: tuple[int, ...]
    cycles: int
    skipped: np.ndarray  # the positions that blocks step over: 29 February, in whole years

    @property
    def block_hours(self) -> int:
        return _BLOCK_HOURS[self.scheme]

    @property
    def steps(self) -> int:
        return self.cycles * sum(self.slot_steps)

    def block_starts(self, ks: np.ndarray, stream: int = 0) -> np.ndarray:
        """The first position of each block of the samples `ks`, as (sample, block)."""
        slots = len(self.choices)
        key = (SCHEMES.index(self.scheme), self.n_S, stream)
        words = _random_rows(np.random.SeedSequence(self.seed, spawn_key=key), ks, self._blocks)
        starts = np.empty(words.shape, np.int64)
        for slot, choices in enumerate(self.choices):
            starts[:, slot::slots] = choices[words[:, slot::slots] % np.uint64(len(choices))]
        return starts

    def positions(self, starts: np.ndarray) -> np.ndarray:
        """The position of every step, from block starts: (..., block) to (..., step)."""
        lengths = np.tile(self.slot_steps, self.cycles)
        # Count along the source without its skipped steps, then put those back.
        ranks = starts - np.searchsorted(self.skipped, starts)
        positions = np.repeat(ranks - (np.cumsum(lengths) - lengths), lengths, axis=-1)
        positions += np.arange(self.steps)
        if len(self.skipped):
            kept_before = self.skipped - np.arange(len(self.skipped))
            positions += np.searchsorted(kept_before, positions, side="right")
        return positions

    @property
    def _blocks(self) -> int:
        return self.cycles * len(self.choices)


def draw(
    series: xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series,
    scheme: str,
    length: str,
    *,
    samples: int,
    seed: int = 0,
    first_month: int = 1,
) -> np.ndarray:
    """The positions in `series` of every step of every sample, as (sample, step).

    These are the samples that `run` solves for the same source period and seed.

    Parameters
    ----------
    series : xarray or pandas object
        Only its times are read.
    scheme : {"months", "weeks", "years"}
        The blocks, each drawn with replacement from the same time of the year. Months and weeks
        are those of Hilbers, Brayshaw and Gandy (2020).
    length : str
        Of a sample, such as "12w" or "1y".
    samples : int
        How many to draw. The first ones do not depend on it.
    seed : int
        The same seed gives the same samples in every release.
    first_month : int
        Where the blocks of the "years" scheme start.

    Returns
    -------
    numpy.ndarray
        `series.isel(time=positions[k])` is sample k.

    Examples
    --------
    >>> import buq_dask as buq
    >>> buq.draw(buq.synthetic_series(years=5), "weeks", "4w", samples=3).shape
    (3, 672)
    """
    _check_integer("samples", samples, least=1)
    sampler = make_sampler(
        _times_of(series), scheme, length_hours(length), seed, first_month=first_month
    )
    if first_month != 1 and scheme != "years":
        raise BadInput(f"first_month is for the years scheme, not for {scheme}. Leave it out.")
    if samples * sampler.steps > MOST_POSITIONS:
        size = samples * sampler.steps * 8 / 1e9
        raise BadInput(f"{samples:,} samples of {length} would take {size:,.0f} GB. Draw fewer.")
    return sampler.positions(sampler.block_starts(np.arange(samples)))


def length_hours(length: str) -> int:
    """The hours in a length such as "12w" or "1y"."""
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*([wy])\s*", str(length), re.IGNORECASE)
    if not match or int(match[1]) == 0:
        raise BadInput(
            f"{length!r} is not a sample length. Give whole weeks or years, such as 12w or 1y."
        )
    hours = int(match[1]) * (HOURS_PER_WEEK if match[2].lower() == "w" else HOURS_PER_YEAR)
    if hours > LONGEST_SAMPLE_YEARS * HOURS_PER_YEAR:
        raise BadInput(
            f"A sample of {length} is too long. The limit is {LONGEST_SAMPLE_YEARS}y. Short "
            "samples also give the standard error of a longer period."
        )
    return hours


def check_length(scheme: str, n_S: int) -> int:
    """Refuse a length that `scheme` cannot make. Gives the cycles of its blocks in a sample."""
    if scheme not in SCHEMES:
        raise BadInput(f"There is no scheme {scheme!r}. {suggest(scheme, SCHEMES)}")
    cycle = 4 * HOURS_PER_WEEK if scheme == "weeks" else HOURS_PER_YEAR
    if 0 < n_S <= LONGEST_SAMPLE_YEARS * HOURS_PER_YEAR and n_S % cycle == 0:
        return n_S // cycle
    in_years = n_S % HOURS_PER_YEAR == 0
    given = f"{n_S // HOURS_PER_YEAR}y" if in_years else f"{n_S / HOURS_PER_WEEK:g}w"
    nearest = max(1, min(round(n_S / cycle), LONGEST_SAMPLE_YEARS * HOURS_PER_YEAR // cycle))
    if scheme == "weeks":
        rule = f"a multiple of 4 weeks, one from each season, not {given}. Try {4 * nearest}w"
    else:
        rule = f"whole years, not {given}. Try {nearest}y"
    raise BadInput(f"A sample of the {scheme} scheme is {rule}.")


def make_sampler(
    times: np.ndarray, scheme: str, n_S: int, seed: int, *, first_month: int = 1
) -> Sampler:
    """A sampler of `n_S` hours from a checked time axis. Only "years" heeds `first_month`."""
    cycles = check_length(scheme, n_S)
    _check_integer("seed", seed, least=0)
    _check_integer("first_month", first_month, least=1, most=12)
    days = _Days.of(np.asarray(times))
    skipped = np.empty(0, np.int64)
    if scheme == "months":
        choices, slot_days = _month_choices(days), _MONTH_DAYS
    elif scheme == "weeks":
        choices, slot_days = _week_choices(days), (7,) * 4
    else:
        choices, slot_days = _year_choices(days, first_month), (365,)
        skipped = np.flatnonzero(on_leap_day(np.asarray(times).astype("datetime64[D]")))
    # 2001 begins on a Monday, and three years pass before a 29 February shifts the labels.
    month = first_month if scheme == "years" else 1
    start = np.datetime64(f"2001-{month:02}-01", "s") + days.first_step
    steps = tuple(count * days.steps for count in slot_days)
    return Sampler(scheme, int(n_S), int(seed), start, tuple(choices), steps, cycles, skipped)


def whole_years(times: np.ndarray, first_month: int = 1) -> dict[int, slice]:
    """The positions of each year from `first_month` that has no gap."""
    days = _Days.of(np.asarray(times)).without_leap_days()
    return {
        days.dates[first].item().year: slice(
            int(days.positions[first]), int(days.positions[first + 364]) + days.steps
        )
        for first in days.runs_from(month=first_month, count=365)
    }


@dataclass(frozen=True)
class _Days:
    """The days that have all their steps. Every block is a run of them."""

    dates: np.ndarray
    positions: np.ndarray  # of each day's first step
    steps: int  # in a day
    first_step: np.timedelta64  # after midnight

    @classmethod
    def of(cls, times: np.ndarray) -> _Days:
        step = round(step_hours(times) * 3600)
        if step <= 0:
            raise BadInput("The times repeat or are out of order. Read them with open_series.")
        if 86400 % step:
            raise BadInput(
                f"Blocks are whole days, which a step of {step / 3600:g} hours does not divide. "
                "Resample the series to a step such as 1, 3, 6 or 24 hours."
            )
        all_dates = times.astype("datetime64[D]")
        dates, positions, counts = np.unique(all_dates, return_index=True, return_counts=True)
        whole = counts == 86400 // step
        seconds = (times[0] - all_dates[0]) // np.timedelta64(1, "s")
        first_step = np.timedelta64(int(seconds) % step, "s")
        return cls(dates[whole], positions[whole], 86400 // step, first_step)

    def without_leap_days(self) -> _Days:
        kept = ~on_leap_day(self.dates)
        return _Days(self.dates[kept], self.positions[kept], self.steps, self.first_step)

    def runs_from(self, *, month: int, count: int) -> np.ndarray:
        """Which days are the first of `month` and begin `count` days of a 365-day calendar."""
        months = self.dates.astype("datetime64[M]")
        index = months.astype(np.int64)
        day = (self.dates - months).astype(np.int64)
        numbers = 365 * (index // 12) + np.cumsum((0, *_MONTH_DAYS))[index % 12] + day
        firsts = _unbroken(numbers, count)
        return firsts[(index[firsts] % 12 == month - 1) & (day[firsts] == 0)]


def _unbroken(numbers: np.ndarray, count: int) -> np.ndarray:
    """Where `count` consecutive numbers begin."""
    firsts = np.arange(len(numbers) - count + 1)
    return firsts[numbers[firsts + count - 1] - numbers[firsts] == count - 1]


def _month_choices(days: _Days) -> list[np.ndarray]:
    days = days.without_leap_days()
    choices = [
        days.positions[days.runs_from(month=month, count=count)]
        for month, count in enumerate(_MONTH_DAYS, start=1)
    ]
    counts = [len(each) for each in choices]
    rarest = calendar.month_name[counts.index(min(counts)) + 1]
    _check_years("months", min(counts), f"a whole {rarest}")
    return choices


def _year_choices(days: _Days, first_month: int) -> list[np.ndarray]:
    days = days.without_leap_days()
    choices = days.positions[days.runs_from(month=first_month, count=365)]
    _check_years("years", len(choices), f"a whole year from 1 {calendar.month_name[first_month]}")
    return [choices]


def _check_years(scheme: str, years: int, block: str) -> None:
    if years < 2:
        found = "only once, so it would be the same in every sample" if years else "nowhere"
        raise BadInput(
            f"The source period is too short for the {scheme} scheme: it has {block} {found}. "
            f"{_MORE_YEARS} One whole year allows only the weeks scheme, as in "
            f"`lengths: {{weeks: [12w]}}`. {_ONE_YEAR}"
        )
    if years < FEW_YEARS:
        warn(
            f"The source period has {block} only {years} times, so the {scheme} scheme gives a σ "
            f"that is uncertain and about {1 - (1 - 1 / years) ** 0.5:.0%} too small. "
            "Give a longer source period."
        )


def _week_choices(days: _Days) -> list[np.ndarray]:
    seasons = (days.dates.astype("datetime64[M]").astype(np.int64) + 1) % 12 // 3
    firsts = _unbroken(days.dates.astype(np.int64), 7)
    firsts = firsts[seasons[firsts] == seasons[firsts + 6]]
    choices = []
    for season, name in enumerate(_SEASON_DAYS):
        inside = firsts[seasons[firsts] == season]
        if len(inside) == 0 or inside[-1] - inside[0] < 7:
            raise BadInput(
                "The source period is too short for the weeks scheme: it does not have two "
                f"separate whole weeks in {name}. Give at least a whole year, or better five."
            )
        choices.append(days.positions[inside])
    years = (np.bincount(seasons) / list(_SEASON_DAYS.values())).min()
    if round(years, 1) < 2:
        warn(f"The source period has less than two years of weather. {_ONE_YEAR} {_MORE_YEARS}")
    elif round(years, 1) < FEW_YEARS:
        warn(
            f"The source period has one of the seasons only {years:.2g} times, so the "
            "weeks scheme sees little of how years differ, and σ may be too small. "
            "Give a longer source period."
        )
    return choices


def _random_rows(seed: np.random.SeedSequence, ks: np.ndarray, width: int) -> np.ndarray:
    """Rows `ks` of an endless table of random words. NumPy keeps raw PCG64 words stable."""
    ks = np.asarray(ks, np.int64)
    if len(ks) == 0:
        return np.empty((0, width), np.uint64)
    runs = np.split(ks, np.flatnonzero(np.diff(ks) != 1) + 1)
    streams = [np.random.PCG64(seed).advance(int(run[0]) * width) for run in runs]
    rows = [each.random_raw((len(run), width)) for each, run in zip(streams, runs, strict=True)]
    return np.concatenate(rows)


def _times_of(series: Any) -> np.ndarray:
    index = getattr(series, "indexes", {}).get("time", getattr(series, "index", None))
    times = np.asarray(index)
    if times.dtype.kind != "M":
        raise BadInput("The series has no plain time axis. Read it with open_series first.")
    return times


def _check_integer(name: str, value: Any, *, least: int, most: float = np.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"{least} or more" if most == np.inf else f"from {least} to {most}"
        raise BadInput(f"{name} must be an integer, {span}, not {value!r}.")
