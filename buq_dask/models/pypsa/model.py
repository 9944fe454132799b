"""A PyPSA network as a model. PyPSA states each sample's problem, and our solvers solve it."""

import copy
import logging
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from buq_dask.errors import BadInput, Infeasible, some, warn
from buq_dask.lp.compare import doubling_test
from buq_dask.lp.problem import Key, Problem, Solved
from buq_dask.models.aggregate_key import Aggregate, warn_if_slower
from buq_dask.models.base import Model, Needed, Role, Sample, Solution
from buq_dask.models.design import Limits, limits_of
from buq_dask.models.failures import infeasible
from buq_dask.models.framework.model import FrameworkModel
from buq_dask.models.framework.operation import Adequacy, designed
from buq_dask.models.framework.outputs import tie_warnings
from buq_dask.models.framework.series import Need, SeriesUse, watts_in
from buq_dask.models.framework.templates import repeated
from buq_dask.models.pypsa import adequacy, horizon
from buq_dask.models.pypsa.aggregated import check_aggregate
from buq_dask.models.pypsa.build import Builder
from buq_dask.models.pypsa.call import Call, missing_from_held
from buq_dask.models.pypsa.changes import changed, with_prefix
from buq_dask.models.pypsa.flows import FlowOutputs, two_way_variables
from buq_dask.models.pypsa.outputs import PyPSAOutputs, figures_of
from buq_dask.models.pypsa.ports import ports_of
from buq_dask.models.pypsa.prices import PyPSAPrices
from buq_dask.models.pypsa.reading import open_network, quiet_pypsa, read_network
from buq_dask.models.pypsa.tables import STORAGE, Slot, Tables, variable
from buq_dask.models.pypsa.ties import complete_rule, throughput_of, unlike_a_network_file
from buq_dask.models.pypsa.years import joined
from buq_dask.models.storage_cycles import used_store_cycles
from buq_dask.solvers.benders.form import form_of
from buq_dask.solvers.result import Ties
from buq_dask.solvers.split.hosts import is_split

log = logging.getLogger(__name__)

_OTHER_COST = 1e-4  # a solver at its default tolerances may be this far from the optimum
_POWERS = ("p_set", "p_dispatch_set", "p_store_set", "inflow")
# PyPSA's own rows that know the first or last step. `horizon` warns of those that matter.
_OWN_STARTS = re.compile(r"-energy_balance|-com-|ramp_limit|nodal_balance|^GlobalConstraint")
_CHECKED_HOURS = 400 * 24  # of a template, so that a limit by the month or by the year shows
_CHECKED_CELLS = 200_000  # steps times components: up to this, all of the source is checked
_LARGE_CELLS = 1_200_000  # from here a template saves time and memory, even for one solve
_CHECKED_IN_PART = (
    "For a split solve, `extra_functionality` was run only on the first 400 days or more. It is "
    "assumed to add the same constraints on all later days. If it refers to a later date, use "
    "`split: false`."
)
_HALF_A_YEAR = np.timedelta64(26, "W")


