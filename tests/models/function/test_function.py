import functools
import json
import os
import pickle
import subprocess
import sys
import textwrap
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import buq_dask as buq
from buq_dask.models import load_model
from buq_dask.models.base import Sample


def sample(step_hours=1.0):
    return Sample({"demand": np.arange(4.0)}, step_hours, np.datetime64("2001-01-01"))


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text))


def python(code, *, cwd, stdin=b"", hash_seed="0"):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        cwd=cwd,
        input=stdin,
        capture_output=True,
        env=os.environ | {"PYTHONHASHSEED": hash_seed},
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


@buq.model(units={"peak": "GW", "energy": "GWh"}, totals=["energy"])
def demand(sample, scale=1.0):
    return {"peak": scale * sample.demand.max(), "energy": scale * sample.demand.sum()}


class Demand:
    @buq.model(units={"energy": "GWh a year"}, totals="energy")
    def __call__(self, sample):
        return {"energy": sample.demand.sum()}


def test_totals_are_annualised_and_the_rest_is_not():
    model = load_model(demand)
    assert model.solve(sample(0.5)).outputs == {"peak": 3, "energy": 6 * 8760 / 2}
    assert [model.output(name).unit for name in ("peak", "energy")] == ["GW", "GWh/yr"]
    assert demand(sample().to_dataset())["energy"] == 6


@pytest.mark.parametrize(
    "function", [functools.partial(demand, scale=1), Demand(), Demand().__call__]
)
def test_a_declaration_holds_through_wrappers(function):
    model = pickle.loads(pickle.dumps(load_model(function)))
    assert model.solve(sample()).outputs["energy"] == 6 * 8760 / 4
    assert model.output("energy").unit in ("GWh/yr", "GWh a year")


def test_the_function_gets_a_regular_index_and_its_own_copy():
    def greedy(sample):
        sample["demand"] *= 2
        assert sample.indexes["time"].equals(pd.date_range("2001", periods=4, freq="3h"))
        return pd.Series({"sum": float(sample.demand.sum())})

    source, model = sample(3), load_model(greedy)
    assert [model.solve(source).outputs["sum"] for _ in range(2)] == [12, 12]


def test_a_dataset_of_scalars_is_a_mapping_of_outputs():
    assert load_model(lambda sample: sample.mean()).solve(sample()).outputs == {"demand": 1.5}


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "returned None"),
        ({}, "returned {}"),
        (3.0, "returned 3.0"),
        ({"cost": None}, "'cost' is None"),
        ({"cost": "3"}, "'cost' is '3'"),
        ({"cost": 1j}, "'cost' is 1j"),
        ({"cost": np.timedelta64(3, "ns")}, "'cost' is"),
        ({"cost": xr.DataArray([1, 2])}, "'cost' has 2 values"),
        ({("a", "b"): 1}, r"named \('a', 'b'\)"),
        (pd.Series([1, 2], ["cost", "cost"]), "named 'cost'"),
        ({"cots": 1}, "declares 'cost' but returned only 'cots'"),
    ],
)
def test_bad_outputs_are_reported_by_name(returned, message):
    with pytest.raises(buq.SolveError, match=message):
        load_model(buq.model(lambda _: returned, totals=["cost"])).solve(sample())


@pytest.mark.parametrize("options", [{"units": ["GW"]}, {"units": {"a": 1}}, {"totals": True}])
def test_bad_declarations_are_refused(options):
    with pytest.raises(buq.BadInput, match=next(iter(options))):
        buq.model(**options)


def test_parameters_are_keyword_arguments():
    model = load_model(demand)
    doubled = model.with_parameters({"scale": 2})
    assert [each.solve(sample()).outputs["peak"] for each in (doubled, model)] == [6, 3]
    assert doubled.describe() != model.describe()
    with pytest.raises(buq.BadInput, match="Did you mean 'scale'"):
        model.with_parameters({"scal": 2})
    with pytest.raises(buq.BadInput, match="no keyword argument 'sample'"):
        model.with_parameters({"sample": 2})


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("mine.py:peek", "Did you mean 'peak'"),
        ("mine.py:COST", "Name a function"),
        ("mine.py", "name the function too"),
        ("absent.py:peak", "no file .*absent.py"),
        ("absent:peak", "No module named 'absent'"),
        ("broken.py:peak", "broken.py line 2: ZeroDivisionError"),
        ("mine.py:two", "give every other argument a default"),
        ("lp_plannig", "Did you mean 'lp_planning'"),
        ("absent.yaml", "no file .*absent.yaml"),
        ({"pypsaa": "a.nc"}, "Did you mean 'pypsa'"),
        ({"pypsa": "absent.nc"}, "no file .*absent.nc"),
        ({"calliope": 3}, "give the path"),
        ({}, "exactly one"),
        (3, "int is not a model"),
    ],
)
def test_bad_specs_say_the_cure(tmp_path, spec, message):
    write(tmp_path / "mine.py", "COST = 1\ndef peak(sample): ...\ndef two(sample, cost): ...")
    write(tmp_path / "broken.py", "\n1 / 0")
    with pytest.raises(buq.BadInput, match=message):
        load_model(spec, folder=tmp_path)


