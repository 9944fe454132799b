"""`buq optimize`."""

import sys

import pytest

pytest.importorskip("pypsa")

import pypsa
from optimize_checks import INTERIOR, OPTIMAL, PLAIN, assert_close, logged
from pypsa_examples import two_towns
from typer.testing import CliRunner

from buq_dask import BadInput, BuqWarning, SolveError
from buq_dask.cli import app
from buq_dask.optimizing import files

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
RULES = """
def least_gas(n, snapshots):
    n.model.add_constraints(n.model["Generator-p_nom"].loc["ccgt"] >= 5000, name="gas")

def broken(n, snapshots):
    n.model["nothing"]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "rules.py").write_text(RULES)
    (tmp_path / "old.nc").write_text("kept")
    return tmp_path


def optimize(line):
    return CliRunner().invoke(app, ["optimize", *line.split()], catch_exceptions=False)


@pytest.mark.slow
def test_the_solved_network_is_saved_and_summarised(folder):
    n = two_towns(400)
    n.meta = {"solving": {"constraints": {"CCL": True}}}
    n.export_to_netcdf("in.nc")
    with logged() as said, pytest.warns(BuqWarning, match="Add `--extra-functionality`.*'CCL'"):
        ran = optimize("in.nc --out old.nc --option assign_all_duals=true")
    assert ran.exit_code == 0 and said[-1].startswith(f"Solved by {INTERIOR}")
    assert n.optimize(solver_options=PLAIN) == OPTIMAL
    solved = pypsa.Network("old.nc")
    assert solved.objective == pytest.approx(n.objective, rel=1e-8)
    assert_close(solved.buses_t.marginal_price, n.buses_t.marginal_price)
    assert not solved.generators_t.mu_upper.empty
    assert f"Objective: {int(n.objective):,}" in ran.stdout and "generators: wind" in ran.stdout
    assert {each.name for each in folder.iterdir()} == {"in.nc", "old.nc", "rules.py"}


@pytest.mark.slow
def test_extra_functionality(folder):
    two_towns(4).export_to_netcdf("in.nc")
    optimize("in.nc --out in.nc --extra-functionality rules.py:least_gas")
    assert pypsa.Network("in.nc").generators.p_nom_opt["ccgt"] == pytest.approx(5000)
    with pytest.raises(BadInput, match=r"failed in rules\.py, line 6: KeyError"):
        optimize("in.nc --out in.nc --extra-functionality rules.py:broken")


def test_a_failed_solve_or_write_loses_no_file(folder, monkeypatch):
    def fill_disk(_, path):
        path.write_text("half")
        raise OSError("No space left")

    two_towns(4).export_to_netcdf("in.nc")
    with pytest.raises(SolveError, match=r"No optimum was proved.*Nothing is written"):
        optimize("in.nc --out old.nc --time-limit 0.001ms")
    monkeypatch.setattr(pypsa.Network, "export_to_netcdf", fill_disk)
    with pytest.raises(BadInput, match="No space left"):
        optimize("in.nc --out old.nc")
    assert (folder / "old.nc").read_text() == "kept"
    assert {each.name for each in folder.iterdir()} == {"in.nc", "old.nc", "rules.py"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("none.nc --out a.nc", "no file none.nc"),
        ("old.nc --out a.nc", "PyPSA cannot read it"),
        ("old.nc --out no/a.nc", "no folder no"),
        ("old.nc --out a.csv", "netCDF file"),
        ("old.nc --out a.nc --gap 1", "gap: give"),
        ("old.nc --out a.nc --option gap=1e-6", "use --gap"),
        ("old.nc --out a.nc --extra-functionality rules", "name a function"),
    ],
)
def test_bad_input_is_refused_before_solving(folder, monkeypatch, line, words):
    monkeypatch.delattr(files, "solve_network")
    with pytest.raises(BadInput, match=words):
        optimize(line)
