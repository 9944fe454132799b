"""The solvers on PyPSA's own matrices, for networks that others made."""

import numpy as np
import pytest

pytest.importorskip("pypsa")

from pypsa_examples import REAL_COSTS
from pypsa_matrices import program_of, read_start

from buq_dask.solvers.auto import solve_with
from buq_dask.solvers.result import Settings


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("model_energy_3h", "interior"),
        ("model_energy_3h", "piqp"),
        ("sweden_modular_3h", "interior"),
        ("italy_5_hourly", "interior"),
        pytest.param("italy_5_hourly", "piqp", marks=pytest.mark.slow),
        pytest.param("france_50_daily", "interior", marks=pytest.mark.slow),
    ],
)
def test_two_weeks_cost_what_pypsa_finds(shared, name, solver):
    program = program_of(read_start(shared / f"data/networks/{name}.nc", hours=336))
    answer = solve_with(solver, program, Settings())
    _, expected = REAL_COSTS[name]
    assert program.cost @ answer.primal * 8760 / 336 == pytest.approx(expected, rel=1e-8)
    whole = answer.primal[program.is_integer]
    assert np.array_equal(whole, np.round(whole))
