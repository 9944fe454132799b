"""Hold series against what a model needs of them."""

import logging
import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput, suggest, warn
from buq_dask.series.dataset import source_of, values_of
from buq_dask.series.names import folded, matches
from buq_dask.series.steps import when
from buq_dask.series.units import parse_unit, split_header

log = logging.getLogger(__name__)

# The largest national grid, China's, averages about 1,100 GW.
LARGEST_LIKELY_GW = 1500.0


def looks_like_demand(name: object) -> bool:
    return any(word in folded(name) for word in ("demand", "load", "netzlast")) and not any(
        word in folded(name) for word in ("factor", "residual")
    )


def looks_like_weather(name: object) -> bool:
    return bool(re.search(r"wind|solar|pv|shore", folded(name))) and not any(
        word in folded(name) for word in ("speed", "capacity", "generation")
    )


def _find(name: str, series: xr.Dataset) -> str:
    known = [str(each) for each in series.data_vars]
    found = matches(name, known) or [
        each for each in known if folded(split_header(name)[0]) == folded(each)
    ]
    if len(found) == 1:
        return found[0]
    cure = f"Rename one of {found}." if found else suggest(name, known)
    raise BadInput(f"{source_of(series)} has no series '{name}', which the model needs. {cure}")


def _refuse(bad: np.ndarray, series: xr.Dataset, name: str, fault: str, cure: str) -> None:
    if bad.any():
        at = np.unravel_index(bad.argmax(), bad.shape)
        raise BadInput(
            f"{source_of(series)}: '{name}' {fault.format(values_of(series[name])[at])} at "
            f"{when(series['time'].values[at[0]])} ({bad.sum():,} in all). {cure}"
        )


def doubt_about_demand(values: np.ndarray, unit: str = "") -> str | None:
    """What seems wrong with a demand series, and its cure, to follow its name."""
    mean = np.nanmean(values)
    if mean < 0:
        return (
            f"is negative (mean {mean:.4g}), as Calliope writes demand. Demand is positive here: "
            "import it with `buq data import --scale -1`."
        )
    if (stated := parse_unit(unit)) and stated.name != "GW":
        return f"is in {stated.name}. Demand is in GW here: `buq data import` converts it."
    if mean > LARGEST_LIKELY_GW:
        return (
            f"has a mean of {mean:,.0f}, which looks like MW. Demand is in GW here: import it "
            "with `buq data import --unit MW`."
        )
    return None


def _check_role(series: xr.Dataset, name: str, role: str, values: np.ndarray) -> None:
    label = f"{source_of(series)}: '{name}'"
    if values.ndim != 1:
        raise BadInput(
            f"{label} has dimensions {series[name].dims}, and the model needs one number a step. "
            "`buq data import` splits it into one series for each label."
        )
    unit = parse_unit(series[name].attrs.get("units"))
    if role == "demand":
        if unit and unit.name != "GW":
            raise BadInput(
                f"{label} has the unit {unit.name}, and demand must be in GW. Convert it with "
                "`buq data import`."
            )
        if doubt := doubt_about_demand(values):
            warn(f"{label} {doubt}")
        return
    cure = (
        "Convert it with `buq data import`: `--capacity` for power, `--unit %` for percentages, "
        "`--unit 1 --clip` for small excesses."
    )
    outside = (values < 0) | (values > 1)
    _refuse(outside, series, name, "is a capacity factor outside 0 to 1: {:.10g}", cure)
    if unit and unit.name != "1" and values.any():
        raise BadInput(
            f"{label} has the unit {unit.name}, but is used as a capacity factor. {cure}"
        )


def check_for_model(series: xr.Dataset, needs: Mapping[str, str] | None) -> xr.Dataset:
    """Refuse series that a model cannot use, and return them under the model's names.

    `needs` maps names to "demand", "availability" or "other". None means all of the series.
    """
    roles = dict.fromkeys(map(str, series.data_vars), "other") if needs is None else needs
    found = {name: name if name in series.data_vars else _find(name, series) for name in roles}
    for name, own in found.items():
        values = values_of(series[own])
        cure = "Fill it in, or use `buq data import`, which leaves such steps out or, with "
        _refuse(
            np.isnan(values),
            series,
            own,
            "has a missing value",
            f"{cure}`--fill-gaps`, interpolates.",
        )
        _refuse(np.isinf(values), series, own, "is {}", "Correct it.")
        if roles[name] != "other":
            _check_role(series, own, roles[name], values)
    respelled = {name: own for name, own in found.items() if name != own}
    if not respelled:
        return series
    log.info("%s: took %s for %s.", source_of(series), list(respelled.values()), list(respelled))
    renamed = series.assign({name: series[own] for name, own in respelled.items()})
    return renamed.drop_vars([own for own in set(respelled.values()) if own not in roles])
