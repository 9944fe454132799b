"""The regular shapes of the synthetic series, which the generator and its fit share."""

import numpy as np

# The normal scores at which a series' distribution is tabled. Weather beyond the ends is capped.
SCORES = np.array([-5, -3, -2.25, -1.5, -0.75, 0, 0.75, 1.5, 2.25, 3, 5])
_DAY = np.arange(365)
_HOUR = np.arange(24)


def calendar_days(first_year: int, years: int) -> np.ndarray:
    """The dates of whole years, without 29 February."""
    starts = np.datetime64(f"{first_year:04}") + np.arange(years + 1)
    starts = starts.astype("datetime64[D]")
    is_leap = np.diff(starts).astype(int) == 366
    return (starts[:-1, None] + _DAY + (is_leap[:, None] & (_DAY >= 59))).ravel()


def day_types(days: np.ndarray) -> np.ndarray:
    """0 for Monday to Friday, 1 for Saturday and 2 for Sunday."""
    return np.maximum((days.astype(np.int64) + 3) % 7 - 4, 0)


def seasons(waves: int = 3) -> np.ndarray:
    """A constant and yearly waves, as (day, term)."""
    return _waves(_DAY / 365, waves)


def terms(kind: str) -> list[np.ndarray]:
    """What a shape is a weighted sum of. Each term broadcasts to (day type, day, hour).

    The shape is of demand, of logit wind, or of logit solar as a share of a clear sky.
    """
    yearly, daily = {"demand": (4, 4), "wind": (2, 1), "solar": (2, 0)}[kind]
    columns = list(seasons(yearly).T[..., None])
    columns += [wave * year for wave in _waves(_HOUR / 24, daily).T[1:] for year in columns[:3]]
    if kind == "demand":
        weekend = np.eye(3)[1:, :, None, None]
        columns += [wave * day for day in weekend for wave in _waves(_HOUR / 24, 2).T]
        christmas = (_DAY >= 357) | (_DAY == 0)
        columns.append(christmas[:, None])
    return columns


def clear_sky(peak: float, latitude: float, noon: float, power: float) -> np.ndarray:
    """Solar output with no cloud, as (day, hour): a power of the sine of the sun's height."""
    declination = np.radians(-23.44) * np.cos(2 * np.pi * (_DAY[:, None] + 10) / 365)
    north, turn = np.radians(latitude), np.cos(2 * np.pi * (_HOUR - noon) / 24)
    height = np.sin(north) * np.sin(declination) + np.cos(north) * np.cos(declination) * turn
    return peak * np.maximum(height, 0) ** power


def _waves(phase: np.ndarray, count: int) -> np.ndarray:
    angles = 2 * np.pi * phase[:, None] * np.arange(1, count + 1)
    pairs = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(phase), -1)
    return np.column_stack([np.ones(len(phase)), pairs])
