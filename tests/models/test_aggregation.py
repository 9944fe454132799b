"""Aggregated steps, for network files, functions and studies."""

import dataclasses

import numpy as np
import pytest
from framework_checks import as_sample, weather
from small_studies import assert_same_results, daily_series

import buq_dask as buq
from buq_dask.errors import BadInput, BuqWarning
from buq_dask.lp.template import Filled
from buq_dask.models.aggregate_key import Aggregate
from buq_dask.models.aggregation import aggregated
from buq_dask.models.base import Sample, Solving, Weights
from buq_dask.models.network.model import NetworkModel
from buq_dask.models.network.schema import Network
from buq_dask.report import print_results

pytest.importorskip("tsam")

START = np.datetime64("2019-01-01")


def town(*, loss=0.0, ramp=None, duration=4, solver="auto", **more):
    gas = {"bus": "town", "install_cost": 60, "generation_cost": 0.06, "emissions": 400}
    store = {"bus": "town", "install_cost": 9, "charge_efficiency": 0.9, "standing_loss": loss}
    stated = {
        "buses": {"town": {"demand": "demand", "unmet_cost": 0.4}},
        "generators": {
            "gas": gas | {"ramp_limit": ramp},
            "wind": {"bus": "town", "install_cost": 300, "availability": "wind"},
        },
        "storage": {"battery": store | {"duration": duration, "energy_cost": 1}},
        "emissions_cap": 7e8,
    }
    model = NetworkModel(Network.model_validate(stated | more), solver=solver)
    return model.with_solving(Solving(prices=True))


def sample_of(positions):
    demand, wind = weather(max(positions) + 1)
    return Sample({"demand": demand[positions], "wind": wind[positions]}, 1.0, START)


def fewer(sample, **stated):
    return aggregated(sample, Aggregate.of(stated), None)


# What the optimum decides. A battery may cycle within a run of equal steps, for example.
DECIDED = [
    "cost_total",
    "cap_gas",
    "cap_wind",
    "cap_battery",
    "gen_gas",
    "gen_unmet_total",
    "demand_total",
]
DECIDED += ["emissions_total", "shadow_price_emissions_cap", "demand_price_town"]


def assert_alike(ours, theirs, names=DECIDED):
    for name in names:
        assert ours.outputs[name] == pytest.approx(theirs.outputs[name], rel=2e-6, abs=1e-4), name


@pytest.mark.parametrize(
    ("stated", "positions", "steps"),
    [
        ({"step": "3h"}, np.repeat(np.arange(80), 3), 80),
        ({"step": "3h"}, np.repeat(np.arange(80), 3)[:-1], 80),
        ({"segments": 3200}, np.repeat(np.arange(80), np.resize([1, 5, 2, 4], 80)), 80),
        ({"days": 100}, np.tile(np.arange(24), 10), 24),
    ],
)
def test_an_aggregation_that_loses_nothing_changes_nothing(stated, positions, steps):
    model, whole = town(), sample_of(positions)
    short = fewer(whole, **stated)
    assert (short.steps, short.hours) == (steps, whole.hours)
    full = model.solve(whole)
    assert min(full.outputs[name] for name in ("cap_battery", "shadow_price_emissions_cap")) > 0
    assert_alike(model.solve(short), full)


def test_days_are_weighted_by_how_often_they_come():
    model = town(storage={})
    whole = sample_of(np.concatenate([24 * day + np.arange(24) for day in (0, 1, 0, 0, 2, 1, 0)]))
    short = fewer(whole, days=200)
    assert sorted({*short.shares}) == [1, 2, 4]
    assert_alike(model.solve(short), model.solve(whole), {*DECIDED} - {"cap_battery"})


