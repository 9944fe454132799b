"""A file from before PyPSA 1.0 can mean something else to today's PyPSA. Keep what it meant."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask.errors import some, warn

# Inputs that `optimize` did not read before 1.0, though a file could hold them.
_UNREAD_STATIC = {
    **dict.fromkeys(["generators", "links", "stores", "storage_units"], ("p_set",)),
    "lines": ("v_ang_min", "v_ang_max"),
    "transformers": ("v_ang_min", "v_ang_max", "phase_shift"),
}
_UNREAD_SERIES = {"stores": "p_set", "storage_units": "p_set"}
# Names that were free for a user's own columns, by the release that gave them a meaning.
_LATER_NAMES = {
    (0, 31): ("active", "e_sum_min", "e_sum_max"),
    (1, 0): (
        *("p_nom_set", "e_nom_set", "s_nom_set", "p_init", "overnight_cost", "fom_cost"),
        *("maintainable", "delay", "phase_shift_min", "phase_shift_max"),
    ),
}
_CYCLIC = {"stores": "e_cyclic", "storage_units": "cyclic_state_of_charge"}


def restore_old_meaning(network: Any, path: Path) -> None:
    """Change the network that was read from `path`, and say what was changed and what was not."""
    version = _version_of(path)
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if not release or release >= (1, 0):
        return
    if restored := [*_unset_unread(network, release), *_restore_cycles(network)]:
        warn(
            f"{path} was written by PyPSA {version}, which ignored {'; '.join(restored)}. The "
            "installed PyPSA would apply these inputs. They are ignored here too, so that the "
            f"model stays as it was in PyPSA {version}."
        )
    if changed := list(_solved_otherwise(network)):
        warn(
            f"{path} was written by PyPSA {version}, which had other rules for "
            f"{'; '.join(changed)}. The rules of the installed PyPSA are used, so compare the cost "
            "with your own result."
        )


def _version_of(path: Path) -> str:
    """The network itself only knows the version of the PyPSA that read it."""
    if path.suffix == ".nc":
        with xr.open_dataset(path, decode_cf=False) as file:
            return str(file.attrs.get("network_pypsa_version", ""))
    table: Any = pd.DataFrame()
    if path.suffix == ".h5":
        table = pd.read_hdf(path, "network")
    elif (path / "network.csv").is_file():
        table = pd.read_csv(path / "network.csv", dtype=str)
    return "".join(map(str, table.get("pypsa_version", ())))


def _unset_unread(network: Any, release: tuple[int, ...]) -> Iterator[str]:
    later = [name for since, names in _LATER_NAMES.items() if release < since for name in names]
    for kind in _UNREAD_STATIC:
        components = network.components[kind]
        table, defaults = components.static, components.defaults["default"]
        for attribute in defaults.index.intersection([*_UNREAD_STATIC[kind], *later]):
            default, values = defaults[attribute], table[attribute]
            if len(stated := table.index[values.notna() & (values != default)]):
                table.loc[stated, attribute] = default
                yield f"the {attribute} of {kind} {some(stated)}"
        if kind in _UNREAD_SERIES and len(stated := components.dynamic["p_set"].columns):
            components.dynamic["p_set"] = components.dynamic["p_set"].iloc[:, :0]
            yield f"the series p_set of {kind} {some(stated)}"


def _restore_cycles(network: Any) -> Iterator[str]:
    """A cycle in each period was the default, and counted only for cyclic storage."""
    for kind, cyclic in _CYCLIC.items():
        table = network.components[kind].static
        if len(stated := table.index[table[f"{cyclic}_per_period"] & ~table[cyclic]]):
            table.loc[stated, f"{cyclic}_per_period"] = False
            yield f"the {cyclic}_per_period of {kind} {some(stated)}, which are not {cyclic}"


def _solved_otherwise(network: Any) -> Iterator[str]:
    generators, links, loads = network.generators, network.links, network.loads
    limits = network.global_constraints
    found = {
        "the sign of loads": loads.index[loads["sign"] != -1],
        "the global constraints": limits.index[limits["type"] == "tech_capacity_expansion_limit"],
    }
    for kind, table in (("generators", generators), ("links", links)):
        limited = table.filter(like="ramp_limit_").fillna(1).lt(1).any(axis=1)
        is_waiting = (table["down_time_before"] > 0) | (table["up_time_before"] == 0)
        found[f"starts and stops of {kind}"] = table.index[
            table["committable"] & (limited | is_waiting)
        ]
    for kind, initial in (("stores", "e_initial"), ("storage_units", "state_of_charge_initial")):
        table = network.components[kind].static
        is_lost = np.logical_and(table[initial] != 0, table["standing_loss"] != 0)
        found[f"the first standing loss of {kind}"] = table.index[is_lost & ~table[_CYCLIC[kind]]]
    yield from (f"{what} {some(names)}" for what, names in found.items() if len(names))
