"""An output's kind and other labels: from a name, from a function, and through the statistics."""

import numpy as np
import pytest
import xarray as xr
from small_studies import daily_series

import buq_dask as buq
from buq_dask.kinds import infer_kind
from buq_dask.statistics import assess

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")

LABELS = {
    "north": {"kind": "capacity", "carrier": "wind", "region": "N"},
    "deficit": {"kind": "unmet_energy"},
    "unmet_curiosity": {"kind": "other"},
}


@buq.model(labels=LABELS)
def labelled(sample, north=None):
    demand = sample["demand"].values
    names = ["north", "deficit", "unmet_curiosity", "cost_total"]
    return dict.fromkeys(names, np.median(demand)) | ({} if north is None else {"north": north})


@pytest.fixture(scope="module")
def studies(client):
    options = {"samples": 20, "verify": True, "client": client, "progress": False}
    series = daily_series()
    return (
        buq.run(labelled, series, point_period=2001, **options),
        buq.run(labelled, series, source_period=(2002, 2006), seed=5, **options),
    )


def test_a_name_gives_the_kind_where_nothing_else_does():
    kinds = {
        "cap_wind": "capacity",
        "cap_shed": "capacity",
        "energy_cap_cells_total": "energy_capacity_total",
        "gen_Shedfield": "generation",
        "gen_unmetered_solar": "generation",
        "gen_VOLL": "unmet_energy",
        "gen_load_total": "unmet_energy_total",
        "LoadShedding": "unmet_energy",
        "cost_shed": "unmet_cost",
        "LoLE": "loss_of_load",
        "peak_unmet_systemwide": "system_peak_unmet",
        "co2_cap": "other",
    }
    assert {name: infer_kind(name) for name in kinds} == kinds


def test_a_stated_kind_decides_the_flag_and_what_a_design_fixes(studies):
    flags = buq.interval(studies[1], kind="best").flag.to_series()
    assert (flags["deficit"], flags["unmet_curiosity"]) == ("rare", "")
    with pytest.raises(buq.BadInput, match="no value for north"):
        buq.solve(labelled, daily_series(), design={"cap_other": 1.0})


def test_solve_and_every_statistic_keep_the_labels(studies):
    results = studies[1]
    for kept in (
        buq.solve(labelled, daily_series()),
        buq.interval(results),
        buq.interval(results.sel(output="north")),
        buq.compare(results, results),
        buq.derive(results, twice=lambda o: 2 * o["north"]),
        buq.correlation(results),
        buq.verify(results),
        buq.influence(results),
    ):
        north = kept.sel(output="north").coords
        assert (north["kind"], north["carrier"], north["bus"]) == ("capacity", "wind", "")
        assert kept.sizes["output"] == 1 or north["region"] == "N"


def test_a_derived_output_has_a_stated_or_an_inferred_kind(studies):
    def same(outputs):
        return outputs["north"]

    derived = buq.derive(studies[0], cap_all=same, gap=(same, "GWh", "unmet_energy"))
    assert derived.kind.values[-3:].tolist() == ["cost_total", "capacity", "unmet_energy"]
    with pytest.raises(buq.BadInput, match="no kind of output 'unmet'"):
        buq.derive(studies[0], gap=(same, "GWh", "unmet"))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"a": "capacity"}, "Map each output"),
        ({"a": {"kind": "capacty"}}, "'capacity'"),
        ({"a": {"a/b": "c"}}, "cannot have a label"),
    ],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(buq.BadInput, match=message):
        buq.model(labels=labels)


def test_no_label_can_hide_a_variable(studies):
    results = studies[1]
    tables = results, buq.interval(results, kind="best"), buq.verify(results), assess(results)
    names = {name for each in tables for name in each.variables}
    for name in names - {"kind", "component", "carrier", "bus", "region"}:
        with pytest.raises(buq.BadInput, match="cannot have a label"):
            buq.model(labels={"a": {name: "b"}})


def test_each_of_several_concatenated_studies_gives_its_own_statistics(studies):
    both = xr.concat(
        studies, "study", join="outer", data_vars="all", coords="different", compat="equals"
    )
    assert both.n_O.values.tolist() == [8760, 6 * 8760]
    second = both.isel(study=1)
    for statistic in (buq.interval, buq.influence, lambda each: buq.interval(each, kind="best")):
        xr.testing.assert_identical(statistic(second), statistic(studies[1]))
    with pytest.raises(buq.BadInput, match=r"isel\(study=0\)"):
        buq.influence(both)


def test_a_change_of_unit_does_not_scale_the_settings(studies):
    scaled = (1e3 * studies[0]).assign_attrs(studies[0].attrs)
    np.testing.assert_allclose(buq.interval(scaled).high, 1e3 * buq.interval(studies[0]).high)
