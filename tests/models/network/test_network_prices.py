"""A network file's prices, against the change in its cost."""

import dataclasses

import numpy as np
import pytest
from framework_checks import SIGNS

import buq_dask as buq
from buq_dask.models import load_model
from buq_dask.models.base import Sample

LOSSY = {"network": "lp_planning", "set": {"lines.transmission_region1_region2.loss": 0.05}}


def sample_for(model, steps, hours):
    series = buq.synthetic_series(years=1).isel(time=slice(0, steps * 29, 29))
    return Sample(
        {name: series[name].values for name in model.needs()}, hours, np.datetime64("2001")
    )


@pytest.mark.parametrize(
    ("spec", "solver", "hours", "used"),
    [
        (LOSSY, "auto", 1, "fast"),
        (LOSSY, "direct", 3, "direct"),
        ("storage_planning", "auto", 3, "interior"),
    ],
)
def test_prices_are_what_more_demand_costs(spec, solver, hours, used):
    model = load_model(spec, solver=solver, prices=True)
    solved = model.solve(sample := sample_for(model, 120, hours))
    found, demand = solved.outputs, sample.values["demand_region4"]
    assert solved.solver == used
    for name, more in (("price_region4", 1e-3), ("demand_price_region4", 1e-5 * demand)):
        values = {**sample.values, "demand_region4": demand + more}
        cost = model.solve(dataclasses.replace(sample, values=values)).outputs["cost_total"]
        assert found[name] == pytest.approx(
            (cost - found["cost_total"]) / 8760 / np.mean(more), rel=2e-3
        )
    terms = [value * SIGNS.get(model.output(name).kind, 0) for name, value in found.items()]
    assert abs(sum(terms)) < 1e-7 * max(terms)
    # What is built freely earns just its costs.
    plants = {n: g for n, g in model.network.generators.items() if g.technology == "wind"}
    costs = sum(
        g.install_cost * found[f"cap_{n}"] + g.generation_cost * found[f"gen_{n}"]
        for n, g in plants.items()
    )
    assert found["market_value_wind_total"] * found["gen_wind_total"] == pytest.approx(
        costs, rel=1e-5
    )


def test_the_shadow_price_is_what_one_more_tonne_saves():
    caps = 5e7, 5.0001e7
    models = [
        load_model({"network": "lp_planning", "set": {"emissions_cap": c}}, prices=True)
        for c in caps
    ]
    tight, loose = (each.solve(sample_for(each, 120, 3)).outputs for each in models)
    saved = 1e6 * (tight["cost_total"] - loose["cost_total"]) / np.ptp(caps)
    assert tight["shadow_price_emissions_cap"] == pytest.approx(saved, rel=1e-3) and saved > 1


def test_a_function_is_told_to_give_its_own():
    with pytest.raises(buq.BadInput, match="dual_value"):
        buq.solve(lambda sample: {"x": 1}, prices=True)
