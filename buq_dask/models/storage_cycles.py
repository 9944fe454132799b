"""How long stores take to drain and refill. Shorter blocks cannot hold what sizes them."""

from collections.abc import Mapping

import numpy as np


def longest_cycle_hours(level: np.ndarray, step_hours: float) -> float:
    """The longest time that a store stays under 90% of its top level."""
    full = np.flatnonzero(level >= level.min() + 0.9 * np.ptp(level))
    return float(np.diff(full, append=full[0] + len(level)).max() * step_hours)


def used_store_cycles(levels: Mapping[str, np.ndarray], step_hours: float) -> dict[str, float]:
    """The longest cycle of each store whose level moves by more than rounding."""
    least = 1e-9 * max((np.ptp(level) for level in levels.values()), default=0) + 1e-9
    used = {name: level for name, level in levels.items() if np.ptp(level) > least}
    return {name: longest_cycle_hours(level, step_hours) for name, level in used.items()}
