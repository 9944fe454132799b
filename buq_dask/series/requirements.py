"""Check series against what a model needs of them."""

import logging
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput, some, suggest, warn
from buq_dask.series.dataset import column_names, source_of, values_of
from buq_dask.series.names import folded, matches, storable
from buq_dask.series.steps import when
from buq_dask.series.units import parse_unit, split_header

log = logging.getLogger(__name__)

# The largest national grid, China's, averages about 1,100 GW.
LARGEST_LIKELY_GW = 1500.0
_MISSING_CURE = (
    "Fill it in, or use `buq data import`. That leaves out such time steps or, with "
    "`--fill-gaps 3h`, interpolates them."
)


def found_for(series: xr.Dataset, needs: Iterable[str]) -> dict[str, str]:
    """The series' own name for each that is needed. One error names all that are missing."""
    known = [str(each) for each in series.data_vars]
    found = {
        name: [name]
        if name in series.data_vars
        else matches(name, known)
        or matches(storable(name), known)
        or [each for each in known if folded(split_header(name)[0]) == folded(each)]
        for name in needs
    }
    source = source_of(series)
    missing = [name for name, own in found.items() if not own]
    spare = [name for name in known if [name] not in found.values()]
    if timeless := [name for name in missing if name in series.coords and name != "time"]:
        raise BadInput(
            f"{source}: {some(timeless)} must have the dimension time to be a series. A function "
            "model always receives the variables without time, so do not list them in its `series`."
        )
    wide = [each for each in series.values() if each.ndim > 1] if missing else []
    columns = [name for each in wide for name in column_names(each)]
    if len(missing) > 1:
        cure = f" It also contains {some(spare, len(spare))}." if spare else ""
        cure += f" Name one label of a variable as in {some(columns, 3)}." if columns else ""
        raise BadInput(
            f"{source} does not have {len(missing):,} series that the model needs: "
            f"{some(missing, len(missing))}.{cure} `buq data import --column NAME=HEADER` can give "
            "your series those names. `buq inspect` describes each one."
        )
    for name, own in found.items():
        if len(own) != 1:
            cure = f"Rename one of {own}." if own else suggest(name, known + columns)
            raise BadInput(f"{source} has no series '{name}', which the model needs. {cure}")
    return {name: own for name, [own] in found.items()}


def _refuse(bad: np.ndarray, series: xr.Dataset, name: str, fault: str, cure: str) -> None:
    if bad.any():
        at = np.unravel_index(bad.argmax(), bad.shape)
        raise BadInput(
            f"{source_of(series)}: '{name}' {fault.format(values_of(series[name])[at])} at "
            f"{when(series['time'].values[at[0]])} ({bad.sum():,} in all). {cure}"
        )


def doubt_about_demand(values: np.ndarray, unit: str = "") -> str | None:
    """What seems wrong with a demand series, and its cure, to follow its name."""
    median = np.nanmedian(values)  # which one sentinel of -9999 or 1e20 does not move
    if median < 0:
        return (
            f"is negative (median {median:.4g}), which is Calliope's convention. Demand must be "
            "positive here: import it with `buq data import --scale -1`."
        )
    if (stated := parse_unit(unit)) and stated.name != "GW":
        return f"is in {stated.name}. Demand must be in GW: `buq data import` converts it."
    if median > LARGEST_LIKELY_GW:
        return (
            f"has a median of {median:,.0f}, which looks like MW. Demand must be in GW: import it "
            "with `buq data import --unit MW`."
        )
    return None


def _check_role(series: xr.Dataset, name: str, role: str, values: np.ndarray) -> None:
    label = f"{source_of(series)}: '{name}'"
    if values.ndim != 1:
        raise BadInput(
            f"{label} has dimensions {series[name].dims}, but the model needs one number for each "
            f"time step. Name one of its series, as in '{column_names(series[name])[0]}'. `buq "
            "data import` splits it into one series for each label, or uses the members of an "
            "ensemble as additional years."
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
        "Convert it with `buq data import`: use `--capacity` for power, `--unit %` for "
        "percentages, or `--unit 1 --clip` for values slightly outside the range."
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
    found = found_for(series, roles)
    for name, own in found.items():
        values = values_of(series[own])
        _refuse(np.isnan(values), series, own, "has a missing value", _MISSING_CURE)
        _refuse(np.isinf(values), series, own, "is {}", "Correct it.")
        if roles[name] != "other":
            _check_role(series, own, roles[name], values)
    respelled = {name: own for name, own in found.items() if name != own}
    if not respelled:
        return series
    log.info("%s: using %s as %s.", source_of(series), list(respelled.values()), list(respelled))
    renamed = series.assign({name: series[own] for name, own in respelled.items()})
    return renamed.drop_vars([own for own in set(respelled.values()) if own not in roles])
