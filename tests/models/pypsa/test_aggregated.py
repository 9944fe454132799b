"""PyPSA networks with fewer steps, whether we aggregate them or they come so."""

import dataclasses

import numpy as np
import pytest
from framework_checks import as_sample, steps_of

import buq_dask as buq
from buq_dask.errors import BadInput, BuqWarning
from buq_dask.lp.compare import differences
from buq_dask.lp.template import Filled
from buq_dask.models import load_model
from buq_dask.models.aggregation import aggregated
from buq_dask.models.base import Weights

pytest.importorskip("pypsa")
pytest.importorskip("tsam")
from pypsa_examples import two_towns, year_from, yearly_cost

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def with_storage(n, max_hours=4):
    cost = 2e4 * n.snapshot_weightings.objective.sum() / 8760
    keys = {"p_nom_extendable": True, "cyclic_state_of_charge": True, "efficiency_store": 0.9}
    n.add("StorageUnit", "battery", bus="south", max_hours=max_hours, capital_cost=cost, **keys)
    return n


def prepared(n, aggregate, design=None):
    model = load_model(n, aggregate=aggregate, prices=design is None)
    model = model if design is None else model.with_design(design)
    source = as_sample(model.own_series())
    return model.prepared(source), source


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
@pytest.mark.parametrize(
    ("aggregate", "positions"),
    [
        pytest.param({"step": "2h"}, np.repeat(np.arange(24), 2), marks=pytest.mark.slow),
        ({"segments": 4400}, np.repeat(np.arange(24), np.resize([1, 3], 24))),
        pytest.param({"days": 183}, np.tile(np.arange(24), 2), marks=pytest.mark.slow),
    ],
)
def test_an_aggregation_that_loses_nothing_changes_nothing(aggregate, positions):
    model, source = prepared(with_storage(two_towns(48)), aggregate)
    whole = steps_of(source, positions)
    short = aggregated(whole, model.solving.aggregate, model.needs())
    assert short.steps == 24
    assert short.cycle or isinstance(model._problem(short), Filled)
    ours, full = model.solve(short).outputs, model.solve(whole).outputs
    assert full["cap_battery"] > 1
    for name in full:
        if name.startswith(("cost", "cap", "demand", "emissions", "curtailment", "gen_ccgt")):
            assert ours[name] == pytest.approx(full[name], rel=1e-5, abs=1e-2), name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_unmet_energy_and_hours_of_a_design_are_weighted():
    n = with_storage(two_towns(48))
    design = buq.solve(n).to_series().filter(regex="^cap_(?!shed)") * 0.93
    model, source = prepared(n, {"segments": 4400}, design.to_dict())
    whole = steps_of(source, np.repeat(np.arange(24), np.resize([1, 3], 24)))
    short = aggregated(whole, model.solving.aggregate, model.needs())
    ours, full = model.solve(short).outputs, model.solve(whole).outputs
    assert 0 < full["loss_of_load_hours"] < 8760
    for name in "gen_unmet_total", "loss_of_load_hours", "cost_total":
        assert ours[name] == pytest.approx(full[name], rel=1e-6)


@pytest.mark.slow
def test_the_template_states_what_pypsa_does_for_any_weights():
    n = with_storage(two_towns(48))
    n.storage_units.loc["battery", ["standing_loss", "marginal_cost_storage"]] = 0.01, 0.1
    n.storage_units_t.inflow["battery"] = np.linspace(1, 9, 48)
    n.generators.loc["ccgt", ["ramp_limit_up", "ramp_limit_down", "e_sum_max"]] = 0.1, 0.2, 3e4
    model, source = prepared(n, {"segments": 1000})
    random = np.random.default_rng(0)
    weights = Weights(10 ** random.uniform(-1, 2, 48), 10 ** random.uniform(-1, 2, 48))
    sample = dataclasses.replace(model.use.read(source), weights=weights)
    filled, built = model._problem(sample), model._build(sample)
    assert isinstance(filled, Filled)
    assert not differences(built, filled)
    [row] = [key for key in built.row_keys if "ramp_limit_up" in key.name]
    factors = built.program.matrix[built.find_row(row)[1:]][:, built.columns.step < 0].sum(axis=1)
    np.testing.assert_allclose(-factors, 0.1 * (weights.durations[1:] + weights.durations[:-1]) / 2)


def test_what_fewer_snapshots_would_change_is_refused():
    with pytest.raises(BadInput, match="'battery' can store energy for more than a day"):
        load_model(with_storage(two_towns(), max_hours=168), aggregate={"days": 30})
    n = two_towns()
    n.add("Store", "cavern", bus="south", e_nom_extendable=True, e_cyclic=True)
    with pytest.raises(BadInput, match="'cavern' can store energy for more than a day"):
        load_model(n, aggregate={"days": 30})
    n.add("Generator", "coal", bus="south", p_nom=9, committable=True, min_up_time=4)
    with pytest.raises(BadInput, match="coal: min_up_time"):
        load_model(n, aggregate={"step": "3h"})


def segmented(year):
    """With snapshots of 1 to 13 days, whose weights for storage are others."""
    n = with_storage(year_from(str(year)), max_hours=300)
    days = len(n.snapshots)
    starts = np.r_[0, np.cumsum(np.random.default_rng(year).integers(1, 14, 40))]
    n.set_snapshots(n.snapshots[starts])
    n.snapshot_weightings.loc[:, :] = 24.0 * np.diff(starts, append=days)[:, None]
    n.snapshot_weightings["stores"] /= 2
    n.generators.loc["ccgt", "ramp_limit_up"] = 0.3
    return n


@pytest.mark.slow
def test_a_network_with_unequal_weights_costs_what_pypsa_says():
    cost = yearly_cost(segmented(2013))
    assert buq.solve(segmented(2013)).sel(output="cost_total") == pytest.approx(cost, rel=1e-8)
    with pytest.raises(BadInput, match="one such network for each weather year"):
        buq.run(segmented(2013))
    with pytest.raises(BadInput, match="aggregated already"):
        buq.solve(segmented(2013), aggregate={"step": "2d"})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_a_study_of_aggregated_years_draws_whole_years(client):
    networks = [segmented(year) for year in range(2011, 2016)]
    with pytest.warns(BuqWarning, match="months and weeks cannot be drawn"):
        results = buq.run(networks, samples=3, verify=True, jackknife=True, client=client)
    assert list(results.scheme.values) == ["years"]
    assert not results.attrs["failed"]
    costs = results.yearly.sel(output="cost_total")
    np.testing.assert_allclose(costs, [*map(yearly_cost, networks)], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
@pytest.mark.parametrize("name", ["europe_61_weekly", "europe_37_100_sampled_hours"])
def test_published_aggregated_networks_cost_what_pypsa_says(name, shared):
    from buq_dask.models.pypsa.reading import open_network

    path = shared / f"data/networks/{name}.nc"
    n = open_network(path)
    assert buq.optimize(n) == ("ok", "optimal")  # on PyPSA's own matrices, for which HiGHS is slow
    cost = n.objective + n.objective_constant
    assert buq.solve(path).sel(output="cost_total") == pytest.approx(cost, rel=1e-7)
