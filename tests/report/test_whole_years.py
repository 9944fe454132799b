"""Every command and figure, on stores that the engine wrote from whole years and no samples."""

import csv
import io
import re

import numpy as np
import pytest
from scipy.stats import t
from small_studies import daily_series
from typer.testing import CliRunner

import buq_dask as buq
from buq_dask.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
STUDIES = {
    "both": {"verify": True, "jackknife": True},
    "single years": {"verify": True},
    "jackknife": {"jackknife": True},
    "one year of six": {"verify": True, "point_period": 2003},
}
PLOTS = [name for name in buq.__all__ if name.startswith("plot_")]


def before(sample):
    demand = sample.demand.values
    return {"mean": demand.mean(), "peak": demand.max(), "fixed": 3.0, "old": 1.0}


def after(sample):
    demand = sample.demand.values
    return {"mean": 1.1 * demand.mean(), "peak": demand.max() + demand.std(), "fixed": 3.0}


@pytest.fixture(scope="module", params=STUDIES)
def stores(request, client, tmp_path_factory):
    folder, study = tmp_path_factory.mktemp("years"), STUDIES[request.param]
    options = {"samples": 0, "client": client, "progress": False, **study}
    for model in (before, after):
        buq.run(model, daily_series(), store=folder / f"{model.__name__}.zarr", **options)
    return folder / "before.zarr", folder / "after.zarr"


def printed(*arguments):
    result = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0 and not re.search(r"\bnan\b", result.stdout)
    return result.stdout


def csv_rows(*arguments):
    return {row["output"]: row for row in csv.DictReader(io.StringIO(printed(*arguments, "--csv")))}


def margin_of_the_mean(store):
    """Student's, from the six yearly means. For a mean the jackknife gives the same."""
    means = daily_series().demand.groupby("time.year").mean().values
    years = buq.open_results(store).attrs["n_O"] / 8760
    return t.ppf(0.975, 5) * means.std(ddof=1) / np.sqrt(years)


@pytest.mark.slow
def test_the_tables_give_students_interval(stores):
    store = stores[0]
    row = csv_rows("show", store)["mean"]
    margin = float(row["high"]) - float(row["point"])
    assert margin == pytest.approx(margin_of_the_mean(store), rel=0.01)
    assert (row["sigma"], row["solved"]) == ("", "0")
    shown = printed("show", store)
    is_complete = "run again" not in " ".join(shown.split())
    assert re.search(rf"mean .* {'no warning' if is_complete else 'provisional'}\n", shown)
    assert re.search(r"peak .* none +peak\n", shown)
    assert re.search(r"\nfixed +constant +(constant|zero-width)\n", printed("diagnose", store))
    target = margin / t.ppf(0.975, 5) / 2
    years = 4 * buq.open_results(store).attrs["n_O"] / 8760
    answer = printed("length", store, "--output", "mean", "--sigma", target)
    assert answer.startswith(f"mean: {years:.0f} years")


@pytest.mark.slow
def test_compare_gives_the_paired_interval_and_lists_what_is_unpaired(stores, tmp_path):
    row = csv_rows("compare", *stores)["mean"]
    margin = float(row["high"]) - float(row["point"])
    assert margin == pytest.approx(0.1 * margin_of_the_mean(stores[0]), rel=0.01)
    share = "1.0" if "yearly" in buq.open_results(stores[0]) else ""
    assert (row["beyond_noise"], row["share_positive"]) == ("1", share)
    text = printed("compare", *stores, "--out", tmp_path / "more.html")
    assert re.search(r"\nmean .* yes\n", text) and re.search(r"\nfixed .* same\n", text)
    assert "Only in a: 1 output: old." in text
    assert "which is statistically significant" in (tmp_path / "more.html").read_text("utf-8")


def test_influence_names_the_year_that_is_furthest_from_the_rest(stores):
    means = daily_series().demand.groupby("time.year").mean()
    moved = buq.influence(buq.open_results(stores[0])).sel(output="mean")
    assert moved.year_influence.values == pytest.approx((means - means.mean()).values)
    year = int(abs(means - means.mean()).idxmax())
    text = printed("influence", stores[0], "--output", "mean")
    assert f"mean: Moved most by {year} (" in text


@pytest.mark.slow
def test_every_figure_and_the_page_are_drawn(stores):
    results = buq.open_results(stores[0])
    for name in set(PLOTS) - {"plot_map", "plot_sweep"}:  # which take other input
        assert getattr(buq, name)(results).axes[0].has_data()
    printed("report", stores[0])
    page = stores[0].with_suffix(".html").read_text("utf-8")
    assert page.count("<img") == 2 and "Moved most by" in page


@pytest.mark.slow
def test_every_figure_and_the_page_are_drawn_from_groups_of_years(client, tmp_path):
    options = {"samples": 0, "jackknife": 4, "first_month": 7, "client": client, "progress": False}
    results = buq.run(before, daily_series(8), store=tmp_path / "s.zarr", **options)
    for name in set(PLOTS) - {"plot_map", "plot_sweep"}:  # which take other input
        assert getattr(buq, name)(results).axes[0].has_data()
    printed("report", tmp_path / "s.zarr")
    page = (tmp_path / "s.html").read_text("utf-8")
    assert "from 4 left-out groups" in page and "left-out year" not in page
    assert "error of 4 groups of years" in printed("show", tmp_path / "s.zarr")
    assert "\n2001/02–2002/03 " in printed("influence", tmp_path / "s.zarr", "--output", "mean")
