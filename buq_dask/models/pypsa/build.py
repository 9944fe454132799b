"""Let PyPSA state a sample's problem, and read its matrices from linopy."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from buq_dask.errors import BadInput
from buq_dask.lp.problem import Duals, Problem, Solved
from buq_dask.lp.weighting import ramp_durations
from buq_dask.models.base import Sample
from buq_dask.models.framework.calling import highs_options, require_optimal
from buq_dask.models.pypsa.call import Call
from buq_dask.models.pypsa.horizon import scaled
from buq_dask.models.pypsa.linopy_model import read_model
from buq_dask.models.pypsa.reading import quiet_pypsa
from buq_dask.models.pypsa.tables import IS_SET, NOMINAL, Tables
from buq_dask.timeaxis import HOURS_PER_YEAR

# Those of `n.add`, which a table may have as columns of its own.
_KEYWORDS = ["class_name", "name", "suffix", "overwrite", "return_names"]


@dataclass(frozen=True)
class Builder:
    tables: Tables
    call: Call
    stocks: Collection[str] = ()  # the stores whose amounts are scaled to the sample

    def share(self, sample: Sample) -> float:
        """Of the network's horizon."""
        return float(self.tables.shares(sample).sum() / self.tables.snapshots)

    def problem(self, sample: Sample) -> Problem:
        with quiet_pypsa() as pypsa, self.call.process_options.applied():
            network = self._network(pypsa, sample)
            options = self._options()
            options |= options.pop("model_kwargs", {})
            model = network.optimize.create_model(consistency_check=False, **options)
            reads_series = self._add_extra(network, model.parameters["snapshots"].to_index())
            reason = "its extra_functionality reads the series" if reads_series else None
            if not self._keeps_shape():
                reason = "a set point or an infinite capacity has a series"
            return replace(self._read(model, sample), no_template=reason)

    def solve(self, sample: Sample, time_limit: float | None, has_duals: bool) -> Solved:
        """As `n.optimize()` does it."""
        options = self._options() | self.call.for_the_solver
        if options.setdefault("solver_name", "highs") == "highs":
            own = options.get("solver_options", {})
            options["solver_options"] = highs_options(time_limit) | own
            options.setdefault("io_api", "direct")
        extra = self.call.extra.function if self.call.extra else None
        with quiet_pypsa() as pypsa, self.call.process_options.applied():
            network = self._network(pypsa, sample)
            _, condition = network.optimize(extra_functionality=extra, **options)
            require_optimal("PyPSA", condition)
            model, matrices = network.model, network.model.matrices
            problem = self._read(model, sample)
            values = np.asarray(matrices.sol, float)
            if matrices.Q is not None:  # each variable bears its own half of the gradient
                problem.program.cost[:] += matrices.Q @ values / 2 / self._years(sample)
            if not has_duals or problem.has_integers:
                return Solved(problem, values)
            duals = Duals(problem, model.matrices.dual / self._years(sample))
            return Solved(problem, values, duals)

    def _options(self) -> dict[str, Any]:
        return self.call.for_the_model | {
            "multi_investment_periods": bool(self.tables.period),
            "include_objective_constant": False,  # or it would take off what is built already
        }

    def _years(self, sample: Sample) -> float:
        """That the objective represents."""
        tables = self.tables
        hours = tables.weights["objective"] * tables.shares(sample).sum()
        return float(hours / HOURS_PER_YEAR * (tables.period.objective if tables.period else 1))

    def _network(self, pypsa: Any, sample: Sample) -> Any:
        """A new network, since `set_snapshots` on an old one resets its series and weights."""
        tables, network = self.tables, pypsa.Network()
        times = pd.DatetimeIndex(sample.times, freq="infer")
        if period := tables.period:
            network.set_snapshots(pd.MultiIndex.from_product([[period.year], times]))
            weights = network.investment_period_weightings
            weights["objective"], weights["years"] = period.objective, period.years
        else:
            network.set_snapshots(times)
        network.meta = tables.traces.meta
        for column, weight in tables.weights.items():
            is_duration = column == "stores" and sample.weights
            each = sample.durations if is_duration else tables.shares(sample)
            network.snapshot_weightings[column] = weight * each
        for kind, table in tables.static.items():
            table = scaled(kind, table, self.share(sample), self.stocks)
            components, late = network.components[kind], table.columns.intersection(_KEYWORDS)
            network.add(components.name, table.index, overwrite=True, **table.drop(columns=late))
            for column in late:
                components.static[column] = table[column]
        frames: dict[tuple[str, str], dict[str, np.ndarray]] = defaultdict(dict)
        for name, (kind, component, attribute) in tables.slots.items():
            values = sample.values[name]
            if where := tables.series_in(kind, component, attribute + IS_SET):
                values = np.where(sample.values[where] > 0, values, np.nan)
            if not attribute.endswith(IS_SET):
                frames[kind, attribute][component] = values
        if sample.weights and not tables.is_aggregated:  # PyPSA's ramps are by the snapshot
            durations = ramp_durations(sample.durations)
            for (kind, name), limit in product(tables.labels, ("ramp_limit_up", "ramp_limit_down")):
                if tables.has(kind, name, limit):
                    frames[kind, limit][name] = tables.value(kind, name, limit, sample) * durations
        for (kind, attribute), columns in frames.items():
            frame = pd.DataFrame(columns, network.snapshots, dtype=float)
            network.components[kind].dynamic[attribute] = frame.rename_axis(columns="name")
        if "buses" in tables.static:
            network.calculate_dependent_values()
        return network

    def _add_extra(self, network: Any, snapshots: pd.Index) -> bool:
        """Whether the user's function read a series, and so could do anything with the next."""
        if self.call.extra is None:
            return False
        read: set[tuple[str, str]] = set()
        for kind in {slot.kind for slot in self.tables.slots.values()}:
            components = network.components[kind]
            components.dynamic = _watched(components.dynamic, kind, read)
        self.call.extra.function(network, snapshots)
        return any((slot.kind, slot.attribute) in read for slot in self.tables.slots.values())

    def _keeps_shape(self) -> bool:
        """PyPSA drops a set point that is not set, and an infinite limit that is not times 0."""
        return not any(
            attribute.endswith(IS_SET)
            or (kind in NOMINAL and np.isinf(self.tables.rows(kind)[name][NOMINAL[kind]]))
            for kind, name, attribute in self.tables.slots.values()
        )

    def _read(self, model: Any, sample: Sample) -> Problem:
        matrices, times = model.matrices, model.parameters["snapshots"].to_index()
        scales = getattr(matrices, "var_scaling", 1), getattr(model.objective, "scaling", 1)
        if any(np.any(each != 1) for each in scales):
            raise BadInput(
                "extra_functionality scales variables or the objective, which is not supported. "
                "Remove the scaling: our solvers scale the problem themselves."
            )
        problem = read_model(model, matrices, "snapshot", times)
        problem.program.cost[:] /= self._years(sample)
        # PyPSA ignores a global limit on nothing, such as one on the volume of links of no length.
        program, rows = problem.program, problem.rows
        limits = np.flatnonzero(rows.where(lambda key: key.name.startswith("GlobalConstraint")))
        void = limits[abs(program.matrix[limits]).sum(axis=1) == 0]
        program.row_lower[void], program.row_upper[void] = -np.inf, np.inf
        maximises = "it maximises" if model.objective.sense != "min" else None
        return replace(problem, not_linear=problem.not_linear or maximises)


def _watched(series: Any, kind: str, read: set[tuple[str, str]]) -> Any:
    """A component's `dynamic`, which notes in `read` what is taken from it."""

    class Watched(type(series)):  # type: ignore[misc]
        def __getitem__(self, attribute: str) -> Any:
            read.add((kind, attribute))
            return super().__getitem__(attribute)

        def get(self, attribute: str, default: Any = None) -> Any:
            return self[attribute] if attribute in self else default  # noqa: SIM401

        def items(self) -> Any:
            return [(attribute, self[attribute]) for attribute in self]

        def values(self) -> Any:
            return [self[attribute] for attribute in self]

    return Watched(series)
