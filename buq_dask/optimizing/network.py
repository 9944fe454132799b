"""The steps of `n.optimize()` before and after the solver, each done by PyPSA itself."""

import inspect
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from buq_dask.optimizing.request import OptimizeRequest, split_keywords
from buq_dask.optimizing.solving import Termination, solve_model

log = logging.getLogger(__name__)


class _Built(Exception):
    """Leaves `n.optimize()` just before it would solve."""


def build(
    network: Any, request: OptimizeRequest, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> OptimizeRequest:
    """Make `network.model`, and return the request with what the arguments add to it.

    `create_model` would not do: the checks and defaults of `n.optimize()` differ from its own,
    and change from one version of PyPSA to the next.
    """
    import pypsa

    named, others = split_keywords(inspect.signature(network.optimize), args, kwargs)

    def stated(key: str) -> Any:
        value = named.get(key)
        return getattr(pypsa.options.params.optimize, key) if value is None else value

    def finish(*arguments: Any) -> None:
        if extra := named.get("extra_functionality"):
            extra(*arguments)
        raise _Built

    options = {**stated("solver_options"), **others}
    if named.get("log_to_console") is not None:
        options["log_to_console"] = named["log_to_console"]
    request = replace(
        request.with_solver(stated("solver_name"), options),
        assign_all_duals=named.get("assign_all_duals", False),
        compute_infeasibilities=named.get("compute_infeasibilities", False),
    )
    with suppress(_Built):
        network.optimize(**named | {"extra_functionality": finish})
    return request


def solve_network(network: Any, request: OptimizeRequest) -> Termination:
    outcome = solve_model(network.model, request)
    if not outcome.failure:
        network.optimize.assign_solution()
        network.optimize.assign_duals(request.assign_all_duals)
        network.optimize.post_processing()
        return outcome
    is_asked = request.compute_infeasibilities and outcome.condition == "infeasible"
    if is_asked and network.model.solver_name == "gurobi":
        log.info("%s", network.model.format_infeasibilities())
    return outcome
