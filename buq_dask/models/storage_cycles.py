"""How long storage needs to empty and refill. Shorter blocks miss the events that size it."""

from collections.abc import Mapping

import numpy as np

from buq_dask.models.base import Sample


def _longest_cycle_hours(level: np.ndarray, sample: Sample) -> float:
    """The longest time that storage stays under 90% of its top level."""
    ends = np.cumsum(sample.durations) * sample.step_hours
    full = ends[level >= level.min() + 0.9 * np.ptp(level)]
    longest = np.diff(full, append=full[0] + ends[-1]).max()
    return float(min(longest, 24) if sample.cycle else longest)


def used_store_cycles(levels: Mapping[str, np.ndarray], sample: Sample) -> dict[str, float]:
    """The longest cycle of each storage whose level moves by more than rounding."""
    least = 1e-9 * max((np.ptp(level) for level in levels.values()), default=0) + 1e-9
    used = {name: level for name, level in levels.items() if np.ptp(level) > least}
    return {name: _longest_cycle_hours(level, sample) for name, level in used.items()}