class PyPSAModel(FrameworkModel):
    """`given` is a Network or the path of one, or a list with one for each weather year.

    With solver="direct", PyPSA solves every sample.
    """

    framework = "PyPSA"
    _limit_key = "`p_nom_max` or `e_nom_max`"
    _fewest_steps = 48
    _tested_hours = 168  # a user's constraint may be by the day or by the week

    def __init__(
        self,
        given: Any,
        solver: str = "auto",
        call: Call | None = None,
        load_shedding: Sequence[str] | None = None,
        changes: Mapping[str, float] | None = None,
        static: str | None = None,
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
        more = f" and {len(networks) - 1} more" if len(networks) > 1 else ""
        tables, own = joined(
            readings, readings[0].tables.origin + more, are_years=are_years, static=static
        )
        self._stated, self._changes = tables, dict(changes or {})
        tables, scales = changed(tables, self._changes)
        needs = {name: _need(tables, slot) for name, slot in tables.slots.items()}
        use = replace(SeriesUse.of(own, tables.origin, needs, tables.is_aggregated), scales=scales)
        values = {name: own[name].values for name in needs}
        self._ports = list(ports_of(tables, Sample(values, use.step_hours, own["time"].values[0])))
        self._shedding = adequacy.shedding_in(tables, load_shedding)
        self._builder = Builder(tables, call)
        self._take(tables)
        self.links_years = bool(
            call.extra or tables.static.keys() & {*STORAGE, "global_constraints"}
        )
        horizon.check_network(tables, use.step_hours, has_extra=bool(call.extra))
        name = networks[0].stem + more if isinstance(networks[0], Path) else "PyPSA network"
        if isinstance(networks[0], Path):
            own.attrs["source"] = networks[0].name + more
        super().__init__(name, own, use, tables.snapshots, solver)
        self.outputs = self._outputs.described | self._flows.described
        self._energy_unit = adequacy.energy_unit(tables)
        if call.for_the_solver and not self._left_to_framework:
            self._left_to_framework = f"its options give {some(call.for_the_solver)}"
        self._not_fast = ""
        self._checked: tuple[np.datetime64, int] | None = None  # the source, if all is checked

    def _take(self, tables: Tables) -> None:
        self._tables, self._builder = tables, replace(self._builder, tables=tables)
        self._outputs = PyPSAOutputs(tables, self._shedding.names, has_extra=bool(self._call.extra))
        has_losses = bool(self._call.options.get("transmission_losses"))
        taken = self._outputs.described
        self._flows = FlowOutputs(tables, self._ports, taken, has_losses=has_losses)

    def with_parameters(self, values: Mapping[str, float]) -> Model:
        other = copy.copy(self)
        other._changes = self._changes | {with_prefix(name): v for name, v in values.items()}
        tables, scales = changed(self._stated, other._changes)
        other._take(tables)
        other.use, other._templates = replace(self.use, scales=scales), self._templates.cleared()
        if self._prices:
            other._prices = other._priced(other._outputs.described | other._flows.described)
        return other

    def listed_needs(self) -> list[Needed]:
        tables, listed = self._tables, []
        for need in super().listed_needs():
            kind, name, _ = tables.slots[need.name]
            if buses := tables.buses(kind, name):
                labels = tables.place_labels(buses, buses[0])
                need = need._replace(carrier=tables.carrier(kind, name), **labels)  # type: ignore[arg-type]
            listed.append(need)
        return listed

    def geography(self) -> dict[str, Any]:
        return self._outputs.geography()

    def _priced(self, taken: Collection[str]) -> PyPSAPrices:
        return PyPSAPrices(self._tables, self._outputs.sellers(), taken)

    def _check_aggregate(self, aggregate: Aggregate) -> None:
        check_aggregate(self._tables, aggregate)

    def _two_way_variables(self) -> Collection[Key]:
        return two_way_variables(self._tables)

    def _describe(self) -> dict[str, Any]:
        tables = self._tables
        components = {kind: len(table) for kind, table in tables.static.items()}
        described = {"pypsa": tables.digest(), "components": components}
        described |= {"scaled_series": self.use.scales} if self.use.scales else {}
        return described | self._call.describe(tables.traces.meta)

    def resuming(self, solver: str) -> Model:
        tables = self._tables
        # In results of format 1, Benders used a transformer's s_nom even if its type overrides it.
        for name, row in tables.rows("transformers").items() if solver == "fast" else ():
            is_overridden = tables.limits("transformers", name)[0] != row["s_nom"]
            if is_overridden and not row["s_nom_extendable"] and not self.solving.least_throughput:
                raise BadInput(
                    "This results folder was started with the Benders solver, which misread "
                    f"{tables.origin}: the type of '{name}' overrides its s_nom. Use a new results "
                    "folder."
                )
        return super().resuming(solver)

    def route(self) -> str:
        reason = f". Benders does not apply, because {self._not_fast}" if self._not_fast else ""
        return super().route() + reason

    def _prepare(self, source: Sample, once: bool) -> None:
        tables, call = self._tables, self._call
        self._storage = horizon.open_storage(tables, source)
        self._builder = Builder(tables, call, self._storage.stocks)
        if call.extra:
            call.extra.pack()
        self._warn_of_negative_shares(source)
        if missing := call.missing_from_meta(tables):
            warn(missing)
        if not self._left_to_framework:
            self._find_template(source, once)
        if tables.traces.held or call.extra or call.for_the_model:
            names = (self._templates.plain or self._trial(self._period)).names
            if missing := missing_from_held(tables, names, call):
                warn(missing)
        if self._templates.plain or self._left_to_framework:
            log.info("%s: %s", self.name, self.route())

    def _find_template(self, source: Sample, once: bool) -> None:
        has_more = self._call.extra or self._call.for_the_model
        reason = "it has extra_functionality or options" if has_more else None
        reason = reason or unlike_a_network_file(self._tables)
        is_large = source.steps * len(self._tables.labels) > _LARGE_CELLS
        if (is_large and not self._call.extra) or not (once and reason):
            real, looks_far_back = self._period, horizon.looks_far_back(self._tables)
            if self._call.extra or looks_far_back:
                affordable = min(source.steps, _CHECKED_CELLS // len(self._tables.labels))
                count = max(affordable, round(_CHECKED_HOURS / source.step_hours))
                self._checked = (source.start, source.steps) if count >= source.steps else None
                steps = np.arange(count) % source.steps
                real = replace(source, values={n: v[steps] for n, v in source.values.items()})
            self._learn_templates(real, with_weights=not looks_far_back)
        if not reason:
            template = self._templates.plain
            form = form_of(template) if template else "it has no template"
            reason = form if isinstance(form, str) else None
        self._not_fast, self._is_rule_complete = reason or "", not reason
        if not reason and self.solving.aggregate:
            warn_if_slower(self.solving.aggregate, self.name, "fast")
        if not reason and self._design is not None:
            self._templates = self._templates.with_operated(self._designed, self._period)

    def _designed(self, sample: Sample) -> Problem:
        """Whether the model's own shedding is enough depends on the sample, so more is added."""
        problem = self._problem(sample)
        places = self._adequacy(problem, sample)
        balances = [each._replace(is_priced=False) for each in places.balances]
        return designed(problem, replace(places, balances=balances))

    def _warn_of_negative_shares(self, source: Sample) -> None:
        tables = self._tables
        if names := [
            series
            for series, slot in tables.slots.items()
            if (slot.kind, slot.attribute) == ("generators", "p_max_pu")
            and (source.values[series] < 0).any()
            and np.min(tables.value(slot.kind, slot.component, "p_min_pu", source)) >= 0
        ]:
            warn(
                f"{tables.origin}: the capacity factor {some(names)} is below 0 at some time "
                "steps. In a sample with such a step, PyPSA builds none of that generator, or "
                "finds no solution. Set the negative values to 0."
            )

    def _trial(self, sample: Sample) -> Problem:
        """A build before any solve, in which an error is the input's."""
        try:
            return self._problem(sample)
        except (BadInput, MemoryError):
            raise
        except Exception as error:
            given = " with its extra_functionality" if self._call.extra else ""
            raise BadInput(
                f"{self._tables.origin}: PyPSA cannot build a sample{given}: "
                f"{type(error).__name__}: {error}. Check that n.optimize() works with the same "
                "arguments on any set of snapshots."
            ) from error

    def _require_any_length(self, mismatch: str) -> None:
        tables, storage = self._tables, self._storage
        horizon.check_other_length(tables, storage, mismatch)
        if not (self._call.extra or any(storage)):
            return  # PyPSA's own totals, which `horizon.scaled` scales, are then the only ones
        grows = {variable("stores", name, "e") for name in storage.stocks + storage.sinks}
        grows |= {variable("stores", name, "e_nom") for name in storage.stocks}
        # In another season, so that a constraint which reads the calendar shows too.
        time_of_day = self._period.start - self._period.start.astype("M8[D]")
        start = np.datetime64("2001-01-01") + time_of_day
        once = replace(self._period, start=start)
        twice = replace(repeated(once), start=start + _HALF_A_YEAR)
        found = doubling_test(self._trial(once), self._trial(twice), grows.__contains__)
        if found.limits:
            raise BadInput(
                f"{tables.origin}: {some(found.limits)} does not scale with the length of the "
                f"period, or depends on its dates. {mismatch}. Or multiply each yearly limit or "
                "cost by n.nyears, weight sums by n.snapshot_weightings, and give anything that "
                "depends on the date as a series."
            )
        self._warn_of_starts([key for key in found.starts if not _OWN_STARTS.search(key.name)])

    def _builds_whole(self) -> bool:
        return super()._builds_whole() or self._tables.ends != (1, 1)

    def _can_fill(self, sample: Sample) -> bool:
        has_short_ends = not sample.weights and (self._tables.shares(sample) != 1).any()
        return super()._can_fill(sample) and not has_short_ends

    def _complete_rule(self, problem: Problem) -> Ties:
        return complete_rule(self._tables, problem.keys)

    def _build(self, sample: Sample) -> Problem:
        return self._builder.problem(sample)

    def _throughput(self, problem: Problem) -> np.ndarray:
        return throughput_of(problem)

    def _solve_in_framework(self, sample: Sample, time_limit: float | None) -> Solved:
        return self._builder.solve(sample, time_limit, self.solving.prices)

    def _solve(self, sample: Sample, hint: Any, time_limit: float | None) -> Solution:
        model, warnings = self, tuple[str, ...]()
        # A function may name any date, so a point estimate on other dates needs its own build.
        if self._call.extra and hint is None and (sample.start, sample.steps) != self._checked:
            if is_split() and self._templates.plain:  # which no one process could build
                warnings = (_CHECKED_IN_PART,)
            else:
                model = copy.copy(self)
                model._templates = self._templates.cleared()
        try:
            solution = FrameworkModel._solve(model, sample, hint, time_limit)
        except Infeasible:
            if self._design is not None:
                raise
            cure = "Add a generator for load shedding, or allow more capacity."
            raise infeasible(self.name, cure) from None
        warnings += self._other_cost(solution, sample)
        return replace(solution, warnings=solution.warnings + warnings)

    def _other_cost(self, solution: Solution, sample: Sample) -> tuple[str, ...]:
        """A solved network keeps its objective, even in a file that has lost its constraints."""
        held, found = self._tables.traces.yearly_cost, solution.outputs["cost_total"]
        if math.isnan(held) or self._design is not None or not self.use.is_own(sample):
            return ()
        if math.isclose(held, found, rel_tol=_OTHER_COST):
            return ()
        return (
            f"{self._tables.origin} contains a solution that costs {held:,.0f} a year, but our "
            f"solution costs {found:,.0f}. If the network has not changed since, it was solved "
            "with `extra_functionality` or `options`. Give the same ones here.",
        )

    def _solution(self, solved: Solved, sample: Sample) -> Solution:
        tables, stocks = self._tables, self._storage.stocks
        scales = dict.fromkeys(stocks, self._builder.share(sample))
        figures = figures_of(solved, tables, sample, scales)
        sizes = {owner: figures["cap", *owner] for owner in tables.labels}
        outputs = self._outputs.values(figures, sample) | self._flows.values(solved, sample, sizes)
        accounts = {("stores", name) for name in stocks + self._storage.sinks}
        levels = {
            label: solved.hourly(variable(kind, name, STORAGE[kind].level))
            for (kind, name), label in tables.labels.items()
            if kind in STORAGE and (kind, name) not in accounts
        }
        warnings = () if self._is_rule_complete else tie_warnings(self._outputs.running_costs())
        cycles = used_store_cycles(levels, sample)
        return Solution(outputs, warnings=warnings, storage_cycle_hours=cycles)

    def _capacity_limits(self) -> dict[str, Limits]:
        return limits_of(self.outputs, self._outputs.capacities())

    def _adequacy(self, problem: Problem, sample: Sample) -> Adequacy:
        assert self._design is not None
        tables, shedders, sizes = self._tables, self._shedding.names, {}
        for output, (kind, name) in self._outputs.capacities().items():
            if kind == "generators" and name in shedders:  # no plant, so a design does not limit it
                continue
            sizes[kind, name] = self._design[output] / abs(tables.rows(kind)[name].get("sign", 1.0))
            if kind == "stores" and name in self._storage.stocks:
                sizes[kind, name] *= self._builder.share(sample)
        return adequacy.adequacy_of(tables, problem, sample, sizes, shedders)


def _need(tables: Tables, slot: Slot) -> Need:
    place = f"{slot.kind}_t.{slot.attribute}['{slot.component}']"
    if slot.attribute not in _POWERS:
        role: Role = "availability" if slot.attribute == "p_max_pu" else "other"
        is_share = slot.attribute.endswith("_pu")
        return Need(place, role, is_share, written_unit="1" if is_share else "")
    row = tables.rows(slot.kind)[slot.component]
    unit, is_unscaled = tables.bus_unit(row.get("bus") or row["bus0"]), abs(row.get("sign", 1)) == 1
    stated = unit if is_unscaled and watts_in(unit) else ""
    written = f"{stated[0]}W" if stated else "MW" if is_unscaled and not unit else ""
    is_demand = slot.kind == "loads"
    return Need(place, unit=stated, usual_unit="MW", written_unit=written, is_demand=is_demand)
