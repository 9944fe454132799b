"""What a user asks of a solve, in our keywords and in those of PyPSA, linopy and other solvers."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from buq_dask.errors import BadInput
from buq_dask.solver_names import DEFAULT_GAP, checked_gap, checked_threads

# As HiGHS, Gurobi, COPT and CPLEX call them, in lower case.
TIME_LIMITS = ("time_limit", "timelimit")
MIP_GAPS = ("mip_rel_gap", "mipgap", "relgap", "mip.tolerances.mipgap")
_WIDEST_MIP_GAP = 1e-2


@dataclass(frozen=True)
class OptimizeRequest:
    gap: float | None = None
    time_limit: float | None = None
    threads: int | None = None
    solver_name: str = "highs"  # for what our solvers cannot take
    options: Mapping[str, Any] = field(default_factory=dict)  # for linopy's `solve`
    assign_all_duals: bool = False
    compute_infeasibilities: bool = False

    @classmethod
    def checked(cls, gap: object, time_limit: object, threads: object) -> OptimizeRequest:
        count = None if threads is None else checked_threads(threads)
        return cls(None if gap is None else checked_gap(gap), _seconds(time_limit), count)

    def with_solver(self, name: str | None, options: Mapping[str, Any]) -> OptimizeRequest:
        limit = self.time_limit or _seconds(_option(options, TIME_LIMITS))
        if self.threads:  # whichever solver answers
            options = {k: v for k, v in options.items() if k.lower() != "threads"}
            options["threads"] = self.threads
        return replace(self, time_limit=limit, solver_name=name or "highs", options=options)

    def thread_count(self) -> int:
        stated = _option(self.options, ["threads"])  # other solvers take 0 or -1 for every core
        return stated if type(stated) is int and stated > 0 else checked_threads(None)

    def gap_for(self, *, has_integers: bool) -> float:
        stated = _option(self.options, MIP_GAPS)
        if self.gap is None and has_integers and isinstance(stated, Real):
            return min(max(float(stated), DEFAULT_GAP), _WIDEST_MIP_GAP)
        return self.gap or DEFAULT_GAP


def split_keywords(
    signature: inspect.Signature, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments that the signature names, and the others, which are a solver's options."""
    try:
        named = signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        raise BadInput(f"optimize: {error}.") from None
    *known, rest = signature.parameters
    others = named.pop(rest, {})
    for key in others:
        # PyPSA passes a misspelt keyword to the solver, and so solves another model.
        near = difflib.get_close_matches(key, [*known, "time_limit"], n=1, cutoff=0.85)
        if near and key.lower() not in TIME_LIMITS:
            raise BadInput(f"optimize: '{key}' is unknown. Did you mean '{near[0]}'?")
    return named, others


def _option(options: Mapping[str, Any], names: Sequence[str]) -> Any:
    return next((value for key, value in options.items() if key.lower() in names), None)


def _seconds(limit: object) -> float | None:
    if limit is None:
        return None
    seconds = limit
    if isinstance(limit, str) and limit.strip():
        from dask.utils import parse_timedelta

        with suppress(ValueError, LookupError, OverflowError):
            seconds = parse_timedelta(limit)
    if isinstance(seconds, bool) or not (isinstance(seconds, Real) and float(seconds) > 0):
        raise BadInput(
            f"time_limit: give a positive number of seconds, or a time such as 10m, not {limit!r}."
        )
    return float(seconds)
