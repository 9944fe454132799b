"""What every kind of model does alike when a design fixes its capacities."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from buq_dask import kinds
from buq_dask.errors import some, suggest
from buq_dask.models.base import LOSS_OF_LOAD, Output, Sample, bad_design
from buq_dask.timeaxis import HOURS_PER_YEAR

LOSS_OF_LOAD_OUTPUT = Output("h/yr", 0, HOURS_PER_YEAR, kinds.LOSS_OF_LOAD)
# Of a step's demand. A design meets its own peak exactly, so less than this is the solvers' noise.
LEAST_LOSS = 1e-6
# Of a step's demand: what the rule for ties tries to leave unmet in as many steps as it can. It is
# enough to count as a loss, and so little that any real shortfall can be spread that thinly.
SPREAD_LOSS = 10 * LEAST_LOSS

_ROUNDING = 1e-6  # the share by which a solver's capacity may lie outside its limits


class Limits(NamedTuple):
    """What a model allows of one capacity. They are equal where the model fixes it itself."""

    least: float
    most: float


def limits_of(outputs: Mapping[str, Output], names: Iterable[str]) -> dict[str, Limits]:
    return {name: Limits(outputs[name].lower, outputs[name].upper) for name in names}


def chosen_capacities(
    design: Mapping[str, float], limits: Mapping[str, Limits], model: str
) -> dict[str, float]:
    """A value for each capacity in `limits`. Totals and other outputs in `design` are ignored."""
    for name, value in design.items():
        if name not in limits and value != 0 and kinds.infer_kind(name) in kinds.CAPACITIES:
            raise bad_design(f"{model} has no '{name}'. {suggest(name, limits)}")
    optimised = [name for name, (least, most) in limits.items() if least < most]
    if missing := [name for name in optimised if name not in design]:
        raise bad_design(
            f"it has no value for {some(missing)}, which {model} optimises. "
            "Give each a value. Use 0 for a component that is not built."
        )
    size = max((abs(design.get(name, 0.0)) for name in limits), default=0.0)
    return {
        name: within(name, design.get(name, allowed.least), allowed, model, size)
        for name, allowed in limits.items()
    }


def within(name: str, value: float, limits: Limits, model: str, size: float) -> float:
    """`value`, freed of rounding past its limits. `size` is that of the design's largest."""
    nearest = float(min(max(value, limits.least), limits.most))
    # The second term is for limits of 0, which no share of the value would reach.
    if abs(nearest - value) <= _ROUNDING * (abs(value) + _ROUNDING**0.5 * size):
        return nearest + 0.0
    if limits.least == limits.most:
        raise bad_design(
            f"{name} is {value:.8g}, but {model} fixes it at {nearest:.8g}. "
            "Leave it out of the design, or change the model."
        )
    side = "least" if value < nearest else "most"
    raise bad_design(
        f"{name} is {value:.8g}, but {model} allows at {side} {nearest:.8g}. "
        "Change the design, or the model's limit."
    )


def last_resort_price(running_costs: Iterable[float]) -> float:
    """The price at which demand with no unmet cost is shed, given all other costs of energy.

    A higher one would cost the solvers digits that they need to distinguish the other costs.
    """
    return 1000 * (max(map(abs, running_costs), default=0.0) or 1.0)


def is_lost(unmet: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """Which steps lose load, given the system's unmet demand and its demand in each."""
    # The floor keeps noise from counting in steps with next to no demand.
    return unmet > LEAST_LOSS * np.maximum(demand, LEAST_LOSS**0.5 * demand.max())


def loss_of_load_hours(unmet: np.ndarray, demand: np.ndarray, sample: Sample) -> float:
    return float(sample.yearly(is_lost(unmet, demand)))


def unpriced_loss_warning(model: str) -> str:
    """It holds no figure, so that the results of many samples carry it once."""
    return (
        f"The design cannot always meet demand that has no unmet cost in {model}. This unmet "
        f"demand is included in gen_unmet_total and {LOSS_OF_LOAD}, but it adds no cost. So "
        "cost_total is too low, as is any regret. To include it, give unmet demand a cost."
    )
