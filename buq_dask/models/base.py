"""What every model offers, whatever it computes."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from buq_dask.errors import BadInput
from buq_dask.kinds import LABELS
from buq_dask.models.aggregate_key import Aggregate
from buq_dask.solver_names import DEFAULT_GAP
from buq_dask.timeaxis import HOURS_PER_YEAR

if TYPE_CHECKING:
    import xarray as xr

    from buq_dask.solvers.result import Result

Role = Literal["demand", "availability", "other"]
LOSS_OF_LOAD = "loss_of_load_hours"


class Weights(NamedTuple):
    """Of aggregated steps, each as a number of steps of the series."""

    shares: np.ndarray  # that it represents, in costs and in yearly sums
    durations: np.ndarray  # that it lasts, for storage and ramps
    cycle: int = 0  # the steps of a representative day, which follows its own end

    @property
    def even(self) -> float | None:
        """The one weight, if these are only longer steps."""
        is_even = not self.cycle and np.ptp([self.shares, self.durations]) == 0
        return float(self.shares[0]) if is_even else None


@dataclass(frozen=True)
class Sample:
    """Series as plain arrays of one length, time first. Their steps count as consecutive."""

    values: Mapping[str, np.ndarray]
    step_hours: float
    start: np.datetime64
    # The source's attributes, units and other coordinates, as a Dataset with no times.
    template: xr.Dataset | None = None
    source_time: np.ndarray | None = None  # where each step came from, if the model is told
    is_copy: bool = False  # nothing else uses these values, so one solve may write to them
    weights: Weights | None = None  # if it is aggregated. Its values are then means
    year_starts: tuple[int, ...] = ()  # the steps that begin a later year, for aggregation

    @property
    def steps(self) -> int:
        return len(next(iter(self.values.values())))

    @property
    def hours(self) -> float:
        return (float(self.shares.sum()) if self.weights else self.steps) * self.step_hours

    @property
    def shares(self) -> np.ndarray:
        """How many steps of the series each step represents."""
        return self.weights.shares if self.weights else np.ones(self.steps)

    @property
    def durations(self) -> np.ndarray:
        """How many steps of the series each step lasts."""
        return self.weights.durations if self.weights else np.ones(self.steps)

    @property
    def cycle(self) -> int:
        return self.weights.cycle if self.weights else 0

    @property
    def times(self) -> np.ndarray:
        """Fresh ones, at which each step begins."""
        seconds = (np.cumsum(self.durations) - self.durations) * round(self.step_hours * 3600)
        return (self.start + seconds.round().astype("m8[s]")).astype("datetime64[ns]")

    def yearly(self, rates: Any) -> Any:
        """What rates along their last axis add up to in a year."""
        if self.weights:
            return rates @ self.shares / self.shares.sum() * HOURS_PER_YEAR
        return rates.mean(axis=-1) * HOURS_PER_YEAR

    def to_dataset(self) -> xr.Dataset:
        """The sample on a fresh time index. It shares only the values with this one."""
        import xarray as xr

        timed: dict[str, Any] = {"time": self.times}
        if self.weights:
            timed["weight"] = "time", self.shares * self.step_hours
            timed["duration"] = "time", self.durations * self.step_hours
        if self.cycle:
            timed["representative_day"] = "time", np.arange(self.steps) // self.cycle
        if self.template is None:
            return xr.Dataset({n: ("time", v) for n, v in self.values.items()}, timed)
        like = self.template.variables
        variables = {
            n: (like[n].dims, v, copy.deepcopy(like[n].attrs)) for n, v in self.values.items()
        }
        coords = {n: copy.deepcopy(c) for n, c in like.items() if "time" not in c.dims}
        if self.source_time is not None:
            coords["source_time"] = xr.Variable("time", self.source_time.copy())
        return xr.Dataset(variables, coords | timed, copy.deepcopy(self.template.attrs))


class Needed(NamedTuple):
    name: str  # of a series
    meaning: str
    unit: str
    mean: float | None = None  # of the model's own
    carrier: str = ""
    bus_carrier: str = ""
    country: str = ""


@dataclass(frozen=True)
class Output:
    """What is known of an output before it is computed. An empty `kind` is inferred."""

    unit: str = ""
    lower: float = -math.inf
    upper: float = math.inf
    kind: str = ""  # one of `kinds.KINDS`, or a total of one
    component: str = ""
    carrier: str = ""
    bus: str = ""
    own_labels: Mapping[str, str] = field(default_factory=dict)  # a function's further coordinates

    @property
    def labels(self) -> dict[str, str]:
        return {key: getattr(self, key) for key in ("unit", *LABELS)} | dict(self.own_labels)

    @property
    def record(self) -> dict[str, Any]:
        """As the header of a results folder has it."""
        return {**self.labels, "lower": self.lower, "upper": self.upper}


@dataclass(frozen=True)
class Solution:
    """One solve, as plain numbers. Totals in `outputs` are per year."""

    outputs: dict[str, float]
    solver: str = "external"  # one of `SOLVERS`
    gap: float = math.nan  # proven, relative to the cost
    hint: Any = None  # a small, picklable starting point for like samples
    warnings: tuple[str, ...] = ()
    storage_cycle_hours: dict[str, float] = field(default_factory=dict)  # the longest of each
    iterations: int = 0
    primal_residual: float = math.nan
    dual_residual: float = math.nan
    # Outputs whose labels only a solve can show. These override `Model.output`.
    described: Mapping[str, Output] = field(default_factory=dict)

    def by(self, result: Result) -> Solution:
        """With what one of our solvers says of its solve."""
        return replace(
            self,
            solver=result.solver,
            gap=result.gap,
            warnings=self.warnings + result.warnings,
            iterations=result.iterations,
            primal_residual=result.residuals.primal,
            dual_residual=result.residuals.dual,
        )


@dataclass(frozen=True)
class Solving:
    """What a study says about how its model is solved."""

    gap: float = DEFAULT_GAP
    # Among equal costs, take the least throughput. An older results folder resumes without.
    least_throughput: bool = True
    prices: bool = False
    aggregate: Aggregate | None = None


class Footprint(NamedTuple):
    """What one solve will take."""

    peak_bytes: float = math.nan  # of its whole process, without the series
    growth: float = 1.5  # its time grows with this power of the steps. HiGHS's is from 1 to 2
    can_be_split: bool = False
    is_large: bool = False  # enough to gain from a split
    slow_until: int = 0  # steps. Up to there, rounds of choosing capacities take most of the time

    def longer(self, steps: int, than: int) -> float:
        """How many times as long a solve of so many steps takes."""
        knee = max(min(self.slow_until, steps), than)
        return float((knee / than) ** 0.75 * (steps / knee) ** self.growth)


class Model(ABC):
    """A picklable map from a sample to named outputs. Each worker unpickles it once."""

    name: str
    outputs: Mapping[str, Output] = {}  # those that are known before a solve
    step_hours: float | None = None  # if it accepts only one time step, as its own series have
    horizon_hours = math.inf  # the length of its own series
    solving = Solving()
    threads = 1  # for our solvers. Whoever calls `solve` sets it, and the results do not record it
    has_throughput = False  # whether it may have storage or lossy links
    may_be_random = False  # if so, a study solves one sample twice
    links_years = False  # whether storage or a limit may carry something from one year to another
    gets_dataset = False  # whether it may read the series' coordinates and attributes
    is_aggregated = False  # whether its series come so, which leaves only whole years to draw

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The model in full, as JSON. Models that may give other outputs describe differently."""

    @abstractmethod
    def solve(
        self, sample: Sample, *, hint: Any = None, time_limit: float | None = None
    ) -> Solution:
        """Solve, or raise. `hint` is the point estimate's, and changes nothing but the speed."""

    def describe_solving(self) -> dict[str, Any]:
        """What of `solving` the results must record. If that is nothing, format 1 or 2 suffices."""
        has_rule = self.has_throughput and self.solving.least_throughput
        described: dict[str, Any] = {"ties": "least throughput"} if has_rule else {}
        described |= {"prices": True} if self.solving.prices else {}
        described |= {"aggregate": self.solving.aggregate.stated} if self.solving.aggregate else {}
        return described | ({} if self.solving.gap == DEFAULT_GAP else {"gap": self.solving.gap})

    def with_solving(self, solving: Solving) -> Model:
        if solving.prices:
            raise BadInput(
                f"prices: {self.name} defines its own outputs, so prices cannot be added. Return "
                "the `dual_value` of a constraint from the function, and remove `prices`.",
                key="prices",
            )
        if solving.gap != DEFAULT_GAP or not solving.aggregate:
            raise BadInput(
                f"gap: {self.name} calls its own solver, so set the gap there. Remove `gap`.",
                key="gap",
            )
        changed = copy.copy(self)
        changed.solving = solving
        return changed

    def solved_steps(self, series: Sample) -> np.ndarray:
        """The positions of those that have a weight."""
        return np.arange(series.steps)

    def geography(self) -> dict[str, Any]:
        """For a map, as JSON: the [x, y] of `buses`, and the buses of each of the `components`."""
        return {}

    def former_descriptions(self) -> list[dict[str, Any]]:
        """How earlier releases described this same model. Their results still resume."""
        return []

    def needs(self) -> Mapping[str, Role] | None:
        """The series that the model reads, or None if it may read any."""
        return None

    def listed_needs(self) -> list[Needed]:
        needs = self.needs() or {}
        return [Needed(n, role, "GW" if role == "demand" else "1") for n, role in needs.items()]

    def own_series(self) -> xr.Dataset | None:
        """The series that came with the model, which are the source unless others are given."""
        return None

    def own_units(self) -> dict[str, str]:
        """Of those series, where they are known."""
        return {}

    def prepared(self, source: Sample, *, once: bool = False) -> Model:
        """The model to send to the workers, after any checks on the source.

        `once` says that only the source will be solved, so that a template would save nothing.
        """
        return self

    def route(self) -> str:
        """Which solver the prepared model gets, and why."""
        return "its own code"

    def footprint(self, steps: int, step_hours: float) -> Footprint:
        """Of the prepared model, from its size alone. Nothing is solved."""
        return Footprint()

    def check_lengths(self, hours: Iterable[float]) -> None:  # noqa: B027
        """Refuse the prepared model if it means something else at one of these lengths."""

    def resuming(self, solver: str) -> Model:
        """The prepared model, set to add to results whose point estimate `solver` gave."""
        return self

    def output(self, name: str) -> Output:
        return self.outputs.get(name, Output())

    def direct(self) -> Model | None:
        """The same model with an independent solver, or None if it has only one way to solve."""
        return None

    def with_parameters(self, values: Mapping[str, float]) -> Model:
        """The model with some numbers replaced. An unknown name or a bad value is `BadInput`."""
        raise BadInput(f"{self.name} has no parameters to vary. Remove `parameters`.")

    def with_design(self, capacities: Mapping[str, float]) -> Model:
        """The model with its capacities fixed, which then only operates them. Call it unprepared.

        `capacities` maps output names such as `cap_x` to values, and may be all the outputs of a
        solve. The new model describes itself differently. `models/design.py` has the shared rules.
        """
        raise bad_design(f"{self.name} has no capacities to fix. Remove `design`.")


def bad_model(message: str) -> BadInput:
    return BadInput(message, key="model")


def bad_design(message: str) -> BadInput:
    return BadInput(f"design: {message}", key="design")


def unused_name(name: str, *taken: Container[str]) -> str:
    """For an output that was added to a released list, whose names must stay as they are."""
    while any(name in each for each in taken):
        name += "_"
    return name
