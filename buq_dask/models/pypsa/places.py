"""Where a network's buses and components are. No solve depends on it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Location(NamedTuple):
    position: tuple[float, float] | None  # longitude and latitude
    country: str


def locations_of(network: Any) -> dict[str, Location]:
    """A bus that states none has those of its `location`, or of its only neighbour."""
    buses = network.buses
    countries = buses.get("country", pd.Series("", buses.index))
    found = {
        bus: Location(
            (float(x), float(y)) if np.isfinite([x, y]).all() and (x or y) else None,
            country if isinstance(country, str) else "",
        )
        for bus, x, y, country in zip(buses.index, buses["x"], buses["y"], countries, strict=True)
    }
    neighbours: dict[str, set[str]] = {bus: set() for bus in found}
    for kind in ("links", "lines", "transformers"):
        for ends in network.components[kind].static[["bus0", "bus1"]].to_numpy():
            for one, other in (ends, ends[::-1]):
                neighbours.get(one, set()).add(other)
    filled = {}
    for bus, own in found.items():
        hosts = [buses["location"][bus]] if "location" in buses else []
        hosts += neighbours[bus] if len(neighbours[bus]) == 1 else []
        known = [own, *(found[host] for host in hosts if host in found)]
        position = next((each.position for each in known if each.position), None)
        filled[bus] = Location(position, next((each.country for each in known if each.country), ""))
    return filled


def country_of(locations: Mapping[str, Location], buses: Sequence[str]) -> str:
    """That of a component on a border is "DE-FR", so that it counts for neither alone."""
    return "-".join(sorted({locations[bus].country for bus in buses} - {""}))


def home_of(locations: Mapping[str, Location], buses: Sequence[str]) -> str:
    """A plant that takes its fuel from a bus for all countries stands at its next port."""
    return min(buses, key=lambda bus: (not locations[bus].country, not locations[bus].position))
