"""Periods that are lists of years, and a design that is operated with and without foresight."""

import warnings

import numpy as np
import pytest
from small_studies import daily_series, mean_and_peak

import buq_dask as buq
from buq_dask import report

RESERVE = """
buses: {grid: {demand: demand, unmet_cost: 6}}
generators: {plant: {bus: grid, install_cost: 50, generation_cost: 0.01}}
storage: {reserve: {bus: grid, install_cost: 1, energy_cost: 0.001}}
"""


def mean_of(series, years):
    return series.demand.sel(time=series.time.dt.year.isin(years)).mean().item()


@pytest.mark.parametrize(
    ("period", "years"),
    [
        ([2001, 2003], [2001, 2002, 2003]),
        ({"years": [2001, 2003]}, [2001, 2003]),
        ([2006, 2001, 2003], [2001, 2003, 2006]),
        (range(2002, 2004), [2002, 2003]),
        ({"without": [2002, 2003, 2004]}, [2001, 2005, 2006]),
    ],
)
def test_a_period_may_list_its_years(period, years):
    series = daily_series()
    assert buq.solve(mean_and_peak, series, period=period)[0] == pytest.approx(
        mean_of(series, years)
    )


def test_a_year_that_the_series_lack_is_refused():
    with pytest.raises(buq.BadInput, match="has no year 1999"):
        buq.solve(mean_and_peak, daily_series(), period=[1999, 2001, 2002])


@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_other_years_between_the_same_ends_are_another_study(client, tmp_path):
    series = daily_series()
    keys = {"samples": 4, "jackknife": True, "client": client, "store": tmp_path / "r.zarr"}
    results = buq.run(mean_and_peak, series, point_period=[2001, 2003, 2006], **keys)
    assert results.year.values.tolist() == [2001, 2003, 2006]
    assert results.left_out[0, 1] == pytest.approx(mean_of(series, [2001, 2006]))
    assert not buq.interval(results, kind="best").attrs["never_left_out"]
    drawn = buq.sample_series(results, 2, series=series)
    assert mean_and_peak(drawn)["mean"] == results.replicates[0, 0, 0, 2]
    with pytest.raises(buq.BadInput, match="point_without"):
        buq.run(mean_and_peak, series, point_period=[2001, 2004, 2006], **keys)


def test_only_the_years_of_a_design_flatter_it():
    series, years = daily_series(), [2001, 2003, 2006]
    plan = buq.solve(lambda sample: {"cap_x": 1}, series, period=years)

    def operate(sample, cap_x=None):
        return {"cap_x": cap_x}

    with warnings.catch_warnings(action="error"):
        buq.solve(operate, series, period={"without": years}, design=plan)
    with pytest.warns(buq.BuqWarning, match="50% of the steps"):
        buq.solve(operate, series, period=[2002, 2003], design=plan)


@pytest.mark.slow
def test_storage_that_links_years_is_shown_beside_the_cautious_figure(client, tmp_path, capsys):
    """One year in six asks for 4 GW more than the plant gives. The others have 1 GW to spare."""
    series = daily_series()
    series["demand"] = 49.0 + 5 * (series.time.dt.year == 2003) + 1e-6 * series.demand
    (model := tmp_path / "reserve.yaml").write_text(RESERVE)
    design = {"cap_plant": 50, "cap_reserve": 10, "energy_cap_reserve": 8760}
    with pytest.warns(buq.BuqWarning, match="perfect foresight"):
        together = buq.solve(model, series, design=design)
    assert together.sel(output="gen_unmet_total") == pytest.approx(3 * 8760 / 6, rel=1e-3)
    with warnings.catch_warnings(action="ignore"):
        results = buq.run(model, series, design=design, samples=2, client=client)
        report.print_results(results)
    assert np.mean(results.yearly.sel(output="gen_unmet_total")) == pytest.approx(5840, rel=1e-3)
    assert buq.interval(results, kind="best").flag.sel(output="gen_unmet_total") == "foresight"
    said = " ".join(capsys.readouterr().out.split())
    assert said.index("one at a time, expected energy not served (EENS) is 6,000") < said.index(
        "as one problem"
    )
