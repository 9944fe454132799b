"""Problems that are built once, with parameters, and tried before a study."""

import pickle
import textwrap

import numpy as np
import pytest
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import buq_dask as buq
from buq_dask.models import load_model
from buq_dask.models.base import Sample
from buq_dask.models.function.fingerprint import Fingerprint

HEAD = """
import functools
import cvxpy as cp
import numpy as np
price = cp.Parameter(value=2.0)
def build(steps):
    demand, size = cp.Parameter(steps, name="demand"), cp.Variable(nonneg=True)
    cost = price * size + 7 * cp.sum(cp.pos(demand - size))
    return cp.Problem(cp.Minimize(cost), [size <= np.array(100.0)]), demand
"""
STYLES = {
    "globals": """
        problem, demand = build(3)
        def model(sample):
            demand.value = sample.demand.values
            return {"cost": problem.solve(solver=cp.HIGHS)}
    """,
    "by name": """
        problem, _ = build(3)
        def fill(target, sample):
            for name in ["demand"]:
                target.param_dict[name].value = sample[name].values
        def model(sample):
            fill(problem, sample)
            return {"cost": problem.solve(solver=cp.HIGHS)}
    """,
    "class": """
        class Plan:
            def __init__(self):
                self.problem, demand = build(3)
                self.inputs = {"demand": demand}
            def set_price(self, value):
                price.value = value
            def __call__(self, sample):
                for name, parameter in self.inputs.items():
                    parameter.value = sample[name].values
                return {"cost": self.problem.solve(solver=cp.HIGHS)}
        model = Plan()
    """,
    "built for each length": """
        problems = {steps: build(steps) for steps in (3, 4)}
        def model(sample):
            problem, demand = problems[sample.sizes["time"]]
            demand.value = sample.demand.values
            return {"cost": problem.solve(solver=cp.HIGHS)}
    """,
    "cache": """
        cached = functools.cache(build)
        def model(sample):
            problem, demand = cached(sample.sizes["time"])
            demand.value = sample.demand.values
            return {"cost": problem.solve(solver=cp.HIGHS)}
    """,
    "dict": """
        problems = {}
        def model(sample):
            steps = sample.sizes["time"]
            if steps not in problems:
                problems[steps] = build(steps)
            problem, demand = problems[steps]
            demand.value = sample.demand.values
            return {"cost": problem.solve(solver=cp.HIGHS)}
    """,
}


def sample(*demand):
    return Sample({"demand": np.array(demand, float)}, 1.0, np.datetime64("2001-01-01"))


@pytest.fixture
def cell(tmp_path):
    def run(body, head=HEAD):
        file = tmp_path / f"cell{len(list(tmp_path.iterdir()))}.py"
        file.write_text(head + textwrap.dedent(body))
        space = {"__name__": "__main__"}
        exec(compile(file.read_text(), file, "exec"), space)
        return space

    return run


def described(space):
    return load_model(space["model"]).describe()


def on_a_worker(space):
    return pickle.loads(pickle.dumps(load_model(space["model"])))


@pytest.mark.parametrize("style", STYLES)
def test_a_tried_problem_is_the_same_model_and_travels(cell, style):
    space = cell(STYLES[style])
    untried = described(space)
    space["model"](sample(1, 2, 3).to_dataset())
    assert described(space) == untried == described(cell(STYLES[style]))
    assert on_a_worker(space).solve(sample(4, 9, 5)).outputs["cost"] == pytest.approx(18)
    space["price"].value = 3.0
    assert described(space) != untried
    assert on_a_worker(space).solve(sample(4, 9, 5)).outputs["cost"] == pytest.approx(27)


@pytest.mark.parametrize(
    "edit",
    [("7 *", "8 *"), ("100.0", "99.0"), ("<=", "=="), ("nonneg", "integer"), ("pos", "abs")],
)
def test_an_edited_problem_is_another_model(cell, edit):
    body = STYLES["globals"]
    assert described(cell(body, HEAD.replace(*edit))) != described(cell(body))


