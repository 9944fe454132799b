import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from PIL import Image

REPRODUCE = Path(__file__).parents[2] / "scripts/reproduce_paper"


@pytest.mark.slow
def test_the_paper_is_reproduced_and_a_second_run_solves_nothing_again(shared, tmp_path):
    series = shared / "data/europe_11y.csv"
    command = [sys.executable, REPRODUCE, series, "--out", tmp_path, "--samples", "3"]
    first, second = (
        subprocess.run([*command, "--workers", "1"], capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    # The findings hold the seconds that the solves took.
    assert first.stdout == second.stdout == (tmp_path / "findings.md").read_text("utf-8") + "\n"
    assert "nan" not in first.stdout.split()
    assert len([Image.open(each).verify() for each in tmp_path.glob("*.png")]) == 8
    stores = {each.stem: xr.open_zarr(each) for each in tmp_path.glob("*.zarr")}
    assert [stores[f"case_{case}"].attrs["n_O"] for case in "abc"] == [87600, 8760, 8760]
    for case, name, output in [
        ("case_b", "milp_planning_2018", "cost_total"),
        ("case_c", "operation_2018", "emissions_total"),
    ]:
        reference = pd.read_csv(shared / f"reference/paper_models/{name}.csv", index_col="output")
        assert float(stores[case].point.loc[output]) == pytest.approx(reference.value[output])
    for model in ("lp_planning", "milp_planning", "operation"):
        assert (stores[model].status == 1).sum() == 8 * 3
        assert stores[model].yearly.notnull().all("output").sum() == 11


def test_a_series_too_short_to_verify_is_refused_before_any_solve(shared, tmp_path):
    command = [sys.executable, REPRODUCE, shared / "data/authors_2017_01.csv"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert "5 or more whole years, and the series has 0" in done.stderr
    assert not list(tmp_path.iterdir())
