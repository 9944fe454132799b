import json
import math
import os
import time

import numpy as np
import pytest
import xarray as xr
from small_studies import assert_same_results, daily_series, drawn, mean_and_peak, replicates

import buq_dask as buq
from buq_dask.engine.solves import Group, Outcome, Status
from buq_dask.engine.tasks import batching, dispatch
from buq_dask.errors import Infeasible
from buq_dask.models.base import Model, Solution


def test_replicates_are_the_model_on_the_drawn_samples(run, series):
    lengths = {"months": ["1y", "2y"], "weeks": ["12w"], "years": ["1y"]}
    results = run(
        mean_and_peak,
        series,
        point_period=2006,
        source_period=(2001, 2006),
        lengths=lengths,
        first_month=7,
        samples=12,
        seed=3,
    )
    assert results.point.sel(output="mean") == series.demand.sel(time="2006").values.mean()
    assert (results.attrs["n_O"], results.attrs["n_source"]) == (8760, 6 * 8760)
    for scheme, length, n_S in [
        ("months", "1y", 8760),
        ("months", "2y", 17520),
        ("weeks", "12w", 2016),
        ("years", "1y", 8760),
    ]:
        month = 7 if scheme == "years" else 1
        peaks = drawn(series, 12, scheme, length, seed=3, first_month=month).max(axis=1)
        np.testing.assert_array_equal(replicates(results, "peak", scheme, n_S), peaks)
        sigma = results.sigma.sel(output="peak", scheme=scheme, n_S=n_S)
        assert sigma == pytest.approx(peaks.std(ddof=1) * math.sqrt(n_S / 8760))
    unasked = results.sel(scheme="weeks", n_S=8760)
    assert unasked.replicates.isnull().all() and unasked.sigma.isnull().all()
    assert not unasked.status.any() and not unasked.requested
    assert results.attrs["partial"] == 0


def test_batches_change_nothing(run, series):
    batched = run(mean_and_peak, series, samples=23, cluster={"batch": 5})
    assert_same_results(batched, run(mean_and_peak, series, samples=23, cluster={"batch": 1}))


def test_a_task_is_one_sample_unless_the_scheduler_could_not_follow():
    def batch(seconds, threads, left=10**6, status=Status.SOLVED):
        learnt = batching.BatchSizer(None)
        learnt.note([Outcome(Group("sample"), 0, status, seconds)])
        return learnt.batch(threads, left)

    assert batch(0.04, threads=2) == batch(360, threads=1000) == 1
    assert batch(0.04, threads=1000) > 100
    assert batch(0.04, threads=1000, left=1000) == 1
    assert batch(0.0001, threads=2, status=Status.FAILED) == 1


def test_tasks_are_submitted_in_a_bounded_window(run, series, monkeypatch):
    monkeypatch.setattr(batching, "_MOST_AHEAD", 6)
    sizes, submit = [], dispatch.Dispatcher._submit

    def noting(self, stage, flights):
        submit(self, stage, flights)
        sizes.append(len(self._submitted))

    monkeypatch.setattr(dispatch.Dispatcher, "_submit", noting)
    run(mean_and_peak, series, samples=60)
    assert 2 < max(sizes) <= 2 + 6


def test_the_current_client_is_used_and_left_as_it_was(client, series):
    with client.as_current():
        results = buq.run(lambda _: {"pid": os.getpid()}, series, samples=2, progress=False)
    assert results.point.item() == os.getpid()
    assert client.submit(abs, -1).result() == 1
    held = client.cluster.scheduler.task_metadata
    assert {held[key] for key in held if key.startswith("buq")} == {None}


def test_a_scheduler_is_reached_by_its_address(client, series):
    cluster = {"address": client.scheduler.address}
    results = buq.run(mean_and_peak, series, samples=3, cluster=cluster, progress=False)
    np.testing.assert_array_equal(replicates(results, "peak"), drawn(series, 3).max(axis=1))


@pytest.mark.filterwarnings("ignore:The months of a year")
def test_last_years_count_those_that_are_present(run):
    series = daily_series(9)
    series = series.sel(time=~series.time.dt.year.isin([2005, 2008]))
    results = run(mean_and_peak, series, point_period={"last": 3}, samples=2)
    assert results.attrs["n_O"] == 3 * 8760
    assert results.attrs["point_period"] == "2006-01-01T00:00:00/2009-12-31T00:00:00"


