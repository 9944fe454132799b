"""A network as a model: choose the solver, solve, check, and name the outputs."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from buq_dask import yamlfile
from buq_dask.errors import BadInput, Infeasible, SolveError, TimeLimit, suggest
from buq_dask.models.base import Model, Output, Role, Sample, Solution
from buq_dask.models.network.audit import audit
from buq_dask.models.network.inputs import InputRows
from buq_dask.models.network.outputs import (
    Dispatch,
    describe_outputs,
    output_values,
)
from buq_dask.models.network.schema import Network
from buq_dask.models.network.ties import has_equal_costs, tie_rules
from buq_dask.models.storage_cycles import used_store_cycles
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.statement import Optimum, Statement, compile_program, layout_of

if TYPE_CHECKING:
    from buq_dask.solvers.benders.template import Template

log = logging.getLogger(__name__)

SOLVERS = ("auto", "direct")


class NetworkModel(Model):
    def __init__(self, network: Network, *, name: str = "network", solver: str = "auto") -> None:
        if solver not in SOLVERS:
            raise BadInput(f"There is no solver '{solver}'. {suggest(solver, SOLVERS)}")
        self.network, self.name, self.solver = network, name, solver
        self._outputs = describe_outputs(network, name)
        self._rows = InputRows(network)
        self._rules = tie_rules(network)
        self._templates: dict[float, Template] = {}

    def describe(self) -> dict[str, Any]:
        # Without defaults, so that a key added by a later release leaves descriptions as they are.
        network = self.network.model_dump(mode="json", exclude_defaults=True)
        # The order breaks ties, and would be lost by a comparison of mappings.
        order = [*self.network.assets, *self.network.shedding]
        return {"network": network, "order": order}

    def needs(self) -> Mapping[str, Role]:
        return self.network.needs()

    def output(self, name: str) -> Output:
        return self._outputs[name]

    @property
    def is_fast(self) -> bool:
        return self.solver == "auto" and not self.network.ties_hours

    def direct(self) -> Model | None:
        return NetworkModel(self.network, name=self.name, solver="direct") if self.is_fast else None

    def prepared(self, source: Sample) -> Model:
        if self.is_fast:
            log.info("%s: fast solver, as only ramps can tie one step to another", self.name)
            self._template(source.step_hours)  # workers then need no CVXPY of their own
        elif self.solver == "auto":
            cause = "storage" if self.network.storage else "the emissions cap"
            log.info("%s: direct solver, as %s ties all the steps together", self.name, cause)
        return self

    def with_parameters(self, values: Mapping[str, float]) -> Model:
        stated = self.network.model_dump()
        places = _numbers(stated)
        for key, value in values.items():
            if key not in places:
                raise BadInput(f"{self.name} has no number '{key}'. {suggest(key, places)}")
            owner, field = places[key]
            owner[field] = float(value)
        network = yamlfile.validate(Network, stated, f"{self.name} with {dict(values)}")
        return NetworkModel(network, name=self.name, solver=self.solver)

    def solve(
        self, sample: Sample, *, hint: Any = None, time_limit: float | None = None
    ) -> Solution:
        if self.is_fast:
            self._warm_up(self._template(sample.step_hours))
        inputs, deadline = self._rows.read(sample), Deadline(time_limit)
        # Ties are looked for once, in the point estimate, which alone comes with no hint.
        find_ties = hint is None
        if self.is_fast:
            try:
                optima = self._solve_fast(inputs, sample.step_hours, hint, find_ties, deadline)
                return self._solution(optima, sample, fast=True)
            except TimeLimit:
                raise
            except SolveError as reason:
                level = logging.INFO if find_ties else logging.DEBUG
                log.log(level, "%s: handing over to the direct solver. %s", self.name, reason)
        optima = self._solve_direct(inputs, sample.step_hours, find_ties, deadline)
        return self._solution(optima, sample, fast=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A worker unpickles the model before it starts the clock on any solve.
        self.__dict__.update(state)
        for template in self._templates.values():
            self._warm_up(template)

    @staticmethod
    def _state(network: Network, inputs: Any, step_hours: float) -> Statement:
        from buq_dask.models.network.formulation import state

        return state(network, inputs, step_hours)

    def _warm_up(self, template: Template) -> None:
        from buq_dask.solvers.benders.solve import warm_up

        warm_up(template, self._rules[0])

    def _template(self, step_hours: float) -> Template:
        if step_hours not in self._templates:
            self._templates[step_hours] = _read_template(
                self._state, self.network.model_dump_json(), step_hours
            )
        return self._templates[step_hours]

    def _solve_fast(
        self, inputs: np.ndarray, step_hours: float, hint: Any, find_ties: bool, deadline: Deadline
    ) -> list[Optimum]:
        from buq_dask.solvers.benders.solve import solve_fast

        template, (ours, rival) = self._template(step_hours), self._rules
        optimum = solve_fast(template, inputs, ours, hint, deadline)
        if find_ties and (optimum.may_be_tied or has_equal_costs(self.network)):
            return [optimum, solve_fast(template, inputs, rival, optimum.values, deadline)]
        return [optimum]

    def _solve_direct(
        self, inputs: np.ndarray, step_hours: float, find_ties: bool, deadline: Deadline
    ) -> list[Optimum]:
        from buq_dask.solvers.direct import solve_direct

        statement = self._state(self.network, inputs, step_hours)
        program, layout = compile_program(statement), layout_of(statement)
        rules = [layout.tie_levels(rule, program.steps) for rule in self._rules[: 1 + find_ties]]
        try:
            ranks = self._rules[0].ranks_integers
            return list(
                map(layout.optimum, solve_direct(program, rules, deadline, rank_integers=ranks))
            )
        except Infeasible:
            raise Infeasible(
                f"{self.name} is infeasible: no dispatch meets demand within its limits. "
                "Give each bus with demand an `unmet_cost`, or allow more capacity."
            ) from None

    def _outputs_of(self, dispatch: Dispatch, sample: Sample) -> dict[str, float]:
        return output_values(self.network, dispatch, sample)

    def _solution(self, optima: list[Optimum], sample: Sample, *, fast: bool) -> Solution:
        dispatch, *rivals = (Dispatch.of(self.network, o.values, sample.steps) for o in optima)
        audit(self.network, dispatch, sample, optima[0].cost)
        outputs = self._outputs_of(dispatch, sample)
        warnings = [
            _tie_warning(self.name, outputs, self._outputs_of(rival, sample)) for rival in rivals
        ]
        levels = dict(zip(self.network.storage, dispatch.level, strict=True))
        return Solution(
            outputs,
            solver="fast" if fast else "direct",
            gap=optima[0].gap,
            hint={
                name: value.copy() for name, value in optima[0].values.items() if value.ndim == 1
            },
            warnings=tuple(filter(None, warnings)),
            storage_cycle_hours=used_store_cycles(levels, sample.step_hours),
        )


@lru_cache(maxsize=8)
def _read_template(
    state: Callable[..., Statement], network_json: str, step_hours: float
) -> Template:
    from buq_dask.solvers.benders.template import read_template

    network = Network.model_validate_json(network_json)
    return read_template(
        lambda inputs: state(network, inputs, step_hours), InputRows(network).count
    )


def _numbers(section: dict[str, Any], prefix: str = "") -> dict[str, tuple[dict[str, Any], str]]:
    """Each dotted key that holds a number, or could, with the mapping that it sits in."""
    places: dict[str, tuple[dict[str, Any], str]] = {}
    for key, value in section.items():
        if isinstance(value, dict):
            places |= _numbers(value, f"{prefix}{key}.")
        elif key not in ("bus", "buses", "technology", "availability", "demand"):
            places[prefix + key] = section, key
    return places


def _tie_warning(model: str, ours: dict[str, float], rival: dict[str, float]) -> str | None:
    tied = [n for n, value in ours.items() if abs(value - rival[n]) > 1e-6 * max(abs(value), 1)]
    if not tied:
        return None
    return (
        f"{model} has several equally cheap solutions, so the tie rule (least capacity, earlier "
        f"entries first), and not cost, sets {', '.join(tied)}. Their error bars follow that rule "
        "too. To choose for yourself, make the equal costs differ slightly."
    )
