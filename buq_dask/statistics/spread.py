"""How values spread, among which some may be missing."""

import numpy as np

Z_95 = 1.96  # standard errors in half a 95% interval
_VALUES_AT_ONCE = 2**17  # replicates may fill much of the memory, so copy only a part


def spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviation s along the last axis, leaving out NaN, and its standard error.

    Var(s²) = s⁴ (kurtosis − (K − 3) / (K − 1)) / K holds for any distribution with a kurtosis.
    """
    if values.ndim > 1 and len(values) > 1 and values.size > _VALUES_AT_ONCE:
        parts = np.array_split(values, min(len(values), -(-values.size // _VALUES_AT_ONCE)))
        sds, errors = zip(*map(spread, parts), strict=True)
        return np.concatenate(sds), np.concatenate(errors)
    count, squares = counted(values), centred(values)
    squares **= 2
    total = squares.sum(-1)
    sd = np.sqrt(total / (count - 1))
    squares /= np.where(total > 0, total, 1.0)[..., None]
    kurtosis = count * np.square(squares, out=squares).sum(-1)
    return sd, sd / 2 * np.sqrt(np.maximum(kurtosis - (count - 3) / (count - 1), 0) / count)


def counted(values: np.ndarray) -> np.ndarray:
    """How many along the last axis are not NaN, or NaN if they are too few to spread."""
    count = (~np.isnan(values)).sum(-1)
    return np.where(count >= 2, count, np.nan)


def centred(values: np.ndarray) -> np.ndarray:
    """`values` less their mean along the last axis, with 0 for NaN."""
    values = np.asarray(values, float)
    missing = np.isnan(values)
    # Measured from one of the values, equal values give exactly 0.
    origin = np.fmax.reduce(values, axis=-1, keepdims=True, initial=-np.inf)
    shifted = values - origin
    shifted[missing] = 0.0
    shifted -= (shifted.sum(-1) / counted(values))[..., None]
    shifted[missing] = 0.0
    return shifted


def grid_step(values: np.ndarray, noise: float) -> float:
    """The spacing of the grid on which the values lie, or 0 if they lie on none."""
    gaps = np.diff(np.sort(values))
    # An integer solver leaves its integer variables about a millionth off.
    gaps = gaps[gaps > max(noise, 1e-5 * gaps.max(initial=0))]
    if not 0 < len(gaps) < len(values) / 2:
        return 0.0
    multiples = gaps / gaps.min()
    return float(gaps.min()) if np.allclose(multiples, multiples.round(), 0, 1e-3) else 0.0