MINE = """
    import functools
    from dataclasses import dataclass

    import buq_dask as buq
    import my_prices
    from my_tools.sums import total

    @dataclass
    class Plant:
        share: float = 0.5

    @functools.cache
    def plant():
        return Plant()

    @buq.model(units={"cost": "£"})
    def cost(sample):
        return {"cost": my_prices.PRICE * plant().share * total(sample.demand)}
"""


@pytest.fixture
def project(tmp_path):
    write(tmp_path / "study/mine.py", MINE)
    write(tmp_path / "study/my_prices.py", "PRICE = 10")
    write(tmp_path / "study/my_tools/sums.py", "def total(x): return x.sum()")
    return tmp_path / "study"


SOLVE_FROM_STDIN = """
    import pickle, sys
    models, sample = pickle.load(sys.stdin.buffer)
    print([pickle.loads(pickle.dumps(m)).solve(sample).outputs["cost"] for m in models])
"""


def test_a_function_reaches_a_process_that_cannot_see_its_files(project, monkeypatch):
    models = [load_model(spec, folder=project) for spec in ("mine.py:cost", "mine:cost")]
    with monkeypatch.context() as patch:
        patch.syspath_prepend(project)
        models.append(load_model(__import__("mine").cost))
        sent = pickle.dumps((models, sample()))
    for name in ("mine", "my_prices", "my_tools", "my_tools.sums"):
        del sys.modules[name]
    project.rename(project.with_name("gone"))
    assert json.loads(python(SOLVE_FROM_STDIN, cwd=project.parent, stdin=sent)) == [30, 30, 30]


@pytest.mark.parametrize("spec", ["mine.py:cost", "mine:cost"])
@pytest.mark.parametrize(
    ("file", "old", "new", "cost"),
    [
        ("mine.py", "0.5", "0.1", 6),
        ("my_prices.py", "10", "20", 60),
        ("my_tools/sums.py", "sum", "max", 15),
    ],
)
def test_an_edited_file_is_another_model(project, spec, file, old, new, cost):
    before = load_model(spec, folder=project).describe()
    assert load_model(spec, folder=project).describe() == before
    (project / file).write_text((project / file).read_text().replace(old, new))
    after = load_model(spec, folder=project)
    assert after.describe() != before
    assert after.solve(sample()).outputs["cost"] == pytest.approx(cost)


def test_an_import_inside_the_function_works_and_counts(tmp_path):
    write(tmp_path / "mine.py", "def f(s):\n import late_prices\n return {'a': late_prices.A}")
    write(tmp_path / "late_prices.py", "A = 1")
    model = load_model("mine.py:f", folder=tmp_path)
    assert model.solve(sample()).outputs == {"a": 1}
    assert load_model("mine.py:f", folder=tmp_path).describe() == model.describe()
    write(tmp_path / "late_prices.py", "A = 2")
    assert load_model("mine.py:f", folder=tmp_path).describe() != model.describe()


NOTEBOOK = """
import enum, functools
import numpy as np, pandas as pd, xarray as xr
from dataclasses import dataclass
PRICE = 101
TABLE = pd.DataFrame({"cost": [102.0]}, index=["gas"])
WEIGHTS = np.full(2000, 103)
GRID = xr.DataArray([104], dims="x")
NAMES = {"a", "b", "c", "105"}
class Fuel(enum.Enum):
    GAS = 112
@dataclass
class Plant:
    size: float
    @property
    def cost(self): return self.size * 106
PLANT = Plant(107)
def helper(n): return 108 if n in {"x", "y", "z"} else helper("x")
def make(rate):
    def model(sample, share=109, *, loss=110):
        parts = [PRICE, TABLE, WEIGHTS, GRID, NAMES, PLANT.cost, Fuel.GAS, rate, 111]
        return {"cost": [helper(part) for part in parts][0]}
    return model
model = functools.partial(make(113), loss=114)
UNUSED = 999
"""


def notebook_model(cells):
    space = {"__name__": "__main__"}
    exec(compile(cells, f"<cell {len(cells)}>", "exec"), space)
    return load_model(space["model"])


@pytest.mark.parametrize("number", range(101, 115))
def test_every_number_that_a_notebook_function_reads_counts(number):
    edited = notebook_model(NOTEBOOK.replace(str(number), "7"))
    assert edited.describe() != notebook_model(NOTEBOOK).describe()


def test_the_rest_of_a_notebook_does_not_count():
    moved = notebook_model("\n\n" + NOTEBOOK.replace("999", "7"))
    assert moved.describe() == notebook_model(NOTEBOOK).describe()


def test_an_unchanged_function_is_the_same_in_a_new_process(project):
    code = NOTEBOOK + (
        "import json, pickle\nfrom buq_dask.models import load_model\n"
        "pickle.dumps(load_model(model))\n"
        "print(json.dumps([load_model(m).describe() for m in (model, 'mine.py:cost')]))"
    )
    here = [notebook_model(NOTEBOOK), load_model("mine.py:cost", folder=project)]
    there = json.loads(python(code, cwd=project, hash_seed="1"))
    assert there == [model.describe() for model in here]


def test_a_function_that_cannot_travel_is_refused_before_the_run():
    lock = threading.Lock()
    model = load_model(lambda sample: {"locked": lock.locked()})
    assert model.solve(sample()).outputs == {"locked": 0}
    with pytest.raises(buq.BadInput, match=r"cannot be sent to the workers.*lock"):
        model.prepared(sample())
