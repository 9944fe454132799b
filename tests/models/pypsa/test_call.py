"""The user's own constraints and options, against `n.optimize()` with the same."""

import pickle

import numpy as np
import pytest
import xarray as xr
from framework_checks import ready, steps_of, twice

import buq_dask as buq
from buq_dask.errors import BadInput, BuqWarning
from buq_dask.models import load_model

pytest.importorskip("pypsa")
from pypsa_examples import two_towns, with_battery, yearly_cost

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

RULES = """
def gas_limit(n, snapshots):
    burnt = n.model["Generator-p"].sel(name="ccgt") * n.snapshot_weightings.generators
    n.model.add_constraints(burnt.sum() <= LIMIT * n.nyears, name="gas_limit")

LIMIT = 1e6
"""


def gas_limit(n, snapshots):
    burnt = n.model["Generator-p"].sel(name="ccgt") * n.snapshot_weightings.generators
    n.model.add_constraints(burnt.sum() <= 1e6 * n.nyears, name="gas_limit")


def gas_share(n, snapshots):
    burnt = n.model["Generator-p"].sel(name="ccgt").sum()
    n.model.add_constraints(burnt <= 0.1 * n.loads_t.p_set["town"].sum(), name="gas_share")


def with_a_line():
    n = two_towns()
    n.remove("Link", "cable")
    n.buses["v_nom"] = 220
    n.add("Line", "corridor", bus0="north", bus1="south", x=40, r=9, s_nom=700)
    return n


@pytest.mark.slow
def test_a_yearly_limit_holds_at_every_length():
    model, source = ready({"pypsa": two_towns(), "extra_functionality": gas_limit})
    expected = yearly_cost(two_towns(), extra_functionality=gas_limit)
    for sample in (source, twice(source)):
        outputs = model.solve(sample).outputs
        assert outputs["gen_ccgt"] == pytest.approx(1e6)
        assert outputs["cost_total"] == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_a_function_that_reads_a_series_sees_each_samples_own():
    model, source = ready({"pypsa": two_towns(), "extra_functionality": gas_share})
    for positions in np.random.default_rng(0).integers(24, size=(3, 24)):
        outputs = model.solve(steps_of(source, positions)).outputs
        assert outputs["gen_ccgt"] == pytest.approx(0.1 * outputs["demand_total"])


def unscaled_limit(n, snapshots):
    n.model.add_constraints(n.model["Generator-p"].sel(name="ccgt").sum() <= 1e12, name="rule")


def by_the_calendar(n, snapshots):
    most = np.where(snapshots.month == 7, 1e5, 2e5)
    n.model.add_constraints(n.model["Generator-p"].sel(name="ccgt") <= most, name="rule")


@pytest.mark.slow
@pytest.mark.parametrize("function", [unscaled_limit, by_the_calendar])
def test_a_rule_that_changes_with_the_period_is_refused_though_it_does_not_bind(function):
    model, _ = ready({"pypsa": two_towns(), "extra_functionality": function})
    model.check_lengths([24])
    with pytest.raises(BadInput, match=r"'rule.*' does not scale"):
        model.check_lengths([12])


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_options_reach_the_model(solver):
    stated = {"pypsa": with_a_line(), "options": {"transmission_losses": 2}}
    cost = buq.solve(stated, solver=solver).sel(output="cost_total")
    assert cost == pytest.approx(yearly_cost(with_a_line(), transmission_losses=2), rel=1e-8)
    assert cost > 1.001 * yearly_cost(with_a_line())


def test_both_are_part_of_the_description():
    calls = [
        {},
        {"extra_functionality": gas_limit},
        {"extra_functionality": gas_share},
        {"options": {"transmission_losses": 2}},
        {"options": {"transmission_losses": 3}},
    ]
    described = {str(load_model({"pypsa": two_towns(), **each}).describe()) for each in calls}
    assert len(described) == len(calls)


