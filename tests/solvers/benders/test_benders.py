"""What the Benders solver promises beyond the right answer on a first solve."""

import logging
import pickle

import numpy as np
import pytest
from network_checks import largest_difference, model_of, sample_of, with_ramp_limit

import buq_dask as buq
from buq_dask.errors import TimeLimit
from buq_dask.models.network.model import NetworkModel
from buq_dask.solvers.benders import subproblems, windows
from buq_dask.solvers.benders.form import form_of


@pytest.fixture(scope="module")
def weeks():
    series = buq.synthetic_series(years=1)
    return [sample_of(series.isel(time=slice(start, start + 336))) for start in (0, 3000, 6000)]


def assert_as_direct(model, sample, solver="fast"):
    solution = model.solve(sample)
    assert solution.solver == solver
    expected = model.direct().solve(sample, hint={}).outputs
    assert largest_difference(solution.outputs, expected)[0] <= 1e-6
    return solution.outputs


def test_the_start_changes_no_output(weeks):
    model = model_of("milp_planning")
    first = model.solve(weeks[0])
    far = {name: value * 0 + 500 for name, value in first.hint.items()}
    for hint in ({}, far, model.solve(weeks[1]).hint):
        assert largest_difference(model.solve(weeks[0], hint=hint).outputs, first.outputs)[0] < 1e-8


def test_neither_earlier_samples_nor_a_full_cache_change_a_bit(weeks, monkeypatch):
    model = model_of("lp_planning")
    subproblems._shared_arrays.cache_clear()
    forwards = [model.solve(week, hint={}).outputs for week in weeks]
    subproblems._shared_arrays.cache_clear()
    monkeypatch.setattr(subproblems, "CACHE_BYTES", 4000)  # room for eight bases
    backwards = [model.solve(week, hint={}).outputs for week in weeks[::-1]]
    subproblems._shared_arrays.cache_clear()
    assert forwards == backwards[::-1]


def test_a_prepared_model_carries_its_equations(weeks, monkeypatch):
    model = model_of("lp_planning").prepared(weeks[0])
    expected = model.solve(weeks[1]).outputs
    monkeypatch.delattr("buq_dask.models.network.model._learnt")
    assert pickle.loads(pickle.dumps(model)).solve(weeks[1]).outputs == expected


def test_benders_refuses_rows_that_tie_all_steps():
    capped = model_of("lp_planning").with_parameters({"emissions_cap": 1e6})
    assert form_of(capped._template(1.0)) == "a limit holds for the sum over all steps"


def spiky(steps, low):
    demand = 50 + 5 * np.sin(np.arange(steps) / 4) + np.random.default_rng(0).random(steps)
    demand[[40, 41, 170, 333]] = low
    return sample_of({"load": demand})


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"ramp_limit": 0.15},
        {"ramp_limit": 0.15, "unit_size": 7},
        {"min_load": 0.5},
        {"min_load": 0.9, "unit_size": 11, "capacity": 44},
        {"min_load": 0.5, "capacity": 45, "ramp_limit": 0.55},
        {"min_load": 0.6, "unit_size": 15, "ramp_limit": 0.3},
    ],
    ids=str,
)
def test_a_few_breaches_are_mended_in_windows(keys):
    def model(**keys):
        base = {"bus": "a", "install_cost": 300, "generation_cost": 0.005, **keys}
        peak = {"bus": "a", "install_cost": 50, "generation_cost": 0.1}
        buses = {"a": {"demand": "load", "unmet_cost": 6}}
        return model_of({"buses": buses, "generators": {"base": base, "peak": peak}})

    sample = spiky(1200, low=6)
    outputs = assert_as_direct(model(**keys), sample)
    loose = {key: value for key, value in keys.items() if key not in ("ramp_limit", "min_load")}
    assert outputs["cost_total"] > model(**loose).solve(sample).outputs["cost_total"] + 1e-3


@pytest.mark.slow
def test_windows_may_be_solved_apart_where_capacities_are_fixed(monkeypatch):
    sample = sample_of(buq.synthetic_series(years=1).isel(time=slice(2500, 4500)))
    batches, split = [], windows._batches
    monkeypatch.setattr(windows, "_BATCH_STEPS", 10)
    monkeypatch.setattr(
        windows, "_batches", lambda steps: batches.append(split(steps)) or batches[-1]
    )
    assert_as_direct(model_of("operation"), sample)
    assert len(batches[0]) > 2


def test_ramps_that_bind_every_day_are_handed_over(weeks, caplog):
    caplog.set_level(logging.INFO, "buq_dask")
    assert with_ramp_limit("lp_planning", 0.001).solve(weeks[1]).solver == "interior"
    assert "from the Benders solver to the interior-point solver. Ramps" in caplog.text


def test_demand_that_must_be_met_by_a_feeble_source():
    """The first penalty for imbalance is then too small."""
    wind = {"bus": "a", "install_cost": 100, "availability": "wind"}
    model = model_of({"buses": {"a": {"demand": "load"}}, "generators": {"wind": wind}})
    sample = sample_of({"load": [1, 2, 3], "wind": [0.5, 0.002, 1]})
    assert assert_as_direct(model, sample)["cap_wind"] == pytest.approx(1000)


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_a_time_limit_gives_no_numbers(weeks, solver):
    with pytest.raises(TimeLimit):
        model_of("lp_planning", solver).solve(weeks[0], time_limit=1e-9)


def test_auto_says_which_solver_it_chose(weeks, caplog):
    caplog.set_level(logging.INFO, "buq_dask")
    model_of("lp_planning").prepared(weeks[0])
    NetworkModel(model_of("storage_planning").network).prepared(weeks[0])
    assert "the Benders solver, because" in caplog.messages[0]
    assert "the interior-point solver, because" in caplog.messages[1]
