import math

import numpy as np
import pytest
from scipy import stats
from small_studies import daily_series, drawn, mean_and_peak, replicates

import buq_dask as buq
from buq_dask.engine.parameters import draw

LOG_SD = math.sqrt(math.log(1.25))


@pytest.mark.parametrize(
    ("given", "reference"),
    [
        ({"distribution": "normal", "mean": 3, "sd": 2}, stats.norm(3, 2)),
        ({"distribution": "normal", "mean": 3, "sd": 2, "low": 1}, stats.truncnorm(-1, 99, 3, 2)),
        ({"distribution": "uniform", "low": 1, "high": 4}, stats.uniform(1, 3)),
        ({"distribution": "triangular", "low": 1, "mode": 2, "high": 5}, stats.triang(0.25, 1, 4)),
        (
            {"distribution": "lognormal", "mean": 4, "sd": 2},
            stats.lognorm(LOG_SD, scale=4 / math.sqrt(1.25)),
        ),
    ],
)
def test_draws_follow_their_distribution(given, reference):
    values = draw({"x": given}, 0, 20_000)[0]
    assert stats.kstest(values, reference.cdf).pvalue > 0.01
    if given["distribution"] == "lognormal":
        assert (reference.mean(), reference.std()) == pytest.approx((4, 2))


def test_a_draw_depends_on_its_name_or_group_and_number_alone():
    unit = {"distribution": "uniform", "low": 0, "high": 1}
    grouped = unit | {"group": "g"}
    a, b, c, d = draw({"a": unit, "b": unit, "c": grouped, "d": grouped | {"high": 2}}, 0, 2000)
    np.testing.assert_array_equal(draw({"b": unit}, 0, 5)[0], b[:5])
    np.testing.assert_allclose(d, 2 * c)
    assert abs(np.corrcoef(a, b)[0, 1]) < 0.1


def test_weather_and_parameters_are_told_apart_as_the_closed_form_says(run):
    def bill(sample, price=2.0):
        mean = sample["demand"].values.mean()
        return {"bill": price * mean, "mean": mean}

    series = daily_series(16)
    price = {"distribution": "normal", "mean": 2, "sd": 0.01}
    results = run(bill, series, samples=400, parameters={"price": price}, cluster={"batch": 50})
    means = drawn(series, 20_000).mean(axis=1)
    weather, parameters = math.hypot(2, 0.01) * means.std() / math.sqrt(16), 0.01 * means.mean()
    row = results.sel(output="bill").squeeze()
    assert row.sigma_weather == pytest.approx(weather, rel=0.12)
    assert row.sigma_parameters == pytest.approx(parameters, rel=0.15)
    assert row.sigma_total == pytest.approx(math.hypot(weather, parameters), rel=0.15)
    assert results.sigma_parameters.sel(output="mean") == 0
    np.testing.assert_allclose(row.paired1, row.parameter_values * replicates(results))
    with pytest.warns(buq.BuqWarning, match="No amount of weather data"):
        assert buq.required_length(results, "bill", sigma=parameters / 2) == math.inf


def test_a_network_takes_drawn_costs(run, series, tmp_path):
    network = tmp_path / "one.yaml"
    network.write_text("buses: {a: {demand: demand}}\ngenerators: {g: {bus: a, install_cost: 5}}")
    cost = {"distribution": "uniform", "low": 1, "high": 9}
    results = run(network, series, samples=3, parameters={"generators.g.install_cost": cost})
    expected = results.parameter_values.values[0] * drawn(series, 3).max(axis=1)
    np.testing.assert_allclose(results.paired1.sel(output="cost_total").squeeze(), expected)
    wide = {"distribution": "normal", "mean": 5, "sd": 5}
    with pytest.raises(buq.BadInput, match=r"(?s)install_cost.*`low`"):
        run(network, series, parameters={"generators.g.install_cost": wide})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"distribution": "normal", "mean": 1}, "needs mean and sd"),
        ({"distribution": "uniform", "low": 0, "high": 1, "sd": 1}, "needs low and high"),
        ({"distribution": "uniform", "low": 2, "high": 1}, "must be below"),
        ({"distribution": "triangular", "low": 0, "mode": 3, "high": 1}, "must lie between"),
        ({"distribution": "lognormal", "mean": 0, "sd": 1}, "above 0"),
        ({"distribution": "normel", "mean": 0, "sd": 1}, "Did you mean 'normal'"),
        ({"distribution": "normal", "mean": 0, "sd": 1}, "no keyword argument 'x'"),
    ],
)
def test_bad_parameters_are_refused(series, given, message):
    with pytest.raises(buq.BadInput, match=message):
        buq.run(mean_and_peak, series, parameters={"x": given})
