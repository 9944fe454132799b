"""Leaving out groups of years. For a mean, σ follows from the groups' own means."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from small_studies import daily_series
from typer.testing import CliRunner

import buq_dask as buq
from buq_dask.cli import app
from buq_dask.report import evidence, summary
from buq_dask.study.running import rehearse
from buq_dask.study.settings import Study

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")

SERIES = daily_series(23)
# What 23 years in 10 groups must be, since a store is resumed by it.
SIZES = np.array([3, 3, 3, 2, 2, 2, 2, 2, 2, 2])
FIRSTS = [2001, 2004, 2007, 2010, 2012, 2014, 2016, 2018, 2020, 2022]
GROUPS = [list(range(first, first + size)) for first, size in zip(FIRSTS, SIZES, strict=True)]


def means(sample, scale=1.0):
    demand = scale * sample.demand.values
    return {"mean": demand.mean(), "cold": (demand > 60).mean()}


def doubled(sample):
    return means(sample, 2.0)


def group_anomalies(demand, groups):
    own = np.array([demand[demand.time.dt.year.isin(years)].mean() for years in groups])
    return own - np.average(own, weights=list(map(len, groups)))


def variance(demand, groups, other=None):
    """Of the mean of all the demand, or its covariance with that of `other`."""
    first, second = (
        group_anomalies(x, groups) for x in (demand, demand if other is None else other)
    )
    years = demand.size / 365
    return (list(map(len, groups)) * first * second).sum() / (len(groups) - 1) / years


def best(results, **options):
    return buq.interval(results, kind="best", **options)


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("groups") / "s"
    options = {"samples": 0, "verify": True, "jackknife": 10, "client": client, "progress": False}
    buq.run(means, SERIES, store=path, **options)
    return path


@pytest.fixture
def both(store):
    return buq.open_results(store)


@pytest.fixture
def alone(both):
    return both.drop_vars([name for name in both if name.startswith("yearly")])


def test_a_group_is_stored_at_its_first_year(both):
    left_out, demand = both.left_out.sel(output="mean"), SERIES.demand
    assert left_out.dropna("year").year.values.tolist() == FIRSTS
    expected = [demand[~demand.time.dt.year.isin(years)].mean() for years in GROUPS]
    np.testing.assert_allclose(left_out.dropna("year"), expected)
    assert json.loads(both.attrs["jackknife_groups"]) == GROUPS
    assert (both.attrs["format_version"], both.attrs["partial"]) == (3, 0)


def test_unequal_groups_are_weighted_by_their_years(alone):
    found, demand = best(alone).sel(output="mean"), SERIES.demand
    sigma = variance(demand, GROUPS) ** 0.5
    np.testing.assert_allclose(
        [found.low, found.high], stats.t.interval(0.95, 9, demand.mean(), sigma)
    )
    assert found.holds and found.attrs["never_left_out"] == ""
    assert buq.covariance(alone)[0, 1] == pytest.approx(variance(demand, GROUPS, demand > 60))
    checks = evidence.checks(alone)
    assert checks.sigmas[0, 0] == pytest.approx(sigma) and checks.lengths[0].label == "21y"
    assert evidence.convergence(evidence.draws(alone), 5).sigmas[0, -1] == pytest.approx(sigma)


def test_equal_groups_give_the_plain_formula_for_any_output(run):
    def median(sample):
        return {"median": np.median(sample.demand.values)}

    results = run(median, daily_series(8), samples=0, jackknife=4)
    assert results.year.values.tolist() == list(range(2001, 2009))
    values = results.left_out.dropna("year").values
    assert best(results).sigma.item() ** 2 == pytest.approx(3 / 4 * 4 * values.var())


def test_beside_single_years_each_sigma_has_its_own_t(both, alone):
    by_groups = best(alone).sigma[0].item()
    yearly = both.yearly.sel(output="mean")
    # Between the two t, the smaller σ gives the wider interval, and the level decides which.
    for ratio, level, groups_win in ((1.05, 0.95, True), (1.05, 0.5, False), (1.2, 0.95, False)):
        stretch = ratio * by_groups / stats.sem(yearly)
        results = both.assign(yearly=both.point + stretch * (both.yearly - both.point))
        found = best(results, level=level).sel(output="mean")
        sigma, freedom = (by_groups, 9) if groups_win else (ratio * by_groups, 22)
        assert found.sigma == pytest.approx(sigma)
        assert found.high == pytest.approx(stats.t.interval(level, freedom, found.point, sigma)[1])
    target = best(both).sigma[0].item() / 2
    assert buq.required_length(both, "mean", sigma=target) == pytest.approx(4 * 23)


def test_a_drift_is_judged_on_all_the_years_of_the_groups(both):
    moved = both.yearly + 10 * (both.year.isin(FIRSTS) - 10 / 23)
    assert best(both.assign(yearly=moved)).flag[0] == ""


def test_samples_widen_it_only_to_the_papers_interval(run):
    """Samples of two years are short beside eight years, though not beside three groups."""
    options = {"lengths": {"months": ["2y"]}, "samples": 5, "jackknife": 3}
    results = run(means, daily_series(8), **options)
    results["replicates"] *= 100
    assert best(results).high[0] == pytest.approx(buq.interval(results).high[0].item())


def test_years_with_a_gap_stay_in_every_solve(run):
    time = daily_series(9).time
    is_kept = (time.dt.year != 2002) & ((time.dt.year != 2007) | (time.dt.month != 6))
    series = daily_series(9).isel(time=is_kept)

    def with_start(sample):
        return means(sample) | {"start": sample.time.dt.year.values[0]}

    results = run(with_start, series, samples=0, jackknife=3)
    groups = [[2001, 2003, 2004], [2005, 2006], [2008, 2009]]
    found = best(results)
    assert results.left_out.sel(output="start").dropna("year").values.tolist() == [2005, 2001, 2001]
    assert found.sigma[0] ** 2 == pytest.approx(variance(series.demand, groups))
    assert "could not leave out 2007-01-01 to 2007-12-31, because" in found.attrs["never_left_out"]


def test_a_failed_group_is_named_and_the_others_keep_their_weights(run):
    def fussy(sample):
        return means(sample) | {"a": 1 / int(sample.time.dt.year[0] - 2004)}

    series = daily_series(9)
    with pytest.warns(buq.BuqWarning, match="point period without 2001–2003: ZeroDivision"):
        results = run(fussy, series, samples=0, jackknife=4)
    found = best(results).sel(output="mean")
    others = [[2004, 2005], [2006, 2007], [2008, 2009]]
    assert found.sigma**2 == pytest.approx(variance(series.demand, others))
    assert found.flag == "failed" and "left out: 2001–2003." in found.note.item()
    assert summary.solves(results)[0][:4] == ("left-out group", "", 4, 3)


def test_an_unfinished_jackknife_counts_groups(alone):
    found = best(alone.assign(left_out=alone.left_out.where(alone.year < 2014))).sel(output="mean")
    assert found.sigma**2 == pytest.approx(variance(SERIES.demand, GROUPS[:5]))
    assert "Only 5 of 10 groups" in found.note.item()


def test_influence_is_of_groups_unless_there_are_single_years(alone, both, capsys):
    moved = buq.influence(alone).sel(output="mean")
    assert moved.year.values.tolist() == FIRSTS
    expected = group_anomalies(SERIES.demand, GROUPS)
    np.testing.assert_allclose(moved.year_influence, expected)
    buq.report.print_influence(alone, patterns=["mean"])
    largest = GROUPS[abs(expected).argmax()]
    assert f"Moved most by {largest[0]}–{largest[-1]} " in capsys.readouterr().out
    buq.report.print_influence(both, patterns=["mean"])
    assert "–" not in capsys.readouterr().out


def test_studies_are_compared_only_on_the_same_groups(run, both):
    twice = run(doubled, SERIES, samples=0, jackknife=10)
    sigma = best(buq.compare(both, twice)).sigma[0]
    assert sigma**2 == pytest.approx(variance(SERIES.demand, GROUPS))
    with pytest.raises(buq.BadInput, match="jackknife: 10 in a, true in b"):
        buq.compare(both, run(means, SERIES, samples=0, jackknife=True))


def test_joined_studies_keep_their_own_groups(run, series):
    studies = [run(means, series, samples=0, jackknife=each) for each in (4, True, 2)]
    joined = best(xr.concat(studies, "study"))
    np.testing.assert_allclose(joined.high, [best(each).high for each in studies])
    careless = xr.concat(studies, "study", coords="minimal", compat="override")
    with pytest.raises(buq.BadInput, match="does not fit"):
        best(careless)


@pytest.mark.slow
def test_a_store_gains_groups_and_then_keeps_them(run, series, tmp_path):
    options = {"series": series, "samples": 3, "store": tmp_path / "s"}
    run(means, **options)
    first = run(means, jackknife=4, **options)
    for other in (True, 3):
        with pytest.raises(buq.BadInput, match="jackknife_groups: 4 there"):
            run(means, jackknife=other, **options)
    (tmp_path / "s/buq_run/journal").unlink()
    later = run(means, verify=True, **options)
    xr.testing.assert_equal(later.left_out_seconds, first.left_out_seconds)
    xr.testing.assert_equal(best(later.drop_vars("yearly")), best(first))


def test_groups_of_one_year_are_the_plain_jackknife(run, series, tmp_path):
    options = {"series": series, "samples": 0, "store": tmp_path / "s"}
    first, second = (run(means, jackknife=each, **options) for each in (True, 10))
    xr.testing.assert_equal(first, second)
    assert second.attrs["format_version"] == 2
    with pytest.raises(buq.BadInput, match="jackknife_groups: not set there, 5 here"):
        run(means, jackknife=5, **options)


def test_a_run_that_stopped_before_its_jackknife_may_choose_again(
    run, series, tmp_path, monkeypatch
):
    def stop(*_):
        raise KeyboardInterrupt

    options = {"series": series, "samples": 0, "store": tmp_path / "s"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("buq_dask.engine.runner.next_counts", stop)
        run(means, jackknife=3, **options)
    assert run(means, jackknife=True, **options).left_out.notnull().all()


def test_a_graph_gives_the_same_results(alone):
    lazy = buq.run(means, SERIES, samples=0, jackknife=10, compute=False)
    xr.testing.assert_equal(best(lazy.compute(scheduler="sync")), best(alone))


def test_a_dry_run_counts_groups():
    text = rehearse(Study(model=means, series=SERIES, samples=0, jackknife=10), Path())
    assert "11 solves, which add up to 230 years" in text


@pytest.mark.slow
def test_the_flag_replaces_the_files_key(tmp_path):
    study = tmp_path / "study.yaml"
    buq.synthetic_series(years=5).to_netcdf(tmp_path / "series.nc")
    study.write_text("model: lp_planning\nseries: series.nc\nsamples: 0\njackknife: 3\n")
    for flags, solves in (([], 4), (["--jackknife", "2"], 3), (["--jackknife", "true"], 6)):
        done = CliRunner().invoke(app, ["run", str(study), "--dry-run", *flags])
        assert f"valid: {solves} solves" in done.stdout


@pytest.mark.parametrize("given", [1, 1.0, "1"])
def test_one_means_true(given):
    assert Study(model=means, series=SERIES, jackknife=given).jackknife is True


@pytest.mark.parametrize("given", [0.5, 2.5, -3, "ten", [10]])
def test_a_bad_number_of_groups_is_refused(series, given):
    with pytest.raises(buq.BadInput, match=r"jackknife: give true .* 2 or more groups"):
        buq.run(means, series, jackknife=given)
