"""Solve one sample twice, to learn whether a model has noise of its own."""

import math
from collections.abc import Callable, Mapping

from buq_dask.engine.solves import LEFT_OUT, SAMPLE, YEAR, Pair, SolveRequest
from buq_dask.errors import some

_RELATIVE, _ABSOLUTE = 1e-6, 1e-9  # sums in another order, and a solver's zeros, are not noise


def is_repeated(request: SolveRequest, first: Pair | None) -> bool:
    """The first sample, which costs less than the point estimate. Without samples, a first year."""
    if first is None:
        return request.k == 0 and request.group.kind in (YEAR, LEFT_OUT)
    return request.k == 0 and request.group.kind == SAMPLE and request.group.pair == first


def noise_warnings(
    first: Mapping[str, float], solve_again: Callable[[], Mapping[str, float]]
) -> tuple[str, ...]:
    try:
        second = solve_again()
    except (Exception, SystemExit) as error:
        found = f"the second solve failed with {type(error).__name__}"
    else:
        pairs = {name: (value, second.get(name, math.nan)) for name, value in first.items()}
        names = [
            name
            for name, pair in pairs.items()
            if not math.isclose(*pair, rel_tol=_RELATIVE, abs_tol=_ABSOLUTE)
        ]
        if not names:
            return ()
        a, b = pairs[names[0]]
        found = f"{some(names)} changed ('{names[0]}' from {a:.8g} to {b:.8g})"
    return (
        "The model returns different results for the same sample. One sample was solved twice, and "
        f"{found}. σ then includes this noise, and the jackknife's interval can be many times too "
        "wide. Provide random inputs, such as outages, as series, and do not keep state between "
        "calls.",
    )
