import tracemalloc

import numpy as np
import pytest
from made_results import bootstrap, daily, results_of
from scipy import stats

import buq_dask as buq
from buq_dask.statistics import assess, source_evidence

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
WEEKS = ["4w", "12w", "24w", "48w"]


def with_sigmas(sigmas, samples=1000, shape=lambda values: values, **options):
    """Results of one output whose σ for one week is as given for each (scheme, weeks)."""
    random = np.random.default_rng(0)
    weeks = {pair: int(pair[1][:-1]) * (1 if pair[0] == "weeks" else 365 / 7) for pair in sigmas}
    return results_of(
        {
            pair: {"a": shape(sigma / weeks[pair] ** 0.5 * random.normal(size=samples))}
            for pair, sigma in sigmas.items()
        },
        **options,
    )


def in_weeks(*sigmas):
    return {("weeks", length): sigma for length, sigma in zip(WEEKS, sigmas, strict=True)}


def judged(*arguments, **options):
    return buq.diagnose(with_sigmas(*arguments, **options)).sel(output="a")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lengths", "samples"), [({"weeks": WEEKS}, 200), ({"months": ["1y", "2y", "3y"]}, 1000)]
)
def test_a_mean_is_consistent_and_a_maximum_is_not(lengths, samples):
    verdicts = []
    for seed in range(20):
        series = daily(np.random.default_rng(seed).normal(size=30 * 365))
        results = bootstrap(series, {"mean": np.mean, "max": np.max}, lengths, samples, seed)
        verdicts.append(
            buq.diagnose(results.drop_vars("yearly")).verdict.sel(output=["mean", "max"])
        )
    assert ((np.array(verdicts) == ["consistent", "inconsistent"]).sum(axis=0) >= 19).all()


@pytest.mark.parametrize(
    ("slope", "verdict"),
    [(0.08, "consistent"), (0.3, "inconsistent"), (-0.5, "inconsistent")],
)
def test_the_slope_is_held_against_a_tolerance_not_against_zero(slope, verdict):
    found = judged(in_weeks(*np.array([4, 12, 24, 48]) ** slope), 20_000)
    assert found.verdict == verdict
    assert found.slope_low < slope < found.slope_high
    assert found.slope_low * found.slope_high > 0


def test_the_interval_of_the_slope_covers():
    random = np.random.default_rng(0)
    replicates = {
        ("weeks", f"{n}w"): {f"o{i:03}": random.laplace(size=500) / n**0.5 for i in range(400)}
        for n in (4, 12, 48)
    }
    found = buq.diagnose(results_of(replicates))
    assert 0.92 < ((found.slope_low < 0) & (found.slope_high > 0)).mean() < 0.98


def test_a_gap_between_schemes_is_no_slope():
    found = judged(in_weeks(1, 1, 1, 1) | {("months", "1y"): 1.15, ("months", "3y"): 1.15})
    assert (found.verdict, found.agrees_from) == ("consistent", 4 * 168)
    assert "scheme" not in found.reason.item()
    found = judged(in_weeks(1, 1, 1, 1) | {("months", "1y"): 2})
    assert "The weeks scheme gives 0.5" in found.reason.item()


def test_very_short_samples_do_not_spoil_the_rest():
    found = judged(in_weeks(2, 1, 1, 1))
    assert (found.verdict, found.agrees_from) == ("consistent", 12 * 168)
    assert "under 12 weeks" in found.reason.item()


def test_a_flat_slope_through_estimates_that_disagree_is_inconclusive():
    found = judged(in_weeks(1, 1, 2, 1))
    assert found.verdict == "inconclusive"
    assert np.isnan(found.agrees_from)


def test_few_samples_are_inconclusive():
    assert judged(in_weeks(1, 1, 1, 1), 8).verdict == "inconclusive"