@pytest.mark.slow
def test_a_function_from_a_file_reaches_other_processes_and_guards_the_store(buq, tmp_path):
    with_battery(two_towns(365, hours=24)).export_to_netcdf(tmp_path / "towns.nc")
    (tmp_path / "rules.py").write_text(RULES)
    (tmp_path / "study.yaml").write_text(
        "model: {pypsa: towns.nc, extra_functionality: rules.py:gas_limit}\n"
        "lengths: {weeks: [4w]}\nsamples: 3\ncluster: {workers: 1}"
    )
    ran = buq("run", "study.yaml", "--out", "results.zarr")
    assert ran.returncode == 0, ran.stderr
    gas = xr.open_zarr(tmp_path / "results.zarr").sel(output="gen_ccgt")
    np.testing.assert_allclose([gas.point, *gas.replicates.values.ravel()], 1e6, rtol=1e-6)
    (tmp_path / "rules.py").write_text(RULES.replace("1e6", "2e6"))
    assert "model" in (again := buq("run", "study.yaml", "--out", "results.zarr")).stderr
    assert again.returncode == 2


@pytest.mark.slow
def test_a_constraint_that_the_network_was_solved_with_is_missed_aloud(tmp_path):
    n = two_towns()
    yearly_cost(n, extra_functionality=gas_limit)
    with pytest.warns(BuqWarning, match="contains a model with 'gas_limit'"):
        ready(n)
    n.export_to_netcdf(tmp_path / "solved.nc")
    with pytest.warns(BuqWarning, match="contains a solution that costs"):
        buq.solve(tmp_path / "solved.nc")


def test_options_in_the_meta_are_missed_aloud():
    n = with_a_line()
    n.meta = {"solving": {"options": {"transmission_losses": 2}}}
    with pytest.warns(BuqWarning, match="options: {transmission_losses: 2}"):
        ready(n, "direct")


def broken(n, snapshots):
    n.model["Generator-size"]


REFUSED = {
    "Did you mean 'transmission_losses'": {"options": {"transmision_losses": 2}},
    "each sample has its own snapshots": {"options": {"snapshots": []}},
    "give a function": {"extra_functionality": 3},
    "with its extra_functionality: KeyError": {"extra_functionality": broken},
    "Did you mean 'options'": {"option": {}},
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_call_is_refused_before_any_solve(message):
    with pytest.raises(BadInput, match=message):
        ready({"pypsa": two_towns(), **REFUSED[message]})


def void_limit(n):
    n.add("Carrier", "DC")
    n.links[["carrier", "length"]] = "DC", 0.0
    kind = "transmission_volume_expansion_limit"
    n.add("GlobalConstraint", "lv", type=kind, carrier_attribute="DC", sense="==", constant=5.0)


def own_columns(n):
    n.carriers[["suffix", "overwrite", "class_name"]] = "x", 1, "y"


def inactive(n):
    n.add("Generator", "old", bus="south", active=False, p_nom=4)
    n.add("StorageUnit", "dam", bus="south", active=False, state_of_charge_initial=5)


@pytest.mark.slow
@pytest.mark.parametrize("change", [void_limit, own_columns, inactive])
def test_what_pypsa_ignores_changes_nothing(change):
    change(n := two_towns())
    assert buq.solve(n).sel(output="cost_total").item() == pytest.approx(yearly_cost(n))


def test_a_model_keeps_the_options_of_the_process_that_made_it():
    import linopy
    import pypsa

    from buq_dask.models.pypsa.call import Call

    with pypsa.option_context("params.consistency.numerical_tolerance", 0.5):
        linopy.options["display_max_rows"], before = 3, linopy.options["display_max_rows"]
        call = Call()
        linopy.options["display_max_rows"] = before
    with pickle.loads(pickle.dumps(call)).process_options.applied():
        assert pypsa.get_option("params.consistency.numerical_tolerance") == 0.5
        assert linopy.options["display_max_rows"] == 3
    assert linopy.options["display_max_rows"] == before != 3
    assert pypsa.get_option("params.consistency.numerical_tolerance") != 0.5
