"""A Calliope 0.7 model as a model of ours."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Self

from buq_dask.models.base import Sample, Solution
from buq_dask.models.calliope.inputs import open_model, read_inputs
from buq_dask.models.calliope.outputs import CalliopeOutputs
from buq_dask.models.calliope.solve import check_own_math, solve_in_calliope
from buq_dask.models.framework import FrameworkModel, tie_warnings
from buq_dask.models.framework_series import SeriesUse
from buq_dask.models.storage_cycles import used_store_cycles


class CalliopeModel(FrameworkModel):
    """`given` is a calliope.Model, or the path of its YAML or netCDF file."""

    def __init__(self, given: Any) -> None:
        is_file = isinstance(given, Path)
        model = open_model(given) if is_file else given
        self._inputs, own = read_inputs(model, str(given) if is_file else "the Calliope model")
        energies = [
            name
            for name, slot in self._inputs.slots.items()
            if slot.parameter.startswith(("source_use", "sink_use"))
        ]
        use = SeriesUse.of(own, self._inputs.origin, per_step=energies)
        self._outputs = CalliopeOutputs(self._inputs)
        self._warnings = tie_warnings("Calliope", self._outputs.running_costs())
        name = model.name or (given.stem if is_file else "Calliope model")
        super().__init__(name, own, use, self._outputs.described)

    def describe(self) -> dict[str, Any]:
        stated = self._inputs.first_step
        components = {dim: sorted(stated[dim].values.tolist()) for dim in ("nodes", "techs")}
        return {"calliope": self._inputs.digest(), **components}

    def prepared(self, source: Sample) -> Self:
        ready = super().prepared(source)
        check_own_math(self._inputs, self._use.read(source))
        return ready

    def solve(
        self, sample: Sample, *, hint: Any = None, time_limit: float | None = None
    ) -> Solution:
        sample = self._use.read(sample)
        results = solve_in_calliope(self._inputs, sample, time_limit)
        return Solution(
            self._outputs.values(results, sample),
            warnings=self._warnings,
            storage_cycle_hours=used_store_cycles(self._outputs.levels(results), sample.step_hours),
        )
