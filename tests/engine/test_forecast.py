"""The forecast of a study, and what a run does with it. Probes are timed by a made-up clock."""

import subprocess
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from network_checks import model_of, sample_of

import buq_dask as buq
from buq_dask.engine.cluster.local import LocalPool
from buq_dask.engine.cluster.pool import Pool
from buq_dask.engine.tasks.dispatch import Dispatcher
from buq_dask.models.base import Footprint, Model, Solution
from buq_dask.study import forecasting
from buq_dask.study.planning import make_plan
from buq_dask.study.running import rehearse
from buq_dask.study.settings import Study

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::buq_dask.BuqWarning")
KEYS = {"samples": 4, "lengths": {"weeks": ["12w"], "months": ["1y"]}, "verify": True}


def sized(solved=None, fewest_steps=0):
    """It needs 10 MB a step, and takes steps² / 1000 seconds, or half of that with a hint."""

    class Sized(Model):
        name = "sized"

        def describe(self):
            return {}

        def footprint(self, steps, step_hours):
            return Footprint(1e7 * steps, 2.0)

        def solve(self, sample, *, hint=None, time_limit=None):
            if sample.steps < fewest_steps:
                raise ValueError("too short")
            if solved is not None:
                solved.append(sample.steps**2 / (2000 if hint else 1000))
            return Solution({"mean": float(sample.values["demand"].mean())}, hint={"a": 1})

    return Sized()


@pytest.fixture
def solved(monkeypatch):
    seconds = []
    monkeypatch.setattr(forecasting, "time", SimpleNamespace(process_time=lambda: sum(seconds)))
    monkeypatch.setattr(forecasting, "os", SimpleNamespace(times=lambda: [0] * 4))
    return seconds


@pytest.fixture
def machine(monkeypatch):
    """Sets its memory. A run that starts local workers fails."""
    monkeypatch.setattr("buq_dask.engine.cluster.connect._current_client", lambda: None)
    monkeypatch.setattr("buq_dask.engine.cluster.connect.local_pool", lambda _: 1 / 0)
    return lambda memory: monkeypatch.setattr(LocalPool, "memory", memory)


def test_each_kind_of_solve_is_forecast_from_short_stretches(series, solved, machine):
    machine(20e9)
    found = buq.forecast(sized(solved), series, jackknife=3, store="unused", **KEYS)
    assert list(found.kind) == ["point", "year", "left_out", "sample weeks 12w", "sample months 1y"]
    steps = np.array([2190, 365, 1460, 84, 365])
    assert list(found.steps) == list(steps) and list(found.solves) == [1, 6, 3, 4, 4]
    expected = steps**2 / np.array([1000, 2000, 2000, 2000, 2000])
    np.testing.assert_allclose(found.cpu_seconds, expected, rtol=0.02)
    np.testing.assert_allclose(found.peak_bytes, 1e7 * steps, rtol=1e-4)
    assert list(found.at_once) == [0, 4, 1, 17, 4]
    assert sum(solved) < 10 and not Path("unused").exists()


def test_a_stretch_that_fails_is_skipped_and_a_model_that_always_fails_has_no_time(series, solved):
    found = buq.forecast(sized(solved, fewest_steps=20), series)
    assert found.cpu_seconds.sel(kind="point") == pytest.approx(2190**2 / 1000, rel=0.15)
    with pytest.warns(buq.BuqWarning, match="no forecast of time.*too short"):
        found = buq.forecast(sized(solved, fewest_steps=10**6), series)
    assert found.cpu_seconds.isnull().all() and found.peak_bytes.notnull().all()


def test_series_too_short_for_samples_are_forecast_with_a_warning(series, solved):
    short = series.isel(time=slice(27))
    with pytest.warns(buq.BuqWarning, match="`run` would refuse this.*too short"):
        found = buq.forecast(sized(solved), short)
    assert list(found.steps) == [27, 365]
    assert found.cpu_seconds[0] == pytest.approx(27**2 / 1000, rel=0.2)
    with pytest.raises(buq.BadInput, match="too short"):
        rehearse(Study(model=sized(), series=short), Path())


def test_a_dry_run_prints_the_forecast_and_says_that_it_solves(series, solved, machine, caplog):
    machine(30e9)
    with caplog.at_level("INFO", "buq_dask"):
        text = " ".join(rehearse(Study(model=sized(solved), series=series), Path()).split())
    assert "1 6 years 2,190 79 min 21.9 GB point estimate" in text
    assert "1,000 1 year 365 66 s 3.7 GB samples" in text and "about 20 h of CPU time" in text
    assert "Solving a few short periods" in caplog.text


def test_a_function_is_timed_by_forecast_but_not_called_by_a_dry_run(series, solved):
    def own(sample):
        solved.append(sample.sizes["time"] / 10_000)
        return {"a": 1.0}

    text = " ".join(rehearse(Study(model=own, series=series), Path()).split())
    assert "2,190 ? ? point" in text and "does not call your function" in text and not solved
    found = buq.forecast(own, series)
    np.testing.assert_allclose(found.cpu_seconds, [0.219, 0.0365])
    assert found.peak_bytes.isnull().all() and found.at_once.isnull().all()


