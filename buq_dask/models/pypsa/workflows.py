"""What PyPSA-Eur, PyPSA-Earth and PyPSA-USA add as they solve, and do not save in the network.

They keep their configuration in the network's `meta`.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from buq_dask.errors import some

# Each workflow, with sections of its configuration that the others do not have.
_SIGNS = {
    "PyPSA-USA": ("renewable_weather_years", "model_topology", "interconnect"),
    "PyPSA-Earth": ("cluster_options", "build_osm_network", "build_shape_options"),
    "PyPSA-Eur": ("clustering", "atlite", "transmission_projects", "pypsa_eur"),
}
# The parts of the wildcard `opts` that ask for constraints.
_CONSTRAINING = re.compile(r"BAU|SAFER?|CCL|EQ[\d.]*c?|RES[\d.]*|REM\w*|RPS|TCT|[EP]RM")


def asked_by_meta(
    meta: Mapping[str, Any], static: Mapping[str, pd.DataFrame]
) -> tuple[dict[str, Any], str | None]:
    """The keywords of `n.optimize()`, and words for the constraints that a workflow adds."""
    stated = _section(meta, "solving", "options")
    applies = {
        "transmission_losses": any(len(static.get(kind, ())) for kind in ("lines", "transformers")),
        "linearized_unit_commitment": any(
            table["committable"].any() for table in static.values() if "committable" in table
        ),
    }
    options = {k: stated[k] for k in applies if stated.get(k) and applies[k]}
    known = {*meta, *_section(meta, "wildcards"), *_section(meta, "scenario")}
    name = next((name for name, signs in _SIGNS.items() if known & {*signs}), "its workflow")
    is_workflow = name in _SIGNS or bool(known & {"solving", "wildcards"})
    is_workflow = is_workflow or _has_free_discharger(static)
    if not (is_workflow and (added := [*_for_components(static), *_configured(meta)])):
        return options, None
    return options, f"the constraints that {name} adds ({'; '.join(added)})"


def _extendable(static: Mapping[str, pd.DataFrame], kind: str) -> pd.DataFrame:
    table = static.get(kind, pd.DataFrame(columns=["p_nom_extendable", "carrier", "capital_cost"]))
    return table[table["p_nom_extendable"].astype(bool)]


def _has_free_discharger(static: Mapping[str, pd.DataFrame]) -> bool:
    """It shows a workflow's network even where an old release has saved no `meta`."""
    links = _extendable(static, "links")
    return any(
        "battery discharger" in str(name) for name in links.index[links["capital_cost"] == 0]
    )


def _for_components(static: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    links = _extendable(static, "links").index.get_level_values(-1).astype(str)
    if links.str.contains("battery discharger").any():
        yield "the inverter ratio, without which a battery's discharger is free"
    if links.str.contains(r"(?:tanks|pits) discharger").any():
        yield "the charger ratio of heat storage"
    if links.str.contains("-reversed").any():
        yield "equal capacity for both directions of a link"
    if {"solar", "solar-hsat"} <= {*_extendable(static, "generators")["carrier"]}:
        yield "the land limit that solar and solar-hsat share"


def _configured(meta: Mapping[str, Any]) -> Iterator[str]:
    names = [name for name, is_on in _section(meta, "solving", "constraints").items() if is_on]
    words = re.split(r"[-\s,'\"\[\]]+", str(_section(meta, "wildcards").get("opts", "")))
    names += filter(_CONSTRAINING.fullmatch, words)
    if _section(meta, "electricity", "operational_reserve").get("activate"):
        names.append("operational_reserve")
    if _section(meta, "solving", "options").get("custom_extra_functionality"):
        names.append("custom_extra_functionality")
    if names:
        yield some(dict.fromkeys(names))


def _section(mapping: Mapping[str, Any], *keys: str) -> Mapping[str, Any]:
    for key in keys:
        mapping = mapping[key] if isinstance(mapping.get(key), Mapping) else {}
    return mapping
