"""Read the capacities that a study fixes, and give them to its model."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask import kinds, yamlfile
from buq_dask.engine.results.store import open_store
from buq_dask.errors import BadInput, warn
from buq_dask.models.base import LOSS_OF_LOAD, Model, bad_design
from buq_dask.series.steps import years_of
from buq_dask.timeaxis import HOURS_PER_YEAR, step_hours

_FORMS = (
    "Give results or their folder, the outputs of one solve, or a mapping such as "
    "{cap_gas: 3.0}, which may be in a JSON or YAML file."
)


class Weather(NamedTuple):
    """The series that a design was made from."""

    name: str
    first: np.datetime64
    last: np.datetime64
    synthetic: bool
    without: list[int]  # years between those


@dataclass(frozen=True)
class Design:
    """Named values, of which a model takes its capacities."""

    values: dict[str, float]
    origin: str
    units: dict[str, str] = field(default_factory=dict)
    made_from: Weather | None = None

    def applied_to(self, model: Model, series: xr.Dataset) -> Model:
        """`model` with these capacities fixed. `series` holds every step that it will be given."""
        designed = model.with_design(self.values)
        self._check_units(designed)
        self._warn_of_own_years(series)
        return designed

    def attrs(self, designed: Model) -> dict[str, Any]:
        """What results say of the design. `design_note` is for whoever shows them."""
        note = f"The capacities are fixed by {self.origin}."
        if "design" in designed.describe():  # a function names its outputs itself
            note += (
                " gen_unmet_total is the expected energy not served (EENS), and "
                f"{LOSS_OF_LOAD} the loss of load expectation (LOLE). "
                "They cover weather and demand, but not outages."
            )
        if self.made_from is None:
            note += " If the design was made from these years, the results are too optimistic."
        linked = {"links_years": 1} if designed.links_years else {}
        return {"design": self.origin, "design_note": note, **linked}

    def _check_units(self, designed: Model) -> None:
        for name, unit in self.units.items():
            output = designed.output(name)
            own = output.unit if kinds.is_capacity(name, output.kind) else ""
            if unit and own and unit != own:
                raise bad_design(
                    f"{name} is in {unit}, but {designed.name} has it in {own}. "
                    "Convert the capacities, and give them as a mapping."
                )

    def _warn_of_own_years(self, series: xr.Dataset) -> None:
        own, times = self.made_from, series["time"].values
        if own is None or own.synthetic != bool(series.attrs["synthetic"]):
            return
        shared = times[(own.first <= times) & (times <= own.last)]
        shared = shared[~np.isin(years_of(shared), own.without)]
        if not len(shared):
            return
        years = dict.fromkeys(str(each) for each in shared[[0, -1]].astype("datetime64[Y]"))
        name = str(series.attrs["source"])
        doubt = (
            f"If {own.name} and {name} hold the same weather, the" if own.name != name else "The"
        )
        share = f"{len(shared) / len(times):.0%}" if len(shared) < len(times) else "all"
        warn(
            f"{doubt} design is tested on weather that it was made from ({' to '.join(years)}: "
            f"{share} of the steps), so the results are too optimistic. For a fair test, use other "
            "years."
        )


def has_foresight(designed: Model, period: xr.Dataset) -> bool:
    """Whether one problem for the period lets a good year help a bad one."""
    times = period["time"].values
    return designed.links_years and len(times) * step_hours(times) >= 1.5 * HOURS_PER_YEAR


def warn_of_foresight(designed: Model, period: xr.Dataset) -> None:
    if has_foresight(designed, period):
        warn(
            "These years are operated as one problem, so storage or an emissions budget can be "
            "saved for a bad year with perfect foresight. That understates unmet demand. Solve one "
            "year at a time, or use `run` with `verify: true`, which shows both."
        )


def read_design(given: Any, folder: Path) -> Design:
    """A relative path starts from `folder`."""
    if isinstance(given, str | os.PathLike):
        return _from_path(folder / Path(given).expanduser())
    if isinstance(given, xr.Dataset):
        return _from_results(given)
    if isinstance(given, xr.DataArray):
        return _from_outputs(given, given.attrs, given.name)
    if isinstance(given, Mapping | pd.Series):
        return Design(_numbers(dict(given.items())), "the design given")
    raise bad_design(f"a {type(given).__name__} is not a design. {_FORMS}")


def _from_path(path: Path) -> Design:
    try:
        if path.is_file() and path.suffix.lower() in (".json", ".yaml", ".yml"):
            given: Any = yamlfile.read_yaml(path)
        else:
            given = open_store(path)
    except BadInput as error:
        raise bad_design(str(error)) from None
    return replace(read_design(given, path.parent), origin=path.name)


def _from_results(results: xr.Dataset) -> Design:
    if "point" not in results:
        raise bad_design(f"this Dataset has no point estimate. {_FORMS}")
    return _from_outputs(results["point"], results.attrs, results.attrs.get("model_name"))


def _from_outputs(outputs: xr.DataArray, attrs: Mapping[str, Any], model: object) -> Design:
    if "compared" in attrs:
        raise bad_design("these results are the difference of two studies. Give one of the two.")
    if outputs.dims != ("output",) or "output" not in outputs.coords:
        raise bad_design(
            f"it lies on ({', '.join(map(str, outputs.dims))}), and a design has one value for "
            "each `output`. Select one solve."
        )
    names = outputs["output"].values.tolist()
    units = outputs["unit"].values.tolist() if "unit" in outputs.coords else [""] * len(names)
    made_from = None
    # Results that had a design themselves do not say which weather that was made from.
    if "design" not in attrs and (period := attrs.get("point_period")):
        first, last = map(np.datetime64, period.split("/"))
        without = json.loads(attrs.get("point_without", "[]"))
        made_from = Weather(attrs["series_name"], first, last, bool(attrs["synthetic"]), without)
    return Design(
        _numbers(dict(zip(names, outputs.values.tolist(), strict=True))),
        f"the plan of {model} for {made_from.name}" if made_from else "the design given",
        dict(zip(names, units, strict=True)),
        made_from,
    )


def _numbers(given: Mapping[Any, Any]) -> dict[str, float]:
    numbers = {}
    for name, value in given.items():
        number = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(number, bool) or not isinstance(number, Real) or not math.isfinite(number):
            raise bad_design(f"{name} is {number!r:.60}. Give a finite number.")
        numbers[str(name)] = float(number)
    return numbers
