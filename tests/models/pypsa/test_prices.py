"""Prices, against PyPSA's `marginal_price`, `mu` and statistics."""

import numpy as np
import pytest
from framework_checks import assert_balances_close, ready, steps_of, twice

pypsa = pytest.importorskip("pypsa")
from pypsa_examples import sector_coupled, two_towns, with_battery, yearly_cost  # noqa: E402

import buq_dask as buq  # noqa: E402
from buq_dask.models import load_model  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")


def capped(steps=24, hours=3, weight=None):
    n = with_battery(two_towns(steps, hours, weight))
    n.add(
        "GlobalConstraint", "co2", sense="<=", constant=40 * n.snapshot_weightings.objective.sum()
    )
    return n


def pypsas_prices(n):
    prices, weights = n.buses_t.marginal_price, n.snapshot_weightings.objective
    found = {f"price_{bus}": np.average(prices[bus], weights=weights) for bus in prices}
    demand = n.get_switchable_as_dense("Load", "p_set").T.groupby(n.loads.bus).sum().T
    for bus in demand.columns[demand.sum() > 0]:
        found[f"demand_price_{bus}"] = np.average(prices[bus], weights=weights * demand[bus])
    supply = n.statistics.supply(components="Generator", nice_names=False, round=12)
    values = n.statistics.market_value(components="Generator", nice_names=False, round=12)
    found |= {f"market_value_{c}_total": values[c] for c in supply.index[supply > 1] if c in values}
    return found | {f"shadow_price_{name}": -mu for name, mu in n.global_constraints.mu.items()}


@pytest.mark.parametrize(
    ("hours", "weight", "solver"), [(3, None, "auto"), (2, 365, "auto"), (3, None, "direct")]
)
def test_prices_are_pypsas(hours, weight, solver):
    n = capped(24, hours, weight)
    ours = buq.solve(n, prices=True, solver=solver).to_series()
    yearly_cost(n)
    right = pypsas_prices(n)
    right.pop("market_value_shedding_total", None)
    assert right["shadow_price_co2"] > 1 and "market_value_wind_total" in right
    assert ours[[*right]].to_dict() == pytest.approx(right, rel=1e-5)
    assert ours["demand_price_AC_total"] == ours["demand_price_south"]


@pytest.mark.slow
@pytest.mark.parametrize("make", [capped, two_towns])
def test_a_sample_of_another_length_has_the_same_prices(make):
    _, source = ready(n := make(24, 3))
    model = load_model(n, prices=True).prepared(source)
    once, double = model.solve(source), model.solve(twice(source))
    assert once.solver == ("fast" if make is two_towns else "interior")
    yearly_cost(n)
    right = {k: v for k, v in pypsas_prices(n).items() if "shedding" not in k}
    for found in once.outputs, double.outputs:
        assert {name: found[name] for name in right} == pytest.approx(right, rel=1e-5)


@pytest.mark.slow
def test_a_limit_on_capacity_saves_so_much_in_a_year():
    n = two_towns(24, 3)
    limit = {"type": "tech_capacity_expansion_limit", "carrier_attribute": "wind", "sense": "<="}
    n.add("GlobalConstraint", "land", **limit, constant=500)
    ours = buq.solve(n, prices=True)
    more = buq.solve({"pypsa": n, "set": {"global_constraints.land.constant": 501}})
    saved = ours.sel(output="cost_total") - more.sel(output="cost_total")
    price = ours.sel(output="shadow_price_land")
    assert price.item() == pytest.approx(saved.item(), rel=1e-4) and price.unit == "currency/MW/yr"


@pytest.mark.slow
def test_a_cap_on_a_store_of_co2_has_its_price_on_a_short_sample():
    n = sector_coupled(4)
    short = buq.solve(n, period=("2019-01-01", "2019-01-02"), prices=True)
    yearly_cost(n)
    assert short.sel(output="shadow_price_co2") == pytest.approx(
        -n.global_constraints.mu["co2"], rel=1e-5
    )
    assert short.sel(output="price_air").unit == "currency/t_co2" and assert_balances_close(short)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_integer_variables_are_fixed_for_the_prices_and_that_is_said(solver):
    n = two_towns(24, 3)
    n.generators.loc["ccgt", "p_nom_mod"] = 300
    with pytest.warns(buq.BuqWarning, match="every integer variable fixed"):
        ours = buq.solve(n, prices=True, solver=solver).to_series()
    n.generators.loc["ccgt", ["p_nom_mod", "p_nom_extendable", "p_nom"]] = (
        0,
        False,
        ours["cap_ccgt"],
    )
    yearly_cost(n)
    assert ours["demand_price_south"] == pytest.approx(
        pypsas_prices(n)["demand_price_south"], rel=1e-5
    )


