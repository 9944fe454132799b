"""Follow each tutorial as a reader would: save its files, and type its commands."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import buq_dask as buq

TUTORIALS = Path(__file__).parents[1] / "docs/tutorials"
# A block that starts with a comment naming a file is that file.
BLOCK = re.compile(r"^```(?P<language>\w*)\n(?P<text>(?:# (?P<file>\S+)\n)?.*?)^```", re.M | re.S)


def follow(name, folder, printed=None, store="results.zarr"):
    """The tutorial's results. What its commands write is added to the list `printed`."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for block in BLOCK.finditer((TUTORIALS / f"{name}.md").read_text("utf-8")):
        if block["language"] == "text":  # what a command prints
            continue
        if block["language"] != "sh":
            (folder / block["file"]).write_text(block["text"], "utf-8")
            continue
        typed = subprocess.run(
            ["sh", "-ec", block["text"]],
            cwd=folder,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert typed.returncode == 0, typed.stderr
        assert "HiGHS" not in typed.stdout  # which is for results
        if printed is not None:
            printed.append(" ".join((typed.stdout + typed.stderr).split()))
    results = buq.open_results(folder / store).squeeze()
    assert np.isfinite(results.replicates).all() and np.isfinite(results.yearly).all()
    return results


def has_an_error_bar(results, name, unit):
    output = results.sel(output=name)
    return output.unit == unit and 1e-3 < output.sigma / output.point < 0.3


@pytest.mark.slow
def test_a_network_file(tmp_path):
    assert has_an_error_bar(follow("network", tmp_path), "cap_wind", "GW")
    assert "cap_wind" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_three_decisions(tmp_path):
    """Each claim of its text is true of the numbers."""
    printed = []
    follow("decisions", tmp_path, printed)
    _, link, design, weather = printed
    apart, linked, fixed = (
        buq.open_results(tmp_path / f"{name}.zarr") for name in ("apart", "results", "fixed")
    )
    without, with_link, saved, regret = (
        buq.interval(each, kind="best").sel(output="cost_total")
        for each in (apart, linked, buq.compare(apart, linked), buq.compare(linked, fixed))
    )
    assert with_link.high > without.low and saved.high < saved.low - saved.high
    assert re.search(r"cost_total -\d+ ± \d+ £m/yr 0% yes", link)
    assert 0 <= regret.low < regret.high < 0.01 * with_link.low
    unmet = [each.point.sel(output="gen_unmet_total") for each in (linked, fixed)]
    assert unmet[0] < unmet[1]
    assert all(words in design for words in ("(EENS)", "(LOLE)", "not outages", "is the regret"))
    assert re.search(
        r"cap_gas_total: [^:]*?[Mm]oved most by (December|January|February) 20", weather
    )
    assert "equally cheap" not in link + design
    assert all((tmp_path / page).exists() for page in ("link.html", "report.html"))


@pytest.mark.slow
def test_a_python_function(tmp_path):
    results = follow("function", tmp_path)
    assert has_an_error_bar(results, "cap_north_wind", "GW")
    assert has_an_error_bar(results, "cost", "€m/yr") and results.attrs["synthetic"]
    assert results.point.sel(output="co2_price") > 0 and (tmp_path / "capacities.png").exists()
    cost = results.sel(output="cost")  # of a year, and of samples of 12 weeks
    assert float(cost.replicates.mean()) == pytest.approx(float(cost.point), rel=0.15)


@pytest.mark.slow
def test_a_pypsa_network(tmp_path):
    pytest.importorskip("pypsa")
    results = follow("pypsa", tmp_path)
    assert has_an_error_bar(results, "cap_wind_total", "MW")
    assert has_an_error_bar(results, "cap_battery_total", "MW")
    assert results.replicates.sel(output="gen_ccgt").values == pytest.approx(40e6)
    assert (results.solver == 4).all() and results.attrs["synthetic"]  # the interior-point solver


@pytest.mark.slow
def test_a_sweep(tmp_path):
    pytest.importorskip("pypsa")
    tight = follow("sweep", tmp_path, store="cap_10000000.zarr").point
    loose = buq.open_results(tmp_path / "cap_40000000.zarr")
    assert tight.sel(output="emissions_total") == pytest.approx(10e6) and loose.attrs["synthetic"]
    assert (tight > 1.2 * loose.point).sel(output=["shadow_price_CO2Limit", "cap_wind_total"]).all()
    assert (tmp_path / "sweep.png").exists()


@pytest.mark.calliope
def test_a_calliope_model(tmp_path):
    pytest.importorskip("calliope")
    results = follow("calliope", tmp_path)
    assert has_an_error_bar(results, "cap_wind_total", "power")
    assert has_an_error_bar(results, "cost_total", "monetary/yr")
