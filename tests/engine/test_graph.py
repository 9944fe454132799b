"""`compute=False`, and `run` inside a task."""

import time

import dask
import pytest
import xarray as xr
from small_studies import assert_same_results, drawn, mean_and_peak, replicates

import buq_dask as buq

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")


def scaled_mean(sample, factor=1.0):
    if sample.sizes["time"] == 84 and sample.demand.values[0] > 52:
        raise ValueError("too high")
    return {"mean": factor * sample.demand.values.mean()}


def without_seconds(results):
    return results.drop_vars([name for name in results if name.endswith("seconds")])


def test_every_kind_of_solve_computes_to_what_a_run_gives(run, client, series):
    keys = {
        "samples": 5,
        "lengths": {"months": ["1y"], "weeks": ["12w"]},
        "point_period": (2002, 2004),
        "verify": True,
        "jackknife": True,
        "parameters": {"factor": {"distribution": "uniform", "low": 1, "high": 2}},
    }
    expected, lazy = (
        run(scaled_mean, series, **keys),
        buq.run(scaled_mean, series, compute=False, **keys),
    )
    assert expected.attrs["failed"] > 0
    for scheduler in ("synchronous", "threads", client):
        results, other = dask.compute(lazy, dask.delayed(sum)([1, 2]), scheduler=scheduler)
        xr.testing.assert_identical(without_seconds(results), without_seconds(expected))
        assert other == 3


@pytest.mark.parametrize(("cluster", "tasks"), [(None, 7), ({"batch": 3}, 3)])
def test_the_tasks_do_the_solves_and_none_is_done_sooner(series, tmp_path, cluster, tasks):
    def noted(sample):
        (tmp_path / str(sample.demand.values.mean())).touch()
        return mean_and_peak(sample)

    lazy = buq.run(noted, series, samples=7, cluster=cluster, compute=False)
    keys = [key for key in lazy.dask if key.startswith("solve-")]
    assert len(keys) == tasks and not any(tmp_path.iterdir())
    dask.get(dict(lazy.dask), keys)
    assert len(list(tmp_path.iterdir())) == 8
    assert replicates(lazy.compute()) == pytest.approx(drawn(series, 7).mean(axis=1), rel=1e-12)


@pytest.mark.parametrize(
    "keys",
    [
        {"store": "a.zarr"},
        {"retry_failed": True},
        {"client": object()},
        {"cluster": {"workers": 2}},
        {"samples": {"relative_error": 0.1, "max": 200}},
    ],
)
def test_it_says_what_a_graph_cannot_do(series, keys):
    with pytest.raises(buq.BadInput, match=f"^{next(iter(keys))}.*compute=False"):
        buq.run(mean_and_peak, series, compute=False, **keys)


def test_a_failed_point_estimate_is_raised(series):
    with pytest.raises(buq.SolveError, match="point estimate failed: ZeroDivisionError"):
        buq.run(lambda sample: 1 / 0, series, samples=2, compute=False).compute()


def test_ctrl_c_is_no_failed_solve(series):
    def interrupted(sample):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        buq.run(interrupted, series, samples=2, compute=False).compute(scheduler="synchronous")


@pytest.mark.slow
def test_a_graph_keeps_the_time_limit(series):
    lazy = buq.run(lambda _: time.sleep(60), series, samples=2, time_limit=0.1, compute=False)
    with pytest.raises(buq.SolveError, match="time limit"):
        lazy.compute()


def test_runs_inside_tasks_use_that_cluster_even_if_they_fill_it(run, client, series):
    def where(sample):
        from distributed import get_worker

        return mean_and_peak(sample) | {"port": int(get_worker().scheduler.address.split(":")[-1])}

    def study(seed):
        return buq.run(where, series, samples=3, seed=seed, progress=False)

    inside = [each.result(timeout=60) for each in client.map(study, [0, 1])]
    assert_same_results(inside[1], run(where, series, samples=3, seed=1))
    assert inside[0].point.sel(output="port") == int(client.scheduler.address.split(":")[-1])
