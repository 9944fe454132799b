import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import buq_dask as buq

REPRODUCE = Path(__file__).parents[2] / "scripts/reproduce_paper"


def reproduced(series, out, years):
    """What the script prints, and its results. It is checked that it has written everything."""
    command = [sys.executable, REPRODUCE, series, "--out", out, "--samples", "3", "--workers", "1"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed == (out / "findings.md").read_text("utf-8") + "\n"
    assert "nan" not in printed.split()
    assert len([Image.open(each).verify() for each in out.glob("*.png")]) == 8
    stores = {each.stem: xr.open_zarr(each) for each in out.glob("*.zarr")}
    hours = [stores[f"case_{case}"].attrs["n_O"] for case in "abc"]
    assert hours == [min(years, 10) * 8760, 8760, 8760]
    for model in ("lp_planning", "milp_planning", "operation"):
        assert (stores[model].status == 1).sum() == 8 * 3
        assert stores[model].yearly.notnull().all("output").sum() == years
    return printed, stores


@pytest.mark.slow
def test_the_papers_studies_run_on_five_years_of_six_hour_steps(shared, tmp_path):
    hourly = buq.open_series(shared / "data/europe_11y.csv").isel(time=slice(-5 * 8760, None))
    hourly.coarsen(time=6, coord_func="min").mean().to_netcdf(tmp_path / "short.nc")
    reproduced(tmp_path / "short.nc", tmp_path, years=5)


@pytest.mark.slow
@pytest.mark.long
def test_the_paper_is_reproduced_and_a_second_run_solves_nothing_again(shared, tmp_path):
    (first, _), (second, stores) = (
        reproduced(shared / "data/europe_11y.csv", tmp_path, years=11) for _ in range(2)
    )
    assert first == second  # the findings hold the seconds that the solves took
    for case, name, output in [
        ("case_b", "milp_planning_2018", "cost_total"),
        ("case_c", "operation_2018", "emissions_total"),
    ]:
        reference = pd.read_csv(shared / f"reference/paper_models/{name}.csv", index_col="output")
        assert float(stores[case].point.loc[output]) == pytest.approx(reference.value[output])


def test_a_series_too_short_to_verify_is_refused_before_any_solve(shared, tmp_path):
    command = [sys.executable, REPRODUCE, shared / "data/authors_2017_01.csv"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert "5 or more whole years, and the series has 0" in done.stderr
    assert not list(tmp_path.iterdir())
