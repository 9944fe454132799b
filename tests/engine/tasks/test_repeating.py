import json

import numpy as np
import pytest

import buq_dask as buq
from buq_dask.engine.tasks.repeating import noise_warnings


def noisy(sample):
    mean = sample.demand.values.mean()
    return {"mean": mean, "outages": mean + np.random.default_rng().normal()}


@pytest.mark.parametrize(
    "keys",
    [{"samples": 3}, pytest.param({"samples": 0, "jackknife": True}, marks=pytest.mark.slow)],
)
def test_noise_is_named_and_stays_with_the_store(run, series, tmp_path, keys):
    for _ in range(2):  # the second run solves nothing
        with pytest.warns(buq.BuqWarning, match="solved twice, and 'outages' changed"):
            run(noisy, series, store=tmp_path / "a", **keys)
    stored = json.loads(buq.open_results(tmp_path / "a").attrs["warnings"])
    assert sum("solved twice" in each for each in stored) == 1


def test_the_check_costs_one_solve(run, series, tmp_path):
    def counted(sample):
        with (tmp_path / "calls").open("a") as file:
            file.write(".")
        return {"mean": sample.demand.mean()}

    results = run(counted, series, samples=3, lengths={"months": ["1y", "2y"]}, verify=True)
    assert len((tmp_path / "calls").read_text()) == 1 + 2 * 3 + 6 + 1
    assert "twice" not in results.attrs["warnings"]


def test_rounding_is_not_noise_and_a_failure_is():
    assert not noise_warnings({"a": 1e9, "b": 0.0}, lambda: {"a": 1e9 + 1, "b": 1e-12})
    assert "failed with ZeroDivisionError" in noise_warnings({"a": 1}, lambda: {"a": 1 / 0})[0]
