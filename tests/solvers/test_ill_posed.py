"""Networks that are ill-scaled, infeasible or unbounded, against SciPy's own copy of HiGHS."""

from collections import Counter

import numpy as np
import pytest
from generated_networks import make_network, make_sample
from network_checks import model_of, sample_of
from scipy.optimize import Bounds, LinearConstraint, milp
from solver_checks import compare, program_for, starting_with

from buq_dask.errors import Infeasible, SolveError, Unbounded
from buq_dask.models.network.schema import Network
from buq_dask.solvers.auto import solve_with
from buq_dask.solvers.certificate import Certificate
from buq_dask.solvers.result import Settings

SOLVERS = ["interior", "piqp", "direct"]


def by_scipy(program):
    rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    bounds = Bounds(program.lower, program.upper)
    found = milp(program.cost, constraints=rows, bounds=bounds, options={"presolve": False})
    return {0: found.fun, 2: "infeasible", 3: "unbounded"}.get(found.status)


def outcome(solver, program):
    """The cost, or a verdict whose ray has been checked again, or None if it hands over."""
    try:
        result = solve_with(solver, program, Settings())
    except Infeasible as proof:
        assert Certificate(program).proves_infeasible(proof.ray)
        return "infeasible"
    except Unbounded as proof:
        assert Certificate(program).proves_unbounded(proof.ray)
        return "unbounded"
    except SolveError:
        return None
    assert result.solver == solver
    return result.cost


def changed(seed, features, change, steps=12):
    random = np.random.default_rng(seed)
    stated = make_network(seed, 3, 5, 3, features).model_dump()
    change(stated, random)
    network = Network.model_validate(stated)
    sample = make_sample(seed, network, steps)
    return network, sample


def wide_costs(stated, random):
    for section in ("generators", "buses", "storage", "lines"):
        for keys in stated[section].values():
            for key in ("generation_cost", "install_cost", "unmet_cost", "energy_cost"):
                if keys.get(key):
                    keys[key] = 10 ** random.uniform(-3, 9)


@pytest.mark.slow
def test_costs_from_a_thousandth_to_a_billion_and_demands_of_any_size():
    answered = 0
    for seed in range(25):
        network, sample = changed(seed, ["stores", "cap", "losses"], wide_costs, 2 + seed % 2 * 10)
        for name in sorted(sample.values.keys() & {"demand1", "demand2"}):
            sample.values[name] *= 10.0 ** -(seed % 8)
        program = program_for(network, sample)
        ours, direct, other = (
            outcome("interior", program),
            outcome("direct", program),
            by_scipy(program),
        )
        assert ours is None or ours == pytest.approx(direct, rel=2e-9)
        assert other is None or direct <= other * (1 + 1e-5)  # unscaled, it can end too dear
        answered += ours is not None
    assert answered >= 23


@pytest.mark.parametrize(
    "case",
    [
        (
            109,
            (1, 5, 0),
            2,
            ["all_fixed", "idle_store", "must_meet", "seasonal_store"],
            1e3,
            1,
            0.25,
        ),
        (63, (2, 2, 5), 2, ["all_fixed", "equal_costs", "seasonal_store", "wide_costs"], 1, 1e-3),
        (249, (5, 1, 7), 1, ["fixed", "free_capacity", "no_wind", "units", "wide_costs"], 1, 1e-3),
        (126, (5, 6, 0), 100, ["stores"], 1e3),
    ],
    ids=["cheap storage", "cheap storage, dear plant", "low prices", "an idle island"],
)
def test_costs_that_rounding_nearly_hides(case):
    assert compare(*case, solver="interior") == "interior"


def subsidised(stated, random):
    """A subsidy may pay for a plant, and for the lines or the storage that waste its output."""
    plant = stated["generators"]["g0"]
    plant["generation_cost"] = -(10 ** random.uniform(-2.5, 1))


def short_of_plant(stated, random):
    for bus in stated["buses"].values():
        bus["unmet_cost"] = None
    for plant in stated["generators"].values():
        plant["max_capacity"] = random.uniform(1, 16)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("change", "verdict"), [(subsidised, "unbounded"), (short_of_plant, "infeasible")]
)
def test_each_verdict_is_that_of_highs(solver, change, verdict):
    verdicts = Counter()
    for seed in range(12):
        program = program_for(*changed(seed, ["stores", "losses"], change))
        ours, theirs = outcome(solver, program), by_scipy(program)
        assert ours is None or ours == (theirs if theirs == verdict else pytest.approx(theirs))
        verdicts[ours if ours in (None, verdict) else "optimal"] += 1
    assert verdicts["optimal"] >= 2
    if solver != "piqp":  # whose rays are seldom exact enough, so that it hands over
        assert verdicts[verdict] >= 3 and not verdicts[None]


@pytest.mark.parametrize("solver", [*SOLVERS, "fast"])
def test_an_unbounded_network_file_names_what_grows(solver):
    plant = {"bus": "a", "install_cost": 1}
    network = {
        "buses": {"a": {"demand": "d", "unmet_cost": 6}, "b": {}},
        "generators": {
            "paid": plant | {"generation_cost": -1},
            "gas": plant | {"generation_cost": 1},
        },
        "lines": {"cable": {"buses": ["a", "b"], "install_cost": 1, "loss": 0.1}},
    }
    with pytest.raises(
        Unbounded, match=r"as 'paid', 'cable' grow\. Give one of them an upper limit"
    ):
        starting_with(solver, model_of(network)).solve(sample_of({"d": [1, 2, 3]}))
