"""Call a framework quietly, and let it solve with HiGHS."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from buq_dask.errors import Infeasible, SolveError, TimeLimit


def require_optimal(framework: str, condition: object) -> None:
    """Both frameworks return from a failed solve as from any other, PyPSA even with zeros."""
    words = str(condition).lower().replace("_", " ")
    if words != "optimal":
        kind = TimeLimit if "time" in words else Infeasible if words == "infeasible" else SolveError
        raise kind(f"{framework} found no optimum: {words}.")


def highs_options(time_limit: float | None) -> dict[str, float | bool]:
    """Options for the solve that follows at once."""
    import highspy

    # HiGHS refuses one thread if the user has solved with more in this thread before.
    highspy.Highs.resetGlobalScheduler(True)
    options: dict[str, float | bool] = {"threads": 1, "mip_rel_gap": 1e-10, "output_flag": False}
    return options if time_limit is None else options | {"time_limit": float(time_limit)}


def _spend_highs_banner() -> None:
    """HiGHS prints a banner once per process, before a framework gives it our options."""
    import highspy

    silent = highspy.Highs()
    silent.setOptionValue("log_to_console", False)
    silent.addVar(0, 1)


@contextmanager
def quiet(*packages: str) -> Iterator[None]:
    """Keep a framework's progress and deprecations from the user, once for every sample."""
    _spend_highs_banner()
    root, guard = logging.getLogger(), logging.NullHandler()
    levels = {name: logging.getLogger(name).level for name in packages}
    root.addHandler(guard)  # each new PyPSA network would otherwise call logging.basicConfig
    for name in packages:
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    finally:
        root.removeHandler(guard)
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
