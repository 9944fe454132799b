"""Both solvers against results that others computed."""

import pandas as pd
import pytest
from network_checks import largest_difference, model_of, sample_of, with_ramp_limit

TEST_SYSTEM = [
    "plan_continuous_unmet",
    "operate_integer_ramping_unmet",
    "plan_integer_ramping_unmet",
]
YEAR, TWELVE_WEEKS = slice("2018", "2018"), slice("2018-01-01", "2018-03-25")


def check(solution, path, solver):
    expected = pd.read_csv(path, index_col=0).iloc[:, 0]
    assert solution.solver == solver
    assert largest_difference(solution.outputs, expected)[0] <= 1e-6
    assert solution.gap <= 1e-11
    assert not solution.warnings


@pytest.mark.parametrize("name", ["lp_planning", "milp_planning", "operation"])
def test_built_in_models_have_the_papers_parameters(shared, name):
    theirs = model_of(shared / f"reference/paper_models/{name}.yaml").network.model_dump()
    for asset in [*theirs["generators"].values(), *theirs["lines"].values()]:
        if asset["capacity"] is not None:
            asset["install_cost"] = 0  # it does not count
    assert model_of(name).network.model_dump() == theirs


@pytest.mark.parametrize(
    ("name", "period", "file"),
    [
        ("lp_planning", YEAR, "lp_planning_2018"),
        ("milp_planning", YEAR, "milp_planning_2018"),
        ("milp_planning", TWELVE_WEEKS, "milp_planning_2018-01-01_to_03-25"),
        ("operation", YEAR, "operation_2018"),
    ],
)
def test_fast_solver_on_the_papers_models(shared, europe, name, period, file):
    solution = model_of(name).solve(sample_of(europe.sel(time=period)))
    check(solution, shared / f"reference/paper_models/{file}.csv", "fast")


def test_fast_solver_with_a_ramp_limit(shared, europe):
    solution = with_ramp_limit("lp_planning", 0.2).solve(sample_of(europe.sel(time=YEAR)))
    check(solution, shared / "reference/paper_models/lp_planning_with_ramp_limit_2018.csv", "fast")


def test_cost_of_operation(europe):
    solution = model_of("operation").solve(sample_of(europe.sel(time=YEAR)))
    assert solution.outputs["cost_total"] == pytest.approx(13153.659992, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        *((name, "fast") for name in TEST_SYSTEM),
        *((name, "direct") for name in TEST_SYSTEM[:2]),
        pytest.param(TEST_SYSTEM[2], "direct", marks=pytest.mark.slow),
    ],
)
def test_the_authors_test_system(shared, name, solver):
    series = pd.read_csv(shared / "data/authors_2017_01.csv", index_col=0)
    path = shared / f"reference/test_system/{name}.yaml"
    model = model_of(path, "auto" if solver == "fast" else "direct")
    check(model.solve(sample_of(series)), path.with_suffix(".csv"), solver)
