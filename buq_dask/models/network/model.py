"""A network as a model: choose the solver, solve, check, and name the outputs."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from buq_dask import yamlfile
from buq_dask.errors import BadInput, Infeasible, Unbounded, suggest
from buq_dask.lp.learning import NoTemplate, learn
from buq_dask.lp.problem import Duals, Problem
from buq_dask.lp.template import Template
from buq_dask.lp.weighting import in_cycles
from buq_dask.models.aggregate_key import DAYS, STEP, refuse_long_storage, warn_if_slower
from buq_dask.models.base import Footprint, Model, Role, Sample, Solution, Solving
from buq_dask.models.design import LOSS_OF_LOAD, LOSS_OF_LOAD_OUTPUT
from buq_dask.models.failures import infeasible, infeasible_design, unbounded
from buq_dask.models.footprint import footprint_of
from buq_dask.models.network.audit import audit
from buq_dask.models.network.design import NetworkDesign
from buq_dask.models.network.inputs import InputRows
from buq_dask.models.network.outputs import Dispatch, describe_outputs, output_values
from buq_dask.models.network.prices import NetworkPrices
from buq_dask.models.network.schema import Network, Storage
from buq_dask.models.network.statement import Statement, by_key, by_name, compile_problem
from buq_dask.models.network.ties import has_equal_costs, has_throughput, tie_levels
from buq_dask.models.prices import HAS_INTEGERS
from buq_dask.models.storage_cycles import used_store_cycles
from buq_dask.models.ties import rival_warnings
from buq_dask.solvers import auto
from buq_dask.solvers.auto import Choice, Shape
from buq_dask.solvers.blas import one_blas_thread
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.result import Result, Settings, Ties
from buq_dask.timeaxis import HOURS_PER_YEAR

log = logging.getLogger(__name__)


class NetworkModel(Model):
    _design: NetworkDesign | None = None  # with one, `network` is its fixed network
    _prices: NetworkPrices | None = None

    def __init__(self, network: Network, *, name: str = "network", solver: str = "auto") -> None:
        self.network, self.name, self.solver = network, name, solver
        self.outputs = describe_outputs(network, name)
        self._rows = InputRows(network)
        self.has_throughput = has_throughput(network)
        self.links_years = network.ties_hours
        # By the arguments of `_template`.
        self._templates: dict[tuple[float, bool], Template | None] = {}

    def with_solving(self, solving: Solving) -> Self:
        changed = object.__new__(type(self))  # a copy would warm up the solvers
        changed.__dict__ |= self.__dict__ | {"solving": solving}
        if solving.prices and not self._prices:
            changed._prices = NetworkPrices(self.network, self.outputs)
            changed.outputs = {**self.outputs, **changed._prices.outputs}
        return changed

    def describe(self) -> dict[str, Any]:
        # Without defaults, so that a key added by a later release leaves descriptions as they are.
        free = self._design.free if self._design else self.network
        network = free.model_dump(mode="json", exclude_defaults=True)
        # The order breaks ties, and would be lost by a comparison of mappings.
        described = {"network": network, "order": [*free.assets, *free.shedding]}
        return described | ({"design": self._design.capacities} if self._design else {})

    def needs(self) -> Mapping[str, Role]:
        return self.network.needs()

    def route(self) -> str:
        return str(self.solver_choice())

    def with_design(self, capacities: Mapping[str, float]) -> Model:
        design = NetworkDesign.of(self.network, self.outputs, capacities, self.name)
        model = self._with_network(design.fixed)
        model._design, model.outputs = design, {**model.outputs, LOSS_OF_LOAD: LOSS_OF_LOAD_OUTPUT}
        return model

    def _with_network(self, network: Network) -> NetworkModel:
        return NetworkModel(network, name=self.name, solver=self.solver).with_solving(self.solving)

    def solver_choice(
        self, steps: int = HOURS_PER_YEAR, step_hours: float = 1.0, has_weights: bool = False
    ) -> Choice:
        """The solvers that a sample of so many steps gets, in the order that they are tried."""
        if self.solver == "direct":
            return Choice(("direct",), "`solver: direct` asks for it")
        if template := self._template(step_hours, has_weights):
            return auto.choose(Shape.of_template(template, steps), is_rule_complete=True)
        shape = Shape.of(self._build(np.ones((self._rows.count, 1)), step_hours).program)
        return auto.choose(shape._replace(timed=steps * shape.timed), is_rule_complete=True)

    def footprint(self, steps: int, step_hours: float) -> Footprint:
        if not (template := self._template(step_hours)):
            return Footprint()
        solver = self.solver_choice(steps, step_hours).solvers[0]
        return footprint_of(template, steps, solver, has_framework=False)

    def direct(self) -> Model | None:
        if self.solver == "direct":
            return None
        changed = self.with_solving(self.solving)
        changed.solver, changed._templates = "direct", {}
        return changed

    def prepared(self, source: Sample, *, once: bool = False) -> Model:
        if (aggregate := self.solving.aggregate) and aggregate.kind == DAYS:
            long = [name for name, store in self.network.storage.items() if not _is_daily(store)]
            refuse_long_storage(long, "give it a `duration` of 24 hours or less")
        if self.solver == "auto":
            # What this reads goes to the workers, which then need no CVXPY of their own.
            choice = self.solver_choice(source.steps, source.step_hours)
            if aggregate:
                warn_if_slower(aggregate, self.name, choice.solvers[0])
                has_weights = aggregate.kind != STEP
                hours = source.step_hours if has_weights else aggregate.size
                steps = aggregate.steps(source.steps, source.step_hours)
                choice = self.solver_choice(steps, hours, has_weights)
            log.info("%s: %s", self.name, choice)
        return self

    def with_parameters(self, values: Mapping[str, float]) -> Model:
        free = self._design.free if self._design else self.network
        stated = free.model_dump()
        places = _numbers(stated)
        for key, value in values.items():
            if key not in places:
                raise BadInput(f"{self.name} has no number '{key}'. {suggest(key, places)}")
            owner, field = places[key]
            owner[field] = float(value)
        network = yamlfile.validate(Network, stated, f"{self.name} with {dict(values)}")
        model = self._with_network(network)
        if self._design is None:
            return model
        # What the network itself fixes follows the network, as when a parameter varies it.
        limits, capacities = describe_outputs(free, self.name), self._design.capacities
        return model.with_design(
            {n: v for n, v in capacities.items() if limits[n].lower < limits[n].upper}
        )

    @one_blas_thread()
    def solve(
        self, sample: Sample, *, hint: Any = None, time_limit: float | None = None
    ) -> Solution:
        if sample.weights and (even := sample.weights.even):  # which Benders accepts
            sample = replace(sample, step_hours=even * sample.step_hours, weights=None)
        form = sample.step_hours, bool(sample.weights)
        choice = self.solver_choice(sample.steps, *form)
        auto.warm_up(choice, self._template(*form))
        deadline, problem = Deadline(time_limit), self.problem(sample)
        start = by_key(problem.keys, hint)[: problem.untimed] if hint else None
        # Ties are looked for once, in the point estimate, which alone comes with no hint.
        ties = self._ties(problem, with_rival=hint is None)
        settings = Settings(
            self.solving.gap, deadline, ties, start, self.solving.prices, self.threads
        )

        def attempt(solver: str) -> Solution:
            return self._solution(problem, auto.solve(problem, settings, [solver]), sample)

        try:
            return auto.in_turn(choice.solvers, attempt)
        except Infeasible:
            if self._design:
                cure = "Look for a negative emissions_cap, or negative demand that nothing absorbs."
                raise infeasible_design(self.name, cure) from None
            cure = "Give each bus with demand an `unmet_cost`, or allow more capacity."
            raise infeasible(self.name, cure) from None
        except Unbounded as proof:
            grows = [key.name for key in problem.columns.named(np.flatnonzero(proof.ray))]
            assets = [name.removeprefix("new ") for name in grows if name.startswith("new ")]
            raise unbounded(self.name, assets, "`max_capacity`") from None

    def problem(self, sample: Sample) -> Problem:
        inputs = self._rows.read(sample)
        template = self._template(sample.step_hours, bool(sample.weights))
        problem = (template and template.fill(inputs)) or self._build(inputs, sample.step_hours)
        return in_cycles(problem, sample.cycle)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A worker unpickles the model before it starts the clock on any solve.
        self.__dict__.update(state)
        for form, template in self._templates.items():
            auto.warm_up(self.solver_choice(HOURS_PER_YEAR, *form), template)

    @staticmethod
    def _state(
        network: Network, inputs: np.ndarray, step_hours: float, is_design: bool
    ) -> Statement:
        from buq_dask.models.network.formulation import state

        return state(network, inputs, step_hours, is_design)

    def _build(self, inputs: np.ndarray, step_hours: float) -> Problem:
        return compile_problem(self._state(self.network, inputs, step_hours, bool(self._design)))

    def _template(self, step_hours: float, has_weights: bool = False) -> Template | None:
        if self.solver == "direct":  # which checks the others, so it shares nothing with them
            return None
        if (form := (step_hours, has_weights)) not in self._templates:
            network = self.network.model_dump_json()
            self._templates[form] = _learnt(
                self._state, network, has_weights, step_hours, bool(self._design)
            )
        return self._templates[form]

    def _ties(self, problem: Problem, *, with_rival: bool) -> Ties:
        def rule(is_rival: bool) -> list[np.ndarray]:
            least = self.solving.least_throughput
            levels = tie_levels(self.network, least_throughput=least, is_rival=is_rival)
            first, *rest = (by_key(problem.keys, level) for level in levels)
            return [first, *(level for level in rest if level.any())]

        rival = rule(True) if with_rival else ()
        return Ties(rule(False), True, rival, has_equal_costs(self.network))

    def _outputs_of(self, dispatch: Dispatch, sample: Sample) -> tuple[dict[str, float], list[str]]:
        more, warnings = (
            self._design.adequacy(dispatch, sample, self.name) if self._design else ({}, [])
        )
        return output_values(self.network, dispatch, sample) | more, warnings

    def _solution(self, problem: Problem, result: Result, sample: Sample) -> Solution:
        values = by_name(problem.keys, problem.untimed, result.primal)
        dispatch = Dispatch.of(self.network, values, sample.steps)
        audit(self.network, dispatch, sample, result.cost)
        outputs, warnings = self._outputs_of(dispatch, sample)
        if result.rival is not None:
            other = by_name(problem.keys, problem.untimed, result.rival)
            rival = Dispatch.of(self.network, other, sample.steps)
            warnings[:0] = rival_warnings(self.name, outputs, self._outputs_of(rival, sample)[0])
        if self._prices:
            outputs |= self._prices.values(Duals(problem, result.dual), dispatch, sample)
            warnings += [HAS_INTEGERS] if problem.has_integers else []
        levels = dict(zip(self.network.storage, dispatch.level, strict=True))
        return Solution(
            outputs,
            hint={name: value.copy() for name, value in values.items() if value.ndim == 1},
            warnings=tuple(warnings),
            storage_cycle_hours=used_store_cycles(levels, sample),
        ).by(result)


def _is_daily(store: Storage) -> bool:
    if store.duration is not None:
        return store.duration <= 24
    return store.energy_capacity is not None and store.energy_capacity <= 24 * store.least


@lru_cache(maxsize=8)
def _learnt(
    state: Callable[..., Statement], stated: str, has_weights: bool, *more: Any
) -> Template | None:
    network = Network.model_validate_json(stated)
    inputs = np.outer(np.ones(InputRows(network).count), [1e-2, 1, 1e2])

    def build(rows: np.ndarray) -> Problem:
        return compile_problem(state(network, rows, *more))

    try:
        return learn(build, inputs, has_weights=has_weights)
    except NoTemplate as reason:
        log.info("CVXPY builds each sample's whole matrices, which is slower, as %s.", reason)
        return None


def _numbers(section: dict[str, Any], prefix: str = "") -> dict[str, tuple[dict[str, Any], str]]:
    """Each dotted key that holds a number, or could, with the mapping that it sits in."""
    places: dict[str, tuple[dict[str, Any], str]] = {}
    for key, value in section.items():
        if isinstance(value, dict):
            places |= _numbers(value, f"{prefix}{key}.")
        elif key not in ("bus", "buses", "technology", "availability", "demand"):
            places[prefix + key] = section, key
    return places
