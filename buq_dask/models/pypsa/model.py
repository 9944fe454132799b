"""A PyPSA network as a model. PyPSA states each sample's problem, and our solvers solve it."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from buq_dask.errors import BadInput, Infeasible, some, warn
from buq_dask.lp.problem import Problem, Solved
from buq_dask.models.base import Model, Role, Sample, Solution, Solving
from buq_dask.models.design import LOSS_OF_LOAD, Limits
from buq_dask.models.failures import infeasible
from buq_dask.models.framework.equivalence import doubling_test, repeated
from buq_dask.models.framework.model import FrameworkModel
from buq_dask.models.framework.operation import UNMET, Adequacy
from buq_dask.models.framework.outputs import tie_warnings
from buq_dask.models.framework.refill import random_like
from buq_dask.models.framework.series import Need, SeriesUse, watts_in
from buq_dask.models.network.model import NetworkModel
from buq_dask.models.pypsa import adequacy, horizon
from buq_dask.models.pypsa.build import Builder
from buq_dask.models.pypsa.call import Call, missing_from_held
from buq_dask.models.pypsa.operated import OperatedNetwork
from buq_dask.models.pypsa.outputs import PyPSAOutputs, figures_of
from buq_dask.models.pypsa.proof import prove
from buq_dask.models.pypsa.reading import open_network, quiet_pypsa, read_network
from buq_dask.models.pypsa.tables import STORAGE, Slot, Tables, variable
from buq_dask.models.pypsa.throughput import throughput_of
from buq_dask.models.pypsa.translate import Translation, Untranslatable
from buq_dask.models.pypsa.years import joined
from buq_dask.models.storage_cycles import used_store_cycles

log = logging.getLogger(__name__)

_OTHER_COST = 1e-4  # a solver at its default tolerances may be this far from the optimum
_POWERS = ("p_set", "p_dispatch_set", "p_store_set", "inflow")
# PyPSA's own rows that know the first or last step. `horizon` warns of those that matter.
_OWN_STARTS = re.compile(r"-energy_balance|-com-|ramp_limit|nodal_balance|^GlobalConstraint")
_HALF_A_YEAR = np.timedelta64(26, "W")


class PyPSAModel(FrameworkModel):
    """`given` is a Network or the path of one, or a list with one for each weather year.

    With solver="direct", PyPSA solves every sample.
    """

    framework = "PyPSA"
    _limit_key = "`p_nom_max` or `e_nom_max`"
    _tested_hours = 168  # a user's constraint may be by the day or by the week

    def __init__(
        self,
        given: Any,
        solver: str = "auto",
        call: Call | None = None,
        load_shedding: Sequence[str] | None = None,
    ) -> None:
        self._call = call = call or Call()
        are_years = isinstance(given, list)
        networks: Sequence[Any] = given if are_years else [given]
        by_period = call.options.get("multi_investment_periods", True)
        readings = []
        for number, each in enumerate(networks, start=1):
            is_file = isinstance(each, Path)
            origin = str(each) if is_file else f"network {number}" if are_years else "the network"
            network = open_network(each) if is_file else each
            with quiet_pypsa():
                readings.append(
                    read_network(network, origin, own_columns=bool(call.extra), by_period=by_period)
                )
        more = f" and {len(networks) - 1} more" * (len(networks) > 1)
        tables, own = joined(readings, readings[0].tables.origin + more, are_years=are_years)
        self._tables, self._builder = tables, Builder(tables, call)
        self._shedding = adequacy.shedding_in(tables, load_shedding)
        self._outputs = PyPSAOutputs(tables, self._shedding.names, has_extra=bool(call.extra))
        needs = {name: _need(tables, slot) for name, slot in tables.slots.items()}
        use = SeriesUse.of(own, tables.origin, needs)
        horizon.check_network(tables, use.step_hours, has_extra=bool(call.extra))
        name = networks[0].stem + more if isinstance(networks[0], Path) else "PyPSA network"
        if isinstance(networks[0], Path):
            own.attrs["source"] = networks[0].name + more
        super().__init__(name, own, use, self._outputs.described, tables.snapshots)
        if solver == "direct":
            self._left_to_framework = "the solver is 'direct'"
        elif call.for_the_solver:
            self._left_to_framework = f"its options give {some(call.for_the_solver)}"
        self._fast: tuple[Translation, Model] | None = None
        self._not_fast = ""

    def _describe(self) -> dict[str, Any]:
        tables = self._tables
        components = {kind: len(table) for kind, table in tables.static.items()}
        described = {"pypsa": tables.digest(), "components": components}
        return described | self._call.describe(tables.traces.meta)

    def with_solving(self, solving: Solving) -> Self:
        changed = super().with_solving(solving)
        if self._fast is not None:
            changed._fast = self._fast[0], self._fast[1].with_solving(solving)
        return changed

    def direct(self) -> Model | None:
        changed = super().direct()
        if self._fast is not None and isinstance(changed, PyPSAModel):
            # Only the network's own direct solver breaks ties as Benders does.
            changed._fast = self._fast[0], self._fast[1].direct() or self._fast[1]
        return changed

    def resuming(self, solver: str) -> Model:
        if solver == "fast" and self._fast is None:
            raise BadInput(
                f"This store was begun by Benders, which may have misread {self._tables.origin}, "
                f"as {self._not_fast}. Use a new store."
            )
        return super().resuming(solver)

    def route(self) -> str:
        if self._fast:
            return "Benders, as it is proved to be the same problem as a network file"
        return super().route() + f"; not Benders, as {self._not_fast}" * bool(self._not_fast)

    def _prepare(self, source: Sample) -> None:
        tables, call = self._tables, self._call
        self._storage = horizon.open_storage(tables, source)
        self._builder = Builder(tables, call, self._storage.stocks)
        if call.extra:
            call.extra.pack()
        self._warn_of_negative_shares(source)
        if missing := call.missing_from_meta(tables):
            warn(missing)
        self._fast, built = None, None
        if not self._left_to_framework:
            try:
                built = self._translate(source)
            except Untranslatable as reason:
                self._not_fast = str(reason)
        if tables.traces.held or call.extra or call.for_the_model:
            built = built or self._trial(self._period)
            if missing := missing_from_held(tables, built.names, call):
                warn(missing)
        if self._fast or self._left_to_framework:
            log.info("%s: %s", self.name, self.route())
        else:
            log.info("%s: PyPSA's own matrices; not Benders, as %s", self.name, self._not_fast)

    def _warn_of_negative_shares(self, source: Sample) -> None:
        tables = self._tables
        if names := [
            series
            for series, slot in tables.slots.items()
            if (slot.kind, slot.attribute) == ("generators", "p_max_pu")
            and (source.values[series] < 0).any()
            and np.min(tables.value(slot._replace(attribute="p_min_pu"), source)) >= 0
        ]:
            warn(
                f"{tables.origin}: the capacity factor {some(names)} is below 0 at times. In a "
                "sample with such a step PyPSA builds none of it, or finds no solution. Clip it."
            )

    def _trial(self, sample: Sample) -> Problem:
        """A build before any solve, in which an error is the input's."""
        try:
            return self._build(sample)
        except (BadInput, MemoryError):
            raise
        except Exception as error:
            given = " with its extra_functionality" if self._call.extra else ""
            raise BadInput(
                f"{self._tables.origin}: PyPSA cannot build a sample{given}: "
                f"{type(error).__name__}: {error}. Check that n.optimize() takes the same on any "
                "snapshots."
            ) from error

    def _translate(self, source: Sample) -> Problem:
        """Take Benders, if the network is proved to be one of ours. Gives PyPSA's problem."""
        if self._call.extra or self._call.for_the_model:
            raise Untranslatable("it has extra_functionality or options")
        translation = Translation(self._tables, source)
        try:
            ours = self._as_network(translation).with_solving(self.solving)
        except BadInput as clash:
            raise Untranslatable(str(clash)) from None
        probe = random_like(self._period)
        problem = self._trial(probe)
        prove(translation, self._tables, problem, probe)
        self._fast = translation, ours.prepared(translation.sample(source))
        return problem

    def _as_network(self, translation: Translation) -> Model:
        if self._design is None:
            return NetworkModel(translation.network, name=self.name)
        labels = self._tables.labels
        capacities = {
            f"cap_{labels[each]}": size / translation.capacity_units[each]
            for each, size in self._design_sizes().items()
        }
        shedders = [labels["generators", name] for name in self._shedding.names]
        return OperatedNetwork(translation.network, capacities, shedders, name=self.name)

    def _require_any_length(self, mismatch: str) -> None:
        tables, storage = self._tables, self._storage
        horizon.check_other_length(tables, storage, mismatch)
        if not (self._call.extra or any(storage)):
            return  # PyPSA's own totals, which `horizon.scaled` scales, are then the only ones
        grows = {variable("stores", name, "e") for name in storage.stocks + storage.sinks}
        grows |= {variable("stores", name, "e_nom") for name in storage.stocks}
        # In another season, so that a constraint which reads the calendar shows too.
        start = np.datetime64("2001-01-01") + (
            self._period.start - self._period.start.astype("M8[D]")
        )
        once = replace(self._period, start=start)
        twice = replace(repeated(once), start=start + _HALF_A_YEAR)
        found = doubling_test(self._trial(once), self._trial(twice), grows.__contains__)
        if found.limits:
            raise BadInput(
                f"{tables.origin}: {some(found.limits)} asks something else of a period than of "
                f"that period twice. {mismatch}. Or multiply a yearly limit or cost by n.nyears, "
                "weight sums by n.snapshot_weightings, and give what depends on the date as a "
                "series."
            )
        if starts := [key for key in found.starts if not _OWN_STARTS.search(key.name)]:
            warn(
                f"{tables.origin}: {some(starts)} holds at the start or the end of every sample, "
                "which weighs more on short ones. Use samples as long as the point period."
            )

    def _kind_of(self, sample: Sample) -> Hashable:
        return sample.start if self._call.extra else None

    def _build(self, sample: Sample) -> Problem:
        return self._builder.problem(sample)

    def _throughput(self, problem: Problem) -> np.ndarray:
        return throughput_of(problem)

    def _solve_in_framework(self, sample: Sample, time_limit: float | None) -> Solved:
        return self._builder.solve(sample, time_limit)

    def _solve(self, sample: Sample, hint: Any, time_limit: float | None) -> Solution:
        try:
            if self._fast is None or self._left_to_framework or not self._fast[0].takes(sample):
                solution = super()._solve(sample, hint, time_limit)
            else:
                translation, ours = self._fast
                solution = ours.solve(translation.sample(sample), hint=hint, time_limit=time_limit)
                outputs = self._outputs.values(translation.figures(solution.outputs), sample)
                if self._design is not None:
                    outputs[UNMET] = translation.power * solution.outputs[UNMET]
                    outputs[LOSS_OF_LOAD] = solution.outputs[LOSS_OF_LOAD]
                solution = replace(solution, outputs=outputs)
        except Infeasible:  # whose cure is worded for a network file, or not at all
            if self._design is not None:
                raise
            cure = "Add a generator for load shedding, or allow more capacity."
            raise infeasible(self.name, cure) from None
        return replace(solution, warnings=solution.warnings + self._other_cost(solution, sample))

    def _other_cost(self, solution: Solution, sample: Sample) -> tuple[str, ...]:
        """A solved network keeps its objective, even in a file that has lost its constraints."""
        held, found = self._tables.traces.yearly_cost, solution.outputs["cost_total"]
        if math.isnan(held) or self._design is not None or not self.use.is_own(sample):
            return ()
        if math.isclose(held, found, rel_tol=_OTHER_COST):
            return ()
        return (
            f"{self._tables.origin} holds a solution that costs {held:,.0f} a year, but as given "
            f"it costs {found:,.0f}. Unless it has changed since, it was solved with "
            "`extra_functionality` or `options`: give the same.",
        )

    def _solution(self, solved: Solved, sample: Sample) -> Solution:
        tables, stocks = self._tables, self._storage.stocks
        scales = dict.fromkeys(stocks, self._builder.share(sample))
        outputs = self._outputs.values(figures_of(solved, tables, sample, scales), sample)
        costs = {
            tables.labels["generators", name]: (
                tables.series_in("generators", name, "marginal_cost") or row["marginal_cost"],
                tables.rows("buses")[row["bus"]]["carrier"],
            )
            for name, row in tables.rows("generators").items()
            if not row["marginal_cost_quadratic"]
        }
        accounts = {("stores", name) for name in stocks + self._storage.sinks}
        levels = {
            label: solved.hourly(variable(kind, name, STORAGE[kind].level))
            for (kind, name), label in tables.labels.items()
            if kind in STORAGE and (kind, name) not in accounts
        }
        cycles = used_store_cycles(levels, sample.step_hours)
        return Solution(outputs, warnings=tie_warnings(costs), storage_cycle_hours=cycles)

    def _capacity_limits(self) -> dict[str, Limits]:
        return {
            name: Limits(self.outputs[name].lower, self.outputs[name].upper)
            for name in self._outputs.capacities()
        }

    @property
    def _energy_unit(self) -> str:
        buses = [load["bus"] for load in self._tables.rows("loads").values()]
        units = [
            self._outputs.units(bus)[1] for bus in buses if adequacy.is_energy(self._tables, bus)
        ]
        return units[0].partition("_")[0] if units else "MWh"

    def _design_sizes(self) -> dict[tuple[str, str], float]:
        """In PyPSA's own terms. Load shedding is no plant, so a design does not limit it."""
        assert self._design is not None
        tables = self._tables
        shedders = {("generators", name) for name in self._shedding.names}
        return {
            (kind, name): self._design[output] / abs(tables.rows(kind)[name].get("sign", 1.0))
            for output, (kind, name) in self._outputs.capacities().items()
            if (kind, name) not in shedders
        }

    def _adequacy(self, problem: Problem, sample: Sample) -> Adequacy:
        sizes = self._design_sizes()
        for stock in sizes.keys() & {("stores", name) for name in self._storage.stocks}:
            sizes[stock] *= self._builder.share(sample)
        return adequacy.adequacy_of(self._tables, problem, sample, sizes, self._shedding.names)


def _need(tables: Tables, slot: Slot) -> Need:
    place = f"{slot.kind}_t.{slot.attribute}['{slot.component}']"
    if slot.attribute not in _POWERS:
        role: Role = "availability" if slot.attribute == "p_max_pu" else "other"
        return Need(place, role, is_share=slot.attribute.endswith("_pu"))
    row = tables.rows(slot.kind)[slot.component]
    unit = str(tables.rows("buses")[row.get("bus") or row["bus0"]].get("unit", ""))
    is_in_it = watts_in(unit) and abs(row.get("sign", 1)) == 1
    return Need(place, unit=unit if is_in_it else "", usual_unit="MW")
