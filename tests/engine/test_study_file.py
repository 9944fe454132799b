import json

import numpy as np
import pytest
from small_studies import drawn, mean_and_peak, replicates
from typer.testing import CliRunner

import buq_dask as buq
from buq_dask.cli import app
from buq_dask.engine.results.records import check_size
from buq_dask.engine.solves import Group
from buq_dask.study.examples import FOLDER
from buq_dask.study.planning import make_plan
from buq_dask.study.settings import read_study

EXAMPLES = sorted(path.stem for path in FOLDER.glob("*.yaml"))


@pytest.fixture
def study(tmp_path, series, client):
    """A study in a folder other than the current one."""
    folder = tmp_path / "elsewhere"
    folder.mkdir()
    series.to_pandas().to_csv(folder / "days.csv")
    (folder / "own.py").write_text("def f(s):\n    return {'mean': s.demand.values.mean()}")
    path = folder / "study.yaml"
    path.write_text(f"model: own.py:f\nseries: days.csv\ncluster: {client.scheduler.address}\n")
    return path


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("samples: 1", r"study.yaml, line 4: samples: .*at least 2 samples"),
        ("samples: true", "samples: give a.*not true"),
        ("samples: 2.5", "samples: should be a"),
        ("samples: 1000000000", "the limit of 10,000,000"),
        ("samples: {relative_error: 0.05}", "'max' is missing"),
        ("sampels: 5", "line 4: unknown key 'sampels'. Did you mean 'samples'"),
        ("seed: -1", "seed"),
        ("lengths: {}", "give each scheme a length"),
        ("lengths: {month: [1y]}", "Did you mean 'months'"),
        ("lengths: {weeks: [10w]}", "multiple of 4 weeks"),
        ("lengths: {months: [8760]}", "such as 12w or 1y"),
        ("first_month: 7", "for the years scheme"),
        ("point_period: [2030, 2031]", "study.yaml: point_period: days.csv has no data"),
        ("point_period: {last: 7}", "has only 6 years"),
        ("point_period: {first: 2}", r"\{last: 10\}"),
        ("source_period: 2003", "too short for the months scheme"),
        ("verify: true\nsource_period: [2001, 2004]", "5 or more whole"),
        ("time_limit: soon", "not a duration"),
    ],
)
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_a_bad_study_is_refused_before_anything_is_written(study, tmp_path, line, message):
    study.write_text(study.read_text() + line)
    with pytest.raises(buq.BadInput, match=message):
        buq.run_study(study, store=tmp_path / "r.zarr")
    assert not (tmp_path / "r.zarr").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 0}, "at least 2"),
        ({"cluster": {"kind": "slurn"}}, "Did you mean 'slurm'"),
        ({"cluster": {"jobs": 3}}, "`jobs` is for kind slurm"),
        ({"cluster": {"workers": 0}}, "cluster.workers"),
        ({"store": "s3://bucket/r.zarr"}, "file system"),
        ({"client": "a name"}, "distributed.Client"),
        (
            {"samples": 10**7, "lengths": {"months": [f"{n}y" for n in range(1, 30)]}},
            "limit of 250,000,000",
        ),
    ],
)
def test_bad_arguments_are_refused(series, options, message):
    with pytest.raises(buq.BadInput, match=message):
        buq.run(mean_and_peak, series, **options)


def test_too_many_outputs_are_refused_once_they_are_known(run, series, tmp_path):
    def many(sample):
        assert sample.sizes["time"] == 365 or (tmp_path / "accepted").exists()
        return {f"x{n}": 1.0 for n in range(300)}

    with pytest.raises(buq.BadInput, match="limit of 250,000,000"):
        run(many, series, samples=10**6, store=tmp_path / "r")
    (tmp_path / "accepted").touch()  # only now may the point estimate be solved
    assert run(many, series, samples=2, store=tmp_path / "r").sizes["output"] == 300


def test_the_limit_counts_only_the_solves_that_are_asked_for():
    counts = {Group("sample", "weeks", 672): 10**6, Group("sample", "months", 8760): 10**6}
    check_size(counts, outputs=125)
    with pytest.raises(buq.BadInput, match="252,000,000 values"):
        check_size(counts, outputs=126)


@pytest.mark.slow
def test_paths_start_from_the_file_and_flags_from_here(study, command, series, tmp_path):
    done = command("run", study, "--samples", 3, "--seed", 5)
    assert done.exit_code == 0 and "±" in done.stdout and "Solves: 3 of 3" in done.stderr
    expected = drawn(series, 3, seed=5)
    np.testing.assert_allclose(replicates(buq.open_results("study.zarr")), expected.mean(axis=1))

    (2 * series).to_netcdf("double.nc")
    command("run", study, "--samples", 3, "--seed", 5, "--series", "double.nc", "--out", "b")
    command("sample", "b", 2, "--out", "two.csv")
    solved = command("solve", study.parent / "own.py:f", "two.csv", "--json")
    assert json.loads(solved.stdout) == {"mean": pytest.approx(2 * expected[2].mean())}


def test_solve_gives_units_and_labels_synthetic_series(command):
    shown = command(
        "solve", "operation", "synthetic", "--period", "2017-01-01", "2017-01-02"
    ).stdout
    assert shown.startswith("Synthetic series")
    assert ["cap_nuclear_region3", "72", "GW"] in [line.split() for line in shown.splitlines()]


def test_init_writes_an_example_and_overwrites_nothing(command, tmp_path):
    command("init")
    assert (tmp_path / "lp_planning.yaml").read_text() == (FOLDER / "lp_planning.yaml").read_text()
    with pytest.raises(buq.BadInput, match="exists"):
        command("init")
    with pytest.raises(buq.BadInput, match="Did you mean 'slurm'"):
        command("init", "slrum")
    assert all(name in command("init", "--help").stdout for name in EXAMPLES)


@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_is_in_order_on_the_real_series(name, europe):
    plan = make_plan(read_study(FOLDER / f"{name}.yaml", {"series": europe}), FOLDER)
    one_year = name in ("milp_planning", "operation")
    assert plan.header.attrs["point_period"].startswith("2018" if one_year else "2002")


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_asks_for_what_the_best_interval_and_the_verdicts_need(name):
    study = read_study(FOLDER / f"{name}.yaml", {})
    assert study.verify and (study.jackknife or study.point_period == {"last": 1})
    assert max(map(len, study.lengths.values())) >= 2
