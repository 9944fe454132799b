"""A PyPSA network as a model, solved by the fast solver where it can be and else by PyPSA."""

from __future__ import annotations

import copy
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from buq_dask.errors import BadInput, Infeasible, SolveError, warn
from buq_dask.models.base import Model, Sample, Solution
from buq_dask.models.framework import FrameworkModel, tie_warnings
from buq_dask.models.framework_series import SeriesUse
from buq_dask.models.network.model import NetworkModel
from buq_dask.models.pypsa.outputs import PyPSAOutputs
from buq_dask.models.pypsa.solve import check_horizon, solve_in_pypsa
from buq_dask.models.pypsa.tables import open_network, quiet_pypsa, read_tables
from buq_dask.models.pypsa.translate import Translation, Untranslatable

log = logging.getLogger(__name__)

_CHECKED_STEPS = 48


class PyPSAModel(FrameworkModel):
    """`given` is a Network or the path of one. With solver="direct", PyPSA solves every sample."""

    def __init__(self, given: Any, solver: str = "auto") -> None:
        is_file = isinstance(given, Path)
        network = open_network(given) if is_file else given
        with quiet_pypsa():
            self._tables, own = read_tables(network, str(given) if is_file else "the network")
        check_horizon(self._tables)
        slots = self._tables.slots
        shares = [name for name, slot in slots.items() if slot.attribute == "p_max_pu"]
        self._outputs = PyPSAOutputs(self._tables)
        use = SeriesUse.of(own, self._tables.origin, shares=shares)
        super().__init__(
            given.stem if is_file else "PyPSA network", own, use, self._outputs.described
        )
        self._solver = solver
        self._fast: tuple[Translation, Model] | None = None

    def describe(self) -> dict[str, Any]:
        tables = self._tables
        components = {kind: len(table) for kind, table in tables.static.items()}
        return {"pypsa": tables.digest(), "components": components}

    def direct(self) -> Model | None:
        """Our direct solver, and not PyPSA: only it breaks ties as the fast one does."""
        if self._fast is None:
            return None
        translation, ours = self._fast
        changed = copy.copy(self)
        changed._fast = translation, ours.direct() or ours
        return changed

    def prepared(self, source: Sample) -> Self:
        ready = super().prepared(source)
        ready._fast = None
        if self._solver == "auto":
            try:
                ready._translate(ready._use.read(source))
                log.info("%s: fast solver, which matches PyPSA on a short sample", self.name)
            except Untranslatable as reason:
                ready._fast = None
                log.info("%s: solved by PyPSA, as %s", self.name, reason)
        return ready

    def solve(
        self, sample: Sample, *, hint: Any = None, time_limit: float | None = None
    ) -> Solution:
        sample = self._use.read(sample)
        if self._fast is None:
            return self._solve_in_pypsa(sample, time_limit)
        return self._solve_fast(sample, hint, time_limit)

    def _solve_in_pypsa(self, sample: Sample, time_limit: float | None) -> Solution:
        tables = self._tables
        figures, cycles = solve_in_pypsa(tables, sample, time_limit)
        costs = {
            tables.labels["generators", name]: (
                tables.series_in("generators", name, "marginal_cost") or row["marginal_cost"],
                tables.rows("buses")[row["bus"]]["carrier"],
            )
            for name, row in tables.rows("generators").items()
            if not row["marginal_cost_quadratic"]
        }
        outputs = self._outputs.values(figures, sample)
        return Solution(outputs, warnings=tie_warnings("PyPSA", costs), storage_cycle_hours=cycles)

    def _solve_fast(self, sample: Sample, hint: Any, time_limit: float | None) -> Solution:
        assert self._fast is not None
        translation, ours = self._fast
        try:
            solution = ours.solve(translation.sample(sample), hint=hint, time_limit=time_limit)
        except Infeasible:  # whose cure is worded for a network file
            raise Infeasible(
                f"{self.name} is infeasible: no dispatch meets demand within its limits. "
                "Add a generator for load shedding, or allow more capacity."
            ) from None
        outputs = self._outputs.values(translation.figures(solution.outputs), sample)
        return replace(solution, outputs=outputs)

    def _translate(self, source: Sample) -> None:
        """Take the fast route, if it matches PyPSA around the peak of demand."""
        translation = Translation(self._tables, source)
        try:
            ours = NetworkModel(translation.network, name=self.name)
        except BadInput as clash:
            raise Untranslatable(str(clash)) from None
        centred = int(translation.demand.argmax()) - _CHECKED_STEPS // 2
        start = max(min(centred, source.steps - _CHECKED_STEPS), 0)
        window = {name: v[start : start + _CHECKED_STEPS] for name, v in source.values.items()}
        short = replace(source, values=window)
        self._fast = translation, ours.prepared(translation.sample(short))
        try:
            fast = self._solve_fast(short, None, None)
            theirs = self._solve_in_pypsa(short, None).outputs
        except SolveError as failure:
            raise Untranslatable(f"a short sample failed: {failure}") from None
        # Where optima tie, PyPSA may take any of them, and only their cost is the same.
        for name in ["cost_total"] if fast.warnings else theirs:
            unit = self.output(name).unit
            like = max(abs(v) for n, v in theirs.items() if self.output(n).unit == unit)
            tolerance = 1e-8 if name == "cost_total" else 1e-6
            if not np.isclose(fast.outputs[name], theirs[name], rtol=0, atol=tolerance * like):
                warn(
                    f"{self._tables.origin}: on a short sample the fast solver gives {name} = "
                    f"{fast.outputs[name]:.9g}, and PyPSA {theirs[name]:.9g}. So PyPSA solves "
                    "every sample, which is much slower."
                )
                raise Untranslatable("the fast solver does not match it")