def test_a_missing_value_outside_the_periods_does_no_harm(run, series):
    series.demand[0] = np.nan
    run(mean_and_peak, series, point_period=2006, source_period=(2002, 2006), samples=2)
    with pytest.raises(buq.BadInput, match="missing value at 2001-01-01"):
        run(mean_and_peak, series, point_period=2006, samples=2)


def test_verification_solves_each_whole_year(run, series):
    results = run(mean_and_peak, series.isel(time=slice(10, None)), samples=30, verify=True)
    yearly = series.demand.groupby("time.year").max()[1:]
    xr.testing.assert_equal(results.yearly.sel(output="peak").reset_coords(drop=True), yearly)
    assert buq.verify(results).attrs["years"] == 5


def test_months_that_move_together_are_warned_of_and_recorded(run):
    series = daily_series(8)
    series["demand"] += np.repeat([5, -5, -5, 5, 5, -5, -5, 5], 365)
    with pytest.warns(buq.BuqWarning, match="are correlated"):
        results = run(mean_and_peak, series, samples=2)
    assert "are correlated" in results.attrs["warnings"]
    assert results.source_ratio.sel(source_series="demand") > 2


@pytest.mark.filterwarnings("ignore:The months of a year")
def test_a_trend_is_warned_of_and_can_be_removed(run):
    level = daily_series(10)
    growing = level * (1 + 0.04 * (level.time.dt.year - 2010))
    with pytest.warns(buq.BuqWarning, match="trend"):
        inflated = run(mean_and_peak, growing, samples=40)
    restored = run(mean_and_peak, growing, samples=40, detrend=2010)
    true = drawn(level, 40).mean(axis=1).std()
    assert replicates(inflated).std() > 2 * true
    assert replicates(restored).std() == pytest.approx(true, rel=0.05)
    assert "trend" not in restored.attrs["warnings"]


@pytest.mark.slow
def test_it_stops_when_sigma_is_known_well_enough_whatever_the_order(run, series, tmp_path):
    def jittery(sample):
        time.sleep(np.random.default_rng().random() * 0.003)
        return {"mean": sample["demand"].values.mean()}

    wanted = {"relative_error": 0.055, "max": 5000}
    results = run(jittery, series, samples=wanted)
    # For normal replicates, the error is 1 / √(2 K): K is near 165.
    assert 125 <= results.sizes["sample"] <= 247
    assert (results.sigma_error / results.sigma).item() <= 0.055
    assert results.attrs["partial"] == 0
    run(jittery, series, samples=110, store=tmp_path / "r")
    again = run(jittery, series, samples=wanted, cluster={"batch": 7}, store=tmp_path / "r")
    assert_same_results(again, results)


def test_it_says_when_the_most_samples_were_too_few(run, series):
    with pytest.warns(buq.BuqWarning, match="still above 1%"):
        results = run(mean_and_peak, series, samples={"relative_error": 0.01, "max": 60})
    assert results.sizes["sample"] == 60


def fails_above(limit):
    def model(sample):
        mean = sample["demand"].values.mean()
        if sample.sizes["time"] == 365 and mean > limit:
            raise ZeroDivisionError("too cold")
        return {"mean": mean}

    return model


def test_failed_samples_are_recorded_and_never_read_as_zero(run, series):
    means = drawn(series, 30).mean(axis=1)
    limit = np.sort(means)[-4:-2].mean()
    with pytest.warns(buq.BuqWarning, match="3 solves failed, so σ may be too small.*too cold"):
        results = run(fails_above(limit), series, samples=30)
    np.testing.assert_array_equal(results.status.values.ravel(), np.where(means > limit, 2, 1))
    assert results.sigma_S.item() == pytest.approx(means[means < limit].std(ddof=1))
    first = json.loads(results.attrs["failures"])[0]
    assert first["number"] == np.argmax(means > limit)
    sample = buq.sample_series(results, first["number"], series=series)
    with pytest.raises(ZeroDivisionError):
        fails_above(limit)(sample)
    np.testing.assert_array_equal(series.demand.sel(time=sample.source_time.values), sample.demand)
    with pytest.raises(buq.BadInput, match="does not have the values"):
        buq.sample_series(results, 0, series=series * 2)


