"""The one list of solvers, and what a user may ask of them.

It imports nothing heavy, as the command line reads it too.
"""

from enum import StrEnum
from numbers import Integral, Real

from buq_dask.errors import BadInput

# The name in results, and the title in messages. Results store the position, so new ones go last.
SOLVER_TITLES = {
    "none": "no solver",
    "fast": "the Benders solver",
    "direct": "HiGHS",
    "external": "the model's own solver",
    "interior": "the interior-point solver",
    "piqp": "PIQP",
}
SOLVERS = tuple(SOLVER_TITLES)
DEFAULT_GAP = 1e-9
_NARROWEST_GAP, _WIDEST_GAP = 1e-11, 1e-2  # under the first, rounding decides


class SolverOption(StrEnum):
    """What a user may give as `solver`."""

    AUTO = "auto"
    DIRECT = "direct"


def checked_gap(gap: object) -> float:
    if gap is None:
        return DEFAULT_GAP
    if not (isinstance(gap, Real) and _NARROWEST_GAP <= float(gap) <= _WIDEST_GAP):
        raise BadInput(
            f"gap: give a share of the cost from {_NARROWEST_GAP:g} to {_WIDEST_GAP:g}, not "
            f"{gap!r}. The default is {DEFAULT_GAP:g}.",
            key="gap",
        )
    return float(gap)


def checked_threads(threads: object) -> int:
    """None stands for every core that this process may use."""
    if threads is None:
        from dask.system import cpu_count

        return cpu_count()
    if isinstance(threads, bool) or not isinstance(threads, Integral) or threads < 1:
        raise BadInput(f"threads: give an integer, 1 or more, not {threads!r}.", key="threads")
    return int(threads)
