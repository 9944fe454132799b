import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, sparse

import buq_dask as buq
from buq_dask.series.sources.synthetic import FIT_FILE
from buq_dask.statistics import source_evidence

SCRIPTS = Path(__file__).parents[3] / "scripts"
DEMANDS = ["demand_region2", "demand_region4", "demand_region5"]


@pytest.fixture(scope="module")
def century():
    return buq.synthetic_series(years=100)


def by_year(series, step=1):
    return series.values.reshape(-1, 8760 // step, step).mean(axis=2)


def test_the_default_is_38_labelled_years_without_leap_days(century):
    series = buq.synthetic_series()
    assert series.attrs["synthetic"] == 1
    years, counts = np.unique(series.time.dt.year, return_counts=True)
    assert (years[0], years[-1], set(counts)) == (1980, 2017, {8760})
    assert "02-29" not in series.time[::24].dt.strftime("%m-%d")
    assert series.identical(century.isel(time=slice(38 * 8760)))


def test_seeds_differ_and_far_years_work(century):
    other = buq.synthetic_series(years=2, first_year=2399, seed=1)
    assert str(other.time.values[-1]) == "2400-12-31T23:00:00"
    assert (other.wind_region5.values == century.wind_region5.values[:17520]).mean() < 0.01


def test_values_are_physical(century):
    for name, series in century.items():
        low, high = (10, 130) if name in DEMANDS else (0, 1)
        assert low <= series.min() < series.max() <= high
    assert century.solar_region6[::24].max() == 0


def test_it_is_like_the_real_series(century, europe):
    for name in europe:
        real, made = by_year(europe[name]), by_year(century[name])
        assert made.mean() == pytest.approx(real.mean(), rel=0.03), name
        assert made.std() == pytest.approx(real.std(), rel=0.05), name
        assert made.max(axis=1).mean() == pytest.approx(real.max(axis=1).mean(), rel=0.07), name
        real, made = (by_year(x[name], 120) for x in (europe, century))
        spreads = [x.var(axis=0, ddof=1).mean() ** 0.5 for x in (made, real)]
        assert spreads[0] == pytest.approx(spreads[1], rel=0.15), name
    real, made = (x.to_pandas()[list(europe)].corr() for x in (europe, century))
    np.testing.assert_allclose(made, real, atol=0.06)
    real, made = (
        x.demand_region2.groupby(x.time.dt.weekday * 24 + x.time.dt.hour).mean()
        for x in (europe, century)
    )
    assert np.corrcoef(real, made)[0, 1] > 0.97


def test_months_move_together_only_with_the_year_to_year_part(century):
    needs = dict.fromkeys(DEMANDS, "demand")
    with pytest.warns(buq.BuqWarning, match="are correlated"):
        ratio = source_evidence(century, needs).source_ratio.sel(source_series="total demand")
    assert ratio == pytest.approx(1.63, abs=0.2)  # as in the eleven real years
    without = source_evidence(buq.synthetic_series(years=100, year_to_year=0), needs)
    assert without.source_ratio.max() < 1.2


@pytest.mark.parametrize(
    "options",
    [{"years": 0}, {"years": 1.5}, {"years": 10**6}, {"seed": -1}, {"year_to_year": -1}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(buq.BadInput, match=next(iter(options))):
        buq.synthetic_series(**options)


@pytest.mark.slow
def test_the_committed_fit_is_what_its_script_gives(shared):
    script = runpy.run_path(SCRIPTS / "fit_synthetic")
    fresh = json.loads(
        script["as_json"](script["fit"](*script["read"](shared / "data/europe_11y.csv")))
    )
    kept = json.loads(FIT_FILE.read_text())
    for name, parameters in kept["series"].items():
        for key, values in parameters.items():
            np.testing.assert_allclose(fresh["series"][name][key], values, atol=2e-3)
    for key in ("mixing", "yearly_mixing"):
        a, b = np.array(fresh[key]), np.array(kept[key])
        np.testing.assert_allclose(a @ a.mT, b @ b.mT, atol=5e-3)


@pytest.mark.slow
def test_the_seasonal_store_is_the_optimum_of_its_linear_programme():
    script = runpy.run_path(SCRIPTS / "seasonal_storage")
    surplus = script["history"](0).values[: 4 * 365]
    days = len(surplus)
    # Size, each day's level, each day's backup. Spilling is free.
    one = sparse.eye(days)
    change = one - sparse.eye(days, k=-1) - sparse.eye(days, k=days - 1)
    rows = sparse.bmat([[None, change, -one], [-np.ones((days, 1)), one, None]])
    limits = np.r_[surplus, np.zeros(days)]
    for found, cost in zip(script["sizes"](surplus), [script["STORE_COST"] * 4, 0.01], strict=True):
        best = optimize.linprog(np.r_[cost, np.zeros(days), np.ones(days)], rows, limits)
        assert found == pytest.approx(best.x[0] / 1000, rel=1e-5)
