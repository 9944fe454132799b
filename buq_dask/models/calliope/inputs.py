"""A Calliope model as its prepared inputs, which pickle and need none of its files."""

import hashlib
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask.errors import BadInput, some, warn
from buq_dask.lp.weighting import ramp_durations
from buq_dask.models.base import Sample
from buq_dask.models.framework.calling import quiet
from buq_dask.models.framework.outputs import as_demand, shortest_names
from buq_dask.models.framework.series import LARGER_IF_SHORT

_FOR_DISPLAY = ["name", "color"]
_OF_TIME_ITSELF = ["timestep_resolution", "timestep_weights"]
_PER_STEP = [
    *(f"{each}_use_{limit}" for each in ("source", "sink") for limit in ("min", "max", "equals")),
    *("export_min", "export_max"),
]
_TINY = 1e-9
_STANDARD_MATH = ("base", "milp")
_READS_DATES = re.compile(r"group_datetime|timesteps\s*[<>=]+\s*['\"]?\d{4}")


class Placement(NamedTuple):
    """Where a series goes in the model."""

    parameter: str
    labels: dict[str, str]  # by dimension, such as "techs"


@dataclass(frozen=True)
class Inputs:
    origin: str
    first_step: xr.Dataset  # all inputs, on one timestep
    settings: dict[str, Any]  # Calliope's own record of its configuration and math
    slots: dict[str, Placement]  # by the name of the series
    horizon_hours: float  # that the model's timesteps represent, with their weights
    own_math: str  # the user's own equations, as text
    own_constraints: frozenset[str]  # their names
    series_choose_equations: bool  # whether a `where` in them reads a series

    def digest(self) -> str:
        """A hash of all that Calliope is told, apart from the values of the series."""
        static = self.first_step.drop_vars(_FOR_DISPLAY, errors="ignore").copy(deep=True)
        for parameter, labels in self.slots.values():
            static[parameter].loc[labels] = 0.0
        static = static.drop_vars(["timesteps", "timestep_weights"])
        arrays = {
            name: [each.dims, each.values.tolist()] for name, each in static.variables.items()
        }
        horizon = self.horizon_hours if self.own_math else None
        stated = self.settings["math"]["build"], self.settings["config"]["build"]
        text = json.dumps([arrays, stated, self.slots, horizon], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:32]

    def stated(self, name: str, default: float) -> xr.DataArray:
        return self.first_step.get(name, xr.DataArray(default)).fillna(default)

    def storage_techs(self, which: xr.DataArray) -> list[str]:
        inputs = self.first_step
        stores = (inputs["base_tech"] == "storage") | (self.stated("include_storage", 0) == 1)
        found = inputs["active"] & stores & which
        return list(inputs["techs"].values[found.any(set(found.dims) - {"techs"}).values])

    def weight(self, sample: Sample) -> float:
        """Calliope scales its own costs. For a user's limits, the sample represents the horizon."""
        return self.horizon_hours / sample.hours if self.own_math else 1.0

    def on(self, sample: Sample) -> xr.Dataset:
        """The inputs with the sample's series, on a fresh index."""
        times = pd.DatetimeIndex(sample.times)
        inputs = self.first_step.isel(timesteps=np.zeros(sample.steps, int)).copy(deep=True)
        inputs = inputs.assign_coords(timesteps=times)
        inputs["timestep_resolution"][:] = sample.step_hours * sample.durations
        inputs["timestep_weights"][:] = self.weight(sample) * sample.shares / sample.durations
        for name, (parameter, labels) in self.slots.items():
            values = sample.values[name]  # Calliope's HiGHS backend refuses a tiny coefficient
            inputs[parameter].loc[labels] = np.where(np.abs(values) < _TINY, 0.0, values)
        if sample.weights:
            factors = dict.fromkeys(_PER_STEP, sample.durations)
            factors["flow_ramping"] = ramp_durations(sample.durations)
            for name in factors.keys() & inputs.keys():
                scaled = inputs[name] * xr.DataArray(factors[name], dims="timesteps")
                inputs[name] = scaled.assign_attrs(inputs[name].attrs)
        return inputs