def test_a_study_that_cannot_fit_is_refused_before_any_solve(series, solved, machine, tmp_path):
    machine(8.005e9)
    told = r"point estimate has 2,190 steps and needs about 21.9 GB.* 8.0 GB. About 800 steps"
    with pytest.raises(buq.BadInput, match=f"{told}.*`point_period`.*check_memory: false"):
        buq.run(sized(solved), series, store=tmp_path / "s")
    with pytest.raises(buq.BadInput, match=told):
        rehearse(Study(model=sized(solved), series=series), Path())
    with pytest.raises(buq.BadInput, match=r"A sample has 1,095 steps.*shorter `lengths`"):
        buq.run(sized(solved), series, point_period=2001, lengths={"months": ["3y"]})
    assert not solved and not (tmp_path / "s").exists()
    for keys in ({"cluster": {"check_memory": False}}, {"point_period": (2001, 2002)}):
        with pytest.raises(ZeroDivisionError):  # it starts its workers
            buq.run(sized(), series, **keys)


def test_the_refusal_names_a_step_that_fits_and_goes_by_a_jobs_memory():
    cluster = {"kind": "slurm", "jobqueue": {"cores": 1, "memory": "40GB"}}
    keys = {"model": sized(), "point_period": 2017, "cluster": cluster}
    with pytest.raises(buq.BadInput, match=r"only 40.0 GB.*steps of 3 hours"):
        rehearse(Study(**keys, lengths={"weeks": ["4w"]}), Path())


@pytest.mark.slow
def test_what_is_stored_need_not_fit(run, series, machine, tmp_path):
    keys = {"store": tmp_path / "s", "samples": 2}
    run(sized(), series, **keys)
    machine(8e9)
    assert buq.run(sized(), series, **keys).sizes["sample"] == 2
    with pytest.raises(ZeroDivisionError):
        buq.run(sized(), series, **keys | {"samples": 3})
    with pytest.raises(buq.BadInput, match=r"years left out.*fewer groups"):
        buq.run(sized(), series, jackknife=True, **keys)


def test_each_kind_runs_as_many_at_once_as_fit(run, series, monkeypatch):
    limits, outcomes = {}, Dispatcher.outcomes

    def noted(self, stage):
        requests = list(stage.requests)
        limits.update({each.group[:2]: stage.at_once for each in requests})
        return outcomes(self, stage._replace(requests=iter(requests)))

    monkeypatch.setattr(Dispatcher, "outcomes", noted)
    monkeypatch.setattr(Pool, "memory", 10e9)
    monkeypatch.setattr(Pool, "machine", (8, 8))
    monkeypatch.setattr(Pool, "remote", False)
    results = run(sized(), series, cluster={"workers": 8}, **KEYS)
    assert results.replicates.count() == 8 and results.yearly.count() == 6
    assert limits == {
        ("point", ""): None,
        ("year", ""): 2,
        ("sample", "months"): 2,
        ("sample", "weeks"): None,
    }


def test_the_memory_of_a_step_is_near_what_the_solver_allocates():
    model, year = model_of("storage_planning"), buq.synthetic_series(years=1)
    sample = sample_of(year.isel(time=slice(1000)))
    model.solve(sample_of(year.isel(time=slice(200))))
    tracemalloc.start()
    model.solve(sample)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    forecast = model.footprint(1000, 1.0).peak_bytes - model.footprint(0, 1.0).peak_bytes
    assert 1 / 2 < forecast / peak < 2


def test_a_check_by_highs_has_no_forecast():
    days = ("1980-01-01", "1980-01-28")
    keys = {"point_period": days, "lengths": {"weeks": ["4w"]}, "check_direct": 1}
    found = buq.forecast("lp_planning", buq.synthetic_series(years=2), **keys)
    assert list(found.kind) == ["point", "direct weeks 4w", "sample weeks 4w"]
    for name in ("cpu_seconds", "peak_bytes"):
        assert list(found[name] > 0) == [True, False, True]


@pytest.mark.slow
def test_a_pypsa_network_has_a_forecast_of_memory_unless_pypsa_solves_it():
    from pypsa_examples import two_towns, with_battery

    network = with_battery(two_towns(48))
    for solver, is_known in ("auto", True), ("direct", False):
        plan = make_plan(Study(model=network, solver=solver), Path(), will_run=False)
        point, sample = (plan.footprint(group).peak_bytes for group in plan.steps)
        assert (1e8 < point < sample < 1e9) == is_known


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can forget a peak")
def test_a_peak_is_not_that_of_an_earlier_solve_or_program():
    # In a new process: one that has run other tests may serve the array from memory that it holds.
    script = """
import subprocess, numpy as np
from buq_dask.engine.tasks.solving import _peak_from_now
np.ones(200_000_000, np.uint8)
subprocess.run(["true"], check=True)  # it inherits our peak
peak = _peak_from_now()
before = peak()
np.ones(100_000_000, np.uint8)
print(peak() - before)
"""
    assert 80e6 < int(subprocess.check_output([sys.executable, "-c", script])) < 120e6
