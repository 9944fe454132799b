"""No store and no worker answers for another model than the user has now."""

import importlib
import pickle
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import buq_dask as buq
from buq_dask.models import load_model
from buq_dask.models.base import Sample
from buq_dask.models.function import staleness

SAMPLE = Sample({"demand": np.ones(2)}, 1.0, np.datetime64("2001-01-01"))
LOCKED = """
import threading
lock, PRICE = threading.Lock(), {}
def model(sample):
    with lock:
        return dict(cost=PRICE)
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(staleness, "_current", {})

    def write(name, text):
        (tmp_path / f"{name}.py").write_text(text)
        importlib.invalidate_caches()

    yield write
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


@pytest.fixture
def sent(monkeypatch):
    """The model as another process gets it."""

    def send(function):
        with monkeypatch.context() as patch:
            patch.setattr(staleness, "_THIS_PROCESS", "the client")
            return pickle.loads(pickle.dumps(load_model(function)))

    return send


def late(sample):
    import my_costs

    return {"cost": my_costs.PRICE}


def test_a_worker_imports_an_edited_module_again(write, sent):
    write("my_costs", "from my_fuels import PRICE")
    models = []
    for price in (8, 40):
        write("my_fuels", f"PRICE = {price}")
        models.append(sent(late))
        assert models[-1].solve(SAMPLE).outputs == {"cost": price}
    assert models[0].describe() != models[1].describe()


def test_a_worker_keeps_a_module_unless_it_is_edited(write, sent):
    write("my_costs", "PRICE = 8")
    importlib.import_module("my_costs")  # before any study
    write("my_costs", "PRICE = 40")
    assert sent(late).solve(SAMPLE).outputs == {"cost": 40}
    kept = sys.modules["my_costs"]
    sent(late).solve(SAMPLE)
    assert sys.modules["my_costs"] is kept


def test_a_worker_with_other_files_refuses(write, sent):
    write("my_plan", LOCKED.format(8))
    model = sent(importlib.import_module("my_plan").model)
    write("my_plan", LOCKED.format(40))
    with pytest.raises(buq.SolveError, match="files of your module 'my_plan' differ"):
        model.solve(SAMPLE)


def test_a_value_that_only_the_session_has_is_warned_of(write, sent):
    write("my_plan", LOCKED.format(8))
    assert sent(importlib.import_module("my_plan").model).solve(SAMPLE).warnings == ()
    plan = importlib.import_module("my_plan")
    plan.PRICE = 40
    model = sent(plan.model)
    plan.PRICE = 8  # as on a worker
    assert "a different model" in model.solve(SAMPLE).warnings[0]


@pytest.mark.parametrize(
    "code", ["lambda s, c=my_costs: {'a': c.PRICE}", "lambda s: {'a': getattr(my_costs, 'PRICE')}"]
)
def test_a_value_of_a_module_counts_however_it_is_read(write, code):
    write("my_costs", "PRICE = 8")
    costs = importlib.import_module("my_costs")
    function = eval(code, {"__name__": "__main__", "my_costs": costs})
    before = load_model(function).describe()
    costs.PRICE = 40
    assert load_model(function).describe() != before


def shared_problem(sample):
    import my_problem

    my_problem.demand.value = sample.demand.values[0]
    time.sleep(0.02)
    return {"demand": my_problem.demand.value}


def test_threads_that_share_a_module_take_turns(write, sent):
    write("my_problem", "import cvxpy\ndemand = cvxpy.Parameter()")
    models = [sent(shared_problem) for _ in range(3)]

    def solve(k):
        return models[k].solve(Sample({"demand": np.full(2, k)}, 1.0, SAMPLE.start)).outputs

    with ThreadPoolExecutor(3) as pool:
        for _ in range(2):
            assert [each["demand"] for each in pool.map(solve, range(3))] == [0, 1, 2]
