"""The names of a framework model's outputs, and their totals."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

from buq_dask.errors import BadInput, some
from buq_dask.models.base import Output

_SUMMED_OVER_ALL = ("cost", "emissions", "demand", "curtailment", "gen_unmet")


def shortest_names(choices: Iterable[tuple[str, str]]) -> list[str]:
    """From pairs of a short and a full name, the short one wherever it is not shared."""
    pairs = list(choices)
    uses = Counter(short for short, _ in pairs)
    return [short if short and uses[short] == 1 else full for short, full in pairs]


def as_demand(name: str) -> str:
    """The name of a demand's output, and of its series, by which a trend in it is looked for."""
    return name if name.startswith("demand_") else f"demand_{name}"


@dataclass(frozen=True)
class Item:
    """One quantity of one component. It gives `<quantity>_<name>`, and adds to its group's total.

    An item that is not `shown` has no meaningful value, so neither has its group's total.
    """

    quantity: str
    name: str
    group: str
    output: Output
    shown: bool = True

    def title(self, name: str) -> str:
        return as_demand(name) if self.quantity == "demand" else f"{self.quantity}_{name}"


class OutputTable:
    """Every output of a model, fixed before any solve so that all samples give the same ones."""

    def __init__(self, items: Mapping[Hashable, Item], origin: str) -> None:
        self.items = {key: item for key, item in items.items() if item.shown}
        sums: dict[str, dict[Hashable, Item]] = defaultdict(dict)
        for key, item in items.items():
            if item.group:
                sums[item.title(f"{item.group}_total")][key] = item
        for key, item in items.items():
            if item.quantity in _SUMMED_OVER_ALL:
                sums[item.title("total")][key] = item
        named = [(item.title(item.name), [key]) for key, item in self.items.items()]
        for name, members in sums.items():
            units = {item.output.unit for item in members.values()}
            if len(units) == 1 and all(item.shown for item in members.values()):
                named.append((name, list(members)))
        for name, uses in Counter(name for name, _ in named).items():
            if uses > 1:
                raise BadInput(
                    f"{origin}: two outputs would be called '{name}'. Rename one of the components."
                )
        self._members = dict(named)
        self.outputs = {
            name: Output(
                items[keys[0]].output.unit,
                sum(items[key].output.lower for key in keys),
                sum(items[key].output.upper for key in keys),
            )
            for name, keys in named
        }

    def tally(self, values: Mapping[Hashable, float]) -> dict[str, float]:
        return {
            name: sum((float(values[k]) for k in keys), 0.0) for name, keys in self._members.items()
        }


def tie_warnings(costs: Mapping[str, Hashable]) -> tuple[str, ...]:
    """From each supplier's running cost: no cost decides how equals share their output."""
    equals = defaultdict(list)
    for name, cost in costs.items():
        equals[cost].append(name)
    tied = [name for names in equals.values() if len(names) > 1 for name in names]
    if not tied:
        return ()
    return (
        f"{some(tied)} share running costs, so the solver, and not cost, splits generation and "
        "curtailment between them. Their error bars follow that split. To choose for yourself, "
        "make the equal costs differ slightly.",
    )
