"""A network as a model: choose the solver, solve, check, and name the outputs."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from buq_dask import yamlfile
from buq_dask.errors import BadInput, Infeasible, suggest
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
from buq_dask.solvers import auto
from buq_dask.solvers.auto import Choice
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.equations import Equations
from buq_dask.solvers.program import SolverName
from buq_dask.solvers.statement import Optimum, Statement, compile_program, layout_of
from buq_dask.timeaxis import HOURS_PER_YEAR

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
        self._read: dict[float, Equations] = {}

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

    def solver_choice(self, steps: int = HOURS_PER_YEAR, step_hours: float = 1.0) -> Choice:
        """The solvers that a sample of so many steps gets, in the order that they are tried."""
        if self.solver == "direct":
            return Choice(("direct",), "`solver: direct` asks for it")
        return auto.choose(self._equations(step_hours).shape(steps), has_ties=True)

    def direct(self) -> Model | None:
        is_auto = self.solver == "auto"
        return NetworkModel(self.network, name=self.name, solver="direct") if is_auto else None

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
        return NetworkModel(network, name=self.name, solver=self.solver)

    def solve(
        self, sample: Sample, *, hint: Any = None, time_limit: float | None = None
    ) -> Solution:
        choice = self.solver_choice(sample.steps, sample.step_hours)
        self._warm_up(choice, sample.step_hours)
        inputs, deadline, hours = self._rows.read(sample), Deadline(time_limit), sample.step_hours
        # Ties are looked for once, in the point estimate, which alone comes with no hint.
        find_ties = hint is None

        def attempt(solver: SolverName) -> Solution:
            if solver == "fast":
                optima = self._solve_benders(inputs, hours, hint, find_ties, deadline)
            else:
                optima = self._solve_whole(solver, inputs, hours, find_ties, deadline)
            return self._solution(optima, sample)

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
        self, inputs: np.ndarray, step_hours: float, hint: Any, find_ties: bool, deadline: Deadline
    ) -> list[Optimum]:
        from buq_dask.solvers.benders.solve import solve_benders

        template, (ours, rival) = self._equations(step_hours).template, self._rules
        optimum = solve_benders(template, inputs, ours, hint, deadline)
        if find_ties and (optimum.may_be_tied or has_equal_costs(self.network)):
            return [optimum, solve_benders(template, inputs, rival, optimum.values, deadline)]
        return [optimum]

    def _solve_whole(
        self,
        solver: SolverName,
        inputs: np.ndarray,
        step_hours: float,
        find_ties: bool,
        deadline: Deadline,
    ) -> list[Optimum]:
        if self.solver == "direct":  # which checks the others, so it shares nothing with them
            statement = self._state(self.network, inputs, step_hours)
            program, layout = compile_program(statement), layout_of(statement)
        else:
            equations = self._equations(step_hours)
            program, layout = equations.program(inputs), equations.layout
        rules = [layout.tie_levels(rule, program.steps) for rule in self._rules[: 1 + find_ties]]
        ranks = self._rules[0].ranks_integers
        try:
            answers = auto.solve_with(solver, program, rules, deadline, rank_integers=ranks)
            return list(map(layout.optimum, answers))
        except Infeasible:
            raise Infeasible(
                f"{self.name} is infeasible: no dispatch meets demand within its limits. "
                "Give each bus with demand an `unmet_cost`, or allow more capacity."
            ) from None

    def _outputs_of(self, dispatch: Dispatch, sample: Sample) -> dict[str, float]:
        return output_values(self.network, dispatch, sample)

    def _solution(self, optima: list[Optimum], sample: Sample) -> Solution:
        dispatch, *rivals = (Dispatch.of(self.network, o.values, sample.steps) for o in optima)
        audit(self.network, dispatch, sample, optima[0].cost)
        outputs = self._outputs_of(dispatch, sample)
        warnings = [
            _tie_warning(self.name, outputs, self._outputs_of(rival, sample)) for rival in rivals
        ]
        levels = dict(zip(self.network.storage, dispatch.level, strict=True))
        return Solution(
            outputs,
            solver=optima[0].solver,
            gap=optima[0].gap,
            hint={
                name: value.copy() for name, value in optima[0].values.items() if value.ndim == 1
            },
            warnings=tuple(filter(None, warnings)),
            storage_cycle_hours=used_store_cycles(levels, sample.step_hours),
        )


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


def _tie_warning(model: str, ours: dict[str, float], rival: dict[str, float]) -> str | None:
    tied = [n for n, value in ours.items() if abs(value - rival[n]) > 1e-6 * max(abs(value), 1)]
    if not tied:
        return None
    return (
        f"{model} has several equally cheap solutions, so the tie rule (least capacity, earlier "
        f"entries first), and not cost, sets {', '.join(tied)}. Their error bars follow that rule "
        "too. To choose for yourself, make the equal costs differ slightly."
    )
