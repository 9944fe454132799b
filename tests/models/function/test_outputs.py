"""Labelled arrays as outputs: their names, what is declared of them, and where the labels go."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_studies import daily_series

import buq_dask as buq
from buq_dask.models import load_model
from buq_dask.models.base import Sample
from buq_dask.report.tables import print_csv

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")

GRID = xr.DataArray([[1.0, 2], [3, 4]], {"region": ["FR", "DE"], "tech": ["wind", "gas"]})
PAIRS = GRID.to_series().iloc[[0, 1, 3]]
MONTH = daily_series(1).isel(time=slice(31))
MONTH.demand.attrs["units"] = "GW"


def outputs_of(returned, **declared):
    sample = Sample({"demand": np.arange(4.0)}, 1.0, np.datetime64("2001-01-01"))
    return load_model(buq.model(lambda _: returned, **declared)).solve(sample).outputs


@pytest.mark.parametrize(
    "returned",
    [
        {"cap": GRID},
        GRID.to_dataset(name="cap"),
        GRID.rename("cap"),
        {"cap": GRID.stack(both=["region", "tech"])},
        {"cap": GRID.to_series()},
        {"cap": GRID.to_pandas()},
    ],
)
def test_each_value_is_named_by_its_labels(returned):
    expected = {"cap_FR_wind": 1, "cap_FR_gas": 2, "cap_DE_wind": 3, "cap_DE_gas": 4}
    assert outputs_of(returned) == expected


def test_what_functions_could_always_return_keeps_its_names():
    one_time = xr.DataArray([2.0], {"time": pd.to_datetime(["2001"])})
    single = {"a": GRID[:1, :1], "b": one_time, "c": pd.Series([3.0]), "d": xr.DataArray([4.0])}
    assert outputs_of(single) == {"a": 1, "b": 2, "c": 3, "d": 4}
    by_region = pd.Series([1, 2], pd.CategoricalIndex(["FR", "DE"], name="region"), name="cap")
    assert outputs_of(by_region) == {"FR": 1, "DE": 2}


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ({"cap": GRID, "cap_FR_gas": 1}, "named 'cap_FR_gas'"),
        ({"cap": GRID.drop_vars("tech")}, "'tech' has no labels"),
        ({"cap": GRID.rename(tech="year")}, "dimension called 'year'"),
        ({"cap": MONTH.demand}, "Reduce it over time"),
        ({"cap": GRID - 2}, "'cap_FR_wind' is -1, outside its bounds"),
        ({"gen": GRID}, "declares 'cap' but returned only 'gen'"),
    ],
)
def test_bad_arrays_are_reported(returned, message):
    with pytest.raises(buq.SolveError, match=message):
        outputs_of(returned, bounds={"cap": (0, None)})


@pytest.mark.parametrize("bounds", [(0, 1), {"a": 0}, {"a": (1, 0)}, {"a": (np.nan, None)}])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(buq.BadInput, match="bounds"):
        buq.model(bounds=bounds)


def test_a_declaration_is_for_a_quantity_or_for_one_output():
    bounds = {"cap": (1 + 1e-6, None), "cap_DE_gas": (None, 4 - 1e-6)}
    found = outputs_of({"cap": GRID, "gen": GRID}, totals=["gen", "gen_FR_gas"], bounds=bounds)
    assert list(found.values()) == [1 + 1e-6, 2, 3, 4 - 1e-6, 2190, 4380, 6570, 8760]


def test_a_sum_does_not_take_the_unit_of_its_series():
    @buq.model(totals=["energy"])
    def model(sample):
        with xr.set_options(keep_attrs=True):
            total = sample.demand.sum()
            stated = xr.DataArray(1.0, attrs={"units": "GW"})
            return {"cost": 3 * total, "energy": total.expand_dims(bus=["a", "b"]), "top": stated}

    assert buq.solve(model, MONTH).unit.values.tolist() == ["", "1/yr", "1/yr", "GW"]


def test_unstack_gives_back_what_the_function_returned():
    hours = xr.DataArray([5.0, 6, 7], {"hour": [12, 2, 7]})
    cap = GRID.T.assign_coords(carrier=("tech", ["air", "methane"]))
    outputs = buq.solve(lambda _: {"cap": cap, "load": hours, "gen": PAIRS, "cost": 9}, MONTH)
    for quantity, expected in {"cap": GRID.T, "load": hours, "gen": GRID.where(GRID != 3)}.items():
        xr.testing.assert_equal(buq.unstack(outputs, quantity).reset_coords(drop=True), expected)
    assert buq.unstack(outputs, "cap").carrier.sel(tech="gas", region="FR") == "methane"
    assert buq.unstack(outputs, "cost").item() == 9
    with pytest.raises(buq.BadInput, match="Did you mean 'load'"):
        buq.unstack(outputs, "laod")


@buq.model(totals=["gen"], bounds={"cap": (0, None)}, labels={"cap": {"kind": "capacity"}})
def plan(sample):
    demand = sample.demand.values
    cap = (GRID * max(demand.mean() - 49.9, 0)).assign_attrs(units="GW")
    return {"cap": cap, "gen": PAIRS * demand.sum(), "cost": demand.mean()}


@pytest.mark.slow
def test_labels_and_bounds_reach_every_result(client, tmp_path, capsys):
    options = {"store": tmp_path / "r.zarr", "client": client, "progress": False}
    buq.run(plan, daily_series(3), samples=4, **options)
    results = buq.run(plan, daily_series(3), samples=12, **options)
    best = buq.interval(results, kind="best")
    for kept in (
        results,
        buq.open_results(options["store"]),
        xr.open_zarr(options["store"]),
        best,
        buq.compare(results, results),
        buq.derive(results, twice=lambda o: 2 * o["cost"]),
    ):
        one = buq.unstack(kept, "cap").sel(region="DE", tech="wind")
        assert (one.output, one.unit, one.kind) == ("cap_DE_wind", "GW", "capacity")
        assert one.point == kept.point.sel(output="cap_DE_wind")
    cap, gen = buq.unstack(best, "cap"), buq.unstack(best, "gen")
    assert (cap.low == 0).all() and (cap.point < 2 * cap.sigma).all()
    assert gen.holds.values.tolist() == [[True, True], [False, True]]
    assert buq.unstack(results, "gen").status.dims == results.status.dims

    print_csv(results, patterns=["gen_DE*"])
    [row] = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert list(row.items())[-4:-1] == [("quantity", "gen"), ("region", "DE"), ("tech", "gas")]
    buq.write_report(results.sel(output=["cap_DE_gas"]), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert '<option value="label_region">' in page and '"label_region":"DE"' in page
