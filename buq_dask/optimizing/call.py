"""`buq.optimize`."""

import inspect
import logging
import sys
from typing import Any

from buq_dask.errors import BadInput, explains_memory_errors
from buq_dask.optimizing.network import build, solve_network
from buq_dask.optimizing.request import OptimizeRequest, split_keywords
from buq_dask.optimizing.solving import solve_model

log = logging.getLogger(__name__)


@explains_memory_errors
def optimize(
    model: Any,
    /,
    *args: Any,
    gap: float | None = None,
    time_limit: float | str | None = None,
    threads: int | None = None,
    **kwargs: Any,
) -> tuple[str, str]:
    """Solve a PyPSA network as `n.optimize()` does, or a linopy model as `m.solve()` does.

    The network or model then holds its solution, its duals and its objective. A large linear
    program goes to our interior-point solver, and what does not suit that goes to HiGHS. The
    logger `buq_dask` says which solver answered, and why.

    Parameters
    ----------
    model : pypsa.Network or linopy.Model
        It is changed in place.
    *args
        As for `n.optimize()`, where the first is `snapshots`, or as for `m.solve()`.
    gap : float, optional
        The optimality gap to prove, as a share of the cost. The default is 1e-9.
    time_limit : float or str, optional
        For the solver, in seconds or as in "10m". Building the model does not count.
    threads : int, optional
        The most threads for the solver. The default is every core that this process may use.
    **kwargs
        As for `n.optimize()` or `m.solve()`, such as `extra_functionality`. `solver_name` and
        `solver_options` choose the solver for a model that ours cannot solve, such as one with
        quadratic costs. A time limit, a MIP gap or `threads` among those options applies to ours
        too. `progress=False` hides the iteration and gap of a long solve.

    Returns
    -------
    status, condition : str
        As PyPSA returns them: ("ok", "optimal"), ("warning", "infeasible"),
        ("warning", "unbounded") or ("ok", "time_limit"). Check the condition, since no solution
        is written after a time limit. The log says why there is none.

    Raises
    ------
    BadInput
        If `model` is something else, or an argument cannot be used.

    Examples
    --------
    >>> import buq_dask as buq
    >>> import pypsa
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", "town")
    >>> _ = n.add("Load", "homes", bus="town", p_set=80)
    >>> _ = n.add("Generator", ["hydro", "gas"], bus="town", p_nom=50, marginal_cost=[5, 60])
    >>> buq.optimize(n, include_objective_constant=False)
    ('ok', 'optimal')
    >>> round(n.objective), n.buses_t.marginal_price["town"].round().tolist()
    (2050, [60.0])
    """
    request = OptimizeRequest.checked(gap, time_limit, threads)
    if _is_instance(model, "pypsa", "Network"):
        outcome = solve_network(model, build(model, request, args, kwargs))
    elif _is_instance(model, "linopy", "Model"):
        named, others = split_keywords(inspect.signature(model.solve), args, kwargs)
        name = named.pop("solver_name", None)
        outcome = solve_model(model, request.with_solver(name, named | others))
    else:
        raise BadInput(
            f"optimize: give a pypsa.Network or a linopy.Model, not a {type(model).__name__}. "
            "For a file, use buq.optimize(n) after n = pypsa.Network(path)."
        )
    if outcome.failure:
        stale = " The results in the network are those of an earlier solve."
        log.warning("%s%s", outcome.failure, stale * getattr(model, "is_solved", False))
    return outcome.status, outcome.condition


def _is_instance(model: Any, package: str, kind: str) -> bool:
    """Without importing the package: a user of linopy may have no PyPSA."""
    return isinstance(model, getattr(sys.modules.get(package), kind, ()))
