"""The statistics of whole runs, against an independent implementation and the real years."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from small_studies import snapshot

import buq_dask as buq
from buq_dask.statistics import assess

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")]
COVERAGE = Path(__file__).parents[2] / "scripts/coverage"
SAMPLES = 200
# The reference's columns, each with its scheme, n_S and K.
REFERENCE_RUNS = {f"weeks_{n}w": ("weeks", 168 * n, 600) for n in (4, 12, 24, 48)}
REFERENCE_RUNS["months_1y"] = ("months", 8760, 2000)


@pytest.fixture(scope="module")
def real(europe, client):
    lengths = {"weeks": ["4w", "12w", "24w", "48w"], "months": ["1y"]}
    return buq.run(
        "lp_planning", europe, lengths=lengths, samples=SAMPLES, verify=True, client=client
    )


@pytest.fixture(scope="module")
def reference(shared):
    path = shared / "reference/paper_models/lp_planning_sigma_one_year.csv"
    return pd.read_csv(path, index_col="output")


def test_the_point_estimate_and_the_single_years_are_the_references(real, reference):
    ours = real.sel(output=reference.index.to_numpy())
    np.testing.assert_allclose(ours.point, reference.point_all_11_years, 1e-6, 1e-4)
    spread = buq.verify(ours).sigma_years
    np.testing.assert_allclose(spread, reference.sd_of_11_single_years, 1e-6, 1e-4)


def test_sigma_is_the_references_within_monte_carlo_error(real, reference):
    # This line is zero in nearly every sample, so a few hundred cannot give its σ or its error.
    reference = reference.drop("cap_transmission_region1_region6")
    scores = []
    for column, (scheme, n_S, their_samples) in REFERENCE_RUNS.items():
        ours = real.sel(output=reference.index.to_numpy(), scheme=scheme, n_S=n_S)
        gaps = np.log(ours.sigma.values * 11**0.5 / reference[column].to_numpy())
        errors = (ours.sigma_error / ours.sigma).values * np.sqrt(1 + SAMPLES / their_samples)
        scores.append(gaps / errors)
    assert np.abs(scores).max() < 3.5
    # A bias in all. The runs are independent, though the outputs of one are not.
    assert abs(np.mean(scores)) < 2 / len(scores) ** 0.5


def test_the_verdicts_on_the_real_series(real):
    slopes, shown = buq.diagnose(real).verdict, assess(real).verdict
    assert slopes.sel(output="cap_ocgt_region6") == "inconsistent"
    assert slopes.sel(output="demand_total") == "consistent"
    assert shown.sel(output="demand_total") == "fails verification"
    assert "41% for total demand" in real.attrs["warnings"]


def test_the_corrected_interval_counts_the_years_from_july(europe, client):
    def mean_wind(sample):
        return {"wind": float(sample.wind_region5.mean())}

    options = {"lengths": {"years": ["1y"]}, "first_month": 7, "samples": 50}
    results = buq.run(mean_wind, europe, client=client, **options)
    found = buq.interval(results, kind="corrected")
    # Only six of the eleven years are followed by the next.
    margin = stats.t.ppf(0.975, 5) * (6 / 5) ** 0.5 * results.sigma.item()
    assert (found.high - found.point).item() == pytest.approx(margin)


@pytest.mark.parametrize("groups", [None, 3])
def test_the_coverage_script_makes_the_results_of_a_run(client, tmp_path, groups):
    world = runpy.run_path(COVERAGE.with_name("histories.py"))["World"]
    world = world("lp_planning", 24, None, tmp_path)
    made = world.results(5, 5, 5, samples=5, groups=groups)
    options = {"samples": 5, "seed": 5, "verify": True, "client": client}
    run = buq.run("lp_planning", world.series(5, 5), jackknife=groups or True, **options)
    for kind in ("normal", "best"):
        ours, theirs = (buq.interval(each, kind=kind)[["low", "high"]] for each in (made, run))
        ours, theirs = (each.reset_coords(drop=True) for each in (ours, theirs))
        xr.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-4)


def test_the_coverage_script_goes_on_from_its_cache(tmp_path):
    options = ["--model=lp_planning", "--most-histories=2", "--step-hours=24", "--centuries=1"]
    command = [sys.executable, COVERAGE, tmp_path, *options]
    first = subprocess.run(command, capture_output=True, text=True)
    kept = snapshot(tmp_path)
    second = subprocess.run(command, capture_output=True, text=True)
    assert (first.returncode, second.stdout, snapshot(tmp_path)) == (0, first.stdout, kept)
    assert len(re.findall(r"^\| `lp_planning` \| 10 \|", first.stdout, re.MULTILINE)) == 2
