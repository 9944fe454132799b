"""How one output's σ changes with the sample length."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from buq_dask.statistics.spread import Z_95
from buq_dask.statistics.verification import AGREEMENT

# A mean has slope 0 and a maximum about 0.5. At this slope σ changes by 11% when n_S doubles.
TOLERANCE = 0.15


@dataclass(frozen=True)
class Estimate:
    """One σ, above 0."""

    scheme: str
    n_S: int
    log_sigma: float
    error: float  # of log_sigma


@dataclass(frozen=True)
class Slope:
    """Of log σ on log n_S, with half the width of its 95% Monte Carlo interval."""

    value: float = np.nan
    margin: float = np.nan

    @property
    def is_flat(self) -> bool:
        return abs(self.value) <= TOLERANCE and self.margin <= TOLERANCE

    @property
    def drifts(self) -> bool:
        return abs(self.value) - self.margin > TOLERANCE

    def __str__(self) -> str:
        return f"slope {self.value:+.2f} ± {self.margin:.2f}"


def fit_slope(estimates: list[Estimate]) -> Slope:
    """Least squares with a level for each scheme, so that a gap between schemes is no slope.

    Lengths weigh alike: weights from their own errors would favour those that came out low.
    """
    schemes = np.array([each.scheme for each in estimates])
    x = np.log([each.n_S for each in estimates])
    for scheme in set(schemes):
        x[schemes == scheme] -= x[schemes == scheme].mean()
    if not x.any():
        return Slope()
    weights = x / (x @ x)
    error = np.linalg.norm(weights * [each.error for each in estimates])
    return Slope(float(weights @ [each.log_sigma for each in estimates]), float(Z_95 * error))


def agreement_from(estimates: list[Estimate]) -> Estimate | None:
    """The shortest estimate from which those of each scheme agree, if any two are left."""
    for first in sorted(estimates, key=lambda each: each.n_S):
        longer = [each for each in estimates if each.n_S >= first.n_S]
        pairs = [(a, b) for a, b in combinations(longer, 2) if a.scheme == b.scheme]
        if pairs and all(agree(a, b, AGREEMENT) for a, b in pairs):
            return first
    return None


def agree(a: Estimate, b: Estimate, factor: float) -> bool:
    """Whether two estimates are within `factor`, give or take their Monte Carlo error."""
    return bool(
        abs(a.log_sigma - b.log_sigma) <= np.log(factor) + Z_95 * np.hypot(a.error, b.error)
    )
