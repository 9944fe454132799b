import math

import numpy as np
import pytest
from made_results import results_of

import buq_dask as buq
from buq_dask.statistics import enough, headline
from buq_dask.statistics.spread import spread

pytestmark = pytest.mark.filterwarnings("error")
YEAR = ("months", "1y")


def with_spread(sd, count=1000, mean=100):
    values = np.random.default_rng(0).normal(size=count)
    return mean + sd * (values - values.mean()) / values.std(ddof=1)


def test_the_formulas_leave_out_unsolved_samples():
    results = results_of(
        {("weeks", "12w"): {"a": [1, np.nan, 3, 8]}, YEAR: {"a": [5, np.nan]}}, n_O=4 * 2016
    )
    row = results.sel(output="a", scheme="weeks", n_S=2016)
    assert row.sigma_S == pytest.approx(13**0.5)
    assert row.sigma == pytest.approx(13**0.5 / 2)
    assert results.sigma.notnull().sum() == results.sigma_error.notnull().sum() == 1


def test_equal_replicates_give_exactly_zero():
    results = results_of({YEAR: {"a": [0.1] * 7}})
    assert results.sigma.item() == results.sigma_error.item() == 0


@pytest.mark.parametrize("kind", ["normal", "uniform", "exponential"])
def test_sigma_error_is_the_spread_of_sigma_between_seeds(kind):
    sd, error = spread(getattr(np.random.default_rng(0), kind)(size=(2000, 1000)))
    assert error.mean() == pytest.approx(sd.std(), rel=0.07)


def test_the_headline_is_months_before_weeks_and_the_longest_that_has_a_sigma():
    two, one = {"a": [1, 2]}, {"a": [1, np.nan]}
    pairs = {("weeks", "208w"): two, YEAR: two, ("months", "2y"): two, ("months", "3y"): one}
    assert headline(results_of(pairs)) == ("months", 17520)
    assert headline(results_of(pairs).sel(scheme="weeks")) == ("weeks", 208 * 168)
    assert headline(results_of(pairs | {("years", "1y"): two})) == ("years", 8760)
    with pytest.raises(buq.BadInput, match="two or more solved"):
        headline(results_of({YEAR: one}))


def test_required_length_is_the_papers_example():
    results = results_of({YEAR: {"a": with_spread(11)}}, n_O=87600)
    years = buq.required_length(results, "a", sigma=5)
    assert years == pytest.approx(4.84)
    assert buq.required_length(results, "a", relative=0.05) == pytest.approx(4.84)
    # A variance from K normal values has a relative error of √(2 / K).
    assert years.high / years == pytest.approx(math.exp(1.96 * (2 / 1000) ** 0.5), abs=0.01)
    assert years.low * years.high == pytest.approx(years**2)


@pytest.mark.parametrize(
    ("output", "target", "message"),
    [
        ("costs", {"sigma": 1}, "Did you mean 'cost'"),
        ("cost", {}, "one target"),
        ("cost", {"sigma": 1, "relative": 1}, "one target"),
        ("cost", {"sigma": 0}, "above 0"),
        ("cost", {"sigma": math.nan}, "above 0"),
        ("cost", {"relative": 0.1}, "Give sigma instead"),
    ],
)
def test_bad_targets_are_refused(output, target, message):
    with pytest.raises(buq.BadInput, match=message):
        buq.required_length(results_of({YEAR: {"cost": [-1, 1]}}), output, **target)


def test_enough_comes_at_the_count_that_theory_gives():
    normal = np.random.default_rng(0).normal(size=(1, 2000))
    assert not enough(normal[:, :1000], 0.02)  # 1 / (2 × 0.02²) = 1250
    assert enough(normal[:, :1500], 0.02)
    assert not enough(normal[:, :49], 0.9)
    assert not enough(np.hstack([normal[:, :49], np.full((1, 9), np.nan)]), 0.9)


def test_enough_waits_for_every_regular_output_but_not_for_rare_or_constant_ones():
    random = np.random.default_rng(0)
    normal, heavy, rare = random.normal(size=400), random.lognormal(size=400), np.eye(400)[0]
    assert enough(np.array([normal, rare, np.ones(400)]), 0.05)
    assert not enough(np.array([normal, heavy]), 0.05)
    assert not enough(np.array([rare, np.ones(400)]), 0.05)


@pytest.fixture
def joint():
    x, y = np.random.default_rng(0).normal(size=(2, 20_000))
    x[5] = np.nan
    outputs = {"a": 9 + 2 * x, "b": 5 + x + y, "c": 0 * x + 0.1}
    yearly = (("output", "year"), [[3, 4], [1, 1], [0.1, 0.1]])
    results = results_of({YEAR: outputs}, n_O=4 * 8760, point=[9, 5, 0.1], yearly=yearly)
    return results.assign_coords(unit=("output", ["GW"] * 3), lower_bound=("output", [0.0] * 3))


def test_covariance_and_correlation(joint):
    expected = np.array([[4, 2, 0], [2, 2, 0], [0, 0, 0]]) / 4
    np.testing.assert_allclose(buq.covariance(joint), expected, rtol=0.03)
    np.testing.assert_allclose(np.diag(buq.covariance(joint)), joint.sigma.squeeze() ** 2)
    correlation = buq.correlation(joint)
    assert correlation.sel(output="a", other="b") == pytest.approx(0.5**0.5, abs=0.01)
    assert correlation.sel(output="c").isnull().all()
    assert correlation.attrs["constant"] == ["c"]


def test_a_difference_allows_for_correlation(joint):
    before = joint.copy(deep=True)
    derived = buq.derive(joint, gap=(lambda o: o["a"] - o["b"], "GW"), twice=lambda o: 2 * o["gap"])
    gap = derived.sel(output="gap")
    assert (gap.point, gap.unit, gap.lower_bound) == (4, "GW", -np.inf)
    assert gap.sigma.item() == pytest.approx(2**0.5 / 2, rel=0.02)
    assert list(gap.yearly) == [2, 3]
    assert derived.sigma.sel(output="twice") == 2 * gap.sigma
    assert joint.identical(before)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"a": lambda o: o["b"]}, "already have"),
        ({"d": lambda o: o["aa"]}, "Did you mean 'a'"),
        ({"d": "a - b"}, "must be a function"),
        ({"d": lambda o: np.log(o["a"] - 8)}, "not finite in"),
        ({"d": lambda o: o["a"].mean()}, "element by element"),
        ({"d": lambda o: max(o["a"], o["b"])}, "element by element"),
    ],
)
def test_bad_formulas_are_refused(joint, outputs, message):
    with pytest.raises(buq.BadInput, match=message):
        buq.derive(joint, **outputs)
