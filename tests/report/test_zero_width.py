"""No view shows an interval of width 0 without a warning, unless the output cannot vary."""

import csv
import io
import re
import warnings

import numpy as np
import pytest
from made_results import results_of
from small_studies import daily_series

import buq_dask as buq
from buq_dask import report
from buq_dask.status import Status

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
ENDS = "could not leave out 2001-01-01 to 2001-06-30 or 2006-07-01 to 2006-12-31, because"


def backup(sample, margin=1.0):
    demand = sample.demand.values
    return {"cap": margin * demand.max(), "mean": margin * demand.mean(), "fixed": 3.0}


def more_backup(sample):
    return backup(sample, 1.01)


@pytest.fixture(scope="module")
def run(client):
    def call(series, model=backup, **options):
        results = buq.run(model, series, client=client, progress=False, **{"samples": 0} | options)
        return results.assign_coords(upper_bound=("output", [np.inf, np.inf, 3.0]))

    return call


@pytest.fixture(scope="module")
def cold_start():
    series = daily_series()
    series.demand[35] = 200
    return series


@pytest.fixture(scope="module")
def july(run, cold_start):
    return run(cold_start, jackknife=True, first_month=7)


def flags(results):
    return buq.interval(results, kind="best").flag.values.tolist()


def printed(capsys, view, *arguments, **options):
    view(*arguments, **options)
    return " ".join(capsys.readouterr().out.split())


def test_a_size_set_by_a_winter_that_is_never_left_out_is_flagged(july):
    best = buq.interval(july, kind="best")
    assert best.flag.values.tolist() == ["zero-width", "", ""]
    assert ENDS in best.note[0].item() and ENDS in best.attrs["never_left_out"]
    assert flags(buq.derive(july, twice=lambda o: 2 * o["cap"]))[-1] == "zero-width"
    with pytest.warns(buq.BuqWarning, match="width 0 for cap,"):
        buq.required_length(july, "cap", sigma=1)


def test_every_view_says_so(july, capsys, tmp_path):
    text = printed(capsys, report.print_results, july)
    assert "cap 200 ± 0 zero-width" in text and "fixed 3 ± 0 constant" in text
    assert ENDS in text.partition("verdict")[0]
    assert "are unknown" in printed(capsys, report.print_length, july, "cap", sigma=1)
    assert "cap: Its σ is 0. The interval" in printed(capsys, report.print_influence, july)
    with pytest.warns(buq.BuqWarning, match="^cap: The interval has width 0"):
        report.print_csv(july)
    row = next(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert (row["holds"], row["flag"]) == ("0", "zero-width")
    buq.write_report(july, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "Do not trust the interval of cap." in page
    assert f'"caution">The jackknife {ENDS}' in page


def test_such_a_difference_is_not_beyond_noise(run, cold_start, july):
    more = buq.compare(july, run(cold_start, more_backup, jackknife=True, first_month=7))
    assert flags(more) == ["zero-width", "", ""]
    assert more.beyond_noise.values.tolist() == [False, True, False]


def test_a_year_with_gaps_is_named_and_a_missing_year_is_not(run):
    series = daily_series()
    series = series.drop_isel(time=[*range(400, 410), 600, *range(3 * 365, 4 * 365)])
    said = buq.interval(run(series, jackknife=True), kind="best").attrs["never_left_out"]
    assert "leave out 2002-01-01 to 2002-12-31, because" in said


def test_years_whose_solves_failed_are_named(july):
    status = july.left_out_status.where(july.year != 2003, Status.INFEASIBLE)
    best = buq.interval(july.assign(left_out_status=status), kind="best")
    assert best.note[1].item().endswith("could not be left out: 2003/04.")


def test_single_years_tell_a_tie_from_a_constant(run):
    series = daily_series()
    series.demand[[35, 400]] = 200
    alone = run(series, jackknife=True).drop_vars("upper_bound")
    assert flags(alone) == ["zero-width", "", "zero-width"]
    assert buq.interval(alone, kind="best").attrs["never_left_out"] == ""
    best = buq.interval(run(series, verify=True).drop_vars("upper_bound"), kind="best")
    assert best.sigma[0] > 10 and best.holds[2]


def test_copied_years_are_flagged_in_results_and_in_differences(run, capsys):
    series = daily_series()
    series.demand[:] = np.tile(series.demand[:365], 6)
    with pytest.warns(buq.BuqWarning, match="repeat an earlier year's values"):
        results = run(series, samples=10, verify=True, jackknife=True)
    assert flags(results) == ["copies", "copies", ""]
    for kind in ("normal", "corrected"):
        with pytest.warns(buq.BuqWarning, match="width 0 for cap, mean, but"):
            buq.interval(results, kind=kind)
    assert "mean 0 ± 0 0% unsure" in printed(
        capsys, report.print_results, buq.compare(results, results)
    )


def test_each_kind_warns_once_of_what_varies_and_not_of_what_is_fixed():
    jitter = 1e-7 * np.random.default_rng(0).normal(size=200)
    outputs = {"missed": [0] * 200, "once": [1] + [0] * 199, "fixed": 72 + jitter}
    results = results_of({("months", "1y"): outputs}, point=[5, 0, 72])
    for kind, named in (("normal", "missed"), ("quantile", "missed, once")):
        with warnings.catch_warnings(record=True, action="always") as caught:
            buq.interval(results, kind=kind)
        assert [re.search("for (.*), but", str(each.message))[1] for each in caught] == [named]
    assert flags(results) == ["zero-width", "rare", ""]


def test_a_constant_that_is_derived_from_unmet_energy_warns():
    results = results_of({("months", "1y"): {"unmet": [0] * 20, "fixed": [3] * 20}})
    with pytest.warns(buq.BuqWarning, match="derived from unmet") as caught:
        more = buq.derive(results, loss=lambda o: 6 * o["unmet"], twice=lambda o: 2 * o["fixed"])
    assert len(caught) == 1 and "loss has an interval of width 0" in more.attrs["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("lengths", [{"weeks": ["12w"]}, {"months": ["2y"]}, {"years": ["1y"]}])
def test_studies_that_share_no_samples_are_compared_by_years(run, lengths, capsys, tmp_path):
    series = daily_series()
    a = run(series, samples=4, jackknife=True)
    b = run(series, more_backup, samples=4, jackknife=True, lengths=lengths)
    with pytest.warns(buq.BuqWarning, match="samples cannot be paired"):
        more = buq.compare(a, b)
    means = 0.01 * series.demand.groupby("time.year").mean().values
    best = buq.interval(more, kind="best").sel(output="mean")
    assert (best.point, best.sigma) == pytest.approx((means.mean(), means.std(ddof=1) / 6**0.5))
    assert re.search(r"mean 0\.\d+ ± \S+ n/a yes", printed(capsys, report.print_results, more))
    assert " mean,," in printed(capsys, report.print_csv, more)
    buq.write_report(more, tmp_path / "page.html")
