"""Running out of memory gives the cure, wherever it is met."""

import numpy as np
import pytest
from small_studies import daily_series

import buq_dask
from buq_dask.engine.solves import POINT, Group, SolveRequest, Status
from buq_dask.engine.tasks.solving import Setup, solve_request
from buq_dask.models import load_model
from buq_dask.study.planning import screened_sample

CURE = "There is not enough memory.*Use a shorter period"


def greedy(sample):
    return {"total": np.empty(2**60, "u1").sum()}


def test_solve_still_raises_a_memory_error():
    with pytest.raises(MemoryError, match=CURE) as raised:
        buq_dask.solve(greedy, daily_series())
    assert "Unable to allocate" in str(raised.value)


def test_a_command_gives_the_cure_once_and_no_traceback(buq, tmp_path):
    (tmp_path / "greedy.py").write_text("def model(sample): raise MemoryError")
    done = buq("solve", "greedy.py:model", "synthetic", "--period", "2017", "2017")
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].startswith("error: There is not enough memory. Use")
    assert done.stderr.count("shorter period") == 1


def test_a_failed_solve_of_a_study_records_the_cure():
    model = load_model(greedy)
    setup = Setup(model, screened_sample(buq_dask.open_series(daily_series()), model), {})
    outcome = solve_request(setup, SolveRequest(Group(POINT), 0), None)
    assert outcome.status == Status.FAILED
    assert "Use a shorter period" in outcome.message


def test_a_pypsa_network_that_is_too_large_is_not_called_bad_input(monkeypatch, tmp_path):
    pypsa = pytest.importorskip("pypsa")
    from pypsa_examples import two_towns

    with pytest.raises(MemoryError, match=CURE):
        buq_dask.solve({"pypsa": two_towns(), "extra_functionality": lambda n, _: greedy(n)})
    (tmp_path / "large.nc").touch()
    monkeypatch.setattr(pypsa.Network, "import_from_netcdf", lambda *_, **__: greedy(None))
    with pytest.raises(MemoryError, match=CURE):
        buq_dask.solve(tmp_path / "large.nc")