@pytest.mark.parametrize(
    "line",
    [
        "if other: price.value = other",
        "price.value = 2 * price.value",
        "other and setattr(price, 'value', other)",
        "problem.solve(); price.value = 1",
        "price = cp.Parameter(); price.value = 1",
    ],
)
def test_a_value_that_may_be_read_counts(cell, line):
    space = cell(f"problem, _ = build(3)\ndef model(s, other=0):\n {line}\n return problem.solve()")
    before = described(space)
    space["price"].value = 3.0
    assert described(space) != before


def test_an_earlier_solution_counts_if_the_function_reads_it(cell):
    body = STYLES["globals"].replace("sample.demand.values", "sample.demand.values - size.value")
    space = cell(body + "    size = problem.variables()[0]")
    before = described(space)
    space["size"].value = 3.0
    assert described(space) != before


def test_a_store_that_hashed_the_whole_problem_resumes(cell):
    function = cell(STYLES["globals"])["model"]
    former = load_model(function).former_descriptions()
    assert Fingerprint(function).text in [each["fingerprint"] for each in former]


def test_a_worker_gives_new_variables_new_ids(cell, monkeypatch):
    space = cell(STYLES["globals"])
    model, size = on_a_worker(space), space["problem"].variables()[0]
    monkeypatch.setattr(ID_COUNTER, "count", 1)
    assert model._portable.function
    assert space["cp"].Variable().id > size.id


TIED = """
    def build(steps):
        cost, made = cp.Parameter(steps), cp.Variable(steps, nonneg=True)
        return cp.Problem(cp.Minimize(cost @ made), [cp.sum(made) == 1, made <= 0.6]), cost, made
    build = functools.cache(build)
    def model(sample):
        problem, cost, made = build(3)
        cost.value = sample.demand.values
        problem.solve(solver=cp.HIGHS, presolve="off")
        return dict(zip("abc", made.value))
"""


def test_tied_optima_do_not_depend_on_the_sample_before(cell):
    def after_each(model):
        found = []
        for before in (sample(1, 2, 3), sample(3, 2, 1)):
            model.solve(before)
            found.append(model.solve(sample(1, 1, 1)).outputs)
        return found

    first, second = after_each(load_model(cell(TIED)["model"]))
    assert first != second  # as the user calls it, with a warm start
    first, second = after_each(on_a_worker(cell(TIED)))
    assert first == second


@pytest.mark.parametrize("style", ["globals", "cache", "dict"])
def test_a_value_that_one_call_sets_does_not_reach_the_next(cell, style):
    body = STYLES[style].replace("model(sample)", "model(sample, other=0)")
    body = body.replace(
        "return", "if other: problem.param_dict['p'].value = other\n            return"
    )
    head = HEAD.replace("price * size", "cp.Parameter(name='p', value=2.0) * size")
    model = on_a_worker(cell(body, head))
    models = model.with_parameters({"other": 3}), model
    costs = [each.solve(sample(4, 9, 5)).outputs["cost"] for each in models]
    assert costs == pytest.approx([27, 18])


def test_a_problem_of_one_length_says_the_cure(cell):
    with pytest.raises(ValueError, match=r"Invalid dimensions.*functools\.cache"):
        on_a_worker(cell(STYLES["globals"])).solve(sample(1, 2))


@pytest.mark.slow  # it loads the solver's kernels
def test_a_problem_that_our_solver_has_tried_travels(cell):
    space = cell(STYLES["globals"].replace("cp.HIGHS", "solver"))
    space["solver"] = buq.CvxpySolver()
    untried = described(space)
    space["model"](sample(1, 2, 3).to_dataset())
    assert described(space) == untried
    assert on_a_worker(space).solve(sample(4, 9, 5)).outputs["cost"] == pytest.approx(18)
