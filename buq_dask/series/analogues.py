"""Analogue days: the own day whose national course is most like a day of the long record."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from buq_dask.series.steps import DAY, usual_step

WINDOW_DAYS = 20
# A share of the mean. It is added to both sides of a ratio, so that a calm hour scales little.
_FLOOR = 0.02
_QUANTILES = np.linspace(0, 1, 101)
_MOST_OF_A_YEAR = 300  # days
_SAME_WEATHER = 0.5  # a correlation of the changes from day to day

_NO_COMMON_YEAR = (
    "the record and your series have no year of the same weather. So the whole record is scaled to "
    "the level of your series. If your year was unusually windy, sunny or cold, all years will be "
    "too."
)
_OTHER_ZONE = (
    "the daily solar peak is shifted by {:+g} h against your series. Convert both to the same time "
    "zone with `buq data import --timezone`."
)


class Days(NamedTuple):
    """The days of a time axis that have all their steps."""

    dates: np.ndarray
    positions: np.ndarray  # (day, step)

    @classmethod
    def of(cls, times: np.ndarray) -> Days:
        steps = int(DAY // usual_step(times))
        dates, first, counts = np.unique(
            times.astype("M8[D]"), return_index=True, return_counts=True
        )
        return cls(dates[counts == steps], first[counts == steps, None] + np.arange(steps))

    @property
    def steps(self) -> int:
        return self.positions.shape[1]

    @property
    def in_year(self) -> np.ndarray:
        """From 0 to 364. 29 February lies just after the 28th."""
        months = self.dates.astype("M8[M]")
        first = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])[months.astype(int) % 12]
        day = (self.dates - months).astype(int)
        return (first + np.where((first == 31) & (day == 28), 27.25, day)).astype(np.float32)

    def table(self, values: np.ndarray) -> np.ndarray:
        return values[self.positions]


def modelled(
    own: np.ndarray, ours: Days, record: np.ndarray, theirs: Days, distances: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """`own` is (series, day, step) and `record` is (day, step). With what is doubtful."""
    steps = min(ours.steps, theirs.steps)
    national, record = (
        each.reshape(len(each), steps, -1).mean(axis=2) for each in (own.mean(axis=0), record)
    )
    doubts = _other_zone(national, record)
    _, here, there = np.intersect1d(ours.dates, theirs.dates, return_indices=True)
    if len(here) >= _MOST_OF_A_YEAR and _is_same_weather(national[here], record[there]):
        record = _quantile_mapped(record, record[there], national[here])
    else:
        record, doubts = _quantile_mapped(record, record, national), [*doubts, _NO_COMMON_YEAR]
    squares = (national**2).sum(axis=1) - 2 * record @ national.T  # less a constant for each row
    # Among equal days, such as those of a flat series, the nearest date wins.
    squares += 1e-12 * np.abs(squares).max() * distances
    analogue = np.where(distances <= WINDOW_DAYS, squares, np.inf).argmin(axis=1)
    floor = _FLOOR * np.abs(national).mean() or 1.0
    ratio = (np.abs(record) + floor) / (np.abs(national[analogue]) + floor)
    scaled = own[:, analogue] * np.repeat(ratio, ours.steps // steps, axis=1)
    is_share = ((own >= 0) & (own <= 1)).all()
    return np.minimum(scaled, 1.0) if is_share else scaled, doubts


def _is_same_weather(one: np.ndarray, other: np.ndarray) -> bool:
    """A network may be dated in a year whose weather it does not have. Weeks cancel weekdays."""
    changes = [each.mean(axis=1)[7:] - each.mean(axis=1)[:-7] for each in (one, other)]
    return not all(map(np.std, changes)) or np.corrcoef(changes)[0, 1] >= _SAME_WEATHER


def _quantile_mapped(values: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The rising map that gives `before` the distribution of `after`. Zero at night stays zero."""
    known, place = np.unique(np.quantile(before, _QUANTILES), return_inverse=True)
    wanted = np.quantile(after, _QUANTILES)
    wanted = np.array([np.median(wanted[place == each]) for each in range(len(known))])
    beyond = values - values.clip(known[0], known[-1])  # other years have other extremes
    mapped = np.interp(values, known, wanted) + beyond * after.std() / (before.std() or 1.0)
    return np.maximum(mapped, 0) if after.min() >= 0 else mapped


def _other_zone(national: np.ndarray, record: np.ndarray) -> list[str]:
    """Only solar series have a daily cycle that is regular enough to show a shift of zone."""
    courses, steps = [each.mean(axis=0) for each in (national, record)], national.shape[1]
    if any(each.min() >= 0.02 * each.max() for each in courses):
        return []
    ours, theirs = (each @ np.exp(2j * np.pi * np.arange(steps) / steps) for each in courses)
    hours = np.angle(theirs / ours) * 12 / np.pi
    return [_OTHER_ZONE.format(round(hours, 1))] if abs(hours) > 0.75 else []