@pytest.mark.slow
def test_a_design_has_the_prices_of_its_operation():
    n, sizes = two_towns(24, 3), {"turbines": 900.0, "ccgt": 650.0}
    design = {f"cap_{name}": size for name, size in sizes.items()} | {"cap_cable": 950}
    ours = buq.solve(n, design=design, prices=True).to_series()
    n.generators.loc[[*sizes], "p_nom"], n.links["p_nom"] = [*sizes.values()], 950.0
    n.generators["p_nom_extendable"] = n.links["p_nom_extendable"] = False
    yearly_cost(n)
    assert ours["price_south"] == pytest.approx(pypsas_prices(n)["price_south"], rel=1e-6)


@pytest.mark.slow
def test_the_check_by_another_solver_has_prices_and_flows_too():
    _, source = ready(n := capped())
    model = load_model(n, prices=True).prepared(source)
    sample = steps_of(source, np.arange(16))
    assert model.direct().solve(sample).outputs == pytest.approx(
        model.solve(sample).outputs, rel=1e-4, abs=0.1
    )


def two_weeks(path):
    """With its yearly costs and limits cut to match."""
    n = pypsa.Network(path)
    before = n.snapshot_weightings.objective.sum()
    n.set_snapshots(n.snapshots[n.snapshots < n.snapshots[0] + np.timedelta64(14, "D")])
    share = n.snapshot_weightings.objective.sum() / before
    for kind in ("generators", "links", "lines", "stores", "storage_units"):
        n.components[kind].static["capital_cost"] *= share
    n.global_constraints["constant"] *= share * (0.1 if "morocco" in path.name else 1)  # it binds
    return n


@pytest.mark.slow
@pytest.mark.parametrize("name", ["morocco_14_3h", "land_transport_2030"])
def test_two_real_weeks_agree_with_pypsas_statistics_wherever_its_two_methods_agree(shared, name):
    """An output on which the simplex and the barrier method differ has no unique value."""
    path = shared / f"data/networks/{name}.nc"
    outputs = buq.solve(two_weeks(path), prices=True)
    assert_balances_close(outputs)
    theirs = []
    for method in (
        {"solver": "simplex"},
        {"solver": "ipx", "run_crossover": "off", "ipm_optimality_tolerance": 1e-11},
    ):
        n = two_weeks(path)
        n.optimize(solver_options={"threads": 1, "output_flag": False} | method, io_api="direct")
        found, yearly = pypsas_prices(n), 8760 / n.snapshot_weightings.generators.sum()
        asked = {
            "groupby": ["name", "bus_carrier"],
            "round": 9,
            "nice_names": False,
            "drop_zero": False,
        }
        for word, statistic in (
            ("gen", n.statistics.supply),
            ("withdrawal", n.statistics.withdrawal),
        ):
            for (kind, own, carrier), value in statistic(**asked).items():
                found[f"{word}_{own}" + (f"_{carrier}" if kind == "Link" else "")] = yearly * value
        for line, use in n.statistics.capacity_factor(
            components="Line", groupby=False, round=9
        ).items():
            found[f"utilisation_{line}"] = use
        theirs.append(found)
    ours, (corner, middle) = outputs.to_series(), theirs
    scale = abs(outputs).groupby("unit").max().sel(unit=outputs.unit).values
    noise = dict(zip(ours.index, 1e-6 * scale, strict=True))

    def agree(key, one, other, within=1e-4):
        return np.isclose(one[key], other.get(key, np.nan), rtol=within, atol=noise[key])

    unique = [key for key in corner if key in noise and agree(key, corner, middle, 1e-6)]
    kinds = set(outputs.kind.sel(output=unique).values)
    limits = {key: (corner[key], middle[key]) for key in corner if key.startswith("shadow_price")}
    has_binding_limit = any(by_simplex for by_simplex, _ in limits.values())
    assert kinds >= {
        "price",
        "demand_price",
        "market_value_total",
        *(["shadow_price"] if has_binding_limit else []),
        "supply",
        "withdrawal",
    }
    assert len(unique) > 0.5 * sum(key in noise for key in corner)
    others = [key for key in unique if not agree(key, corner, ours)]
    assert len(others) <= 2 and all(key.startswith("price_") for key in others), others
    assert (ours.filter(like="shadow_price").min() > 1) == has_binding_limit
    for key in others:  # less demand must save less than our price, and more must cost more
        costs = []
        for more in (-0.01, 0, 0.01):
            n = two_weeks(path)
            n.add("Load", "more", bus=key.removeprefix("price_"), p_set=more)
            costs.append(yearly_cost(n) / 8760 / 0.01)
        assert costs[1] - costs[0] < ours[key] < costs[2] - costs[1]
