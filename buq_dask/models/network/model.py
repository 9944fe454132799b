"""A network as a model: choose the solver, solve, check, and name the outputs."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np

from buq_dask import yamlfile
from buq_dask.errors import BadInput, Infeasible, Unbounded, suggest
from buq_dask.models.base import Model, Role, Sample, Solution, Solving
from buq_dask.models.failures import infeasible, unbounded
from buq_dask.models.network.audit import audit
from buq_dask.models.network.inputs import InputRows
from buq_dask.models.network.outputs import (
    Dispatch,
    describe_outputs,
    output_values,
)
from buq_dask.models.network.schema import Network
from buq_dask.models.network.ties import has_equal_costs, has_throughput, tie_rules
from buq_dask.models.storage_cycles import used_store_cycles
from buq_dask.solvers import auto
from buq_dask.solvers.auto import Choice
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.equations import Equations
from buq_dask.solvers.result import Result, Settings, Ties
from buq_dask.solvers.statement import (
    Layout,
    Statement,
    TieRule,
    compile_program,
    layout_of,
)
from buq_dask.timeaxis import HOURS_PER_YEAR

log = logging.getLogger(__name__)


class NetworkModel(Model):
    def __init__(self, network: Network, *, name: str = "network", solver: str = "auto") -> None:
        self.network, self.name, self.solver = network, name, solver
        self.outputs = describe_outputs(network, name)
        self._rows = InputRows(network)
        self.has_throughput = has_throughput(network)
        self._rules = self._tie_rules()
        self._read: dict[float, Equations] = {}

    def _tie_rules(self) -> tuple[TieRule, TieRule]:
        return tie_rules(self.network, self.solving.least_throughput)

    def with_solving(self, solving: Solving) -> Self:
        changed = object.__new__(type(self))  # a copy would warm up the solvers
        changed.__dict__ |= self.__dict__ | {"solving": solving}
        changed._rules = changed._tie_rules()
        return changed

    def describe(self) -> dict[str, Any]:
        # Without defaults, so that a key added by a later release leaves descriptions as they are.
        network = self.network.model_dump(mode="json", exclude_defaults=True)
        # The order breaks ties, and would be lost by a comparison of mappings.
        order = [*self.network.assets, *self.network.shedding]
        return {"network": network, "order": order}

    def needs(self) -> Mapping[str, Role]:
        return self.network.needs()

    def route(self) -> str:
        return str(self.solver_choice())

    def with_design(self, capacities: Mapping[str, float]) -> Model:
        from buq_dask.models.network.design import DesignedNetwork

        designed = DesignedNetwork(self.network, capacities, name=self.name, solver=self.solver)
        return designed.with_solving(self.solving)

    def solver_choice(self, steps: int = HOURS_PER_YEAR, step_hours: float = 1.0) -> Choice:
        """The solvers that a sample of so many steps gets, in the order that they are tried."""
        if self.solver == "direct":
            return Choice(("direct",), "`solver: direct` asks for it")
        return auto.choose(self._equations(step_hours).shape(steps), is_rule_complete=True)

    def direct(self) -> Model | None:
        if self.solver == "direct":
            return None
        changed = self.with_solving(self.solving)
        changed.solver, changed._read = "direct", {}
        return changed

    def prepared(self, source: Sample) -> Model:
        if self.solver == "auto":
            # What this reads goes to the workers, which then need no CVXPY of their own.
            log.info("%s: %s", self.name, self.solver_choice(source.steps, source.step_hours))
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
        return NetworkModel(network, name=self.name, solver=self.solver).with_solving(self.solving)

    def solve(
        self, sample: Sample, *, hint: Any = None, time_limit: float | None = None
    ) -> Solution:
        choice = self.solver_choice(sample.steps, sample.step_hours)
        self._warm_up(choice, sample.step_hours)
        inputs, hours = self._rows.read(sample), sample.step_hours
        settings = Settings(self.solving.gap, Deadline(time_limit), needs_dual=False)
        # Ties are looked for once, in the point estimate, which alone comes with no hint.
        rules = self._rules[: 1 + (hint is None)]

        def attempt(solver: str) -> Solution:
            if solver == "fast":
                layout, result = self._solve_benders(inputs, hours, hint, rules, settings)
            else:
                layout, result = self._solve_whole(solver, inputs, hours, rules, settings)
            return self._solution(layout, result, sample)

        return auto.in_turn(choice.solvers, attempt)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A worker unpickles the model before it starts the clock on any solve.
        self.__dict__.update(state)
        for step_hours in self._read:
            self._warm_up(self.solver_choice(step_hours=step_hours), step_hours)

    @staticmethod
    def _state(network: Network, inputs: Any, step_hours: float) -> Statement:
        from buq_dask.models.network.formulation import state

        return state(network, inputs, step_hours)

    def _warm_up(self, choice: Choice, step_hours: float) -> None:
        auto.warm_up(choice)
        if choice.solvers[0] == "fast":
            from buq_dask.solvers.benders.solve import warm_up

            template = self._equations(step_hours).template
            warm_up(template, self._rules[0])
            if template.lazy_rows:  # which often make it hand over
                auto.warm_up(choice._replace(solvers=choice.solvers[1:]))

    def _equations(self, step_hours: float) -> Equations:
        if step_hours not in self._read:
            network = self.network.model_dump_json()
            self._read[step_hours] = _read_equations(self._state, network, step_hours)
        return self._read[step_hours]

    def _solve_benders(
        self,
        inputs: np.ndarray,
        step_hours: float,
        hint: Any,
        rules: Sequence[TieRule],
        settings: Settings,
    ) -> tuple[Layout, Result]:
        from buq_dask.solvers.benders.solve import solve_benders

        template = self._equations(step_hours).template
        is_tied = has_equal_costs(self.network)
        return template.layout, solve_benders(template, inputs, rules, hint, settings, is_tied)

    def _solve_whole(
        self,
        solver: str,
        inputs: np.ndarray,
        step_hours: float,
        rules: Sequence[TieRule],
        settings: Settings,
    ) -> tuple[Layout, Result]:
        if self.solver == "direct":  # which checks the others, so it shares nothing with them
            statement = self._state(self.network, inputs, step_hours)
            program, layout = compile_program(statement), layout_of(statement)
        else:
            equations = self._equations(step_hours)
            program, layout = equations.program(inputs), equations.layout
        levels, *rival = (layout.tie_levels(rule, program.steps) for rule in rules)
        ties = Ties(levels, True, rival[0] if rival else (), rules[0].ranks_integers)
        try:
            return layout, auto.solve_with(solver, program, replace(settings, ties=ties))
        except Infeasible:
            cure = "Give each bus with demand an `unmet_cost`, or allow more capacity."
            raise infeasible(self.name, cure) from None
        except Unbounded as proof:
            grows = [name for name, each in layout.name(proof.ray).items() if each.any()]
            assets = [each.partition(" ")[2] for each in grows if each.startswith("new ")]
            raise unbounded(self.name, assets, "`max_capacity`") from None

    def _outputs_of(self, dispatch: Dispatch, sample: Sample) -> dict[str, float]:
        return output_values(self.network, dispatch, sample)

    def _solution(self, layout: Layout, result: Result, sample: Sample) -> Solution:
        values = layout.name(result.primal)
        dispatch = Dispatch.of(self.network, values, sample.steps)
        audit(self.network, dispatch, sample, result.cost)
        outputs = self._outputs_of(dispatch, sample)
        warnings = self._warnings(dispatch, outputs, sample)
        if result.rival is not None:
            rival = Dispatch.of(self.network, layout.name(result.rival), sample.steps)
            warnings[:0] = _tie_warnings(self.name, outputs, self._outputs_of(rival, sample))
        levels = dict(zip(self.network.storage, dispatch.level, strict=True))
        return Solution(
            outputs,
            hint={name: value.copy() for name, value in values.items() if value.ndim == 1},
            warnings=tuple(warnings),
            storage_cycle_hours=used_store_cycles(levels, sample.step_hours),
        ).by(result)

    def _warnings(self, dispatch: Dispatch, outputs: dict[str, float], sample: Sample) -> list[str]:
        return []


@lru_cache(maxsize=8)
def _read_equations(
    state: Callable[..., Statement], network_json: str, step_hours: float
) -> Equations:
    network = Network.model_validate_json(network_json)
    stated = partial(state, network, step_hours=step_hours)
    return Equations(stated, InputRows(network).count, may_separate=not network.ties_hours)


def _numbers(section: dict[str, Any], prefix: str = "") -> dict[str, tuple[dict[str, Any], str]]:
    """Each dotted key that holds a number, or could, with the mapping that it sits in."""
    places: dict[str, tuple[dict[str, Any], str]] = {}
    for key, value in section.items():
        if isinstance(value, dict):
            places |= _numbers(value, f"{prefix}{key}.")
        elif key not in ("bus", "buses", "technology", "availability", "demand"):
            places[prefix + key] = section, key
    return places


def _tie_warnings(model: str, ours: dict[str, float], rival: dict[str, float]) -> list[str]:
    tied = [n for n, value in ours.items() if abs(value - rival[n]) > 1e-6 * max(abs(value), 1)]
    if not tied:
        return []
    return [
        f"{model} has several equally cheap solutions, so the tie rule (least capacity, earlier "
        f"entries first), and not cost, sets {', '.join(tied)}. Their error bars follow that rule "
        "too. To choose for yourself, make the equal costs differ slightly."
    ]
