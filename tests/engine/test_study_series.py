"""Which series a model gets, how they reach the workers, and what of them a store records."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from small_studies import assert_same_results, daily_series, drawn, mean_and_peak, replicates

import buq_dask as buq
from buq_dask.engine.tasks import broadcast
from buq_dask.models.base import Sample
from buq_dask.study import provenance, rereading, running

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")


@pytest.fixture
def regions():
    demand = daily_series(years=3).demand
    wide = demand * xr.DataArray([1.0, 2.0], {"region": ["FR", "DE"]})
    return xr.Dataset(
        {"demand": wide.assign_attrs(weights=np.ones(2)), "price": demand, "tax": 3.0},
        {"installed": ("region", [10.0, 20.0]), "cost": ("tech", [4.0, 5.0])},
        {"share": [0.5]},
    )


def test_a_function_gets_the_series_that_it_states_and_all_that_has_no_time(run, regions):
    @buq.model(series=["price", "demand_DE"])
    def stating(sample):
        assert list(sample) == ["price", "demand_DE"]
        year = sample.source_time.dt.year.values.mean()
        return {"mean": sample.demand_DE.mean(), "fixed": sample.tax * sample.cost[1], "year": year}

    series = regions.assign(unused=regions.price * np.nan)
    results = run(stating, series, samples=3)
    assert results.point.values == pytest.approx(
        [2 * regions.price.values.mean(), 15, 2002], rel=1e-12
    )
    xr.testing.assert_allclose(buq.solve(stating, series).variable, results.point.variable)
    again = buq.sample_series(results, 2, series=series)
    assert replicates(results)[2] == pytest.approx(again.demand_DE.values.mean(), rel=1e-12)
    assert replicates(results, "year")[2] == again.source_time.dt.year.mean() and again.tax == 3
    with pytest.raises(buq.BadInput, match="the variable 'tax'"):
        buq.sample_series(results, 2, series=series.assign(tax=4.0))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([], "List names"),
        ([3], "List names"),
        ("demand_DEU", "Did you mean 'demand_DE'"),
        (["tax"], "must have the dimension time"),
    ],
)
def test_wrong_series_are_refused(regions, names, message):
    with pytest.raises(buq.BadInput, match=message):
        buq.solve(buq.model(mean_and_peak, series=names), regions)


def test_a_label_that_names_two_series_is_refused(regions):
    with pytest.raises(buq.BadInput, match="more than one series"):
        buq.solve(
            buq.model(mean_and_peak, series="demand_FR"), regions.assign_coords(region=["FR"] * 2)
        )


def test_a_network_names_one_region_and_reads_no_other(regions, tmp_path):
    store, file = tmp_path / "s.zarr", tmp_path / "grid.yaml"
    chunks = {"demand": {"chunks": (1, 400)}}
    more = regions.drop_attrs().reindex(region=["FR", "DE", "ES", "IT"], fill_value=1.0)
    more.transpose("region", ...).to_zarr(store, zarr_format=2, encoding=chunks)
    for damaged in ("demand/0.0", "price/0"):
        (store / damaged).write_bytes(b"not a chunk")
    file.write_text("buses: {a: {demand: demand_DE}}\ngenerators: {g: {bus: a, install_cost: 1}}")
    outputs = buq.solve(file, store, solver="direct")
    assert outputs.sel(output="cap_g") == pytest.approx(2 * regions.price.values.max())


def test_edits_to_a_sample_reach_no_other(run, regions):
    def editing(sample):
        parts = sample.installed.values, sample.demand.attrs["weights"], sample.attrs["share"]
        for part in parts:
            part[0] += 1
        sample.price.values[:] += 1
        return {"sum": sum(part[0] for part in parts), "mean": sample.price.mean()}

    results = run(editing, regions, samples=4)
    assert replicates(results, "sum").tolist() == [14.5] * 4
    expected = drawn(daily_series(years=3), 4).mean(axis=1) + 1
    assert replicates(results) == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_all_that_a_function_can_read_is_part_of_its_study(run, regions, tmp_path):
    def study(series):
        return run(lambda s: {"x": s.price.mean()}, series, samples=2, store=tmp_path / "a.zarr")

    regions = regions[["demand", "price", "tax", "cost"]]
    study(regions)
    for changed, message in [
        (regions.assign_coords(installed=("region", [10.0, 21.0])), "the variable 'installed'"),
        (regions.assign(tax=4.0), "the variable 'tax'"),
        (regions.assign(tax=regions.tax.assign_attrs(units="%")), "the variable 'tax'"),
        (regions.drop_vars("cost"), "the variable 'cost'"),
        (regions.assign_attrs(share=[0.6]), "the attributes"),
        (regions.assign(price=regions.price.assign_attrs(units="EUR")), "the attributes"),
        (regions[["price", "demand", "tax", "cost"]], "order"),
        (regions.rename(region="zone"), "dimensions"),
    ]:
        with pytest.raises(buq.BadInput, match=f"another study(.|\n)*{message}"):
            study(changed)
    regions.to_zarr(tmp_path / "copy.zarr", zarr_format=2)
    assert study(tmp_path / "copy.zarr").attrs["series_name"] == "copy.zarr"


def test_a_store_with_no_record_of_the_coordinates_resumes_and_gains_one(
    run, regions, tmp_path, monkeypatch
):
    def study(series):
        return run(lambda s: {"x": s.price.mean()}, series, samples=2, store=tmp_path / "a.zarr")

    with monkeypatch.context() as patch:
        patch.setattr(provenance, "metadata_attrs", lambda *_: {})
        assert "series_metadata" not in study(regions).attrs
    with pytest.warns(buq.BuqWarning, match="did not record the coordinates"):
        assert "the variable 'tax'" in json.loads(study(regions).attrs["series_metadata"])
    with pytest.raises(buq.BadInput, match="the variable 'tax'"):
        study(regions.assign(tax=4.0))


def test_the_units_that_a_framework_converts_by_are_part_of_its_study(series):
    class Framework:
        gets_dataset, step_hours = False, 24.0

    stated = [series.assign(demand=series.demand.assign_attrs(units=u)) for u in ("GW", "MW")]
    assert len({provenance.metadata_attrs(s, Framework)["series_metadata"] for s in stated}) == 2


@pytest.fixture
def store(series, tmp_path, monkeypatch):
    monkeypatch.setattr(rereading, "LEAST_BYTES", 0)
    series.to_zarr(tmp_path / "s.zarr", zarr_format=2)
    return tmp_path / "s.zarr"


@pytest.fixture
def copies(monkeypatch):
    """The series that the client has sent."""
    sent, send = [], broadcast.send

    def noting(client, content, folder):
        sent.extend([content] if isinstance(content, Sample) else [])
        return send(client, content, folder)

    monkeypatch.setattr(broadcast, "send", noting)
    monkeypatch.setattr(broadcast, "_PART_BYTES", 5000)
    return sent


def test_workers_read_the_store_themselves(run, series, store, copies):
    keys = {"samples": 3, "point_period": (2002, 2003), "detrend": 2003}
    results = [run(mean_and_peak, given, **keys) for given in (store, xr.open_zarr(store))]
    results.append(buq.run(mean_and_peak, store, compute=False, **keys).compute())
    assert not copies
    expected = run(mean_and_peak, series, **keys)
    for each in results:
        assert_same_results(each, expected)


def overwrite(store):
    daily_series(seed=1).to_zarr(store, mode="w", zarr_format=2)


@pytest.mark.parametrize(
    ("change", "limit"),
    [
        (overwrite, None),
        (shutil.rmtree, None),
        pytest.param(overwrite, 60, marks=pytest.mark.slow),
    ],
)
def test_workers_get_one_copy_if_the_store_has_changed_or_is_not_there(
    run, series, store, copies, monkeypatch, change, limit
):
    def run_plan(*arguments, real=running.run_plan, **keys):
        change(store)
        return real(*arguments, **keys)

    monkeypatch.setattr(running, "run_plan", run_plan)
    results = run(mean_and_peak, store, samples=6, time_limit=limit)
    assert replicates(results) == pytest.approx(drawn(series, 6).mean(axis=1), rel=1e-12)
    assert (
        results.point[0] == pytest.approx(series.demand.values.mean(), rel=1e-12)
        and len(copies) == 1
    )


def test_a_graph_does_not_answer_from_a_changed_store(series, store):
    of_path, of_dataset = (
        buq.run(mean_and_peak, given, samples=2, compute=False)
        for given in (store, xr.open_zarr(store))
    )
    overwrite(store)
    with pytest.raises(buq.BadInput, match="has changed since"):
        of_path.compute()
    assert of_dataset.compute().point[0] == pytest.approx(series.demand.values.mean(), rel=1e-12)
