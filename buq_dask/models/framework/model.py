"""A model that PyPSA or Calliope states, and that came with its own series."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from buq_dask.errors import Unbounded, some
from buq_dask.kinds import UNMET_ENERGY, total_of
from buq_dask.lp.problem import Problem, Solved, constraining
from buq_dask.lp.program import LinearProgram
from buq_dask.models import design
from buq_dask.models.base import Model, Output, Role, Sample, Solution, Solving
from buq_dask.models.failures import unbounded
from buq_dask.models.framework.checking import nearest_optimum
from buq_dask.models.framework.equivalence import telling_steps
from buq_dask.models.framework.operation import UNMET, Adequacy, operate
from buq_dask.models.framework.outputs import Shedding
from buq_dask.models.framework.refill import Refiller
from buq_dask.models.framework.series import SeriesUse
from buq_dask.solvers.auto import choose, solve_program, warm_up
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.result import Result, Settings, Ties
from buq_dask.timeaxis import HOURS_PER_YEAR

if TYPE_CHECKING:
    import xarray as xr

_CORNER = (
    "The interior-point solvers handed over to HiGHS. Where optima tie it picks a corner, and they "
    "the middle, so outputs that no cost decides may jump between samples."
)


class FrameworkModel(Model):
    """The framework builds each problem, and our solvers solve it unless there is a reason."""

    framework: str
    has_throughput = True
    _shedding: Shedding
    _limit_key: str  # what a user sets to limit a capacity
    _period: Sample  # some real steps of the source, once the model is prepared
    _tested_hours: float  # how long the period is on which its equations are examined

    def __init__(
        self,
        name: str,
        own: xr.Dataset,
        use: SeriesUse,
        outputs: Mapping[str, Output],
        horizon_steps: float,
    ) -> None:
        self.name, self.use, self.outputs = name, use, dict(outputs)
        self.horizon_hours = horizon_steps * use.step_hours
        self._own: xr.Dataset | None = own
        self._left_to_framework: str | None = None  # the reason, where it solves too
        self._design: dict[str, float] | None = None
        self._takes_any_length = self._is_checking = False
        self._refiller = Refiller()

    @abstractmethod
    def _describe(self) -> dict[str, Any]: ...

    @abstractmethod
    def _build(self, sample: Sample) -> Problem:
        """A fresh problem from the framework."""

    @abstractmethod
    def _solve_in_framework(self, sample: Sample, time_limit: float | None) -> Solved: ...

    @abstractmethod
    def _solution(self, solved: Solved, sample: Sample) -> Solution: ...

    @abstractmethod
    def _require_any_length(self, mismatch: str) -> None:
        """Refuse what holds only for the horizon. `mismatch` says which length was asked for."""

    @abstractmethod
    def _capacity_limits(self) -> dict[str, design.Limits]:
        """By the name of each output that is one capacity."""

    @abstractmethod
    def _adequacy(self, problem: Problem, sample: Sample) -> Adequacy:
        """Where the design and the demand are in the problem."""

    @abstractmethod
    def _throughput(self, problem: Problem) -> np.ndarray:
        """Which columns are flows through storage or lossy links."""

    @property
    @abstractmethod
    def _energy_unit(self) -> str: ...

    def _kind_of(self, sample: Sample) -> Hashable:
        """All else but its length and its series that a sample's problem depends on."""
        return None

    def describe(self) -> dict[str, Any]:
        return self._describe() | ({} if self._design is None else {"design": self._design})

    def describe_solving(self) -> dict[str, Any]:
        return super().describe_solving() | (
            {} if self._design is None else self._shedding.identity
        )

    def needs(self) -> Mapping[str, Role]:
        return self.use.roles

    def own_series(self) -> xr.Dataset | None:
        return self._own

    def output(self, name: str) -> Output:
        return self.outputs[name]

    def with_design(self, capacities: Mapping[str, float]) -> Self:
        fixed = copy.copy(self)
        fixed._design = design.chosen_capacities(capacities, self._capacity_limits(), self.name)
        fixed.outputs = self.outputs | {
            UNMET: Output(f"{self._energy_unit}/yr", 0, kind=total_of(UNMET_ENERGY)),
            design.LOSS_OF_LOAD: design.LOSS_OF_LOAD_OUTPUT,
        }
        return fixed

    def with_solving(self, solving: Solving) -> Self:
        changed = copy.copy(self)
        changed.solving = solving
        return changed

    def direct(self) -> Model | None:
        if self._left_to_framework or self._build(self._period).not_linear:
            return None
        changed = copy.copy(self)
        changed._is_checking = True
        return changed

    def prepared(self, source: Sample) -> Self:
        ready = copy.copy(self)
        ready.use = self.use.fitted_to(source)
        ready._own = None  # the workers get the source once, and need no second copy
        ready._refiller = Refiller()
        source = ready.use.read(source)
        # Three steps have a first, a last and one between.
        steps = max(round(self._tested_hours / source.step_hours), 3)
        ready._period = telling_steps(source, steps)
        ready._prepare(source)
        return ready

    def _prepare(self, source: Sample) -> None:
        """Adapt this new copy to the source, which is in the model's units."""

    def resuming(self, solver: str) -> Model:
        if solver != "external":
            return self
        changed = copy.copy(self)
        changed._left_to_framework = "it began this store"
        return changed

    def route(self) -> str:
        """Which solver the prepared model gets, and why."""
        if self._left_to_framework:
            return f"{self.framework} solves it, as {self._left_to_framework}"
        problem = self._build(self._period)
        if problem.not_linear:
            return f"{self.framework} solves it, as {problem.not_linear}"
        return f"{self.framework}'s own matrices go to {choose(constraining(problem))}"

    def check_lengths(self, hours: Iterable[float]) -> None:
        """Refuse the prepared model if it means something else at one of these lengths."""
        # A leap day makes no other horizon of a year.
        slack = 24.0 if self.horizon_hours >= HOURS_PER_YEAR else 0.0
        slack = max(slack, 0.999 * self.use.step_hours)  # nor does a short last step
        others = [each for each in hours if abs(each - self.horizon_hours) > slack]
        if others and not self._takes_any_length:
            self._require_any_length(
                f"It is stated for {self.horizon_hours:,.0f} h, and a period of {others[0]:,.0f} h "
                "is asked for. Keep the point period and all samples at the stated length"
            )
            self._takes_any_length = True

    def solve(
        self, sample: Sample, *, hint: Any = None, time_limit: float | None = None
    ) -> Solution:
        sample = self.use.read(sample)
        self.check_lengths([sample.hours])
        return self._solve(sample, hint, time_limit)

    def _solve(self, sample: Sample, hint: Any, time_limit: float | None) -> Solution:
        if self._left_to_framework and self._design is None:
            return self._solution(self._solve_in_framework(sample, time_limit), sample)
        if self._is_checking:  # which then checks the refilled numbers too
            problem = self._build(sample)
        else:
            problem = self._refiller.problem(sample, self._build, self._kind_of(sample))
        if problem.not_linear:
            if self._design is not None:
                raise design.bad_design(f"{self.name} cannot take one, as {problem.not_linear}.")
            return self._solution(self._solve_in_framework(sample, time_limit), sample)
        if self._design is not None:
            return self._operate(problem, sample, time_limit)
        program = constraining(problem)
        result = self._result(problem, time_limit, program, Ties())
        solution = self._solution(Solved(problem, result.primal), sample).by(result)
        is_corner = result.solver == "direct" != choose(program).solvers[0]
        if is_corner and not self._is_checking:
            return replace(solution, warnings=(*solution.warnings, _CORNER))
        return solution

    def _result(
        self, problem: Problem, time_limit: float | None, program: LinearProgram, ties: Ties
    ) -> Result:
        """`program` is the problem's, perhaps with more columns at its end."""
        # The framework cannot solve with a design, which only we can add to its problem.
        solvers = ("direct",) if self._left_to_framework else ()
        warm_up(choose(program, is_rule_complete=ties.is_complete))
        spare = 0, len(program.cost) - len(problem.program.cost)
        marked = np.pad(self._throughput(problem) & self.solving.least_throughput, spare)
        settings = Settings(self.solving.gap, Deadline(time_limit), ties)
        try:
            result = solve_program(program, settings, throughput=marked, solvers=solvers)
        except Unbounded as proof:
            raise unbounded(self.name, problem.growing(proof.ray), self._limit_key) from None
        if self._is_checking:
            keys = np.pad(problem.columns.key + 1, spare)
            return nearest_optimum(program, result.primal, keys, marked, settings)
        return result

    def _operate(self, problem: Problem, sample: Sample, time_limit: float | None) -> Solution:
        solve = partial(self._result, problem, time_limit)
        done = operate(problem, self._adequacy(problem, sample), solve)
        solution = self._solution(Solved(problem, done.result.primal), sample).by(done.result)
        adequacy = {UNMET: done.unmet, design.LOSS_OF_LOAD: done.lost_hours}
        warnings = list(solution.warnings)
        if done.has_unpriced_loss:
            warnings.append(design.unpriced_loss_warning(self.name))
        if done.chosen_anew:
            warnings.append(
                f"The design does not fix {some(done.chosen_anew)}, so each sample chooses that "
                f"anew, which flatters the design. Fix it in {self.name}, with equal limits."
            )
        return replace(solution, outputs=solution.outputs | adequacy, warnings=tuple(warnings))
