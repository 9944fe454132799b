"""What a model needs and gives, and how it would be solved, without solving it."""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import xarray as xr

from buq_dask.errors import BadInput, BuqWarning
from buq_dask.models import load_model
from buq_dask.models.base import Model
from buq_dask.models.framework.model import FrameworkModel
from buq_dask.models.network.model import NetworkModel
from buq_dask.models.network.outputs import describe_outputs
from buq_dask.series import open_series
from buq_dask.series.names import storable
from buq_dask.series.steps import span
from buq_dask.study import inputs
from buq_dask.types import ModelLike


class Needed(NamedTuple):
    name: str
    meaning: str
    unit: str
    mean: float | None = None  # of the model's own


@dataclass
class Inspection:
    name: str
    times: str = ""  # of its own series
    series: list[Needed] = field(default_factory=list)
    outputs: dict[str, str] = field(default_factory=dict)  # with their units
    solver: str = ""
    notes: list[str] = field(default_factory=list)  # what would be warned of
    unsupported: list[str] = field(default_factory=list)


def inspect_model(spec: ModelLike) -> Inspection:
    """A model that cannot be used at all is `BadInput`, as in a study."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BuqWarning)
        model = load_model(spec)
        found = _of_framework(model) if isinstance(model, FrameworkModel) else _of_other(model)
    found.notes += [str(each.message) for each in caught if issubclass(each.category, BuqWarning)]
    return found


def _of_framework(model: FrameworkModel) -> Inspection:
    own, use = inputs.series_for(model, None), model.use
    found = Inspection(model.name, f"{span(own['time'].values)}, every {use.step_hours:g} h")
    for name, need in use.needs.items():
        unit = "1" if need.is_share else need.unit or need.usual_unit or "the model's"
        found.series.append(Needed(name, need.place, unit, use.sizes[name]))
    found.outputs = {name: output.unit for name, output in model.outputs.items()}
    ready = model.prepared(inputs.as_sample(inputs.for_model(own, model.needs())))
    found.solver = ready.route()
    try:
        ready.check_lengths([2 * ready.horizon_hours])
    except BadInput as error:
        found.unsupported.append(str(error))
    return found


def _of_other(model: Model) -> Inspection:
    if not isinstance(model, NetworkModel):
        note = "A function gets all the series, and names its outputs only when it is called."
        return Inspection(model.name, solver="its own code", notes=[note])
    return Inspection(
        model.name,
        series=[
            Needed(name, role, "GW" if role == "demand" else "1")
            for name, role in model.needs().items()
        ],
        outputs={n: each.unit for n, each in describe_outputs(model.network, model.name).items()},
        solver=str(model.solver_choice()),
    )


def template_series(spec: ModelLike) -> xr.Dataset:
    """The model's own series, under names that a file can hold and the model will find."""
    model = load_model(spec)
    if (own := model.own_series()) is None:
        raise BadInput(
            f"{model.name} holds no series of its own. `buq inspect` lists those that it needs, "
            "and `buq data synthetic` writes an example."
        )
    return open_series(own.rename({name: storable(str(name)) for name in own.data_vars}))
