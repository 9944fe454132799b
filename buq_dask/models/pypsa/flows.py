"""What passes each port and branch of a PyPSA network. It is read from the energy balances."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from buq_dask import kinds
from buq_dask.lp.problem import Key, Solved
from buq_dask.models.base import Output, Sample, unused_name
from buq_dask.models.pypsa.ports import CONVERTERS, Port
from buq_dask.models.pypsa.tables import NOMINAL, STORAGE, Tables, is_balance, owner_of, variable
from buq_dask.timeaxis import HOURS_PER_YEAR

_Owner = tuple[str, str]
_IN, _OUT = "into the bus", "out of the bus"
_PASSIVE = ("lines", "transformers")


class _Sum(NamedTuple):
    """An output, as yearly figures of its component with a factor for each."""

    output: Output
    owner: _Owner
    factors: dict[tuple[str, str], float]  # by figure, and the bus that it is at


class FlowOutputs:
    """With generation and demand, these close the energy balance of each carrier."""

    def __init__(
        self, tables: Tables, ports: Iterable[Port], taken: Collection[str], *, has_losses: bool
    ) -> None:
        self._tables, self._sums = tables, dict[str, _Sum]()
        owned: dict[_Owner, list[Port]] = defaultdict(list)
        for port in ports:
            owned[port.owner].append(port)
        for owner in tables.labels:
            for name, each in self._of_component(owner, owned[owner], has_losses):
                self._sums[unused_name(name, taken, self._sums)] = each
        self.described = {name: each.output for name, each in self._sums.items()}

    def values(
        self, solved: Solved, sample: Sample, sizes: dict[_Owner, float]
    ) -> dict[str, float]:
        shares = self._tables.shares(sample)
        hours = HOURS_PER_YEAR * shares / shares.sum()
        figures: dict[tuple[object, ...], float] = defaultdict(float)
        for row, column, power in solved.problem.terms(solved.values, is_balance):
            if (owner := owner_of(column))[0] != "generators":
                bus = row.labels[0][1]
                figures[owner, _IN, bus] += hours @ np.maximum(power, 0)
                figures[owner, _OUT, bus] += hours @ np.maximum(-power, 0)
        for owner in filter(lambda each: self._tables.is_branch(*each), self._tables.labels):
            flow = solved.hourly(variable(*owner, NOMINAL[owner[0]][0]))
            figures[owner, kinds.NET_FLOW, ""] = hours @ flow
            carried = figures[owner, kinds.FLOW, ""] = hours @ np.abs(flow)
            if sizes[owner] > 0:
                figures[owner, kinds.UTILISATION, ""] = carried / HOURS_PER_YEAR / sizes[owner]
        return {
            name: float(sum(n * figures[each.owner, *key] for key, n in each.factors.items())) + 0.0
            for name, each in self._sums.items()
        }

    def _of_component(
        self, owner: _Owner, ports: list[Port], has_losses: bool
    ) -> Iterator[tuple[str, _Sum]]:
        tables, (kind, name) = self._tables, owner
        label, first = tables.labels[owner], ports[0].bus
        carriers = {port.bus: tables.bus_carrier(port.bus) for port in ports}

        def energy(quantity: str, bus: str, factors: dict, least: float = 0.0) -> _Sum:
            is_term = quantity not in (kinds.FLOW, kinds.NET_FLOW)
            at = [bus] if is_term and quantity != kinds.LOSS else list(carriers)
            output = Output(f"{tables.units(bus)[1]}/yr", least, kind=quantity, component=name)
            labels = tables.place_labels(at, bus if is_term else "")
            labels |= {} if is_term else {kinds.BUS1: at[-1]}
            output = replace(output, carrier=tables.carrier(*owner), bus=bus, own_labels=labels)
            return _Sum(output, owner, factors)

        if kind in STORAGE:
            if kind == "stores":
                yield f"gen_{label}", energy(kinds.SUPPLY, first, {(_IN, first): 1})
            if kind != "stores" and tables.rows(kind)[name]["sign"] < 0:
                yield f"charge_{label}", energy(kinds.CHARGE, first, {(_IN, first): -1}, -math.inf)
            else:
                yield f"charge_{label}", energy(kinds.CHARGE, first, {(_OUT, first): 1})
        if is_branch := tables.is_branch(*owner):
            flow = energy(kinds.FLOW, first, {(kinds.FLOW, ""): 1})
            yield f"flow_{label}", flow
            net = energy(kinds.NET_FLOW, first, {(kinds.NET_FLOW, ""): 1}, -math.inf)
            yield f"net_flow_{label}", net
            if tables.has_a_size(*owner):
                share = replace(flow.output, unit="1", kind=kinds.UTILISATION)
                yield f"utilisation_{label}", _Sum(share, owner, {(kinds.UTILISATION, ""): 1})
        if kind in _PASSIVE and len(set(carriers.values())) == 1:
            if has_losses:
                lost = {(way, bus): n for way, n in ((_OUT, 1), (_IN, -1)) for bus in carriers}
                yield f"loss_{label}", energy(kinds.LOSS, first, lost)
        elif kind in (*CONVERTERS, *_PASSIVE) and not self._is_lossless(owner, carriers):
            may_turn = tables.series_in(kind, name, "p_min_pu")
            delivered: dict[str, list[_Sum]] = defaultdict(list)
            for bus, carrier in carriers.items():
                feeds, draws = np.any([p[2:4] for p in ports if p.bus == bus], axis=0)
                end = carrier if carrier and Counter(carriers.values())[carrier] == 1 else bus
                # A port that runs one way gives its net, so that no energy can go uncounted.
                least = -math.inf if may_turn and feeds != draws else 0.0
                if feeds or not draws:
                    factors = {(_IN, bus): 1, (_OUT, bus): -int(not draws)}
                    own = energy(kinds.SUPPLY, bus, factors, least)
                    delivered[carrier] += [own] if end == bus else []
                    yield f"gen_{label}_{end}", own
                if draws:
                    factors = {(_OUT, bus): 1, (_IN, bus): -int(not feeds)}
                    yield f"withdrawal_{label}_{end}", energy(kinds.WITHDRAWAL, bus, factors, least)
            for carrier, parts in delivered.items():
                if parts and carrier and not is_branch:
                    yield f"gen_{label}_{carrier}", _together(parts)

    def _is_lossless(self, owner: _Owner, carriers: dict[str, str]) -> bool:
        """Whether it only moves energy, and so is in no carrier's balance."""
        tables = self._tables
        if not tables.is_branch(*owner) or len({*carriers.values()}) > 1:
            return False
        stated = tables.stated[owner[0]][owner[1]]
        stated = stated | {slot.attribute for slot in tables.slots.values() if slot[:2] == owner}
        return not any(each.startswith(("efficiency", "rate", "cyclic_delay")) for each in stated)


def _together(parts: list[_Sum]) -> _Sum:
    """What goes to all the buses of one carrier."""
    first = parts[0].output
    output = replace(first, kind=kinds.total_of(first.kind), bus="", own_labels={})
    factors = {key: factor for part in parts for key, factor in part.factors.items()}
    return _Sum(output, parts[0].owner, factors)


def two_way_variables(tables: Tables) -> set[Key]:
    """Those whose outputs depend on their sign in each step, and not only on their mean."""
    return {
        variable(kind, name, "s" if kind in _PASSIVE else "p")
        for kind in ("stores", *_PASSIVE, *CONVERTERS)
        for name, row in tables.rows(kind).items()
        if row.get("p_min_pu", -1) < 0 or tables.series_in(kind, name, "p_min_pu")
    }
