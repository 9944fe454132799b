"""Where each component meets a bus, and which way energy can pass there."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from buq_dask.models.base import Sample
from buq_dask.models.pypsa.tables import NOMINAL, Tables, buses_of

CONVERTERS = ("links", "processes")


class Port(NamedTuple):
    owner: tuple[str, str]
    bus: str
    feeds: bool
    draws: bool
    is_side: bool = False  # a by-product's port


def gain_attribute(kind: str, port: str) -> str:
    """Which attribute says what a unit of dispatch delivers there. A link's bus0 has none."""
    if kind == "links":
        return {"0": "", "1": "efficiency"}.get(port, f"efficiency{port}")
    return f"rate{port}" if kind == "processes" else ""


def ports_of(tables: Tables, source: Sample) -> Iterator[Port]:
    def signs(kind: str, name: str, *attributes: str) -> set[float]:
        values = (tables.value(kind, name, each, source) for each in attributes)
        return {float(sign) for each in values for sign in np.unique(np.sign(each))}

    for kind in ("loads", *NOMINAL):
        for name, row in tables.rows(kind).items():
            flows = {-1.0, 1.0}
            if kind == "loads":
                flows = signs(kind, name, "p_set")
            elif kind in ("generators", *CONVERTERS):
                flows = signs(kind, name, "p_min_pu", "p_max_pu")
            for port, bus in buses_of(row).items():
                gains = {float(np.sign(row.get("sign", -1)))}
                if attribute := gain_attribute(kind, port):
                    gains = signs(kind, name, attribute) if attribute in row else {1.0}
                ways = {flow * gain for flow in flows for gain in gains}
                yield Port((kind, name), bus, 1 in ways, -1 in ways, int(port or 0) > 1)
