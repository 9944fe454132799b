"""What a user is told of a model that has no optimum."""

from collections.abc import Iterable

from buq_dask.errors import Infeasible, Unbounded, some


def infeasible(model: str, cure: str) -> Infeasible:
    return Infeasible(f"{model} is infeasible: no dispatch meets demand within its limits. {cure}")


def infeasible_design(model: str, cure: str) -> Infeasible:
    return Infeasible(
        f"{model} is infeasible with this design, even with demand left unmet. {cure}"
    )


def unbounded(model: str, growing: Iterable[str], limit: str) -> Unbounded:
    return Unbounded(
        f"{model} is unbounded: its cost falls without limit as {some(growing)} grow. Give one of "
        f"them an upper limit, such as {limit}, or correct a negative cost."
    )
