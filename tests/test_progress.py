"""A slow solve shows its iteration and gap."""

import re
import time
from types import SimpleNamespace

import pytest
from small_studies import daily_series

import buq_dask as buq
from buq_dask import progress
from buq_dask.engine.cluster.pool import Pool
from buq_dask.engine.tasks import dispatch, worker
from buq_dask.solvers import watching
from buq_dask.solvers.watching import Pace, doing, report, shown_if_slow

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::buq_dask.BuqWarning")
POSITION = r"Solve: 0 of 1 in \S+; .*iteration \d+, gap \d\.\de[-+]\d\d\n"


@pytest.fixture
def all_are_slow(monkeypatch):
    monkeypatch.setattr(watching, "PACE", Pace(0.0, 0.0))
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 0.0)


@pytest.fixture
def iterate(monkeypatch):
    """Report so many iterations, each of which takes a second on a clock of its own."""
    clock = SimpleNamespace(now=1000.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(watching, "time", clock)
    monkeypatch.setattr(progress, "time", clock)

    def run(count):
        for iteration in range(1, count + 1):
            clock.now += 1
            report(iteration, 1 / iteration)

    return run


def test_a_log_gets_nothing_of_a_short_solve_and_few_lines_of_a_long_one(iterate, capsys):
    with shown_if_slow(True):
        iterate(9)
    assert not capsys.readouterr().err
    with shown_if_slow(True), doing("breaking ties"):
        iterate(3600)
    first, *others, last = capsys.readouterr().err.splitlines()
    assert first == "Solve: 0 of 1 in 0:00:10; breaking ties, iteration 10, gap 1.0e-01"
    assert last == "Solve: 1 of 1 in 1:00:00" and 5 < len(others) < 15


def test_a_solve_inside_a_study_reports_to_the_study_at_its_pace(iterate, capsys):
    shown = []
    with watching.Watch(shown.append, Pace(10, 5)).if_slow(), shown_if_slow(True):
        iterate(21)
    assert [each.split(",")[0] for each in shown] == [f"iteration {n}" for n in (10, 15, 20)]
    assert not capsys.readouterr().err


def test_benders_reports_in_solve(all_are_slow, capsys):
    week = buq.synthetic_series(years=1).isel(time=slice(168))
    assert buq.solve("lp_planning", week).attrs["solver"] == "fast"
    assert re.search(POSITION, capsys.readouterr().err)
    buq.solve("lp_planning", week, progress=False)
    assert not capsys.readouterr().err


def test_the_interior_point_solver_reports_in_optimize(all_are_slow, capsys):
    pytest.importorskip("pypsa")
    from pypsa_examples import two_towns

    for is_wanted in (True, False):
        buq.optimize(two_towns(400), **({} if is_wanted else {"progress": False}))
        assert bool(re.search(POSITION, capsys.readouterr().err)) == is_wanted


@pytest.mark.parametrize("limit", [None, pytest.param(100, marks=pytest.mark.slow)])
def test_a_worker_reports_also_from_a_child_process(
    all_are_slow, client, monkeypatch, capsys, tmp_path, limit
):
    seen, print_line = tmp_path / "seen", progress.ProgressDisplay._print

    def printing(display):
        print_line(display)
        if "iteration" in display._state():
            seen.touch()

    def waiting(sample):
        report(7, 0.25)
        for _ in range(3000):
            if seen.exists():
                return {"x": 1}
            time.sleep(0.01)

    monkeypatch.setattr(progress.ProgressDisplay, "_print", printing)
    buq.run(waiting, daily_series(3), samples=2, client=client, point_time_limit=limit)
    said = capsys.readouterr().err
    assert re.search(r"Point estimate: 0 of 1 in \S+; iteration 7, gap 2.5e-01\n", said)
    assert re.search(r"Point estimate: 1 of 1 in \S+\n", said)


def test_many_workers_report_less_often(client, monkeypatch):
    paces = []
    monkeypatch.setattr(Pool, "threads", lambda self: 100)
    monkeypatch.setattr(worker, "Task", lambda *fields: paces.append(fields[-1]))
    monkeypatch.setattr(client, "compute", lambda tasks, **_: [None] * len(tasks))
    dispatcher = dispatch.Dispatcher(Pool(client), None, None)
    for count in (1, 199):
        dispatcher._submit(b"", [dispatch._Submitted([]) for _ in range(count)])
    dispatcher.close()
    assert (paces[0], paces[-1]) == (Pace(10, 1), Pace(10, 10))
