import numpy as np
import pytest
from made_results import daily, results_of
from scipy import signal, stats

import buq_dask as buq
from buq_dask.sampling import whole_years
from buq_dask.statistics import source_evidence

YEAR = ("months", "1y")
MEMORY = 0.7


def ends(results, **options):
    found = buq.interval(results, **options)
    return found.low.item(), found.high.item()


def test_intervals_of_a_skewed_output_have_their_closed_forms():
    values = stats.expon.ppf((np.arange(20_000) + 0.5) / 20_000)
    results = results_of({YEAR: {"a": values}}, n_O=4 * 8760, point=[1.0])
    assert ends(results, level=0.8) == pytest.approx(stats.norm(1, 0.5).interval(0.8), abs=1e-3)
    errors = (stats.expon.ppf([0.95, 0.05]) - 1) / 2
    assert ends(results, level=0.9, kind="quantile") == pytest.approx(1 - errors, abs=1e-3)


@pytest.mark.parametrize("kind", ["normal", "quantile", "corrected"])
def test_intervals_stay_inside_the_bounds(kind):
    results = results_of({YEAR: {"a": [0, 1] * 20}}, yearly=(("output", "year"), [[0, 1, 0]]))
    bounded = results.assign_coords(lower_bound=("output", [0.1]), upper_bound=("output", [0.8]))
    assert ends(bounded, kind=kind) == (0.1, 0.8)


def test_the_corrected_interval_of_the_years_scheme_is_students():
    years = np.array([3.0, 1, 4, 1, 5, 9])
    results = results_of({("years", "1y"): {"a": np.tile(years, 2000)}}, n_O=6 * 8760)
    # Of these eight calendar years' Julys, the two before a gap or the end begin no block.
    source = daily(np.zeros(9 * 365)).to_dataset(name="x")
    source = source.isel(time=source.time.dt.year != 1984)
    results.attrs |= source_evidence(source, first_month=7).attrs
    expected = stats.ttest_1samp(years, 0).confidence_interval()
    assert ends(results, kind="corrected") == pytest.approx(tuple(expected), abs=1e-3)


@pytest.mark.parametrize(
    ("length", "sigmas"),
    [("1y", stats.norm.ppf(0.975)), ("10y", stats.t.ppf(0.975, 9) * (10 / 9) ** 0.5)],
)
def test_the_corrected_interval_heeds_a_sigma_that_single_years_do_not_show(length, sigmas):
    alike = (("output", "year"), [[0, 0.01] * 5])
    results = results_of({("months", length): {"a": [0, 1] * 20}}, n_O=87600, yearly=alike)
    low, high = ends(results, kind="corrected")
    assert (high - low) / 2 == pytest.approx(sigmas * results.sigma.item())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"kind": "quantiles"}, "Did you mean 'quantile'"),
        ({"kind": "corrected"}, "whole source years"),
        ({"kind": "quantile"}, "need 39 or more solved samples"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(buq.BadInput, match=message):
        buq.interval(results_of({YEAR: {"a": [1, 2]}}), **options)


def test_an_interval_needs_a_point_estimate():
    with pytest.raises(buq.BadInput, match="no point estimate"):
        buq.interval(results_of({YEAR: {"a": [1, 2]}}, point=[np.nan]))


def test_quantiles_of_few_samples_are_not_too_narrow():
    values = np.random.default_rng(0).normal(size=(3000, 40))
    outputs = {f"h{i:04}": each for i, each in enumerate(values[:, 1:])}
    assert 0.935 < coverage(results_of({YEAR: outputs}, point=values[:, 0]), "quantile") < 0.965


def ar1_histories(count, years, yearly_sd=0.0):
    """As (history, day), with a long-run mean of 0."""
    random = np.random.default_rng(0)
    days = signal.lfilter([1], [1, -MEMORY], random.normal(size=(count, 365 * years + 50)))[:, 50:]
    return days + np.repeat(yearly_sd * random.normal(size=(count, years)), 365, axis=1)


def means_of(histories, positions, scheme="months", length="1y"):
    """Results with each history's mean as an output."""
    years = whole_years(daily(histories[0]).time.values).values()
    return results_of(
        {
            (scheme, length): {
                f"h{i:04}": x[positions].mean(axis=1) for i, x in enumerate(histories)
            }
        },
        n_O=8760 * len(years),
        point=histories.mean(axis=1),
        yearly=(("output", "year"), np.transpose([histories[:, y].mean(axis=1) for y in years])),
    )


def coverage(results, kind):
    found = buq.interval(results, kind=kind)
    return ((found.low <= 0) & (found.high >= 0)).mean().item()


@pytest.mark.parametrize(
    ("scheme", "length", "block"), [("months", "1y", 30), ("weeks", "24w", 7), ("years", "2y", 365)]
)
def test_sigma_of_an_ar1_mean_is_what_its_blocks_can_see(scheme, length, block):
    histories = ar1_histories(300, 10)
    positions = buq.draw(daily(histories[0]), scheme, length, samples=2000)
    lags = np.arange(1, block)
    variance = (1 + 2 * (1 - lags / block) @ MEMORY**lags) / (1 - MEMORY**2) / 3650
    seen = 1 - 7 / 900 if scheme == "weeks" else 9 / 10
    sigma = means_of(histories, positions, scheme, length).sigma
    assert (sigma**2).mean() == pytest.approx(variance * seen, rel=0.06)


def test_blocks_cover_an_ar1_mean_where_single_steps_fail():
    histories = ar1_histories(600, 30)
    blocks = means_of(histories, buq.draw(daily(histories[0]), "months", "1y", samples=500))
    steps = means_of(histories, np.random.default_rng(0).integers(30 * 365, size=(500, 365)))
    for kind in ("normal", "quantile"):
        assert 0.91 < coverage(blocks, kind) < 0.97
        assert coverage(steps, kind) < 0.65


@pytest.mark.parametrize(("years", "yearly_sd"), [(3, 0), (3, 0.25), (10, 0), (10, 0.25)])
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_the_corrected_interval_covers_with_few_years_and_months_that_move_together(
    years, yearly_sd
):
    histories = ar1_histories(1000, years, yearly_sd)
    results = means_of(histories, buq.draw(daily(histories[0]), "months", "1y", samples=300))
    assert coverage(results, "normal") < (0.8 if yearly_sd else 0.94)
    assert 0.93 < coverage(results, "corrected") < 0.985


@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_without_single_years_the_correction_comes_from_the_source():
    histories = ar1_histories(1, 10, 0.5)
    source = daily(histories[0])
    results = means_of(histories, buq.draw(source, "months", "1y", samples=5000))
    evidence = source_evidence(source.to_dataset(name="x"))
    low, high = ends(
        results.drop_vars("yearly").merge(evidence).assign_attrs(evidence.attrs), kind="corrected"
    )
    students = stats.ttest_1samp(results.yearly[0].values, 0).confidence_interval()
    assert high - low == pytest.approx(students.high - students.low, rel=0.03)
