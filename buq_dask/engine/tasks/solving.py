"""Cut one sample, solve it, and turn whatever happens into an outcome."""

import dataclasses
import math
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from buq_dask.engine.solves import (
    DIRECT,
    FULL_YEAR,
    LEFT_OUT,
    POINT,
    Group,
    Outcome,
    Pair,
    PointDetails,
    SolveRequest,
    Status,
    YearSteps,
)
from buq_dask.engine.tasks.repeating import is_repeated, noise_warnings
from buq_dask.errors import (
    PACKAGE_FOLDER,
    BadInput,
    Infeasible,
    SolveError,
    TimeLimit,
    explain,
    spelt_out,
)
from buq_dask.models.aggregation import aggregated
from buq_dask.models.base import Aggregate, Model, Sample, Solution
from buq_dask.sampling import Sampler
from buq_dask.solver_names import SOLVERS
from buq_dask.solvers.checkpoints import kept_in

_LONGEST_MESSAGE = 2000  # a model may put a whole array in an error, and each message is stored


class BadOutputs(SolveError):
    """A model's outputs are not finite, or are not the same set as the point estimate's."""


class Setup(NamedTuple):
    """What all the solves of one stage of a run share."""

    model: Model
    series: Sample
    samplers: Mapping[Pair, Sampler]
    names: tuple[str, ...] | None = None  # None until the point estimate has given them
    hint: Any = None
    threads: int = 1
    checkpoints: Path | None = None  # their folder, if it is not the usual one

    @classmethod
    def of(cls, parts: Iterable[Mapping[str, Any]]) -> "Setup":
        """From its fields, which are sent to the workers in several parts."""
        return cls(**{name: value for part in parts for name, value in part.items()})

    def aggregation(self, group: Group) -> Aggregate | None:
        """The model's time aggregation, except in the solves that measure its bias."""
        return None if group.kind == FULL_YEAR else self.model.solving.aggregate


def cut(series: Sample, positions: np.ndarray, start: np.datetime64) -> Sample:
    """Some steps of the series, copied, so that a model which writes to them harms no other."""
    values = {name: each.take(positions, axis=0) for name, each in series.values.items()}
    times = None if series.source_time is None else series.source_time[positions]
    starts: Any = ()
    if series.year_starts:
        years = np.searchsorted(series.year_starts, positions, side="right")
        starts = 1 + np.flatnonzero(np.diff(years))
    return dataclasses.replace(
        series,
        values=values,
        start=start,
        source_time=times,
        is_copy=True,
        year_starts=tuple(starts),
    )


def checked_values(outputs: Mapping[str, float], names: Sequence[str]) -> np.ndarray:
    """The outputs in the order of `names`, or `BadOutputs` naming those that are wrong."""
    if not outputs:
        raise BadOutputs("the model returned no outputs")
    if len(outputs) != len(names) or not all(name in outputs for name in names):
        faults = {
            "missing": [name for name in names if name not in outputs],
            "not in the point estimate": sorted(set(outputs) - set(names)),
        }
        listed = "; ".join(f"{fault}: {_some(which)}" for fault, which in faults.items() if which)
        raise BadOutputs(f"outputs differ between samples ({listed})")
    values = np.array([outputs[name] for name in names], dtype="<f8")
    if not np.isfinite(values).all():
        bad = [f"{n} = {v}" for n, v in zip(names, values, strict=True) if not math.isfinite(v)]
        raise BadOutputs(f"outputs are not finite: {_some(bad)}")
    return values


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def solve_request(setup: Setup, request: SolveRequest, time_limit: float | None) -> Outcome:
    began, peak = time.perf_counter(), request.group.kind == POINT and _peak_from_now()
    try:
        model = _model(setup, request)
        model.threads = setup.threads
        with kept_in(setup.checkpoints):
            solution = model.solve(_sample(setup, request), hint=setup.hint, time_limit=time_limit)
        names = setup.names or tuple(solution.outputs)
        values = checked_values(_without_newer(solution.outputs, names, setup.model), names)
    except BaseException as error:  # a model may even call sys.exit
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and isinstance(error, KeyboardInterrupt):
            raise  # Ctrl-C, under dask's synchronous scheduler
        seconds = time.perf_counter() - began
        return request.failed(_status(error), spelt_out(_describe(error)), seconds)
    seconds = time.perf_counter() - began
    has_time = time_limit is None or 3 * seconds < time_limit  # both solves share the limit
    first = next(iter(setup.samplers), None)
    if setup.model.may_be_random and has_time and is_repeated(request, first):
        noise = noise_warnings(
            solution.outputs, lambda: _model(setup, request).solve(_sample(setup, request)).outputs
        )
        solution = dataclasses.replace(solution, warnings=solution.warnings + noise)
    return Outcome(
        request.group,
        request.k,
        status=Status.SOLVED.value,
        seconds=seconds,
        values=values.tobytes(),
        solver=SOLVERS.index(solution.solver),
        gap=float(solution.gap),
        message="\n".join(" ".join(each.split()) for each in solution.warnings),
        details=_details(solution, peak()) if peak else None,
        iterations=int(solution.iterations),
        primal_residual=float(solution.primal_residual),
        dual_residual=float(solution.dual_residual),
    )


