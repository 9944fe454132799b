"""One network for each weather year."""

import numpy as np
import pytest

import buq_dask as buq
from buq_dask.errors import BadInput, BuqWarning
from buq_dask.models import load_model
from buq_dask.sampling import whole_years

pytest.importorskip("pypsa")
from pypsa_examples import year_from, yearly_cost

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


@pytest.mark.slow
def test_each_year_of_a_pattern_costs_what_pypsa_says_of_its_file(tmp_path):
    networks = {year: year_from(str(year)) for year in (2012, 2011)}
    for year, n in networks.items():
        n.export_to_netcdf(tmp_path / f"base_{year}.nc")
    pattern = {"pypsa": tmp_path / "base_*.nc"}
    assert load_model(pattern).describe() == load_model(list(networks.values())).describe()
    for year, n in networks.items():
        cost = buq.solve(pattern, period=year).sel(output="cost_total")
        assert cost == pytest.approx(yearly_cost(n), rel=1e-8)


@pytest.mark.parametrize(("start", "hours"), [("01-01 01:00", 1), ("07-01", 24)])
def test_years_may_start_at_one_or_in_july(start, hours):
    networks = [year_from(f"{year}-{start}", hours) for year in (2013, 2014)]
    series = load_model(networks).own_series()
    assert list(whole_years(series.time.values, int(start[:2]))) == [2013, 2014]
    demand = np.concatenate([n.loads_t.p_set["town"] for n in networks])
    np.testing.assert_array_equal(series.demand_town, demand)


def test_what_differs_is_named():
    one, other = year_from("2013"), year_from("2014")
    other.generators.loc["ccgt", "bus"] = "elsewhere"
    other.add("Bus", "elsewhere")
    other.add("Generator", "peaker", bus="south")
    with pytest.raises(BadInput, match="not the same system") as refusal:
        load_model([one, other])
    assert "against elsewhere" in str(refusal.value)
    assert "only network 2 has 'peaker'" in str(refusal.value)


def test_a_year_twice_and_a_pattern_with_no_file_are_refused(tmp_path):
    with pytest.raises(BadInput, match="both contain 2013-01-01"):
        load_model([year_from("2013"), year_from("2013")])
    with pytest.raises(BadInput, match="no file matches"):
        load_model({"pypsa": "base_*.nc"}, folder=tmp_path)


def test_one_year_is_told_what_it_shows_and_how_to_get_more():
    series = load_model(year_from("2013")).own_series()
    with pytest.raises(BadInput, match=r"one PyPSA network for each year.*weeks: \[12w\]"):
        buq.draw(series, "months", "1y", samples=2)
    with pytest.warns(BuqWarning, match="but not how years differ.*buq data extend"):
        buq.draw(series, "weeks", "12w", samples=2)