def test_constants_and_rounding_noise():
    noise = np.random.default_rng(0).normal(size=50)
    outputs = {"big": 90 + noise, "fixed": 72 + 1e-13 * noise, "none": 1e-14 * noise}
    results = results_of({("weeks", n): outputs | {"tiny": 1e-14 * noise} for n in WEEKS})
    found = buq.diagnose(results.assign_coords(unit=("output", ["GW", "GW", "GW", "1/t"])))
    assert list(found.verdict == "constant") == [False, True, True, False]


def test_steps_are_flagged_only_when_coarse_for_the_spread():
    def in_units(values):
        return 72 + 3 * np.round(values / 3)

    fine = judged(in_weeks(40, 40, 40, 40), shape=in_units)
    assert (fine.verdict, fine.coarse) == ("consistent", False)
    coarse = judged(in_weeks(40, 40, 40, 40), shape=in_units, n_O=87600)
    assert (coarse.verdict, coarse.coarse) == ("inconclusive", True)
    assert "steps of 3" in coarse.reason.item()


def test_the_few_values_of_the_years_scheme_are_no_steps():
    series = daily(np.random.default_rng(0).normal(size=3650))
    results = bootstrap(series, {"mean": np.mean}, {"years": ["1y"]}, 500)
    assert not assess(results).coarse.item()


def test_a_sigma_that_vanishes_at_length_is_inconsistent():
    found = judged(in_weeks(1, 1, 1, 0), shape=lambda values: values + 1)
    assert found.verdict == "inconsistent"
    assert "σ is 0 at weeks 48w" in found.reason.item()


def test_mostly_zero_is_flagged():
    found = judged(in_weeks(1, 1, 1, 1), shape=lambda x: np.maximum(x - 0.5 * x.std(), 0))
    assert (found.verdict, found.mostly_zero, found.coarse) == ("inconclusive", True, False)


def test_many_failed_solves_spoil_the_verdict():
    results = with_sigmas(in_weeks(1, 1, 1, 1))
    failed = results.sample < 200
    results["status"] = results.replicates.isel(output=0, drop=True) * 0 + 1 + failed
    found = buq.diagnose(results.assign(replicates=results.replicates.where(~failed)))
    assert found.verdict.item() == "inconclusive"
    assert "20% of the solves failed" in found.reason.item()


@pytest.mark.parametrize(("samples", "message"), [(100, "two or more lengths"), (1, "solved")])
def test_too_little_to_judge_gives_a_reason(samples, message):
    results = with_sigmas({("months", "1y"): 1, ("weeks", "12w"): 1}, samples)
    with pytest.raises(buq.BadInput, match=message):
        buq.diagnose(results)
    assert assess(results).verdict.item() == "unchecked"
    assert message in assess(results).attrs["remark"]


@pytest.mark.parametrize("years", [5, 10, 38])
@pytest.mark.parametrize("shape", [stats.norm(), stats.gamma(8)])
def test_the_interval_for_the_years_spread_holds_as_often_as_it_says(shape, years):
    yearly = shape.rvs((2000, years), random_state=0)
    results = results_of({("months", "1y"): {f"o{n:04}": [0, 1] for n in range(2000)}})
    found = buq.verify(results.assign(yearly=(("output", "year"), yearly)))
    held = (found.low <= shape.std()) & (shape.std() <= found.high)
    assert 0.925 <= held.mean() <= (0.998 if years == 5 else 0.975)


@pytest.mark.parametrize(
    ("years", "factor", "least", "most"),
    [(5, 1, 0, 0.15), (11, 1, 0, 0.1), (38, 0.6, 0.95, 1), (38, 1.6, 0.9, 1)],
)
def test_verification_fails_wrong_sigmas_and_seldom_right_ones(years, factor, least, most):
    random = np.random.default_rng(0)
    outputs = {f"o{i:03}": factor * 2 * random.normal(size=500) for i in range(200)}
    yearly = (("output", "year"), 2 * (2016 / 8760) ** 0.5 * random.normal(size=(200, years)))
    found = buq.verify(results_of({("weeks", "12w"): outputs}, n_O=87600, yearly=yearly))
    assert least <= (found.verification == "failed").mean() <= most