def test_no_energy_passes_between_representative_days():
    values = {"demand": np.full(48, 10.0), "wind": np.repeat([1.0, 0.0], 24)}
    days = Sample(values, 1.0, START, weights=Weights(np.ones(48), np.ones(48), 24))
    model = town(duration=24, emissions_cap=4e6)
    assert model.solve(dataclasses.replace(days, weights=None)).outputs["gen_battery"] > 1000
    assert model.solve(days).outputs["gen_battery"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("cycle", [0, 24])
def test_the_template_and_our_solver_agree_with_highs_on_any_weights(cycle):
    random = np.random.default_rng(cycle)
    durations = random.integers(1, 2 if cycle else 9, 360) * 1.0
    weights = Weights(10 ** random.uniform(-1, 2, 360), durations, cycle)
    sample = dataclasses.replace(sample_of(np.arange(360)), weights=weights)
    fast, plain = (town(loss=0.01, ramp=0.02, solver=solver) for solver in ("auto", "direct"))
    assert cycle or isinstance(fast.problem(sample), Filled)
    ours = fast.solve(sample)
    assert ours.solver == "interior"
    assert_alike(ours, plain.solve(sample))


def test_a_ramp_and_a_standing_loss_follow_the_durations():
    hours = np.array([2.0, 6.0])
    values = {"demand": np.array([0.0, 10.0]), "wind": np.array([1.0, 0.0])}
    sample = Sample(values, 1.0, START, weights=Weights(hours, hours))
    ramping = town(ramp=0.1, storage={}, emissions_cap=None, buses={"town": {"demand": "demand"}})
    assert ramping.solve(sample).outputs["cap_gas"] == pytest.approx(10 / (0.1 * 4))
    storing = town(loss=0.1, duration=None, emissions_cap=0, buses={"town": {"demand": "demand"}})
    assert storing.solve(sample).outputs["energy_cap_battery"] == pytest.approx(60 / 0.9**6)


@pytest.mark.parametrize(("stated", "most"), [({"segments": 300}, 300), ({"days": 12}, 96)])
def test_means_and_extremes_are_kept(stated, most):
    series = buq.synthetic_series(years=1)[["demand_region2", "wind_region2"]]
    whole = as_sample(series.coarsen(time=3, coord_func="min").mean())
    short, (demand, wind) = fewer(whole, **stated), whole.values.values()
    assert 0.9 * most <= short.steps <= most
    assert short.hours == whole.hours
    for name, values in whole.values.items():
        assert short.yearly(short.values[name]) == pytest.approx(whole.yearly(values), rel=1e-4)
    ours = short.values["demand_region2"], short.values["wind_region2"]
    assert ours[0].max() == pytest.approx(demand.max())
    residuals = [d / demand.mean() - w / wind.mean() for d, w in (ours, (demand, wind))]
    assert residuals[0].max() == pytest.approx(residuals[1].max())


@pytest.mark.parametrize("duration", [None, 25])
def test_days_are_refused_for_storage_that_can_hold_more(duration):
    model = town(duration=duration).with_solving(Solving(aggregate=Aggregate.of({"days": 30})))
    with pytest.raises(BadInput, match=r"'battery' can store .* a day.*Use segments"):
        model.prepared(sample_of(np.arange(48)))


@pytest.mark.parametrize("stated", [{"step": 6}, {"days": 0}, {"weeks": 4}, {"step": "90min"}, {}])
def test_a_bad_key_is_refused(stated):
    with pytest.raises(BadInput, match=r"^aggregate: "):
        buq.solve("lp_planning", period=2017, aggregate=stated)


def test_a_coarser_step_stays_with_benders():
    series = buq.synthetic_series(years=1)
    ours = buq.solve("lp_planning", series, aggregate={"step": "6h"})
    assert ours.attrs["solver"] == "fast"
    np.testing.assert_allclose(
        ours, buq.solve("lp_planning", series.coarsen(time=6, coord_func="min").mean()), 1e-7, 1e-6
    )


def moments(sample):
    [values] = sample.data_vars.values()
    weight = sample.get("weight", values * 0 + 1)
    return {"mean": values.weighted(weight).mean(), "spread": values.weighted(weight).std()}


def test_a_function_that_ignores_its_weights_is_warned_of():
    with pytest.warns(BuqWarning, match=r"does not seem to read `sample\.weight`"):
        buq.solve(
            lambda sample: {"steps": sample.sizes["time"]}, period=2017, aggregate={"step": "1d"}
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_a_study_measures_its_bias_flags_it_and_resumes(tmp_path, client, capsys):
    [name] = series = daily_series()
    keys = {"aggregate": {"segments": 12}, "verify": True, "jackknife": True, "client": client}
    store = tmp_path / "study.zarr"
    buq.run(moments, series, samples=2, check_aggregate=1, store=store, **keys)
    results = buq.run(moments, series, samples=4, check_aggregate=3, store=store, **keys)
    assert_same_results(
        buq.open_results(store), buq.run(moments, series, samples=4, check_aggregate=3, **keys)
    )
    full = results.full_year.dropna("year")
    assert full.sizes["year"] == 3
    true = series[name].groupby("time.year").std().sel(year=full.year)
    np.testing.assert_allclose(full.sel(output="spread"), true)
    bias = (results.yearly - full).mean("year")
    np.testing.assert_allclose(results.aggregation_bias, bias, atol=1e-12)
    assert abs(bias.sel(output="mean")) < 1e-12 < -bias.sel(output="spread")
    flags = buq.interval(results, kind="best").flag
    assert flags.sel(output="spread") == "biased" != flags.sel(output="mean")

    # Each year is aggregated alike wherever it is solved, so leaving one out adds no noise.
    squares = (results.yearly**2).sum("output") * series[name].groupby("time.year").count()
    days = series.sizes["time"] - series[name].groupby("time.year").count()
    np.testing.assert_allclose(
        (results.left_out**2).sum("output"), (squares.sum() - squares) / days
    )

    print_results(results)
    buq.write_report(results, tmp_path / "page.html")
    for text in capsys.readouterr().out, (tmp_path / "page.html").read_text("utf-8"):
        assert "The bias of the aggregation" in text
        assert "12 segments a year" in text
    with pytest.raises(BadInput, match="aggregate: segments 12 there, 13 here"):
        buq.run(moments, series, samples=4, store=store, **keys | {"aggregate": {"segments": 13}})
