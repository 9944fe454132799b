"""What a model needs and gives, and how it would be solved, without solving it."""

import warnings
from dataclasses import dataclass, field

import xarray as xr

from buq_dask.errors import BadInput, BuqWarning
from buq_dask.models import load_model
from buq_dask.models.base import Model, Needed, Output
from buq_dask.series import open_series
from buq_dask.series.names import storable
from buq_dask.series.steps import span
from buq_dask.study import inputs
from buq_dask.types import ModelLike


@dataclass
class Inspection:
    name: str
    times: str = ""  # of its own series
    series: list[Needed] = field(default_factory=list)
    outputs: dict[str, Output] = field(default_factory=dict)
    solver: str = ""
    notes: list[str] = field(default_factory=list)  # what would be warned of
    unsupported: list[str] = field(default_factory=list)


def inspect_model(spec: ModelLike) -> Inspection:
    """A model that cannot be used at all is `BadInput`, as in a study."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BuqWarning)
        model = load_model(spec)
        found = _inspected(model)
    found.notes += [str(each.message) for each in caught if issubclass(each.category, BuqWarning)]
    return found


def _inspected(model: Model) -> Inspection:
    found = Inspection(model.name, series=model.listed_needs(), outputs=dict(model.outputs))
    if model.needs() is None:
        found.notes.append(
            "A function gets all the series, and names its outputs only when it is called."
        )
    if model.own_series() is not None:
        own = inputs.series_for(model, None)
        found.times = f"{span(own['time'].values)}, every {model.step_hours:g} h"
        model = model.prepared(inputs.as_sample(inputs.for_model(own, model.needs())))
    found.solver = model.route()
    try:
        model.check_lengths([2 * model.horizon_hours])
    except BadInput as error:
        found.unsupported.append(str(error))
    return found


def _template_series(model: Model) -> xr.Dataset:
    """The model's own series, under names that a file can hold and the model will find."""
    if (own := model.own_series()) is None:
        raise BadInput(
            f"{model.name} has no series of its own. `buq inspect` lists those that it needs, "
            "and `buq data synthetic` writes an example."
        )
    own = own.assign({n: own[n].assign_attrs(units=unit) for n, unit in model.own_units().items()})
    return open_series(own.rename({name: storable(str(name)) for name in own.data_vars}))


def own_series_of(spec: ModelLike) -> tuple[xr.Dataset, dict[str, Needed]]:
    """With what each series is."""
    model = load_model(spec)
    return _template_series(model), {storable(each.name): each for each in model.listed_needs()}