def test_verification_needs_years():
    results = with_sigmas({("months", "1y"): 1})
    with pytest.raises(buq.BadInput, match="verify: true"):
        buq.verify(results)
    few = results.assign(yearly=(("output", "year"), [[1, 2, 3, 4, np.nan]]))
    assert "these results have 4" in assess(few).attrs["remark"]


def test_real_demand_is_flat_and_still_fails_verification(europe):
    total = europe.demand_region2 + europe.demand_region4 + europe.demand_region5
    lengths = {"weeks": WEEKS, "months": ["1y"]}
    demand, wind = (
        bootstrap(daily(x.values.reshape(-1, 24).mean(axis=1)), {"a": np.mean}, lengths, 1000)
        for x in (total, europe.wind_region5)
    )
    assert buq.diagnose(demand).verdict.item() == "consistent"
    assert assess(demand).verdict.item() == "fails verification"
    ratio = buq.verify(demand).ratio.sel(scheme="months", n_S=8760).item()
    assert ratio == pytest.approx(1 - 0.41, abs=0.03)
    assert assess(wind).verdict.item() == "consistent"


def test_real_demand_fails_verification_whatever_the_seed_of_few_samples(europe):
    total = europe.demand_region2 + europe.demand_region4 + europe.demand_region5
    series = daily(total.values.reshape(-1, 24).mean(axis=1))
    runs = (bootstrap(series, {"a": np.mean}, {"months": ["1y"]}, 200, seed) for seed in range(20))
    assert sum(buq.verify(each).verification.item() == "failed" for each in runs) >= 19


@pytest.mark.filterwarnings("error")
def test_the_source_test_finds_real_demand_and_clears_real_wind(europe):
    with pytest.warns(buq.BuqWarning, match="41% for total demand"):
        evidence = source_evidence(europe, None)
    assert evidence.attrs["source_years"] == 11
    winds = {f"wind_region{n}": "availability" for n in (2, 5, 6)}
    assert list(source_evidence(europe, winds).source_series) == list(winds)


@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_the_source_test_seldom_cries_wolf_over_many_series():
    random = np.random.default_rng(0)
    source = daily(np.zeros(6 * 365)).to_dataset(name="flat")
    alarms = [
        source_evidence(source.assign({n: ("time", random.normal(size=6 * 365)) for n in "abcdef"}))
        .source_p.min()
        .item()
        <= 0.05
        for _ in range(100)
    ]
    assert sum(alarms) <= 10


def test_the_source_ratio_has_its_closed_form_and_skips_partial_years():
    random = np.random.default_rng(0)
    values = random.normal(size=(200, 365)) + random.normal(size=(200, 1)) * (3 / 365) ** 0.5
    source = daily(values.ravel()).to_dataset(name="x")
    with pytest.warns(buq.BuqWarning, match="198 whole source years"):
        evidence = source_evidence(source.isel(time=slice(1, -1)))
    assert evidence.source_ratio.item() == pytest.approx((4 / (1 + 3 / 12)) ** 0.5, rel=0.1)
    assert not source_evidence(source.isel(time=slice(800))).data_vars


@pytest.mark.parametrize("outputs", [1, 20])
def test_it_takes_at_most_two_more_copies_of_the_replicates(outputs):
    values = np.random.default_rng(0).normal(size=(outputs, 400_000 // outputs))
    values[:, 3] = np.nan  # a failed sample, so that the solved ones are no view
    named = {f"o{n}": each for n, each in enumerate(values)}
    results = results_of({("weeks", "12w"): named, ("weeks", "48w"): named})
    tracemalloc.start()
    try:
        buq.diagnose(results)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= 2 * results.replicates.nbytes
