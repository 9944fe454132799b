"""What the complete rules for ties share: weights by order, and the warning of tied outputs."""

from collections.abc import Iterable, Mapping

import numpy as np


def rising(count: int) -> np.ndarray:
    """Weights that rise from 1 towards 2, by irregular steps so that their sums do not tie."""
    irregular = np.modf(np.sqrt(2) * np.arange(count) ** 2 + np.pi * np.arange(count) ** 3)[0]
    return 1 + (np.arange(count) + irregular / 2) / max(count, 1)


def capacity_weights(has_cost: Iterable[bool], is_rival: bool) -> np.ndarray:
    """The least capacity, and earlier entries first. The rival builds the most that it pays for."""
    weights = rising(len(has_cost := list(has_cost)))
    return np.where(has_cost, -weights, 3 - weights) if is_rival else weights


def flow_weights(count: int, buses: int) -> np.ndarray:
    """They differ by too little to outweigh one more line on a path."""
    return 1 + (rising(count) - 1) / (2 * buses)


def has_equals(costs: Iterable[float]) -> bool:
    ordered = np.sort(list(costs))
    return bool(np.isclose(ordered[1:], ordered[:-1], rtol=1e-10, atol=0).any())


def rival_warnings(
    model: str, ours: Mapping[str, float], rival: Mapping[str, float]
) -> tuple[str, ...]:
    tied = [n for n, value in rival.items() if abs(value - ours[n]) > 1e-6 * max(abs(ours[n]), 1)]
    if not tied:
        return ()
    return (
        f"{model} has several equally cheap solutions (alternative optima). So the tie-breaking "
        f"rule, and not the cost, sets {', '.join(tied)}. The rule prefers the least capacity, and "
        "earlier entries. The confidence intervals of these outputs also depend on it. To choose "
        "for yourself, make the equal costs slightly different.",
    )
