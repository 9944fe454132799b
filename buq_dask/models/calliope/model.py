"""A Calliope 0.7 model as a model of ours. Calliope states each problem, and we solve it."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput, some, warn
from buq_dask.lp.compare import doubling_test
from buq_dask.lp.problem import Key, Problem, Solved
from buq_dask.lp.program import NO_STEP
from buq_dask.models.aggregate_key import DAYS, Aggregate, refuse_long_storage
from buq_dask.models.base import Sample, Solution
from buq_dask.models.calliope.build import build_problem, results_of, solve_in_calliope
from buq_dask.models.calliope.inputs import check_storage, long_storage, open_model, read_inputs
from buq_dask.models.calliope.outputs import CalliopeOutputs
from buq_dask.models.calliope.prices import CalliopePrices
from buq_dask.models.design import Limits
from buq_dask.models.framework.model import FrameworkModel
from buq_dask.models.framework.operation import Adequacy, Balance
from buq_dask.models.framework.outputs import tie_warnings
from buq_dask.models.framework.series import Need, SeriesUse
from buq_dask.models.framework.templates import repeated
from buq_dask.models.storage_cycles import used_store_cycles


class CalliopeModel(FrameworkModel):
    """`given` is a calliope.Model, or the path of its YAML or netCDF file.

    With solver="direct", Calliope's HiGHS backend solves every sample.
    """

    framework = "Calliope"
    _limit_key = "`flow_cap_max` or `storage_cap_max`"
    _fewest_steps = 12
    _tested_hours = 8  # its math cannot read the calendar, and it builds each step slowly
    _energy_unit = "energy"

    def __init__(
        self, given: Any, solver: str = "auto", load_shedding: list[str] | None = None
    ) -> None:
        is_file = isinstance(given, Path)
        model = open_model(given) if is_file else given
        self._inputs, own = read_inputs(model, str(given) if is_file else "the Calliope model")
        needs = {
            name: Need(
                str(Key(slot.parameter, tuple(slot.labels.items()))),
                per_step=slot.parameter.startswith(("source_use", "sink_use")),
            )
            for name, slot in self._inputs.slots.items()
        }
        use = SeriesUse.of(own, self._inputs.origin, needs)
        self._outputs = CalliopeOutputs(self._inputs, load_shedding)
        self._shedding = self._outputs.shedding
        self._warnings = tie_warnings(self._outputs.running_costs())
        name = model.name or (given.stem if is_file else "Calliope model")
        if is_file:
            own.attrs["source"] = given.name
        super().__init__(name, own, use, own.sizes["time"], solver)
        self.outputs = dict(self._outputs.described)
        self.links_years = bool(self._outputs.stores() or self._inputs.own_math)

    def _describe(self) -> dict[str, Any]:
        stated = self._inputs.first_step
        components = {dim: sorted(stated[dim].values.tolist()) for dim in ("nodes", "techs")}
        return {"calliope": self._inputs.digest(), **components}

    def geography(self) -> dict[str, Any]:
        return self._outputs.geography()

    def _priced(self, taken: Collection[str]) -> CalliopePrices:
        return CalliopePrices(self._inputs, self._outputs, taken)

    def _prepare(self, source: Sample, once: bool) -> None:
        if not (once or self._left_to_framework):
            # A user's math may name any step, or reach far back.
            self._learn_templates(source if self._inputs.own_math else self._period)

    def _check_aggregate(self, aggregate: Aggregate) -> None:
        if aggregate.kind == DAYS:
            cure = "make it cyclic, with a `flow_cap_per_storage_cap_min` of 1/24 or more"
            refuse_long_storage(long_storage(self._inputs), cure)
        if self._inputs.own_math:
            warn(
                f"aggregate: the custom math of {self.name} must allow for time steps of unequal "
                "length. Multiply sums over time by timestep_weights, and limits on the energy in "
                "a step by timestep_resolution."
            )

    def _require_any_length(self, mismatch: str) -> None:
        inputs = self._inputs
        check_storage(inputs, mismatch)
        if not inputs.own_math:
            return
        found = doubling_test(self._build(self._period), self._build(repeated(self._period)))
        if found.limits:
            raise BadInput(
                f"{inputs.origin}: {some(found.limits)} in its math sums over timesteps in a way "
                f"that depends on their number. {mismatch}. Or multiply the terms of the sum by "
                "timestep_weights."
            )
        self._warn_of_starts([key for key in found.starts if key.name in inputs.own_constraints])

    def _build(self, sample: Sample) -> Problem:
        return build_problem(self._inputs, sample)

    def _throughput(self, problem: Problem) -> np.ndarray:
        base = self._inputs.first_step["base_tech"].to_series()
        techs = set(base.index[base.isin(["storage", "transmission", "conversion"])])
        keys, flows = problem.keys, ("flow_in", "flow_out")
        is_through = [key.name in flows and dict(key.labels).get("techs") in techs for key in keys]
        return np.array(is_through, float)

    def _solve_in_framework(self, sample: Sample, time_limit: float | None) -> Solved:
        return solve_in_calliope(self._inputs, sample, time_limit)

    def _solution(self, solved: Solved, sample: Sample) -> Solution:
        results = results_of(solved)
        repeats = xr.DataArray(sample.shares / sample.durations, dims="timesteps")
        timed = {name: each * repeats for name, each in results.items() if "timesteps" in each.dims}
        flows = {name: each for name, each in timed.items() if name != "storage"}
        return Solution(
            self._outputs.values(results.assign(flows), sample),
            warnings=self._warnings,
            storage_cycle_hours=used_store_cycles(self._outputs.levels(results), sample),
        )

    def _capacity_limits(self) -> dict[str, Limits]:
        return {name: each.limits for name, each in self._outputs.capacities().items()}

    def _adequacy(self, problem: Problem, sample: Sample) -> Adequacy:
        assert self._design is not None
        program, columns = problem.program, problem.columns
        hours = sample.step_hours * sample.durations
        labelled = [(key, dict(key.labels)) for key in columns.keys]
        capacities = {
            key: self._design[name]
            for name, capacity in self._outputs.capacities().items()
            for key, labels in labelled
            if key.name == capacity.variable
            and capacity.labels.items() <= labels.items()
            and labels["techs"] not in self._shedding.names
        }
        unpriced = {key: 1 / hours for key, _ in labelled if key.name == "unmet_demand"}
        rows = {frozenset(k.labels): k for k in problem.rows.keys if k.name == "system_balance"}
        inputs, balances = self._inputs.on(sample), []
        for key, labels in labelled:
            if key.name != "flow_in" or not (demand := _demand(inputs, labels, sample)).any():
                continue
            at = problem.rows.find(rows[frozenset(p for p in key.labels if p[0] != "techs")])
            taken = program.matrix[at[0], columns.find(key)[0]]
            balances.append(Balance(at, -taken * hours, demand / hours, bool(unpriced)))
        return Adequacy(
            capacities=capacities,
            balances=balances,
            shedding={
                key: 1 / hours
                for key, labels in labelled
                if key.name == "flow_out" and labels["techs"] in self._shedding.names
            },
            sample=sample,
            prices=[hours.mean() * np.abs(program.cost[program.step != NO_STEP]).max()],
            unpriced_shedding=unpriced,
        )


def _demand(inputs: Any, labels: dict[str, str], sample: Sample) -> np.ndarray:
    """The energy that a tech must take at each step."""
    demand = np.zeros(sample.steps)
    if inputs["base_tech"].sel(techs=labels["techs"]).item() == "demand":
        for name in {"sink_use_equals", "sink_use_min"} & set(inputs):
            here = {dim: label for dim, label in labels.items() if dim in inputs[name].dims}
            demand = np.fmax(demand, inputs[name].sel(here).values)
    return demand
