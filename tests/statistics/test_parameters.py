import math

import numpy as np
import pytest
from made_results import results_of
from scipy import stats

import buq_dask as buq
from buq_dask.statistics import with_sigma

pytestmark = pytest.mark.filterwarnings("error")
DIMS = ("output", "scheme", "n_S", "sample")
# Weather w ~ N(10, 4) for one year, and a parameter p ~ N(2, 0.5²), nominally 2.
MODELS = {
    "both": lambda w, p: w * p,
    "cost": lambda w, p: 3 * p + 0 * w,
    "weather": lambda w, p: w + 0 * p,
}
# For four years.
WEATHER = np.array([math.sqrt(2**2 + 0.5**2), 0, 1])
PARAMETERS = np.array([5, 1.5, 0])


def study(samples=20_000, seed=0):
    random = np.random.default_rng(seed)
    (first, second), drawn = random.normal(10, 2, (2, samples)), random.normal(2, 0.5, samples)
    nominal = {name: model(first, 2) for name, model in MODELS.items()}
    results = results_of({("months", "1y"): nominal}, n_O=4 * 8760, point=[20, 6, 10])
    for name, weather in (("paired1", first), ("paired2", second)):
        results[name] = DIMS, [[[model(weather, drawn)]] for model in MODELS.values()]
    return with_sigma(results)


def test_the_parts_have_their_closed_forms_and_only_weather_shrinks():
    found = study().squeeze()
    np.testing.assert_allclose(found.sigma_weather, WEATHER, rtol=0.02)
    np.testing.assert_allclose(found.sigma_parameters, PARAMETERS, rtol=0.02)
    np.testing.assert_allclose(found.sigma_total, np.hypot(WEATHER, PARAMETERS), rtol=0.02)


def test_the_error_of_the_parameters_part_is_its_spread_between_seeds():
    found = [study(200, seed).sel(output="both").squeeze() for seed in range(80)]
    errors = np.mean([each.sigma_parameters_error for each in found])
    assert errors == pytest.approx(np.std([each.sigma_parameters for each in found]), rel=0.2)


def test_unsolved_pairs_are_left_out():
    results = study()
    for name, every in (("replicates", 5), ("paired1", 7), ("paired2", 3)):
        results[name] = results[name].where(results.sample % every > 0)
    total = with_sigma(results).sigma_total.squeeze()
    np.testing.assert_allclose(total, np.hypot(WEATHER, PARAMETERS), rtol=0.03)


@pytest.mark.parametrize("kind", ["normal", "quantile"])
def test_intervals_hold_the_parameters_part_unless_told_not_to(kind):
    results, z = study(), stats.norm.ppf(0.975)
    both, weather = (buq.interval(results, kind=kind, parameters=p) for p in (True, False))
    np.testing.assert_allclose(both.high - both.point, z * np.hypot(WEATHER, PARAMETERS), rtol=0.03)
    np.testing.assert_allclose(weather.high - weather.point, z * np.array([2, 0, 1]), rtol=0.03)
    assert (both.covers, weather.covers) == ("weather and parameters", "weather")


def test_parameters_never_narrow_the_best_interval():
    for seed in range(6):
        results = study(20, seed)
        both, weather = (buq.interval(results, kind="best", parameters=p) for p in (True, False))
        assert (both.high >= weather.high).all() and (both.low <= weather.low).all()


def test_an_interval_is_refused_while_the_parameters_part_is_unknown():
    results = study(50)
    with pytest.raises(buq.BadInput, match="parameters=False"):
        buq.interval(with_sigma(results.assign(paired2=results.paired2 * np.nan)))


def test_a_derived_output_has_its_parts_too():
    derived = buq.derive(study().sel(scheme="months"), sum=lambda o: o["cost"] + o["weather"])
    found = derived.sel(output="sum").squeeze()
    assert (found.sigma_weather, found.sigma_parameters) == pytest.approx((1, 1.5), rel=0.03)


def test_parameters_set_a_floor_that_no_length_gets_under():
    results = study()
    years = buq.required_length(results, "both", sigma=6)
    assert years.low < 4 * WEATHER[0] ** 2 / (6**2 - 5**2) < years.high < 1.3 * years.low
    with pytest.warns(buq.BuqWarning, match="No amount of weather data"):
        assert buq.required_length(results, "both", sigma=4) == math.inf