def _without_newer(
    outputs: Mapping[str, float], names: Sequence[str], model: Model
) -> Mapping[str, float]:
    """A results folder keeps its list of outputs, even if a later release gives the model more.

    A model knows the kind of those beforehand. Any other extra output is a fault.
    """
    if len(outputs) <= len(names):
        return outputs
    kept = set(names)
    return {n: value for n, value in outputs.items() if n in kept or not model.output(n).kind}


def _model(setup: Setup, request: SolveRequest) -> Model:
    if request.parameters:
        return setup.model.with_parameters(request.parameters)
    if request.group.kind == DIRECT:
        return setup.model.direct() or setup.model
    return setup.model


def _sample(setup: Setup, request: SolveRequest) -> Sample:
    return aggregated(_drawn(setup, request), setup.aggregation(request.group), setup.model.needs())


def _drawn(setup: Setup, request: SolveRequest) -> Sample:
    series, where = setup.series, request.where
    steps = np.arange(series.steps)
    if where is None:
        return cut(series, steps, series.start)
    if isinstance(where, YearSteps):
        years = np.r_[where.steps]
        kept = np.delete(steps, years) if request.group.kind == LEFT_OUT else years
        return cut(series, kept, where.start)
    sampler = setup.samplers[request.group.pair]
    drawn = cut(series, sampler.positions(where), sampler.start)
    return dataclasses.replace(drawn, year_starts=())  # its blocks are from many years


def _details(solution: Solution, memory: int) -> PointDetails:
    cycles = {name: float(hours) for name, hours in solution.storage_cycle_hours.items()}
    described = {name: each.record for name, each in solution.described.items()}
    return PointDetails(tuple(solution.outputs), solution.hint, cycles, memory, described)


def _peak_from_now() -> Callable[[], int]:
    """The most that this process holds, or a solver that it runs as a program, if that is more."""
    if sys.platform == "win32":
        import psutil

        return lambda: psutil.Process().memory_info().peak_wset
    from resource import RUSAGE_CHILDREN, RUSAGE_SELF, getrusage

    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets its earlier peak
    before, unit = getrusage(RUSAGE_CHILDREN).ru_maxrss, 1 if sys.platform == "darwin" else 1024

    def peak() -> int:
        own, child = (getrusage(who).ru_maxrss for who in (RUSAGE_SELF, RUSAGE_CHILDREN))
        with suppress(OSError, IndexError):  # Linux begins `ru_maxrss` at the parent's peak
            own = int(Path("/proc/self/status").read_bytes().split(b"VmHWM:")[1].split()[0])
        return unit * max(own, child if child > before else 0)

    return peak


ERRORS: dict[int, Callable[[str], SolveError]] = {
    Status.INFEASIBLE: Infeasible,
    Status.TIME_LIMIT: TimeLimit,
    Status.BAD_OUTPUTS: BadOutputs,
}


def _status(error: BaseException) -> int:
    return int(next((s for s, kind in ERRORS.items() if type(error) is kind), Status.FAILED))


def _describe(error: BaseException) -> str:
    """The model's own error and, unless it is one of ours, where it arose."""
    if isinstance(error, SolveError | BadInput):
        return str(error)[:_LONGEST_MESSAGE]
    frames = list(traceback.extract_tb(error.__traceback__))
    frames = [f for f in frames if not f.filename.startswith(str(PACKAGE_FOLDER))] or frames
    shown = frames if len(frames) <= 2 else [frames[0], frames[-1]]
    places = "; ".join(f"{each.filename}, line {each.lineno}, in {each.name}" for each in shown)
    return f"{type(error).__name__}: {explain(error)[:_LONGEST_MESSAGE]} ({places})"
