"""A problem that is built once and refilled, against a fresh build for each sample."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from framework_checks import ready

from buq_dask.models.framework.refill import Refiller, is_same

pytest.importorskip("pypsa")
from pypsa_examples import sector_coupled, two_towns, with_battery

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def with_hydro():
    n = with_battery(two_towns())
    river = pd.Series(np.linspace(0, 90, 24), n.snapshots)
    n.add("StorageUnit", "dam", bus="north", p_nom=80, inflow=river, state_of_charge_initial=50)
    n.add("Load", "works", bus="south", p_set=river + 5)
    n.generators_t.marginal_cost["ccgt"] = 60 + river / 9
    return n


def with_a_loss_that_varies():
    """PyPSA raises it to the power of the step's hours."""
    n = with_battery(two_towns(24, hours=3))
    n.storage_units_t.standing_loss["cells"] = pd.Series(np.linspace(0.01, 0.1, 24), n.snapshots)
    return n


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "builds"),
    [(with_hydro, 2), (lambda: sector_coupled(3), 2), (with_a_loss_that_varies, 5)],
)
def test_each_sample_gets_the_problem_of_a_fresh_build(network, builds):
    (model, source), refiller, built = ready(network()), Refiller(), []
    random = np.random.default_rng(1)

    def build(sample):
        built.append(sample)
        return model._build(sample)

    before = None
    for _ in range(4):
        values = {name: random.choice(each, 24) for name, each in source.values.items()}
        sample = dataclasses.replace(source, values=values)
        problem, fresh = refiller.problem(sample, build), model._build(sample)
        assert is_same(problem, fresh)
        assert before is None or not is_same(problem, before)
        before = fresh
    assert len(built) == builds
