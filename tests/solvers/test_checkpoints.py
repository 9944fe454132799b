"""A solve that is stopped resumes from its checkpoint, to the optimum of one that was not."""

import logging

import numpy as np
import pytest

import buq_dask as buq
from buq_dask.errors import TimeLimit
from buq_dask.solvers import auto, watching
from buq_dask.solvers.interior import layout
from buq_dask.solvers.split import solve as split

SERIES = buq.synthetic_series(years=1).isel(time=slice(400))


class Killed(BaseException):
    pass


@pytest.fixture
def home(monkeypatch, tmp_path):
    """Small solves save a checkpoint at every iteration."""
    monkeypatch.setattr(auto, "LARGE", 1000)
    monkeypatch.setenv("BUQ_CHECKPOINT_SECONDS", "1e-9")
    monkeypatch.setenv("BUQ_CHECKPOINTS", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture(scope="module")
def undisturbed():
    return buq.solve("storage_planning", SERIES)


def solved(until=lambda _: False, model="storage_planning", series=SERIES, **keys):
    """The outputs, or None if it was killed. And where each iteration was."""
    stages = []

    def watcher(stage):
        stages.append(stage)
        if until(stage):
            raise Killed

    try:
        with watching.watched(watcher):
            return buq.solve(model, series, **keys), stages
    except Killed:
        return None, stages


def cut_into(monkeypatch, size):
    monkeypatch.setattr(split, "stretches_for", lambda *_, **__: size)


@pytest.mark.slow
@pytest.mark.parametrize(("before", "after"), [(1, 1), (3, 2), (3, 1), (1, 3)])
def test_it_goes_on_where_it_was_however_it_would_now_be_cut(
    home, undisturbed, monkeypatch, before, after
):
    cut_into(monkeypatch, before)
    assert solved(lambda stage: stage.iteration == 20)[0] is None
    assert len(list(home.rglob("*.npz"))) == before
    cut_into(monkeypatch, after)
    found, stages = solved(threads=2)
    assert stages[0].iteration in (19, 20)
    assert found.values == pytest.approx(undisturbed.values, rel=1e-6, abs=1e-6)
    assert not list(home.iterdir())


def test_blocks_on_threads_are_resumed_on_one_thread(home, undisturbed, monkeypatch):
    monkeypatch.setattr(layout, "_BLOCK_CELLS", 10)
    solved(lambda stage: stage.iteration == 20, threads=3)
    [file] = home.rglob("*.npz")
    assert np.load(file)["centre 1"].tolist() == [19, 3]
    found, stages = solved()
    assert stages[0].iteration == 19
    assert found.values == pytest.approx(undisturbed.values, rel=1e-6, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["flipped", "cut short", "emptied", "lost"])
def test_a_damaged_checkpoint_is_not_used(home, undisturbed, monkeypatch, caplog, damage):
    cut_into(monkeypatch, 2)
    solved(lambda stage: stage.iteration == 20)
    [file] = home.rglob("*-1-of-2.npz")
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes({"cut short": data[:-999], "emptied": b""}.get(damage, data))
    if damage == "lost":
        file.unlink()
    with caplog.at_level(logging.WARNING):
        found, stages = solved()
    assert stages[0].iteration == 0 and ("damaged" in caplog.text) == (damage != "lost")
    assert found.values == pytest.approx(undisturbed.values, rel=1e-6, abs=1e-6)


def test_a_time_limit_leaves_the_checkpoint(home):
    def late(stage):
        if stage.iteration == 20:
            raise TimeLimit

    with pytest.raises(TimeLimit):
        solved(late)
    assert solved()[1][0].iteration == 19


def test_another_problem_leaves_the_checkpoint_alone(home):
    solved(lambda stage: stage.iteration == 20)
    _, stages = solved(series=SERIES.isel(time=slice(1, None)))
    assert stages[0].iteration == 0 and len(list(home.rglob("*.npz"))) == 1


def test_a_folder_that_cannot_be_written_stops_nothing(home, undisturbed, caplog):
    home.write_text("a file in its way")
    found, _ = solved()
    assert caplog.text.count("cannot be saved") == 1 and np.array_equal(found, undisturbed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_finished_rounds_and_the_optimum_are_not_solved_again_for_the_ties(
    home, working_sets, monkeypatch
):
    pytest.importorskip("pypsa")
    from pypsa_examples import ring

    keys = {"model": ring(1), "series": None}
    whole, every = solved(**keys)
    solved(lambda stage: stage.doing == "breaking ties" and stage.iteration == 6, **keys)
    found, stages = solved(**keys)
    assert {stage.doing for stage in every} - {stage.doing for stage in stages} == {
        "choosing capacities"
    }
    assert sum(not stage.doing for stage in stages) <= 2
    assert next(each.iteration for each in stages if each.doing == "breaking ties") == 5
    is_unique = np.isin(found.kind, ["capacity", "energy_capacity"]) | (
        found.output == "cost_total"
    )
    assert found.values[is_unique] == pytest.approx(whole.values[is_unique], rel=1e-6, abs=1e-3)
