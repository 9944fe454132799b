"""Differences of linear outputs, whose paired results are known exactly."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm, t

import buq_dask as buq

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
YEARS = 6


@pytest.fixture(scope="module")
def series():
    times = xr.date_range("2001-01-01", "2006-12-31", freq="D")
    times = times[(times.month != 2) | (times.day != 29)]
    x, y = np.random.default_rng(5).normal(size=(2, len(times)))
    return xr.Dataset({"x": ("time", 100 + 20 * x), "y": ("time", y - y.mean())}, {"time": times})


@buq.model(units={"cost": "£", "same": "GW"})
def before(sample, price=1.0):
    x = sample.x.values.mean()
    return {"cost": price * x, "same": x, "level": x, "shifted": 1e6 * x, "old": 1.0}


@buq.model(units={"cost": "£", "same": "GW"})
def after(sample, price=1.0):
    x, y = sample.x.values.mean(), sample.y.values.mean()
    # In another order, and with rounding of its own.
    shifted, same = 1e6 * (x + 1e-6), sample.x.values[::-1].sum() / sample.sizes["time"]
    return {
        "new": 2.0,
        "shifted": shifted,
        "level": x + y,
        "same": same,
        "cost": price * x + y + 0.1,
    }


@pytest.fixture(scope="module")
def run(series, client):
    def call(model, given=series, **options):
        return buq.run(model, given, client=client, progress=False, **{"samples": 4, **options})

    return call


@pytest.fixture(scope="module")
def pair(run):
    return [run(model, samples=100, verify=True, jackknife=True) for model in (before, after)]


@pytest.fixture(scope="module")
def more(pair):
    return buq.compare(*pair)


def test_each_solve_is_paired_with_the_one_on_its_own_weather(series, more):
    cost, y = more.sel(output="cost").squeeze(), series.y.values
    yearly = y.reshape(YEARS, 365).mean(axis=1)
    drawn = y[buq.draw(series, "months", "1y", samples=100)].mean(axis=1)
    assert cost.point == pytest.approx(0.1)
    assert cost.replicates.values == pytest.approx(0.1 + drawn)
    assert cost.yearly.values == pytest.approx(0.1 + yearly)
    assert cost.left_out.values == pytest.approx(0.1 - yearly / (YEARS - 1))
    assert cost.sigma == pytest.approx(drawn.std(ddof=1) / YEARS**0.5)
    assert cost.share_positive == (drawn > -0.1).mean()
    assert cost.share_positive == pytest.approx(norm.cdf(0.1 * 365**0.5), abs=0.04)


def test_the_best_interval_is_that_of_a_paired_t_test(series, pair, more):
    yearly = series.y.values.reshape(YEARS, 365).mean(axis=1)
    ends = t.interval(0.95, YEARS - 1, 0.1, yearly.std(ddof=1) / YEARS**0.5)
    best, own = (buq.interval(each, kind="best").sel(output="cost") for each in (more, pair[0]))
    assert [best.low, best.high] == pytest.approx(ends)
    assert best.high - best.low < (own.high - own.low) / 5
    beyond = {"cost": True, "same": False, "level": False, "shifted": True}
    assert more.beyond_noise.to_series().to_dict() == beyond


def test_rounding_is_no_difference(more):
    assert (more.replicates.sel(output="same") == 0).all()
    assert more.share_positive.sel(output="same") == 0
    assert more.point.sel(output="shifted") == pytest.approx(1)
    assert buq.correlation(more).attrs["constant"] == ["same", "shifted"]


def test_outputs_of_one_side_are_listed(more):
    assert list(more.output) == ["cost", "same", "level", "shifted"]
    assert [json.loads(more.attrs[f"only_in_{side}"]) for side in "ab"] == [["old"], ["new"]]


def test_other_statistics_take_a_difference(series, pair, more, tmp_path):
    sigma = more.sigma.sel(output="cost").item()
    assert buq.required_length(more, "cost", sigma=sigma / 2) == pytest.approx(4 * YEARS)
    assert buq.verify(more).verification.sel(output="cost") == "passed"
    twice = buq.interval(buq.derive(more, twice=lambda o: 2 * o["cost"]), kind="best")
    assert twice.high.loc["twice"] == pytest.approx(2 * twice.high.loc["cost"].item())
    yearly = series.y.values.reshape(YEARS, 365).mean(axis=1)
    moved = buq.influence(more).sel(output="cost")
    np.testing.assert_allclose(moved.year_influence, yearly, atol=1e-12)  # from the left-out years
    in_a, in_b = (buq.influence(each).sel(output="cost").values for each in pair)
    assert moved.values == pytest.approx(in_b - in_a)
    more.to_zarr(tmp_path / "more.zarr", zarr_format=2)
    assert buq.open_results(tmp_path / "more.zarr").sigma.equals(more.sigma)


def test_bounds_are_those_of_a_difference(pair):
    a, b = (
        each.assign_coords(lower_bound=0 * each.point, upper_bound=top + 0 * each.point)
        for each, top in zip(pair, (5, np.inf), strict=True)
    )
    more = buq.compare(a, b)
    assert (more.lower_bound == -5).all()
    assert np.isposinf(more.upper_bound).all()


def test_what_only_one_side_has_solved_is_left_out(run, pair, more):
    fewer = buq.compare(pair[0], run(after, lengths={"months": ["1y"], "weeks": ["4w"]}))
    assert fewer.replicates.equals(
        more.replicates.isel(sample=slice(4)).assign_coords(fewer.replicates.coords)
    )
    assert fewer.requested.item() == 4
    assert "yearly" not in fewer


def test_a_study_without_samples_pairs_by_its_years(run, pair, more):
    few = buq.compare(pair[0], run(after, samples=0, verify=True, jackknife=True))
    assert buq.interval(few, kind="best").high.values == pytest.approx(
        buq.interval(more, kind="best").high.values
    )
    assert few.share_positive.loc["cost"] == (more.yearly.loc["cost"] > 0).mean()
    other = buq.compare(pair[0], run(after, lengths={"weeks": ["4w"]}, verify=True, jackknife=True))
    assert buq.interval(other, kind="best").high.values == pytest.approx(
        buq.interval(more, kind="best").high.values
    )


def test_a_failure_on_either_side_is_a_failure_of_the_pair(pair):
    def spoilt(results, codes):
        results = results.copy(deep=True)
        for k, code in codes.items():
            results.status[..., k], results.replicates[..., k] = code, np.nan
        return results

    more = buq.compare(spoilt(pair[0], {0: 3, 1: 0, 2: 0}), spoilt(pair[1], {2: 4, 3: 2}))
    assert more.status.values.ravel()[:5].tolist() == [3, 0, 4, 2, 1]
    assert more.replicates.notnull().sum("sample").values.ravel().tolist() == [96] * 4


def test_parameters_are_paired_only_if_both_drew_them_alike(run):
    def price(sd):
        return {"price": {"distribution": "normal", "mean": 1.0, "sd": sd}}

    a, b = (run(model, parameters=price(0.1)) for model in (before, after))
    more = buq.compare(a, b)
    assert more.paired1.loc["cost"].values == pytest.approx(more.replicates.loc["cost"].values)
    assert more.sigma_parameters.loc["cost"].item() < 1e-6 < a.sigma_parameters.loc["cost"].item()
    with pytest.warns(buq.BuqWarning, match="for the weather alone"):
        assert "sigma_total" not in buq.compare(a, run(after, parameters=price(0.2)))


@pytest.mark.parametrize(
    ("options", "what"),
    [
        ({"seed": 1}, "seed: 0 in a, 1 in b"),
        (
            {"point_period": 2003},
            "point_period: 2001-01-01T00:00:00/2006-12-31T00:00:00 in a, 2003",
        ),
        ({"lengths": {"weeks": ["4w"]}}, "solved samples: months 1y in a, weeks 4w in b"),
        ({"jackknife": True, "first_month": 7}, "first_month: 1 in a, 7 in b"),
    ],
)
def test_other_weather_is_refused_with_what_differs(run, pair, options, what):
    with pytest.raises(buq.BadInput, match=what):
        buq.compare(pair[0], run(after, **options))


def test_gaps_in_other_places_are_refused(run, series):
    a, b = (run(before, series.sel(time=series.time.dt.year != year)) for year in (2002, 2003))
    with pytest.raises(buq.BadInput, match="its gaps lie elsewhere"):
        buq.compare(a, b)


def test_other_units_or_no_common_output_are_refused(pair):
    a, b = pair
    with pytest.raises(buq.BadInput, match="the unit of same: 'GW' in a, 'MW' in b"):
        buq.compare(a, b.assign_coords(unit=b.unit.where(b.unit != "GW", "MW")))
    with pytest.raises(buq.BadInput, match="no name is in both"):
        buq.compare(a, b.sel(output=["new"]))
