"""A user's Python function as a model."""

import copy
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from buq_dask import kinds
from buq_dask.errors import BadInput, suggest, warn
from buq_dask.models.aggregate_key import DAYS
from buq_dask.models.base import Model, Output, Role, Sample, Solution, bad_design, bad_model
from buq_dask.models.function import declarations
from buq_dask.models.function.fingerprint import Fingerprint, FirstFingerprint
from buq_dask.models.function.outputs import with_marked_units
from buq_dask.models.function.portable import PortableFunction


@dataclass(frozen=True)
class _Declared:
    units: dict[str, str] = field(default_factory=dict)
    totals: tuple[str, ...] = ()


def model(
    function: Callable[..., Any] | None = None,
    *,
    series: Iterable[str] | None = None,
    units: Mapping[str, str] | None = None,
    totals: Iterable[str] = (),
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    labels: Mapping[str, Mapping[str, str]] | None = None,
) -> Callable[..., Any]:
    """Declare the outputs of a function that maps a sample to named numbers or labelled arrays.

    Where the function returns a DataArray or a pandas Series, its name in `units`, `totals`,
    `bounds` or `labels` applies to all of its values (docs/own-models.md).

    Parameters
    ----------
    function : callable, optional
        The function, where this is not used as a decorator with options.
    series : list of str, optional
        The series that the function reads. No others are loaded, and the sample also has the
        `source_time` of each step. Default: all of the series.
    units : mapping of str to str, optional
        The unit of each output that has one.
    totals : list of str
        The outputs that are sums over the sample. They are multiplied by 8760 / hours, so that
        samples of any length agree, and their units gain "/yr".
    bounds : mapping of str to (lower, upper), optional
        What an output cannot go beyond, with None for no bound, as in {"cap": (0, None)}.
        Intervals end there. The bounds of a total are for a year.
    labels : mapping, optional
        What an output is, as in {"wind": {"kind": "capacity", "carrier": "wind"}}. Each label
        becomes a coordinate of the results (docs/results.md): `kind`, `component`, `carrier`, `bus`
        or one of your own. Default: only the kind, which is inferred from the output's name.

    Returns
    -------
    callable
        The decorator, or the declared function. Called directly, that returns what it did before.

    Examples
    --------
    >>> import buq_dask as buq
    >>> @buq.model(units={"energy": "GWh"}, totals=["energy"])
    ... def steady(sample):
    ...     return {"energy": 2.0 * sample.sizes["time"]}
    >>> outputs = buq.solve(steady, "synthetic", period=("2017-01-01", "2017-01-31"))
    >>> round(outputs.item()), outputs.unit.item()
    (17520, 'GWh/yr')
    """
    if function is not None and not callable(function):
        raise BadInput("Give the options of buq.model by keyword: units={...}, totals=[...].")
    declared = _Declared(
        declarations.checked_units({} if units is None else units),
        declarations.checked_totals(totals),
    )
    # Results folders resume by a fingerprint of these, so an empty one is left out.
    marks = {
        "_buq_declared": declared,
        "_buq_series": () if series is None else declarations.checked_series(series),
        "_buq_labels": kinds.checked_labels({} if labels is None else labels),
        "_buq_bounds": declarations.checked_bounds({} if bounds is None else bounds),
    }

    def declare(plain: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(plain)
        def declared_model(*arguments: Any, **keywords: Any) -> Any:
            return plain(*arguments, **keywords)

        vars(declared_model).update({name: each for name, each in marks.items() if each})
        return declared_model

    return declare if function is None else declare(function)


def _layers(function: Any) -> list[Any]:
    """The callable, then what it passes its call to. A declaration on any of them applies."""
    if isinstance(function, functools.partial):
        return [function, *_layers(function.func)]
    if hasattr(function, "__wrapped__"):
        return [function, *_layers(function.__wrapped__)]
    if inspect.isroutine(function) or inspect.isclass(function):
        return [function]
    return [function, type(function).__call__]


class FunctionModel(Model):
    """`folder` holds the modules that the function may import while it runs."""

    may_be_random = True
    gets_dataset = True

    def __init__(self, function: Callable[..., Any], *, folder: Path | None = None) -> None:
        layers = _layers(function)

        def mark(name: str, default: Any) -> Any:
            return next((getattr(each, name) for each in layers if hasattr(each, name)), default)

        name = getattr(layers[-1], "__qualname__", "model").removesuffix(".__call__")
        self.name, self._series = name.rpartition(".")[2], mark("_buq_series", ())
        own = mark("_buq_declared", _Declared())
        self._declarations = declarations.Declarations(
            self.name, own.units, own.totals, mark("_buq_labels", {}), mark("_buq_bounds", {})
        )
        self._keywords = _keywords(function, self.name)
        self._arguments: dict[str, float] = {}
        self._source = _source(layers[-1])
        self._portable = PortableFunction(function, self.name, folder)
        self._folder = folder

    def describe(self) -> dict[str, Any]:
        return {
            "function": self.name,
            "source": self._source,
            "fingerprint": self._portable.fingerprint,
            "units": self._declarations.units,
            "totals": list(self._declarations.totals),
            "arguments": self._arguments,
        }

    def needs(self) -> Mapping[str, Role] | None:
        return dict.fromkeys(self._series, "other") if self._series else None

    def former_descriptions(self) -> list[dict[str, Any]]:
        function, earlier = self._portable.function, (FirstFingerprint, Fingerprint)
        return [self.describe() | {"fingerprint": f(function, self._folder).text} for f in earlier]

    def prepared(self, source: Sample, *, once: bool = False) -> Model:
        self._portable.pack()
        if aggregate := self.solving.aggregate:
            if "weight" not in self._source:
                warn(
                    f"aggregate: {self.name} does not seem to read `sample.weight`, the hours that "
                    "each time step represents. Without it, every sum and mean over time is wrong."
                )
            if aggregate.kind == DAYS:
                warn(
                    "aggregate: representative days carry no energy from one day to the next. If "
                    f"{self.name} has storage, make it cyclic within each "
                    "`sample.representative_day`. If it stores energy for more than a day, use "
                    "segments."
                )
        return self

    def solve(
        self, sample: Sample, *, hint: Any = None, time_limit: float | None = None
    ) -> Solution:
        # A function that edits its sample in place must not edit the source of later ones.
        values = {n: v if sample.is_copy else np.array(v) for n, v in sample.values.items()}
        own = replace(sample, values=values)
        returned = self._portable(with_marked_units(own.to_dataset()), **self._arguments)
        solution = self._declarations.solution(returned, sample.hours)
        return replace(solution, warnings=solution.warnings + self._portable.warnings)

    def output(self, name: str) -> Output:
        return self._declarations.output(name)

    def _capacities(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if kinds.is_capacity(name, self.output(name).kind)]

    def with_parameters(self, values: Mapping[str, float]) -> Model:
        for name in values:
            if self._keywords is not None and name not in self._keywords:
                raise BadInput(
                    f"{self.name} has no keyword argument '{name}'. "
                    + suggest(name, self._keywords)
                )
        changed = copy.copy(self)
        changed._arguments = self._arguments | {name: float(v) for name, v in values.items()}
        return changed

    def with_design(self, capacities: Mapping[str, float]) -> Model:
        """The function gets those of the design's values that it names as keyword arguments."""
        if self._keywords is None:
            taken = self._capacities(capacities)
        else:
            taken = [name for name in self._keywords if name in capacities]
            wanted = self._capacities(self._keywords)
            if missing := ", ".join(name for name in wanted if name not in capacities):
                raise bad_design(
                    f"it has no value for {missing}, which {self.name} needs. Give each a value."
                )
        if not taken:
            raise bad_design(
                f"{self.name} accepts none of its values. Give the function a keyword argument for "
                f"each capacity, with the name of its output, as in {self.name}(sample, "
                "cap_gas=None)."
            )
        return self.with_parameters({name: capacities[name] for name in taken})


def _keywords(function: Callable[..., Any], name: str) -> list[str] | None:
    """The names that the function accepts after the sample, or None if it accepts any."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled code may not say
        return None
    try:
        taken = signature.bind(None).arguments
    except TypeError as error:
        raise bad_model(
            f"model: {name}{signature} cannot be called with a sample alone ({error}). Make the "
            "sample the first argument, and give every other argument a default."
        ) from None
    others = [each for each in signature.parameters.values() if each.name not in taken]
    if any(each.kind is each.VAR_KEYWORD for each in others):
        return None
    return [
        each.name for each in others if each.kind not in (each.POSITIONAL_ONLY, each.VAR_POSITIONAL)
    ]


def _source(function: Any) -> str:
    """For the record. A lambda's source is its whole line, which may hold the study's options."""
    if getattr(function, "__name__", "") == "<lambda>":
        return ""
    try:
        return inspect.getsource(function)
    except (OSError, TypeError, SyntaxError):
        return ""
