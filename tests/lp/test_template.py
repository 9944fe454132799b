"""A template's problems, against those that CVXPY and PyPSA build for the same samples."""

import dataclasses
import logging

import numpy as np
import pandas as pd
import pytest
from framework_checks import ready, steps_of
from generated_networks import COUPLING, FEATURES, make_network, make_sample

import buq_dask as buq
from buq_dask.lp.compare import differences
from buq_dask.lp.template import Filled
from buq_dask.models.network.model import NetworkModel
from buq_dask.models.pypsa.build import Builder

pytest.importorskip("pypsa")
from pypsa_examples import sector_coupled, two_towns, with_battery, yearly_cost

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def with_hydro():
    n = with_battery(two_towns())
    river = pd.Series(np.linspace(0, 90, 24), n.snapshots)
    n.add("StorageUnit", "dam", bus="north", p_nom=80, inflow=river, state_of_charge_initial=50)
    n.add("Load", "works", bus="south", p_set=river + 5)
    n.generators_t.marginal_cost["ccgt"] = 60 + river / 9
    return n


def with_a_loss_that_varies():
    """PyPSA raises it to the power of the step's hours."""
    n = with_battery(two_towns(24, hours=3))
    n.storage_units_t.standing_loss["cells"] = pd.Series(np.linspace(0.01, 0.1, 24), n.snapshots)
    return n


def assert_same(filled, fresh):
    """Without the template's own comparison: each has the other's limits at a random point."""
    assert isinstance(filled, Filled)
    places = fresh.columns.within(filled.columns)
    point = np.zeros(len(filled.cost))
    point[places] = np.random.default_rng(1).uniform(1, 2, len(places))
    np.testing.assert_allclose(filled.cost[places], fresh.cost, rtol=1e-11)
    rows = filled.rows.within(fresh.rows)
    is_shared = rows >= 0
    ours, theirs = filled.program.rows(is_shared), fresh.program.rows(rows[is_shared])
    np.testing.assert_allclose(ours.matrix @ point, theirs.matrix @ point[places], 1e-11, 1e-11)
    for name in ("row_lower", "row_upper"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-11)
    bounds = np.array(filled.program.implied_bounds)[:, places]
    np.testing.assert_allclose(bounds, fresh.program.implied_bounds, rtol=1e-11)
    left_out = np.setdiff1d(np.arange(len(fresh.rows.key)), rows)
    assert fresh.program.is_bound_row[left_out].all()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
@pytest.mark.parametrize("features", [FEATURES, [*COUPLING, "ramps", "limits", "losses"]])
def test_a_network_file_at_any_length(features, scale):
    features = set(features) - {"all_fixed"}
    model = NetworkModel(make_network(4, 3, 8, 4, features, money=1 / scale, power=scale))
    for steps in (9, 200):
        sample = make_sample(steps, model.network, steps, power=scale, step_hours=3)
        assert_same(model.problem(sample), model._build(model._rows.read(sample), 3))


def gas_budget(n, _):
    output, weights = n.model["Generator-p"], n.snapshot_weightings.generators
    n.model.add_constraints((output.sel(name="ccgt") * weights).sum() <= 3e6 * n.nyears, name="gas")


@pytest.mark.slow
@pytest.mark.parametrize(
    "network",
    [
        with_hydro,
        pytest.param(lambda: sector_coupled(3), marks=pytest.mark.slow),
        pytest.param(
            lambda: {"pypsa": with_hydro(), "extra_functionality": gas_budget},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_pypsa_at_any_length(network):
    model, source = ready(network(), once=False)
    for steps in (5, 100):
        sample = model.use.read(steps_of(source, np.random.default_rng(0).choice(24, steps)))
        assert_same(model._problem(sample), model._build(sample))


def in_july(n, snapshots):
    limit = pd.Series(np.where(snapshots.month == 7, 50.0, 1e4), snapshots)
    n.model.add_constraints(n.model["Generator-p"].sel(name="ccgt") <= limit, name="drought")


def by_the_year(n, snapshots):
    for year in snapshots.year.unique():
        own = n.model["Generator-p"].sel(name="ccgt", snapshot=snapshots[snapshots.year == year])
        n.model.add_constraints(own.sum() <= 1e5, name=f"gas {year}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "named"),
    [
        (with_a_loss_that_varies, "StorageUnit-energy_balance[cells]"),
        pytest.param(
            lambda: {"pypsa": two_towns(), "extra_functionality": in_july},
            "drought",
            marks=pytest.mark.slow,
        ),
        (lambda: {"pypsa": two_towns(24, 24), "extra_functionality": by_the_year}, "gas 2020"),
    ],
)
def test_what_no_template_can_state_is_built_whole_and_keeps_the_fast_solver(
    network, named, caplog
):
    caplog.set_level(logging.INFO, "buq_dask")
    model, source = ready(network(), once=False)
    assert "builds each sample's whole matrices" in caplog.text and named in caplog.text
    assert model.solve(source, hint={}).solver == "interior"


def test_the_comparison_names_any_number_that_differs():
    model = NetworkModel(make_network(4, 2, 3, 1, ["stores", "cap"]))
    sample = make_sample(0, model.network, 30)
    fresh = model.direct().problem(sample)
    assert not differences(fresh, fresh)
    for name in ("cost", "row_upper", "matrix", "is_integer"):
        changed = getattr(fresh.program, name).copy()
        values = changed.data if name == "matrix" else changed
        at = np.flatnonzero(values if name != "is_integer" else ~values)[3]
        values[at] = values[at] * (1 + 1e-6) or True
        program = dataclasses.replace(fresh.program, **{name: changed})
        assert differences(fresh, dataclasses.replace(fresh, program=program)), name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
@pytest.mark.parametrize("extra", [None, pytest.param(gas_budget, marks=pytest.mark.slow)])
def test_a_left_out_year_is_the_network_built_by_hand_without_it(extra, client, monkeypatch):
    n, builds, build = with_battery(two_towns(5 * 365 + 2, 24)), [], Builder.problem
    monkeypatch.setattr(Builder, "problem", lambda *both: builds.append(1) or build(*both))
    study = {"samples": 0, "jackknife": True, "client": client, "progress": False}
    results = buq.run({"pypsa": n, "extra_functionality": extra}, **study)
    assert len(builds) == 2  # for the template, and none for any year

    is_kept = n.snapshots.year != 2021
    by_hand = with_battery(two_towns(is_kept.sum(), 24))
    by_hand.loads_t.p_set["town"] = n.loads_t.p_set["town"].values[is_kept]
    by_hand.generators_t.p_max_pu["turbines"] = n.generators_t.p_max_pu["turbines"].values[is_kept]
    cost, found = yearly_cost(by_hand, extra_functionality=extra), results.left_out.sel(year=2021)
    assert found.sel(output="cost_total") == pytest.approx(cost, rel=1e-8)
    built = by_hand.generators.p_nom_opt["turbines"]
    assert found.sel(output="cap_turbines") == pytest.approx(built, rel=1e-6)
