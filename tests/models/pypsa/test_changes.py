"""`set`, `scale` and uncertain parameters, against the same change made in PyPSA."""

import numpy as np
import pytest
from framework_checks import ready

pytest.importorskip("pypsa")
from pypsa_examples import two_towns, yearly_cost

import buq_dask as buq
from buq_dask.models import load_model

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")


def towns():
    n = two_towns(24, 3)
    n.add("GlobalConstraint", "co2.cap", sense="<=", constant=1e9)
    return n


@pytest.mark.slow
def test_changes_give_what_the_changed_network_does_and_leave_the_given_one():
    n, changed = towns(), towns()
    spec = {
        "set": {
            "global_constraints.co2.cap.constant": 4000,
            "links.cable.p_nom_extendable": False,
            "links.*.p_nom": 900,
        },
        "scale": {"generators.wind.capital_cost": 1.2, "loads.town.p_set": 1.1},
    }
    changed.global_constraints["constant"] = 4000.0
    changed.links["p_nom_extendable"], changed.links["p_nom"] = False, 900.0
    changed.generators.loc["turbines", "capital_cost"] *= 1.2
    changed.loads_t.p_set *= 1.1
    series = load_model(n).own_series()
    for given in None, series:  # other series are scaled too
        ours = buq.solve({"pypsa": n, **spec}, given).sel(output="cost_total")
        assert ours == pytest.approx(yearly_cost(changed), rel=1e-7)
    assert load_model(n).describe() == load_model(towns()).describe()
    scaled = load_model({"pypsa": n, "scale": {"loads.town.p_set": 1.1}})
    assert scaled.describe() != load_model(n).describe()


@pytest.mark.parametrize(
    ("how", "key", "said"),
    [
        ("scale", "generators.wnd.capital_cost", "The nearest are 'wind'"),
        ("scale", "generator.wind.capital_cost", "Did you mean 'generators'"),
        ("scale", "generators.wind.capitalcost", "Did you mean 'capital_cost'"),
        ("scale", "generators.wind", "give three parts"),
        ("scale", "links.cable.marginal_cost", "no factor changes it"),
        ("set", "generators.wind.p_max_pu", "is a time series"),
        ("set", "generators.wind.p_nom", "p_nom_min or p_nom_max"),
        ("set", "generators.wind.committable", "true or false"),
    ],
)
def test_a_change_that_would_do_nothing_is_refused(how, key, said):
    with pytest.raises(buq.BadInput, match=said):
        load_model({"pypsa": two_towns(), how: {key: 2}})


@pytest.mark.slow
def test_a_parameter_takes_the_place_of_the_stated_change():
    key = "generators.wind.capital_cost"
    model, source = ready({"pypsa": two_towns(), "scale": {key: 3}}, once=False)
    drawn = model.with_parameters({f"scale.{key}": 1.5, "generators.gas.marginal_cost": 70})
    n = two_towns()
    n.generators.loc["turbines", "capital_cost"] *= 1.5
    n.generators.loc["ccgt", "marginal_cost"] = 70
    assert drawn.solve(source).outputs["cost_total"] == pytest.approx(yearly_cost(n), rel=1e-7)
    assert model.solve(source).outputs["cost_total"] > 1.01 * yearly_cost(n)


@pytest.mark.slow
def test_a_study_with_an_uncertain_cost(client):
    spread = {"distribution": "lognormal", "mean": 1, "sd": 0.2}
    keys = {"lengths": {"weeks": ["4w"]}, "samples": 3, "prices": True, "client": client}
    results = buq.run(
        two_towns(365, 24), parameters={"scale.generators.gas.capital_cost": spread}, **keys
    )
    both = results.sel(output="cost_total").squeeze()
    assert np.array_equal(both.paired1 > both.replicates, both.parameter_values > 1)


def test_a_capacity_that_an_overnight_cost_of_0_makes_free_is_not_an_output():
    n = two_towns()
    n.generators.loc["ccgt", ["discount_rate", "lifetime"]] = 0.07, 25.0
    changed = load_model({"pypsa": n, "set": {"generators.ccgt.overnight_cost": 0}})
    assert "cap_ccgt" in load_model(n).outputs
    n.generators.loc["ccgt", "overnight_cost"] = 0.0
    assert "cap_ccgt" not in changed.outputs and changed.outputs == load_model(n).outputs
