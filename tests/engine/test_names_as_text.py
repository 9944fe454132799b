"""Names and a model's errors are text, whatever characters they hold."""

import copy
import logging
import sys
import warnings

import pandas as pd
import pytest

import buq_dask
from buq_dask import cli
from buq_dask.errors import warn


@pytest.fixture
def command(monkeypatch, capsys):
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    log = logging.getLogger("buq_dask")  # which `main` sets up
    for name in ("handlers", "level", "propagate"):
        monkeypatch.setattr(log, name, copy.copy(getattr(log, name)))

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["buq", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, capsys.readouterr().err

    return call


@pytest.mark.slow
def test_a_sample_is_written_whatever_its_series_are_named(run, series, tmp_path, command):
    table = pd.DataFrame({"DE/LU": series.demand.to_series(), "DE_LU": 1.0})
    table.to_csv(tmp_path / "series.csv")
    run(
        lambda s: {"a": s["DE/LU"].mean()}, tmp_path / "series.csv", samples=2, store=tmp_path / "a"
    )
    for name, expected in {"one.csv": "DE/LU", "one.zarr": "DE_LU_"}.items():
        assert command("sample", tmp_path / "a", 1, "--out", tmp_path / name)[0] == 0
        written = buq_dask.open_series(tmp_path / name)
        assert written[expected].values == pytest.approx(
            buq_dask.sample_series(tmp_path / "a", 1)["DE/LU"].values
        )


@pytest.mark.parametrize("kind", ["ValueError", "buq.SolveError"])
def test_a_command_spells_out_control_characters(series, tmp_path, command, kind):
    series.to_dataframe().to_csv(tmp_path / "series.csv")
    (tmp_path / "m.py").write_text(f"import buq_dask as buq\ndef f(s): raise {kind}(chr(27) + 'c')")
    code, said = command("solve", f"{tmp_path}/m.py:f", tmp_path / "series.csv")
    assert code and "\\x1bc" in said and "\x1b" not in said


def test_a_run_spells_out_control_characters(run, series):
    def broken(sample):
        raise ValueError("\x1b[2J\rno")

    with pytest.raises(buq_dask.SolveError, match=r"\\x1b\[2J\\rno"):
        run(broken, series)
    with pytest.warns(buq_dask.BuqWarning, match=r"\\x9b£\n"):
        warn("\x9b£\n")
