"""Studies with a design: its forms, its warning, and its store."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from small_studies import assert_same_results, drawn, replicates, snapshot

import buq_dask as buq

NETWORK = """
buses:
  town: {demand: demand, unmet_cost: 6}
generators:
  gas: {bus: town, install_cost: 100, generation_cost: 0.05}
"""
LATER = {"point_period": (2002, 2006), "source_period": (2002, 2006)}
pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")


@pytest.fixture
def network(tmp_path):
    (tmp_path / "grid.yaml").write_text(NETWORK)
    return tmp_path / "grid.yaml"


def own_years_warnings(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [str(each.message) for each in caught if "too optimistic" in str(each.message)]


def test_no_sample_that_the_design_cannot_meet_is_dropped(run, series, network):
    network.write_text(NETWORK.replace(", unmet_cost: 6", ""))
    with pytest.warns(buq.BuqWarning, match="cannot always meet demand"):
        results = run(network, series, design={"cap_gas": 78}, samples=20)
    shortfall = (drawn(series, 20) - 78).clip(0)
    assert results.attrs["failed"] == 0 and 0 < shortfall.any(axis=1).sum() < 20
    for output, hourly in (("gen_unmet_total", shortfall), ("loss_of_load_hours", shortfall > 0)):
        np.testing.assert_allclose(replicates(results, output), 8760 * hourly.mean(1), atol=1e-6)
    assert results.unit.sel(output="loss_of_load_hours") == "h/yr"
    note = results.attrs["design_note"]
    assert all(word in note for word in ("EENS", "LOLE", "not outages", "If the design was made"))


def test_every_form_gives_the_same_design(run, series, network, tmp_path):
    free = run(network, series, point_period=2001, samples=2, store=tmp_path / "free.zarr")
    outputs = buq.solve(network, series, period=2001)
    size = outputs.sel(output="cap_gas").item()
    (tmp_path / "plan.json").write_text(json.dumps(outputs.to_series().to_dict()))
    forms = [free, free.point, tmp_path / "free.zarr", outputs, outputs.to_series()]
    forms += [str(tmp_path / "plan.json"), {"cap_gas": outputs.sel(output="cap_gas")}]
    expected = buq.solve(network, series, period=2004, design={"cap_gas": size})
    assert expected.sel(output="cap_gas") == size
    for form in forms:
        xr.testing.assert_allclose(buq.solve(network, series, period=2004, design=form), expected)


def test_the_regret_is_never_negative(run, series, network):
    plan = buq.solve(network, series, period=2001)
    free, fixed = (run(network, series, samples=10, design=d, **LATER) for d in (None, plan))
    more = buq.compare(free, fixed)
    regret = replicates(more, "cost_total")
    assert regret.min() >= 0 and regret.max() > 1
    assert "cost_total is the regret" in more.attrs["design_note"]
    assert more.lower_bound.sel(output="cost_total") == 0
    backwards = buq.compare(fixed, free)
    assert backwards.attrs["design_note"].startswith("In a: The capacities are fixed")
    assert backwards.lower_bound.sel(output="cost_total") == -np.inf
    with pytest.raises(buq.BadInput, match="difference of two studies"):
        buq.solve(network, series, design=buq.compare(free, fixed))


def test_a_regret_that_unpriced_loss_makes_negative_is_not_cut_off(run, series, network):
    network.write_text(NETWORK.replace(", unmet_cost: 6", ""))
    free, fixed = (run(network, series, samples=10, design=d) for d in (None, {"cap_gas": 60}))
    more = buq.compare(free, fixed)
    assert buq.interval(more, kind="best").high.sel(output="cost_total") < 0
    assert "too low, as is any regret" in more.attrs["warnings"]


def test_a_design_on_its_own_years_draws_a_warning(run, series, network):
    def warned(design, series=series, **periods):
        return own_years_warnings(lambda: run(network, series, design=design, samples=2, **periods))

    for plan in (
        buq.solve(network, series, period=2001),
        run(network, series, point_period=2001, samples=2),
    ):
        [message] = warned(plan)
        assert message.startswith("The design") and "(2001: 17% of the steps)" in message
        assert warned(plan, point_period=(2002, 2006))  # its samples still draw on 2001
        assert not warned(plan, **LATER)
    assert "too optimistic" in run(network, series, design=plan, samples=2).attrs["warnings"]
    assert warned(plan, series.assign_attrs(source="other.csv"))[0].startswith("If ")
    assert not warned(plan, series.assign_attrs(synthetic=1))


@pytest.mark.slow
def test_a_store_resumes_only_with_its_own_design(run, series, network, tmp_path):
    designs = [None, {"cap_gas": 70}, {"cap_gas": 71}]
    for number, design in enumerate(designs[:2]):
        study = {"samples": 3, "store": tmp_path / f"{number}.zarr"}
        first = run(network, series, design=design, **study)
        before = snapshot(study["store"])
        for other in (each for each in designs if each != design):
            with pytest.raises(buq.BadInput, match=r"(?s)another study.*design"):
                run(network, series, design=other, **study)
        assert snapshot(study["store"]) == before
        assert_same_results(run(network, series, design=design, **study), first)


def test_a_study_file_names_its_design_from_its_own_folder(client, series, network, tmp_path):
    series.to_netcdf(tmp_path / "series.nc")
    (tmp_path / "plan.yaml").write_text("cap_gas: 70")
    study = tmp_path / "study.yaml"
    study.write_text("{model: grid.yaml, series: series.nc, samples: 2, design: plan.yaml}")
    results = buq.run_study(study, client=client, progress=False)
    assert (results.point.sel(output="cap_gas"), results.attrs["design"]) == (70, "plan.yaml")
    (tmp_path / "plan.yaml").write_text("cap_gaz: 70")
    with pytest.raises(buq.BadInput, match=r"study\.yaml: design: .*Did you mean 'cap_gas'"):
        buq.run_study(study, client=client, progress=False)


def test_a_function_gets_the_values_that_it_names(series):
    def backup(sample, cap_gas=None, price=2.0):
        size = sample.demand.max() if cap_gas is None else cap_gas
        return {"cap_gas": size, "short": (sample.demand > size).sum(), "cost": price * size}

    plan = buq.solve(backup, series, period=2001)
    size = series.demand.sel(time="2001").max().item()
    fixed = buq.solve(backup, series, design=plan)
    assert fixed.values.tolist() == [size, (series.demand > size).sum(), 2 * size]
    with pytest.raises(buq.BadInput, match="design: it has no value for cap_gas"):
        buq.solve(backup, series, design={"cap_coal": 1})
    with pytest.raises(buq.BadInput, match="accepts none of its values"):
        buq.solve(lambda sample: {"x": 1}, series, design=plan)


def test_what_is_no_design_is_refused(series, network, tmp_path):
    outputs = buq.solve(network, series)
    for design, message in [
        (3.0, "a float is not a design"),
        ({"cap_gas": "3 GW"}, "cap_gas is '3 GW'. Give a finite number"),
        ({"cap_gas": np.nan}, "cap_gas is nan"),
        (series, "no point estimate"),
        (outputs.expand_dims(sample=2), r"lies on \(sample, output\)"),
        (
            outputs.assign_coords(unit=("output", ["MW"] * outputs.size)),
            "in MW, but grid has it in GW",
        ),
        (tmp_path / "gone.zarr", "gone.zarr does not exist"),
    ]:
        with pytest.raises(buq.BadInput, match=f"^design: .*{message}"):
            buq.solve(network, series, design=design)
