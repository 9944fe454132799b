"""Among equal costs the least throughput, and who finds it."""

import numpy as np
import pytest
from generated_networks import make_network, make_sample
from network_checks import largest_difference, model_of, sample_of
from solver_checks import starting_with

from buq_dask.models.base import Solving
from buq_dask.models.network.model import NetworkModel
from buq_dask.solvers import ties

FREE = {"bus": "town", "generation_cost": 0}
SPARE_WIND = {
    "buses": {"town": {"demand": "demand"}},
    "generators": {
        "wind": FREE | {"capacity": 30, "availability": "wind"},
        "river": FREE | {"capacity": 8},
    },
    "storage": {"battery": {"bus": "town", "capacity": 9, "duration": 4, "charge_efficiency": 0.9}},
}


@pytest.mark.parametrize("solver", ["interior", "piqp", "direct"])
def test_storage_gives_only_what_no_free_plant_can(solver):
    sample = sample_of({"demand": [10] * 8, "wind": [1, 0] * 4})
    solution = starting_with(solver, model_of(SPARE_WIND)).solve(sample)
    assert solution.solver == solver
    assert solution.outputs["gen_battery"] == pytest.approx((10 - 8) / 2 * 8760)


@pytest.mark.parametrize("solver", ["fast", "interior", "direct"])
def test_a_lossy_line_carries_only_what_no_free_plant_can(solver):
    network = {
        "buses": {"town": {"demand": "demand"}, "coast": {}},
        "generators": {
            "wind": FREE | {"bus": "coast", "capacity": 30},
            "river": FREE | {"capacity": 8},
        },
        "lines": {"cable": {"buses": ["coast", "town"], "capacity": 20, "loss": 0.05}},
    }
    solution = starting_with(solver, model_of(network)).solve(sample_of({"demand": [10, 9]}))
    assert solution.solver == solver and solution.outputs["gen_river"] == pytest.approx(8 * 8760)


@pytest.mark.parametrize("gap", [1e-9, 1e-6])
def test_large_parts_go_to_the_interior_method_and_end_at_the_corner_of_highs(monkeypatch, gap):
    model = NetworkModel(make_network(2, 2, 4, 1, ["equal_stores"]))
    sample = make_sample(2, model.network, 150)
    expected = model.direct().solve(sample, hint={}).outputs
    assert expected["cap_twin"] > 0.1 and expected["cap_other_twin"] == 0
    monkeypatch.setattr(ties, "_LARGEST_TABLEAU", 2000)
    monkeypatch.setattr(ties, "Highs", None)
    solution = starting_with("interior", model.with_solving(Solving(gap))).solve(sample, hint={})
    assert solution.solver == "interior"
    if gap == 1e-9:
        assert largest_difference(solution.outputs, expected)[0] <= 1e-6
    assert solution.outputs["cap_other_twin"] < np.sqrt(gap)
    assert solution.outputs["cost_total"] == pytest.approx(expected["cost_total"], rel=gap)
