"""What `buq.model` declares of an output, or of a whole quantity, applied to its numbers."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from buq_dask import kinds
from buq_dask.errors import BadInput, SolveError
from buq_dask.models.base import Output, Solution
from buq_dask.models.function.outputs import Returned, flattened, is_of_series
from buq_dask.timeaxis import HOURS_PER_YEAR

_PER_YEAR = re.compile(r"(/\s*(a|y|yr|year)|(per|a) (year|annum))$")
_UNBOUNDED = (-math.inf, math.inf)
# How far past a bound a solver may leave a value, as a share of its quantity's largest. This
# allows for SCS and OSQP, whose default tolerances are the widest.
_MOST_VIOLATION = 1e-3


def checked_units(given: Any) -> dict[str, str]:
    if not isinstance(given, Mapping) or not _all_text([*given, *given.values()]):
        raise BadInput(f"buq.model: units is {given!r}. Map names to text, as in {{'peak': 'GW'}}.")
    return dict(given)


def checked_totals(given: object) -> tuple[str, ...]:
    if not _all_text(names := _listed(given)):
        raise BadInput(f"buq.model: totals is {given!r}. List names, as in ['energy'].")
    return tuple(sorted(set(map(str, names))))


def checked_series(given: object) -> tuple[str, ...]:
    if not (names := _listed(given)) or not _all_text(names) or "" in names:
        raise BadInput(f"buq.model: series is {given!r}. List names, as in ['demand', 'wind'].")
    texts = list(dict.fromkeys(map(str, names)))
    # A set has another order in each process, and the order is part of a study's identity.
    return tuple(sorted(texts) if isinstance(given, set | frozenset) else texts)


def _listed(given: object) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _all_text(values: Iterable[Any]) -> bool:
    return all(isinstance(value, str) for value in values)


def checked_bounds(given: Any) -> dict[str, tuple[float, float]]:
    """The bounds that a user gives to `buq.model`, with infinity for None."""
    cure = "Map names to (lower, upper), with None for no bound, as in {'cap': (0, None)}."
    if not isinstance(given, Mapping):
        raise BadInput(f"buq.model: bounds is {given!r:.60}. {cure}")
    checked = {}
    for name, pair in given.items():
        ends = list(pair) if isinstance(pair, tuple | list) and len(pair) == 2 else [""]
        if not isinstance(name, str) or not all(e is None or isinstance(e, Real) for e in ends):
            raise BadInput(f"buq.model: the bounds of {name!r} are {pair!r:.60}. {cure}")
        lower, upper = (float(d if e is None else e) for e, d in zip(ends, _UNBOUNDED, strict=True))
        if not lower <= upper or lower == math.inf or upper == -math.inf:
            raise BadInput(f"buq.model: no number is within the bounds {pair!r} of {name}. {cure}")
        checked[name] = lower, upper
    return checked


@dataclass(frozen=True)
class Declarations:
    """Each is by output name or by quantity, and the first of those goes before the second."""

    function: str
    units: Mapping[str, str]
    totals: tuple[str, ...]
    labels: Mapping[str, Mapping[str, str]]
    bounds: Mapping[str, tuple[float, float]]

    def output(self, name: str, returned: Returned | None = None) -> Output:
        quantity = returned.quantity if returned else name
        own = {kinds.QUANTITY: quantity, **returned.labels} if returned else {}
        own |= {**self.labels.get(quantity, {}), **self.labels.get(name, {})}
        unit = self.units.get(name, self.units.get(quantity, own.pop("unit", "")))
        if self._is_total(name, quantity) and not _PER_YEAR.search(unit):
            unit = f"{unit if unit and not is_of_series(unit) else '1'}/yr"
        usual: dict[str, Any] = {key: own.pop(key, "") for key in kinds.LABELS}
        return Output(str(unit), *self._bounds(name, quantity), **usual, own_labels=own)

    def solution(self, returned: Any, hours: float) -> Solution:
        """From what the function returned for a sample of so many hours."""
        outputs = flattened(returned, self.function)
        self._check_all_there(outputs)
        per_year = HOURS_PER_YEAR / hours
        values = {
            name: each.value * per_year if self._is_total(name, each.quantity) else each.value
            for name, each in outputs.items()
        }
        if self.bounds:
            values = self._within_bounds(values, outputs)
        if not any(each.labels for each in outputs.values()):
            return Solution(values)
        return Solution(values, described={n: self.output(n, each) for n, each in outputs.items()})

    def _is_total(self, name: str, quantity: str) -> bool:
        return name in self.totals or quantity in self.totals

    def _bounds(self, name: str, quantity: str) -> tuple[float, float]:
        return self.bounds.get(name, self.bounds.get(quantity, _UNBOUNDED))

    def _check_all_there(self, outputs: Mapping[str, Returned]) -> None:
        quantities = dict.fromkeys(each.quantity for each in outputs.values())
        declared = dict.fromkeys([*self.units, *self.totals, *self.labels, *self.bounds])
        if missing := [name for name in declared if name not in outputs and name not in quantities]:
            raise SolveError(
                f"{self.function} declares {', '.join(map(repr, missing))} but returned only "
                f"{', '.join(map(repr, quantities))}. Return every output on every sample."
            )

    def _within_bounds(
        self, values: Mapping[str, float], outputs: Mapping[str, Returned]
    ) -> dict[str, float]:
        """An interval is cut at a bound, so a bound that is false would make it wrong."""
        sizes: dict[str, float] = defaultdict(lambda: 1.0)
        finite = {name: value for name, value in values.items() if math.isfinite(value)}
        for name, value in finite.items():
            sizes[outputs[name].quantity] = max(sizes[outputs[name].quantity], abs(value))
        kept = dict(values)
        for name, value in finite.items():
            lower, upper = self._bounds(name, outputs[name].quantity)
            kept[name] = min(max(value, lower), upper)
            if abs(kept[name] - value) > _MOST_VIOLATION * sizes[outputs[name].quantity]:
                raise SolveError(
                    f"{self.function}: output '{name}' is {value:g}, outside its bounds "
                    f"({lower:g}, {upper:g}). Correct the function, or its `bounds`."
                )
        return kept
