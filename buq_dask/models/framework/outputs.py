"""The names of a framework model's outputs, and their totals."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Container, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from buq_dask import kinds
from buq_dask.errors import BadInput, some, suggest
from buq_dask.models.base import Output, bad_model

_Key = TypeVar("_Key", bound=Hashable)

_SUMMED_OVER_ALL = ("cost", "emissions", "demand", "curtailment", "gen_unmet")
# What counted as load shedding in results that do not list it.
_SHED_IF_UNSTATED = re.compile(
    r"(?i)^load$|(?<![a-z])(shed|unmet|unserved|voll(?![a-z])|lost.?load)"
)


def shortest_names(choices: Iterable[tuple[str, str]]) -> list[str]:
    """From pairs of a short and a full name, the short one wherever it is not shared."""
    pairs = list(choices)
    uses = Counter(short for short, _ in pairs)
    return [short if short and uses[short] == 1 else full for short, full in pairs]


def as_demand(name: str) -> str:
    """The name of a demand's output, and of its series, by which a trend in it is looked for."""
    return name if name.startswith("demand_") else f"demand_{name}"


class Shedding:
    """Which suppliers are load shedding, given each one's carrier. Neither framework marks them.

    `stated` is the user's list of names or carriers. Without one, it is inferred from their names,
    but what is `free` to run is always a plant.
    """

    def __init__(
        self, carriers: Mapping[str, str], stated: Collection[str] | None, free: Container[str] = ()
    ) -> None:
        known = {*carriers, *carriers.values()} - {""}
        if unknown := [each for each in stated or () if each not in known]:
            raise bad_model(
                f"model.load_shedding: no generator has the name or carrier '{unknown[0]}'. "
                + suggest(unknown[0], sorted(known))
            )

        def sheds(name: str, word: str) -> bool:
            if stated is not None:
                return word in stated
            # PyPSA-Eur gives load shedding the carrier "load".
            return name not in free and (word.lower() == "load" or kinds.means_unmet(word))

        self.names = [n for n, carrier in carriers.items() if sheds(n, n) or sheds(n, carrier)]
        usual = [each[0] for each in carriers.items() if any(map(_SHED_IF_UNSTATED.search, each))]
        # What the results of a design must record, since they depend on the list.
        self.identity = {} if self.names == usual else {"load_shedding": sorted(self.names)}


@dataclass(frozen=True)
class Item:
    """One quantity of one component. It is `<quantity>_<name>`, and adds to its group's total.

    An item that is not `shown` has no meaningful value, so neither has its group's total.
    """

    quantity: str
    name: str
    group: str
    output: Output
    shown: bool = True

    def of(
        self, component: str, carrier: str, bus: str, *, sheds: bool = False, **more: str
    ) -> Item:
        """With the labels that results give it."""
        quantity = "gen_unmet" if sheds and self.quantity == "gen" else self.quantity
        kind = kinds.OF_QUANTITY.get(quantity, kinds.OTHER)  # as for Calliope's other cost classes
        labelled = replace(self.output, kind=kind, component=component, carrier=carrier, bus=bus)
        return replace(self, output=replace(labelled, own_labels=more))

    def title(self, name: str) -> str:
        return as_demand(name) if self.quantity == "demand" else f"{self.quantity}_{name}"


class OutputTable(Generic[_Key]):
    """Every output of a model, fixed before any solve so that all samples give the same ones."""

    def __init__(self, items: Mapping[_Key, Item], origin: str) -> None:
        self.items = {key: item for key, item in items.items() if item.shown}
        sums: dict[str, dict[_Key, Item]] = defaultdict(dict)
        for key, item in items.items():
            if item.group:
                sums[item.title(f"{item.group}_total")][key] = item
        for key, item in items.items():
            if item.quantity in _SUMMED_OVER_ALL:
                sums[item.title("total")][key] = item
        named = [(item.title(item.name), [key], item.output) for key, item in self.items.items()]
        for name, members in sums.items():
            parts = list(members.values())
            if len({each.output.unit for each in parts}) == 1 and all(each.shown for each in parts):
                named.append((name, list(members), _total(name, parts)))
        for name, uses in Counter(name for name, *_ in named).items():
            if uses > 1:
                raise BadInput(
                    f"{origin}: two outputs would be called '{name}'. Rename one of the components."
                )
        self._members = {name: keys for name, keys, _ in named}
        self.outputs = {name: output for name, _, output in named}

    def tally(self, values: Mapping[_Key, float]) -> dict[str, float]:
        return {
            name: sum((float(values[k]) for k in keys), 0.0) for name, keys in self._members.items()
        }


def _total(name: str, items: list[Item]) -> Output:
    parts, first = [item.output for item in items], items[0]
    # Only generation can be mixed: a carrier may have both plants and load shedding.
    kind = first.output.kind if len({each.kind for each in parts}) == 1 else kinds.GENERATION
    carrier = "" if name == first.title("total") else first.output.carrier
    lower, upper = sum(each.lower for each in parts), sum(each.upper for each in parts)
    return Output(first.output.unit, lower, upper, kinds.total_of(kind), carrier=carrier)


def tie_warnings(costs: Mapping[str, Hashable]) -> tuple[str, ...]:
    """From each supplier's running cost: no cost decides how equals share their output."""
    equals = defaultdict(list)
    for name, cost in costs.items():
        equals[cost].append(name)
    tied = [name for names in equals.values() if len(names) > 1 for name in names]
    if not tied:
        return ()
    return (
        f"{some(tied)} have equal marginal costs. So the solver, and not the cost, decides how "
        "generation and curtailment are split between them. Their confidence intervals also depend "
        "on that split. To choose for yourself, make the equal costs slightly different.",
    )
