"""A model that PyPSA or Calliope states, and that came with its own series."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from buq_dask.errors import BadInput, Unbounded, some, warn
from buq_dask.kinds import UNMET_ENERGY, total_of
from buq_dask.lp.problem import Duals, Key, Problem, Solved
from buq_dask.lp.template import Filled
from buq_dask.lp.weighting import in_cycles
from buq_dask.models import design
from buq_dask.models.aggregate_key import Aggregate, bad_aggregate
from buq_dask.models.base import Footprint, Model, Needed, Output, Role, Sample, Solution, Solving
from buq_dask.models.failures import unbounded
from buq_dask.models.footprint import footprint_of
from buq_dask.models.framework.checking import nearest_optimum
from buq_dask.models.framework.operation import UNMET, Adequacy, designed, operate
from buq_dask.models.framework.outputs import Shedding
from buq_dask.models.framework.series import LARGER_IF_SHORT, SHARE, SeriesUse
from buq_dask.models.framework.templates import Templates, representative_steps
from buq_dask.models.prices import HAS_INTEGERS
from buq_dask.models.ties import rival_warnings
from buq_dask.solvers.auto import Shape, choose, solve, warm_up
from buq_dask.solvers.blas import one_blas_thread
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.result import Result, Settings, Ties
from buq_dask.timeaxis import HOURS_PER_YEAR

if TYPE_CHECKING:
    import xarray as xr

_CORNER = (
    "The interior-point solvers failed, so the fallback solver HiGHS was used. Among alternative "
    "optima, HiGHS returns a vertex and they return a central point. So outputs that do not affect "
    "the cost may jump between samples."
)


class FrameworkPrices(Protocol):
    outputs: dict[str, Output]

    def values(self, solved: Solved, sample: Sample) -> dict[str, float]: ...


class FrameworkModel(Model):
    """The framework builds each problem, and our solvers solve it unless there is a reason."""

    framework: str
    has_throughput = True
    _shedding: Shedding
    _prices: FrameworkPrices | None = None
    _limit_key: str  # what a user sets to limit a capacity
    _period: Sample  # some real steps of the source, once the model is prepared
    _fewest_steps: int  # from which a template is learnt
    _energy_unit: str
    _tested_hours: float  # how long the period is on which its equations are examined

    def __init__(
        self, name: str, own: xr.Dataset, use: SeriesUse, horizon_steps: float, solver: str
    ) -> None:
        self.name, self.use = name, use
        self.step_hours, self.horizon_hours = use.step_hours, horizon_steps * use.step_hours
        self.is_aggregated = use.is_aggregated
        self._own: xr.Dataset | None = own
        # The reason, where the framework also solves.
        self._left_to_framework = "the solver is 'direct'" if solver == "direct" else None
        self._design: dict[str, float] | None = None
        self._accepts_any_length = self._is_checking = self._is_rule_complete = False
        self._templates = Templates(name, self.framework, self._fewest_steps, tuple(use.needs))

    @abstractmethod
    def _describe(self) -> dict[str, Any]: ...

    @abstractmethod
    def _prepare(self, source: Sample, once: bool) -> None:
        """Adapt this new copy to the source, which is in the model's units."""

    @abstractmethod
    def _build(self, sample: Sample) -> Problem:
        """A fresh problem from the framework."""

    @abstractmethod
    def _solve_in_framework(self, sample: Sample, time_limit: float | None) -> Solved: ...

    @abstractmethod
    def _solution(self, solved: Solved, sample: Sample) -> Solution: ...

    @abstractmethod
    def _require_any_length(self, mismatch: str) -> None:
        """Refuse what is valid only for the horizon. `mismatch` says which length was asked for."""

    @abstractmethod
    def _capacity_limits(self) -> dict[str, design.Limits]:
        """By the name of each output that is one capacity."""

    @abstractmethod
    def _adequacy(self, problem: Problem, sample: Sample) -> Adequacy:
        """Where the design and the demand are in the problem."""

    @abstractmethod
    def _throughput(self, problem: Problem) -> np.ndarray:
        """By key, 1 for flows through storage or lossy links."""

    @abstractmethod
    def _priced(self, taken: Collection[str]) -> FrameworkPrices:
        """Its prices, under names that are not `taken`."""

    @abstractmethod
    def _check_aggregate(self, aggregate: Aggregate) -> None:
        """Refuse what would mean something else."""

    def _two_way_variables(self) -> Collection[Key]:
        return ()

    def _complete_rule(self, problem: Problem) -> Ties:
        raise NotImplementedError

    def _can_fill(self, sample: Sample) -> bool:
        """Whether a template may state this sample's problem."""
        return not self._is_checking

    def describe(self) -> dict[str, Any]:
        return self._describe() | ({} if self._design is None else {"design": self._design})

    def describe_solving(self) -> dict[str, Any]:
        shedding = {} if self._design is None else self._shedding.identity
        return super().describe_solving() | shedding

    def needs(self) -> Mapping[str, Role]:
        return self.use.roles

    def own_series(self) -> xr.Dataset | None:
        return self._own

    def own_units(self) -> dict[str, str]:
        return {n: need.written_unit for n, need in self.use.needs.items() if need.written_unit}

    def listed_needs(self) -> list[Needed]:
        needs, sizes = self.use.needs, self.use.sizes
        return [Needed(n, need.place, need.shown_unit, sizes[n]) for n, need in needs.items()]

    def with_design(self, capacities: Mapping[str, float]) -> Self:
        fixed = copy.copy(self)
        fixed._design = design.chosen_capacities(capacities, self._capacity_limits(), self.name)
        fixed.outputs = dict(self.outputs) | {
            UNMET: Output(f"{self._energy_unit}/yr", 0, kind=total_of(UNMET_ENERGY)),
            design.LOSS_OF_LOAD: design.LOSS_OF_LOAD_OUTPUT,
        }
        return fixed

    def with_solving(self, solving: Solving) -> Self:
        changed = copy.copy(self)
        changed.solving = solving
        if solving.aggregate:
            self._check_aggregate(solving.aggregate)
        if solving.prices and not self._prices:
            changed._prices = self._priced(self.outputs)
            changed.outputs = {**self.outputs, **changed._prices.outputs}
        return changed

    def direct(self) -> Model | None:
        if self._left_to_framework or self._problem(self._period).not_linear:
            return None
        changed = copy.copy(self)
        changed._is_checking = True
        return changed

    def prepared(self, source: Sample, *, once: bool = False) -> Self:
        ready = copy.copy(self)
        ready.use = self.use.fitted_to(source)
        ready._own = None  # the workers get the source once, and need no second copy
        source = ready.use.read(source)
        # Three steps have a first, a last and one between.
        steps = max(round(self._tested_hours / source.step_hours), 3)
        ready._period = representative_steps(source, steps)
        ready._prepare(replace(source, weights=None), once)
        return ready

    def solved_steps(self, series: Sample) -> np.ndarray:
        if self.is_aggregated:
            return np.flatnonzero(series.values[SHARE])
        return super().solved_steps(series)

    def _learn_templates(self, real: Sample, *, with_weights: bool = True) -> None:
        aggregate, found = self.solving.aggregate, self._templates.with_plain(self._build, real)
        if found.plain and with_weights and (aggregate or self.is_aggregated):
            found = found.with_weighted(self._build, real, aggregate)
        self._templates = found

    def _problem(self, sample: Sample) -> Problem:
        filled = self._templates.fill(sample) if self._can_fill(sample) else None
        return in_cycles(filled or self._build(sample), sample.cycle)

    def resuming(self, solver: str) -> Model:
        if solver != "external":
            return self
        changed = copy.copy(self)
        changed._left_to_framework = "it solved the earlier samples in this results folder"
        return changed

    def route(self) -> str:
        if self._left_to_framework:
            return f"{self.framework} solves it, as {self._left_to_framework}"
        problem = self._problem(self._period)
        if problem.not_linear:
            return f"{self.framework} solves it, as {problem.not_linear}"
        if self._is_rule_complete and (template := self._templates.solved):
            problem = Filled(template, np.ones((len(self._period.values), HOURS_PER_YEAR)))
        choice = choose(problem, is_rule_complete=self._is_rule_complete)
        return f"{self.framework}'s own matrices go to {choice}"

    def footprint(self, steps: int, step_hours: float) -> Footprint:
        if self._left_to_framework or not (template := self._templates.solved):
            return Footprint()
        choice = choose(Shape.of_template(template, steps), is_rule_complete=self._is_rule_complete)
        found = footprint_of(template, steps, choice.solvers[0], has_framework=True)
        return found._replace(can_be_split=False) if self._builds_whole() else found

    def _builds_whole(self) -> bool:
        """Whether the point estimate is a whole matrix, though there is a template."""
        return self._design is not None

    def check_lengths(self, hours: Iterable[float]) -> None:
        # A leap day makes no other horizon of a year.
        slack = 24.0 if self.horizon_hours >= HOURS_PER_YEAR else 0.0
        slack = max(slack, 0.999 * self.use.step_hours)  # nor does a short last step
        others = [each for each in hours if abs(each - self.horizon_hours) > slack]
        if others and not self._accepts_any_length:
            self._require_any_length(
                f"The model is defined for {self.horizon_hours:,.0f} h, but a period of "
                f"{others[0]:,.0f} h was requested. Keep the point period and all samples at the "
                "model's length"
            )
            self._accepts_any_length = True

    def _warn_of_starts(self, constraints: list[Key]) -> None:
        if constraints:
            warn(
                f"{self.use.origin}: {some(constraints)} applies at the start or the end of every "
                f"sample. {LARGER_IF_SHORT} Use samples as long as the point period."
            )

    def solve(
        self, sample: Sample, *, hint: Any = None, time_limit: float | None = None
    ) -> Solution:
        sample = self.use.read(sample)
        self.check_lengths([sample.hours])
        return self._solve(sample, hint, time_limit)

    def _solve(self, sample: Sample, hint: Any, time_limit: float | None) -> Solution:
        # Only we can close the storage of each representative day, so HiGHS gets that problem.
        if self._left_to_framework and self._design is None and not sample.cycle:
            return self._by_framework(sample, time_limit)
        problem = self._problem(sample)
        if problem.not_linear:
            if sample.cycle:
                raise bad_aggregate(
                    f"{self.name} cannot use representative days, because {problem.not_linear}. "
                    "Use segments."
                )
            if self._design is not None:
                raise design.bad_design(
                    f"{self.name} cannot use one, because {problem.not_linear}."
                )
            return self._by_framework(sample, time_limit)
        if self._design is not None:
            return self._operate(problem, sample, hint, time_limit)
        result = self._result(problem, None, hint, time_limit)
        solution = self._outcome(problem, result, sample)
        is_corner = result.solver == "direct" and not (self._is_checking or self._is_rule_complete)
        if is_corner and choose(problem).solvers[0] != "direct":
            return replace(solution, warnings=(*solution.warnings, _CORNER))
        return solution

    def _by_framework(self, sample: Sample, time_limit: float | None) -> Solution:
        solved = self._solve_in_framework(sample, time_limit)
        if self._prices and not solved.duals:  # a solver gives none with integer variables
            problem = solved.problem
            if problem.not_linear:
                raise BadInput(
                    f"prices: {self.name} has no prices, because it has integer variables and "
                    f"{problem.not_linear}. Remove `prices`.",
                    key="prices",
                )
            program = problem.program.with_integers_fixed(solved.values.round())
            settings = Settings(deadline=Deadline(time_limit))
            result = solve(replace(problem, program=program), settings, ["direct"])
            solved = replace(solved, duals=Duals(problem, result.dual))
        return self._with_prices(self._solution(solved, sample), solved, sample)

    def _with_prices(self, solution: Solution, solved: Solved, sample: Sample) -> Solution:
        if not (self._prices and solved.duals):
            return solution
        warnings = solution.warnings + (HAS_INTEGERS,) * solved.duals.problem.has_integers
        outputs = solution.outputs | self._prices.values(solved, sample)
        return replace(solution, outputs=outputs, warnings=warnings)

    @one_blas_thread()
    def _result(
        self, problem: Problem, most_of: Key | None, hint: Any, time_limit: float | None
    ) -> Result:
        if self._is_rule_complete:
            ties = self._complete_rule(problem)
            ties = ties if hint is None else replace(ties, rival=())
        else:
            levels = [self._throughput(problem) * self.solving.least_throughput]
            levels.append(-np.array([key == most_of for key in problem.keys], float))
            ties = Ties([level for level in levels if level.any()], is_complete=bool(most_of))
        solvers = choose(problem, is_rule_complete=ties.is_complete)
        warm_up(solvers, getattr(problem, "template", None))
        start = hint if isinstance(hint, np.ndarray) and len(hint) == problem.untimed else None
        settings = Settings(
            self.solving.gap,
            Deadline(time_limit),
            ties,
            start,
            needs_dual=self.solving.prices,
            threads=self.threads,
        )
        # The framework cannot solve with a design, which only we can add to its problem.
        is_direct = self._left_to_framework or (self._is_checking and ties.is_complete)
        try:
            result = solve(problem, settings, ["direct"] if is_direct else solvers.solvers)
        except Unbounded as proof:
            raise unbounded(self.name, problem.growing(proof.ray), self._limit_key) from None
        if self._is_checking and not is_direct:
            return nearest_optimum(problem, result.primal, settings, self._two_way_variables())
        return result

    def _outcome(
        self, problem: Problem, result: Result, sample: Sample, wider: Problem | None = None
    ) -> Solution:
        """The result may be that of a `wider` problem, which has a design."""
        own: Any = problem.columns.within(wider.columns) if wider else slice(None)
        solved = Solved(problem, result.primal[own], Duals(wider or problem, result.dual))
        solution = self._solution(solved, sample).by(result)
        if result.rival is not None:
            rival = self._solution(Solved(problem, result.rival[own]), sample).outputs
            tied = rival_warnings(self.name, solution.outputs, rival)
            solution = replace(solution, warnings=tied + solution.warnings)
        is_ours = result.solver in ("fast", "interior")
        hint: Any = problem.capacities(solved.values) if is_ours else {}
        return replace(self._with_prices(solution, solved, sample), hint=hint)

    def _operate(
        self, problem: Problem, sample: Sample, hint: Any, time_limit: float | None
    ) -> Solution:
        places = self._adequacy(problem, sample)
        filled = self._templates.fill_operated(sample) if self._can_fill(sample) else None
        fixed = filled or designed(problem, places)
        solve = partial(self._result, hint=hint, time_limit=time_limit)
        done = operate(self.name, fixed, places, solve, is_one_way=self._is_rule_complete)
        solution = self._outcome(problem, done.result, sample, fixed)
        warnings = solution.warnings + done.warnings
        return replace(solution, outputs=solution.outputs | done.outputs, warnings=warnings)
