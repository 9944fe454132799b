"""Samples that measure something else, that failed, or that differ only by a solver's noise."""

import numpy as np
import pytest
from made_results import results_of

import buq_dask as buq
from buq_dask.status import Status

OF_A_FUNCTION = {"model": '{"function": "plan"}'}
SAMPLES = ("scheme", "n_S", "sample")


def flags(results, **options):
    return buq.interval(results, kind="best", **options).flag.values.tolist()


def test_an_undeclared_total_is_flagged_in_every_interval_and_verdict():
    mean = np.random.default_rng(0).normal(30, 0.05, 60)
    outputs = {"energy": 365 * mean, "mean": mean}
    made = results_of({("months", "1y"): outputs}, n_O=87600, point=[3650 * 30, 30])
    results = made.assign_attrs(OF_A_FUNCTION)
    assert flags(results) == ["shifted", ""]
    assert "missing from `totals`" in buq.interval(results, kind="best").note[0].item()
    with pytest.warns(buq.BuqWarning, match="samples of energy lie far"):
        buq.interval(results)
    assert buq.statistics.assess(results).verdict.values.tolist() == ["inconclusive", "unchecked"]
    assert flags(made.assign_attrs(model='{"buses": {}}')) == ["", ""]


def test_where_the_interval_rests_on_single_years_those_are_judged():
    values = np.random.default_rng(0).normal(30, 0.05, 60)
    outputs = {"energy": values, "storage": values / 2}
    yearly = ("output", "year"), [values[:10], values[10:20]]
    results = results_of({("weeks", "4w"): outputs}, n_O=87600, point=[300, 30], yearly=yearly)
    assert flags(results.assign_attrs(OF_A_FUNCTION)) == ["shifted", ""]


@pytest.mark.parametrize("samples", [3, 10, 200])
def test_a_point_period_with_other_weather_is_no_shift(samples):
    point, *values = np.random.default_rng(0).normal(size=(1 + samples, 300))
    outputs = {f"o{n}": each for n, each in enumerate(np.transpose(values))}
    results = results_of({("months", "1y"): outputs}, point=1.6 * point)
    assert "shifted" not in flags(results.assign_attrs(OF_A_FUNCTION))


def test_one_failed_sample_is_flagged_if_sigma_rests_on_it():
    cost = np.random.default_rng(0).lognormal(0, 0.8, 200)
    failed = cost == cost.max()
    outputs = {"cost": np.where(failed, np.nan, cost), "unbuilt": np.where(failed, np.nan, 0)}
    status = SAMPLES, np.where(failed, Status.INFEASIBLE, Status.SOLVED)[None, None]
    results = results_of({("months", "1y"): outputs}, status=status)
    assert flags(results.assign_coords(lower_bound=("output", [0, 0]))) == ["failed", ""]
    by_years = results.assign(yearly=(("output", "year"), [cost[:10] + 5, np.zeros(10)]))
    assert "failed" not in flags(by_years)


def test_failed_draws_of_parameters_are_flagged_if_the_interval_covers_them():
    first, second = np.random.default_rng(0).normal(size=(2, 1, 1, 1, 50))
    status = np.where(np.arange(50) == 7, Status.FAILED, Status.SOLVED)[None, None]
    results = results_of(
        {("months", "1y"): {"cost": first.ravel()}},
        paired1=(("output", *SAMPLES), first),
        paired2=(("output", *SAMPLES), np.where(status == Status.SOLVED, second, np.nan)),
        paired2_status=(SAMPLES, status),
    )
    assert (flags(results), flags(results, parameters=False)) == (["failed"], [""])


def test_noise_at_a_bound_is_no_drift_but_a_small_output_of_another_kind_is():
    random = np.random.default_rng(0)
    sizes = {"built": 5e4, "unbuilt": 1e-3, "full": -1e-3, "small": 1e-3}
    offsets = np.array([0, 0, 80, 0])

    def solves(count):
        return offsets[:, None] + np.outer([*sizes.values()], random.uniform(1, 2, count))

    lengths = {("weeks", n): dict(zip(sizes, solves(200), strict=True)) for n in ("12w", "48w")}
    point = offsets + 3 * np.array([*sizes.values()])
    results = results_of(lengths, n_O=87600, point=point, yearly=(("output", "year"), solves(10)))
    results = results.assign_coords(kind=("output", ["capacity"] * 3 + ["generation"]))
    assert flags(results) == ["drifts"] * 4
    results = results.assign_coords(lower_bound=0.0, upper_bound=("output", [1e6, 1e6, 80, 1e6]))
    assert flags(results) == ["drifts", "", "", "drifts"]
    assert buq.diagnose(results).verdict.values[1:3].tolist() == ["constant"] * 2
