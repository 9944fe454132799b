"""Hold a translated network against the matrices that PyPSA itself builds."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import some
from buq_dask.lp.problem import ABSENT, Key, Problem
from buq_dask.lp.program import LinearProgram, with_bounds_split
from buq_dask.models.base import Sample
from buq_dask.models.framework.equivalence import Limits, costs_differ
from buq_dask.models.network.schema import Asset, Generator
from buq_dask.models.pypsa.tables import NOMINAL, Tables, variable
from buq_dask.models.pypsa.translate import UNLIMITED, Translation, Untranslatable
from buq_dask.timeaxis import HOURS_PER_YEAR

_Term = tuple[np.ndarray, Any]  # PyPSA's columns, one for each row, and their factors


def prove(translation: Translation, tables: Tables, problem: Problem, probe: Sample) -> None:
    """Every row, bound and cost must be the same, whether it binds or not.

    `problem` is PyPSA's for the random series `probe`, so that no two numbers agree by chance.
    """
    ours = _Restatement(translation, tables, problem, probe).program()
    ours, theirs = _tightened(ours), _tightened(problem.program)
    in_ours, in_theirs = Limits.of(ours), Limits.of(theirs)
    columns = [
        costs_differ(ours.cost, theirs.cost),
        np.flatnonzero(ours.is_integer != theirs.is_integer),
    ]
    for program, origins in (
        (ours, in_ours.not_in(in_theirs)),
        (theirs, in_theirs.not_in(in_ours)),
    ):
        rows = program.matrix.shape[0]
        columns += [
            program.matrix[origins[origins < rows]].indices,
            origins[origins >= rows] - rows,
        ]
        if len(origins) and not any(map(len, columns)):
            raise Untranslatable("it has demand that nothing can supply")
    if differing := problem.columns.named(np.concatenate(columns)):
        raise Untranslatable(f"PyPSA's equations for {some(differing)} are not those of a network")


def _tightened(program: LinearProgram) -> LinearProgram:
    """With each equation as two inequalities, all limits on one column become its two bounds."""
    free = np.full(len(program.row_lower), np.inf)
    halves = replace(
        program,
        matrix=sp.vstack([program.matrix] * 2, format="csr"),
        row_lower=np.r_[program.row_lower, -free],
        row_upper=np.r_[free, program.row_upper],
    )
    return with_bounds_split(halves)


class _Restatement:
    """The translated network's equations, over PyPSA's columns."""

    def __init__(
        self, translation: Translation, tables: Tables, problem: Problem, probe: Sample
    ) -> None:
        self._columns, self._sample = problem.columns, translation.sample(probe)
        self._money = translation.price * translation.power  # PyPSA's currency in one of ours
        size = len(problem.program.cost)
        self._cost, self._is_integer = np.zeros(size), np.zeros(size, bool)
        self._rows: list[tuple[sp.csr_array, np.ndarray, np.ndarray]] = []
        network = translation.network
        supply: dict[str, list[_Term]] = defaultdict(list)
        for (kind, name), label in tables.labels.items():
            flow = self._find(variable(kind, name, "p" if NOMINAL[kind] == "p_nom" else "s"))
            factor = tables.rows(kind)[name].get("sign", 1.0) / translation.power
            asset, unit = network.assets[label], translation.capacity_units[kind, name]
            built = None if asset.capacity is not None else self._build(kind, name, asset, unit)
            if isinstance(asset, Generator):
                self._generate(asset, (flow, factor), built)
                supply[asset.bus].append((flow, factor))
                continue
            for bus, way in zip(network.lines[label].buses, (-1, 1), strict=True):
                self._within([(flow, way * factor)], 1.0, asset, built)
                supply[bus].append((flow, way * factor))
        for bus, stated in network.buses.items():
            demand = self._sample.values[stated.demand] if stated.demand else 0.0
            if supply[bus]:
                self._add(supply[bus], demand, demand)
            elif np.any(demand):
                raise Untranslatable(f"nothing supplies the bus '{bus}'")

    def program(self) -> LinearProgram:
        matrices, lower, upper = zip(*self._rows, strict=True)
        free = np.full(len(self._cost), np.inf)
        return LinearProgram(
            cost=self._cost,
            matrix=sp.vstack(matrices, format="csr"),
            row_lower=np.concatenate(lower),
            row_upper=np.concatenate(upper),
            lower=-free,
            upper=free,
            is_integer=self._is_integer,
            step=self._columns.step,
        )

    def _find(self, key: Key, *, timed: bool = True) -> np.ndarray:
        columns = self._columns.find(key, timed=timed)
        if (columns == ABSENT).any():
            raise Untranslatable(f"PyPSA has no variable {key}")
        return columns

    def _add(self, terms: list[_Term], lower: Any, upper: Any) -> None:
        count = len(terms[0][0])
        shape, rows = (count, len(self._cost)), np.arange(count)
        parts = [
            sp.csr_array(
                (np.broadcast_to(factor, count), (rows, np.broadcast_to(at, count))), shape
            )
            for at, factor in terms
        ]
        matrix = sum(parts[1:], parts[0])
        matrix.eliminate_zeros()
        self._rows.append((matrix, np.broadcast_to(lower, count), np.broadcast_to(upper, count)))

    def _build(self, kind: str, name: str, asset: Asset, unit: float) -> _Term:
        built = self._find(variable(kind, name, NOMINAL[kind]), timed=False), 1 / unit
        self._cost[built[0]] = self._money * asset.install_cost / unit
        self._add([built], asset.least, asset.most)
        if isinstance(asset, Generator) and asset.unit_size:
            units = self._find(variable(kind, name, "n_mod"), timed=False)
            self._is_integer[units] = True
            self._add([(units, 1.0)], 0.0, np.inf)
            self._add([built, (units, -asset.unit_size)], 0.0, 0.0)
        return built

    def _within(self, terms: list[_Term], share: Any, asset: Asset, built: _Term | None) -> None:
        if built is not None:
            self._add([*terms, (built[0], -share * built[1])], -np.inf, 0.0)
        elif asset.most != UNLIMITED:
            self._add(terms, -np.inf, share * asset.most)

    def _generate(self, generator: Generator, output: _Term, built: _Term | None) -> None:
        (flow, factor), sample = output, self._sample
        price = self._money * generator.generation_cost
        self._cost[flow] = price * factor * HOURS_PER_YEAR / sample.steps
        self._add([output], 0.0, np.inf)
        available = sample.values[generator.availability] if generator.availability else 1.0
        self._within([output], available, generator, built)
        for way in () if generator.ramp_limit is None else (-factor, factor):
            largest = (generator.ramp_limit or 0.0) * sample.step_hours
            self._within([(flow[1:], way), (flow[:-1], -way)], largest, generator, built)