@contextmanager
def quiet_calliope() -> Iterator[Any]:
    try:
        import calliope
    except ImportError as error:
        raise BadInput(
            "This model needs Calliope 0.7, on Python 3.12 or later: "
            f"pip install 'buq_dask[calliope]' ({error})"
        ) from None
    with quiet("calliope"):
        # A failed solve is raised as an error of ours.
        warnings.simplefilter("ignore", calliope.exceptions.BackendWarning)
        yield calliope


def open_model(path: Path) -> Any:
    with quiet_calliope() as calliope:
        try:
            return (calliope.read_netcdf if path.suffix == ".nc" else calliope.read_yaml)(path)
        except MemoryError:
            raise
        except Exception as error:
            raise BadInput(f"{path}: Calliope 0.7 cannot read it. {error}") from error


def read_inputs(model: Any, origin: str) -> tuple[Inputs, xr.Dataset]:
    """The model's inputs and its series. The model is left as it is."""
    _refuse_other_modes(model, origin)
    given = _without_empty_steps(_current_inputs(model))
    found = list(_varying(given, origin))
    names = shortest_names(_names(slot) for slot, _ in found)
    series = xr.Dataset(
        {name: ("time", values) for name, (_, values) in zip(names, found, strict=True)},
        {"time": given["timesteps"].values},
        {"source": origin},
    )
    settings = model.dump_all_attrs()
    settings["config"]["solve"] = {}  # its options are another solver's
    settings["config"]["build"] = model.config.build.model_dump() | {"backend": "highs"}
    replaced = model.config.init.math_paths.root
    own = [n for n in model.runtime.math_priority if n not in _STANDARD_MATH or n in replaced]
    maths = [settings["math"]["init"][name] for name in own]
    maths.append(_added_math(model, settings))
    own_math = " ".join(_texts(maths, ("expression", "where")))
    _refuse_other_math(own_math, settings["math"]["build"], origin)
    conditions = set(re.findall(r"\w+", " ".join(_texts(maths, ("where",)))))
    # The resolution is from the labels, and so includes any gap that follows.
    step = float(given["timestep_resolution"].min())
    horizon = step * float(given["timestep_weights"].sum())
    slots = {name: slot for name, (slot, _) in zip(names, found, strict=True)}
    inputs = Inputs(
        origin=origin,
        first_step=given.isel(timesteps=[0]).copy(deep=True),
        settings=settings,
        slots=slots,
        horizon_hours=horizon,
        own_math=own_math,
        own_constraints=frozenset(n for each in maths for n in each.get("constraints") or ()),
        series_choose_equations=any(slot.parameter in conditions for slot in slots.values()),
    )
    return inputs, series


def _current_inputs(model: Any) -> xr.Dataset:
    """With what `backend.update_input` has changed, which is not in `model.inputs`."""
    if not model.is_built:
        return model.inputs
    changed = {}
    for name, array in model.backend.inputs.data_vars.items():
        own = model.inputs.get(name, xr.DataArray(np.nan))
        if array.dtype.kind in "fi" and not array.broadcast_equals(own):
            changed[name] = array.assign_attrs(own.attrs)
    return model.inputs.assign(changed)


