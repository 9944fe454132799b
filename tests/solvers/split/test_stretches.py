"""A solve in stretches against the whole program, by HiGHS and by PyPSA."""

from collections import Counter

import numpy as np
import pytest
from generated_networks import COUPLING
from solver_checks import answers

import buq_dask as buq
from buq_dask.errors import Infeasible, SolveError
from buq_dask.lp import team
from buq_dask.lp.stretch import can_be_cut
from buq_dask.solvers.deadline import Deadline
from buq_dask.solvers.interior import root
from buq_dask.solvers.split import solve as split
from buq_dask.solvers.split.crew import in_threads


@pytest.fixture
def stretches(monkeypatch):
    """Every solve is cut into `size` stretches. Counts how they end."""

    class Ends(Counter):
        size = 3

    ends = Ends()

    def counted(*arguments):
        try:
            found = in_threads(*arguments)
        except SolveError as error:
            ends[type(error).__name__ if isinstance(error, Infeasible) else str(error)] += 1
            raise
        ends["solved"] += 1
        return found

    def size(template, *_, **__):
        return ends.size if can_be_cut(template) else 1

    monkeypatch.setattr(split, "in_threads", counted)
    monkeypatch.setattr(split, "stretches_for", size)
    return ends


@pytest.fixture
def examples():
    pytest.importorskip("pypsa")
    import pypsa_examples

    return pypsa_examples


@pytest.fixture
def with_templates(monkeypatch):
    monkeypatch.setattr("buq_dask.models.pypsa.model._LARGE_CELLS", 0)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_generated_networks_with_ties_and_any_scale(stretches, size):
    stretches.size = size
    found = answers("interior", 14, [size * 4, 41], COUPLING, but=["min_load", "units"])
    assert found["interior"] + found["neither"] == 14
    assert stretches == Counter(solved=found["interior"], Infeasible=found["neither"])


@pytest.mark.slow
def test_generated_networks_on_a_working_set(stretches, working_sets):
    found = answers("interior", 12, [60], COUPLING, but=["min_load", "units"])
    assert stretches == {"solved": found["interior"]} and found["interior"] >= 10
    assert working_sets[True] >= 3 * 8


@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
@pytest.mark.slow
@pytest.mark.parametrize(("seed", "sheds"), [(1, True), (2, False)])
def test_a_pypsa_network_gives_its_cost_and_the_whole_solve_s_outputs(
    examples, with_templates, stretches, working_sets, seed, sheds
):
    n = examples.ring(seed, sheds=sheds)
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.generators.loc[n.generators.index.str.endswith("gas"), "carrier"] = "gas"
    n.add("GlobalConstraint", "cap", carrier_attribute="co2_emissions", sense="<=", constant=900)
    found = buq.solve(n)
    assert stretches == {"solved": 1} and working_sets == {True: 3}
    stretches.size = 1
    whole = buq.solve(n)
    cost = found.sel(output="cost_total").item()
    assert cost == pytest.approx(examples.yearly_cost(n), rel=1e-8)
    is_unique = np.isin(found.kind, ["capacity", "energy_capacity", "emissions_total"])
    assert is_unique.sum() > 20
    assert found.values[is_unique] == pytest.approx(whole.values[is_unique], rel=1e-6, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
def test_sector_coupling_with_a_limit_on_a_stock(examples, with_templates, stretches):
    n = examples.sector_coupled(6)
    cost = buq.solve(n).sel(output="cost_total").item()
    assert stretches == {"solved": 1}
    assert cost == pytest.approx(examples.yearly_cost(n), rel=1e-8)


def test_threads_do_not_change_a_bit(stretches):
    series = buq.synthetic_series(years=1).isel(time=slice(400))
    one, two = (buq.solve("storage_planning", series, threads=n) for n in (1, 2))
    assert stretches == {"solved": 2} and np.array_equal(one, two)


@pytest.mark.slow
def test_160_stretches_give_the_same_optimum_with_fronts_no_larger_than_for_4(
    stretches, monkeypatch
):
    series = buq.synthetic_series(years=1).isel(time=slice(160 * 8))
    sizes, build, found = [], root._Front.__init__, {}

    def measured(self, matrix, *more):
        sizes.append(len(matrix))
        build(self, matrix, *more)

    monkeypatch.setattr(root._Front, "__init__", measured)
    for stretches.size in 4, 160:
        sizes.clear()
        found[stretches.size] = buq.solve("storage_planning", series).values, max(sizes)
    assert stretches == {"solved": 2}
    assert found[160][0] == pytest.approx(found[4][0], rel=1e-6, abs=1e-6)
    assert found[160][1] <= found[4][1]


def test_members_that_fall_out_of_step_give_no_answer():
    def work():
        if team.is_first():
            return team.total(1)
        return [team.total(2), team.total(3)]

    with pytest.raises(SolveError, match="not synchronised"):
        in_threads(work, 2, 1, Deadline())
