"""A user's Python function as a model."""

from __future__ import annotations

import copy
import functools
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from buq_dask import kinds
from buq_dask.errors import BadInput, SolveError, suggest
from buq_dask.models.base import Model, Output, Role, Sample, Solution
from buq_dask.models.design import bad_design
from buq_dask.models.function.fingerprint import Fingerprint, FirstFingerprint
from buq_dask.models.function.importing import PortableFunction
from buq_dask.models.function.stated_series import checked_series
from buq_dask.timeaxis import HOURS_PER_YEAR

_PER_YEAR = re.compile(r"(/\s*(a|y|yr|year)|(per|a) (year|annum))$")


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
    labels: Mapping[str, Mapping[str, str]] | None = None,
) -> Callable[..., Any]:
    """Declare the outputs of a function that maps a sample to named numbers.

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
        raise BadInput("buq.model takes its options by keyword: units={...}, totals=[...].")
    units = {} if units is None else units
    if not isinstance(units, Mapping) or not _all_text([*units, *units.values()]):
        raise BadInput(f"buq.model: units is {units!r}. Map names to text, as in {{'peak': 'GW'}}.")
    names = list(totals) if isinstance(totals, Iterable) and not _all_text([totals]) else [totals]
    if not _all_text(names):
        raise BadInput(f"buq.model: totals is {totals!r}. List names, as in ['energy'].")
    stated = None if series is None else checked_series(series)
    declared = _Declared(dict(units), tuple(sorted(set(map(str, names)))))
    checked = kinds.checked_labels({} if labels is None else labels)

    def declare(plain: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(plain)
        def declared_model(*arguments: Any, **keywords: Any) -> Any:
            return plain(*arguments, **keywords)

        vars(declared_model)["_buq_declared"] = declared
        if stated:
            vars(declared_model)["_buq_series"] = stated
        if checked:  # apart from the rest, as stores are resumed by a fingerprint of these
            vars(declared_model)["_buq_labels"] = checked
        return declared_model

    return declare if function is None else declare(function)


def _all_text(values: Iterable[Any]) -> bool:
    return all(isinstance(value, str) for value in values)


def _layers(function: Any) -> list[Any]:
    """The callable, then what it hands its call to. A declaration on any of them holds."""
    if isinstance(function, functools.partial):
        return [function, *_layers(function.func)]
    if hasattr(function, "__wrapped__"):
        return [function, *_layers(function.__wrapped__)]
    if inspect.isroutine(function) or inspect.isclass(function):
        return [function]
    return [function, type(function).__call__]


class FunctionModel(Model):
    """`folder` holds the modules that the function may import while it runs."""

    gets_dataset = True

    def __init__(self, function: Callable[..., Any], *, folder: Path | None = None) -> None:
        layers = _layers(function)
        stated = (each._buq_series for each in layers if hasattr(each, "_buq_series"))
        self._series: tuple[str, ...] = next(stated, ())
        found = (each._buq_declared for each in layers if hasattr(each, "_buq_declared"))
        self._declared: _Declared = next(found, _Declared())
        labels = (each._buq_labels for each in layers if hasattr(each, "_buq_labels"))
        self._labels: dict[str, dict[str, str]] = next(labels, {})
        self.name = getattr(layers[-1], "__qualname__", "model").removesuffix(".__call__")
        self.name = self.name.rpartition(".")[2]
        self._keywords = _keywords(function, self.name)
        self._arguments: dict[str, float] = {}
        self._source = _source(layers[-1])
        fingerprint = Fingerprint(function, folder)
        self._fingerprint, self._folder = fingerprint.text, folder
        self._portable = PortableFunction(function, self.name, fingerprint.modules, folder)

    def describe(self) -> dict[str, Any]:
        return {
            "function": self.name,
            "source": self._source,
            "fingerprint": self._fingerprint,
            "units": self._declared.units,
            "totals": list(self._declared.totals),
            "arguments": self._arguments,
        }

    def needs(self) -> Mapping[str, Role] | None:
        return dict.fromkeys(self._series, "other") if self._series else None

    def former_descriptions(self) -> list[dict[str, Any]]:
        first = FirstFingerprint(self._portable.function, self._folder)
        return [self.describe() | {"fingerprint": first.text}]

    def prepared(self, source: Sample, *, once: bool = False) -> Model:
        self._portable.pack()
        return self

    def solve(
        self, sample: Sample, *, hint: Any = None, time_limit: float | None = None
    ) -> Solution:
        # A function that edits its sample in place must not edit the source of later ones.
        values = {n: v if sample.is_copy else np.array(v) for n, v in sample.values.items()}
        own = replace(sample, values=values)
        outputs = self._numbers(self._portable.function(own.to_dataset(), **self._arguments))
        for name in self._declared.totals:
            outputs[name] *= HOURS_PER_YEAR / sample.hours
        return Solution(outputs)

    def output(self, name: str) -> Output:
        unit = self._declared.units.get(name, "")
        if name in self._declared.totals and not _PER_YEAR.search(unit):
            unit = f"{unit or '1'}/yr"
        own = dict(self._labels.get(name, {}))
        usual: dict[str, Any] = {key: own.pop(key, "") for key in kinds.LABELS}
        return Output(unit, **usual, own_labels=own)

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
                raise bad_design(f"it lacks {missing}, which {self.name} takes. Give each a value.")
        if not taken:
            raise bad_design(
                f"{self.name} takes none of its values. Give the function a keyword argument for "
                f"each capacity, named as its output, as in {self.name}(sample, cap_gas=None)."
            )
        return self.with_parameters({name: capacities[name] for name in taken})

    def _numbers(self, returned: Any) -> dict[str, float]:
        """What the function returned, as floats. Whoever stores them reports the non-finite."""
        pairs = list(returned.items()) if hasattr(returned, "items") else []
        if not pairs:
            raise SolveError(
                f"{self.name} returned {returned!r:.60}. "
                "Return output names with their numbers, as in {'cost': 1.5}."
            )
        outputs: dict[str, float] = {}
        for name, value in pairs:
            if not isinstance(name, str) or not name or name in outputs:
                raise SolveError(
                    f"{self.name} returned an output named {name!r}. "
                    "Give each output a name of its own, as text."
                )
            outputs[str(name)] = self._number(name, value)
        declared = dict.fromkeys([*self._declared.units, *self._declared.totals, *self._labels])
        if missing := [name for name in declared if name not in outputs]:
            raise SolveError(
                f"{self.name} declares {', '.join(map(repr, missing))} but returned only "
                f"{', '.join(map(repr, outputs))}. Return every output on every sample."
            )
        return outputs

    def _number(self, name: str, value: Any) -> float:
        if isinstance(value, float):  # the usual case, for which the rest is slow
            return float(value)
        array = np.ma.asarray(value)
        if array.size != 1:
            raise SolveError(
                f"{self.name}: output '{name}' holds {array.size} values. "
                "Return one number for each name, such as a sum or a mean."
            )
        number = np.nan if np.ma.is_masked(array) else array.item()
        is_real = array.dtype.kind in "biuf" or (
            array.dtype.kind == "O" and hasattr(number, "__float__")
        )
        if not is_real:
            raise SolveError(f"{self.name}: output '{name}' is {value!r:.60}. Return a number.")
        return float(number)


def _keywords(function: Callable[..., Any], name: str) -> list[str] | None:
    """The names that the function takes beside the sample, or None if it takes any."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled code may not say
        return None
    try:
        taken = signature.bind(None).arguments
    except TypeError as error:
        raise BadInput(
            f"model: {name}{signature} cannot be called with a sample alone ({error}). "
            "Take the sample first, and give every other argument a default.",
            key="model",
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