def _added_math(model: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """What `backend.add_constraint` and its like have put into the built math."""
    stated = [settings["math"]["init"].get(name, {}) for name in model.runtime.math_priority]
    return {
        group: {
            n: each for n, each in own.items() if not any(n in (m.get(group) or ()) for m in stated)
        }
        for group, own in settings["math"]["build"].items()
        if group in ("constraints", "variables", "global_expressions", "objectives")
    }


def _without_empty_steps(inputs: xr.Dataset) -> xr.Dataset:
    """Calliope's resampling fills a gap, such as a missing 29 February, with empty timesteps."""
    timed = [n for n in inputs if "timesteps" in inputs[n].dims and n not in _OF_TIME_ITSELF]
    return inputs.dropna("timesteps", how="all", subset=timed)


def _names(slot: Placement) -> tuple[str, str]:
    first = [slot.labels[dim] for dim in ("techs", "nodes") if dim in slot.labels]
    labels = first + [v for dim, v in sorted(slot.labels.items()) if dim not in ("techs", "nodes")]
    short = "_".join(first)
    is_demand = short and slot.parameter == "sink_use_equals"
    return as_demand(short) if is_demand else short, ".".join([slot.parameter, *labels])


def _texts(math: Any, keys: tuple[str, ...], key: str = "") -> Iterator[str]:
    if isinstance(math, dict):
        for inner, part in math.items():
            yield from _texts(part, keys, inner)
    elif isinstance(math, list):
        for part in math:
            yield from _texts(part, keys, key)
    elif key in keys:
        yield str(math)


def _refuse_other_math(own_math: str, built: dict[str, Any], origin: str) -> None:
    if dated := _READS_DATES.search(own_math):
        raise BadInput(
            f"{origin}: its custom math reads the calendar ({dated[0]}), but a sample does not "
            "keep the original dates. Give anything that depends on the date as a time series."
        )
    curves = built.get("piecewise_constraints") or {}
    if names := [name for name, each in curves.items() if each.get("active", True)]:
        raise BadInput(
            f"{origin}: the piecewise constraint {some(names)} is not supported, because "
            "Calliope's HiGHS backend cannot build it. If the curve is convex, write one "
            "constraint for each piece."
        )


def _refuse_other_modes(model: Any, origin: str) -> None:
    init, inputs = model.config.init, model.inputs
    if init.mode != "base":
        cure = "Fix each capacity, with equal flow_cap_min and flow_cap_max, and use mode: base."
        raise BadInput(
            f"{origin}: config.init.mode is '{init.mode}', which is not supported, because each "
            f"sample is one optimisation. {cure if init.mode == 'operate' else 'Use mode: base.'}"
        )
    if init.time_cluster is not None or np.ptp(inputs["timestep_weights"].values) > 0:
        raise BadInput(
            f"{origin}: its timesteps are clustered or weighted unequally, so they cannot be "
            "resampled. Remove config.init.time_cluster and timestep_weights."
        )
    for dim, labels in inputs.coords.items():
        if dim != "timesteps" and labels.dtype.kind == "M":
            raise BadInput(
                f"{origin} has a second dimension of dates, '{dim}', which is not supported. "
                "Give those inputs on timesteps."
            )


def check_storage(read: Inputs, mismatch: str) -> None:
    """Refuse a stock, and name a starting level, for a period of another length."""
    origin, stated, techs = read.origin, read.stated, read.storage_techs
    is_open, is_filled = stated("cyclic_storage", 1) == 0, stated("storage_initial", 0) > 0
    if filled := techs(is_open & is_filled):
        raise BadInput(
            f"{origin}: {some(filled)} starts with storage_initial, which gives a short sample "
            f"more free energy per hour than a long one. {mismatch}. Or set cyclic_storage: true."
        )
    if started := techs(is_open | is_filled):
        warn(
            f"{origin}: {some(started)} starts every sample at the same level. {LARGER_IF_SHORT} "
            "Set cyclic_storage: true, with no storage_initial."
        )


def long_storage(read: Inputs) -> list[str]:
    """The techs that can hold more than a day's energy, or that do not end as they begin."""
    stated = read.stated
    is_daily = stated("flow_cap_per_storage_cap_min", 0) * 24 >= 1
    is_daily = is_daily | (stated("storage_cap_max", np.inf) <= 24 * stated("flow_cap_min", 0))
    is_cyclic = (stated("cyclic_storage", 1) != 0) & (stated("storage_initial", 0) == 0)
    return read.storage_techs(~(is_daily & is_cyclic))


def _varying(inputs: xr.Dataset, origin: str) -> Iterator[tuple[Placement, np.ndarray]]:
    """Calliope spreads a constant over time if another tech's value varies: that is no series."""
    for parameter, array in sorted(inputs.drop_vars(_OF_TIME_ITSELF).data_vars.items()):
        if "timesteps" not in array.dims:
            continue
        array = array.transpose(..., "timesteps")
        values, missing = array.values, array.isnull().values
        same = (values == values[..., :1]) | (missing & missing[..., :1])
        for index in np.argwhere(~same.all(axis=-1)):
            labels = {str(d): array[d].values[i] for d, i in zip(array.dims, index, strict=False)}
            slot, column = Placement(str(parameter), labels), values[tuple(index)]
            if column.dtype.kind not in "fi" or not np.isfinite(column).all():
                raise BadInput(
                    f"{origin}: {_names(slot)[1]} varies, but is not a finite number at every "
                    "timestep. Fill in the missing values, because Calliope would use its default "
                    "there."
                )
            yield slot, column.astype(float)
