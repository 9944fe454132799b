"""What the adapters for PyPSA and Calliope share: their outputs' names, and how they solve."""

from __future__ import annotations

import copy
import logging
import warnings
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from buq_dask.errors import BadInput, Infeasible, SolveError, TimeLimit
from buq_dask.models.base import Model, Output, Role, Sample
from buq_dask.models.framework_series import SeriesUse

if TYPE_CHECKING:
    import xarray as xr


_SUMMED_OVER_ALL = ("cost", "emissions", "demand", "curtailment", "gen_unmet")


class FrameworkModel(Model):
    """A model that came with its own series."""

    def __init__(
        self, name: str, own: xr.Dataset, use: SeriesUse, outputs: Mapping[str, Output]
    ) -> None:
        self.name, self._use, self._described = name, use, outputs
        self._own: xr.Dataset | None = own

    def needs(self) -> Mapping[str, Role]:
        return self._use.roles

    def own_series(self) -> xr.Dataset | None:
        return self._own

    def output(self, name: str) -> Output:
        return self._described[name]

    def check_lengths(self, hours: Iterable[float]) -> None:
        """Both adapters refuse, as they load, whatever depends on the length."""

    def prepared(self, source: Sample) -> Self:
        ready = copy.copy(self)
        ready._use = self._use.fitted_to(source)
        ready._own = None  # the workers get the source once, and need no second copy
        return ready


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


def require_optimal(framework: str, condition: object) -> None:
    """Both frameworks return from a failed solve as from any other, PyPSA even with zeros."""
    words = str(condition).lower().replace("_", " ")
    if words != "optimal":
        kind = TimeLimit if "time" in words else Infeasible if words == "infeasible" else SolveError
        raise kind(f"{framework} found no optimum: {words}.")


def highs_options(time_limit: float | None) -> dict[str, float | bool]:
    """Options for the solve that follows at once."""
    import highspy

    # HiGHS refuses one thread if the user has solved with more in this thread before.
    highspy.Highs.resetGlobalScheduler(True)
    options: dict[str, float | bool] = {"threads": 1, "mip_rel_gap": 1e-10, "output_flag": False}
    return options if time_limit is None else options | {"time_limit": float(time_limit)}


def _spend_highs_banner() -> None:
    """HiGHS greets stdout once a process, before a framework gives it our options."""
    import highspy

    silent = highspy.Highs()
    silent.setOptionValue("log_to_console", False)
    silent.addVar(0, 1)


@contextmanager
def quiet(*packages: str) -> Iterator[None]:
    """Keep a framework's progress and deprecations from the user, once for every sample."""
    _spend_highs_banner()
    root, guard = logging.getLogger(), logging.NullHandler()
    levels = {name: logging.getLogger(name).level for name in packages}
    root.addHandler(guard)  # each new PyPSA network would otherwise call logging.basicConfig
    for name in packages:
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    finally:
        root.removeHandler(guard)
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


def tie_warnings(framework: str, costs: Mapping[str, Hashable]) -> tuple[str, ...]:
    """From each supplier's running cost: the framework splits output between equals at will."""
    equals = defaultdict(list)
    for name, cost in costs.items():
        equals[cost].append(name)
    tied = [name for names in equals.values() if len(names) > 1 for name in names]
    if not tied:
        return ()
    return (
        f"{', '.join(tied[:8])}{' and others' if len(tied) > 8 else ''} share running costs, so "
        f"{framework} may split generation and curtailment between them arbitrarily, which widens "
        "those error bars. To choose for yourself, make the equal costs differ slightly.",
    )