def test_a_run_stops_early_if_the_first_samples_all_fail(run, series, tmp_path):
    with pytest.raises(buq.SolveError, match=r"first 10 samples.*ZeroDivisionError: too cold"):
        run(fails_above(0), series, samples=5000, store=tmp_path / "r")
    assert buq.open_results(tmp_path / "r").attrs["failed"] < 2000


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ({"a": 1}, "missing: b"),
        ({"a": 1, "b": 1, "c": 1}, "not in the point estimate: c"),
        ({"a": 1, "b": math.inf}, "b = inf"),
    ],
)
def test_bad_outputs_are_named(run, series, odd, message):
    marked = drawn(series, 2)[1].sum()

    def model(sample):
        return odd if sample["demand"].values.sum() == marked else {"b": 2, "a": 1}

    with pytest.warns(buq.BuqWarning, match=message):
        results = run(model, series, samples=4)
    assert results.status.values.ravel().tolist() == [1, 6, 1, 1]


def test_each_cause_of_failure_is_named(run, series):
    odd = dict(zip(drawn(series, 2).sum(axis=1), [{"a": math.nan}, {"b": 1}], strict=True))
    with pytest.warns(buq.BuqWarning, match=r"Sample 0 .*a = nan\. Sample 1 .*missing: a"):
        run(lambda sample: odd.get(sample["demand"].values.sum(), {"a": 1}), series, samples=4)


def test_an_infeasible_model_says_so_and_leaves_no_store(run, series, tmp_path):
    network = tmp_path / "small.yaml"
    network.write_text("buses: {a: {demand: demand}}\ngenerators: {g: {bus: a, capacity: 1}}")
    with pytest.raises(Infeasible, match=r"point estimate failed.*infeasible"):
        run(network, series, point_period=("2001-01-01", "2001-01-05"), store=tmp_path / "r")
    assert not (tmp_path / "r").exists()


def scripted(error=0.0, cycle_hours=0.0):
    """A model with a fast and a direct way, whose output is the hint that it got."""

    class Scripted(Model):
        name = "scripted"

        def __init__(self, solver):
            self.solver = solver

        def describe(self):
            return {}

        def direct(self):
            return Scripted("direct")

        def solve(self, sample, *, hint=None, time_limit=None):
            mean = sample.values["demand"].mean() * (1 + error * (self.solver == "fast"))
            outputs = {"hinted": hint["x"][1] if hint else 0, "mean": mean}
            cycles = {"lake": cycle_hours}
            return Solution(outputs, self.solver, 1e-12, {"x": np.array([0, 1 / 3])}, (), cycles)

    return Scripted("fast")


def test_samples_get_the_hint_also_after_a_resume(run, series, tmp_path):
    run(scripted(), series, samples=2, store=tmp_path / "r")
    results = run(scripted(), series, samples=4, store=tmp_path / "r")
    assert replicates(results, "hinted").tolist() == [1 / 3] * 4
    assert results.solver.attrs["flag_meanings"].split()[results.solver.max().item()] == "fast"
    assert (results.gap == 1e-12).all()


def test_a_difference_from_the_direct_solver_is_reported(run, series):
    with pytest.warns(buq.BuqWarning, match="differ by 0.001 in mean"):
        results = run(scripted(error=1e-3), series, samples=5, check_direct=2)
    assert results.attrs["direct_difference"] == pytest.approx(1e-3)
    assert results.direct_solver.values.ravel().tolist() == [2, 2]


def test_storage_cycles_longer_than_the_blocks_are_warned_of(run, series):
    lengths = {"weeks": ["4w"], "months": ["1y"]}
    with pytest.warns(buq.BuqWarning, match=r"7-day blocks of the weeks scheme: lake \(10 days"):
        results = run(scripted(cycle_hours=240), series, samples=2, lengths=lengths)
    assert "months scheme" not in results.attrs["warnings"]
