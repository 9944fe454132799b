"""Every port and branch, against PyPSA's own statistics and against the balance of energy."""

import numpy as np
import pandas as pd
import pytest
from framework_checks import assert_balances_close, ready

pypsa = pytest.importorskip("pypsa")
from pypsa_examples import ring, sector_coupled, two_towns, yearly_cost  # noqa: E402

import buq_dask as buq  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")


def tangle(seed):
    """Links and processes with any ports, ways and efficiencies, on three carriers."""
    random, n = np.random.default_rng(seed), pypsa.Network()
    n.set_snapshots(pd.date_range("2019", periods=12, freq="2h"))
    n.snapshot_weightings.loc[:, :] = 2.0
    buses = pd.Index([f"{carrier}{i}" for carrier in ("AC", "heat", "gas") for i in "12"])

    def series(low, high):
        return pd.Series(random.uniform(low, high, 12), n.snapshots)

    n.add("Bus", buses, carrier=buses.str[:-1])
    n.add("Load", buses, bus=buses, p_set=pd.DataFrame({bus: series(20, 90) for bus in buses}))
    prices = pd.DataFrame({bus: series(10, 90) for bus in buses})
    n.add("Generator", buses, bus=buses, p_nom=1e3, marginal_cost=prices)
    n.add("Generator", "sink", bus="heat1", p_nom=5, sign=-1, marginal_cost=-70)
    n.add("Line", ["a", "b"], bus0="AC1", bus1="AC2", x=[0.1, 0.2], r=0.001, s_nom=20)
    n.add("Store", "tank", bus="heat2", e_nom=80, e_cyclic=True, standing_loss=0.02)
    n.add("StorageUnit", "lake", bus="AC1", p_nom=9, efficiency_store=0.8, inflow=series(0, 3))
    for number in range(6):
        ends = random.choice(buses, random.integers(2, 5), replace=False)
        gains = [
            series(0.3, 1.2) if random.random() < 0.4 else random.uniform(0.3, 1) for _ in ends
        ]
        gains[-1] *= -1 if len(ends) > 2 and random.random() < 0.5 else 1
        stated = {f"bus{port}": bus for port, bus in enumerate(ends)}
        least, most = [(0, 1), (-1, 1), (-1, 0)][random.integers(3)]
        if number % 3:
            stated |= dict(
                zip(["efficiency", "efficiency2", "efficiency3"], gains[1:], strict=False)
            )
        else:
            stated |= {f"rate{port}": gain if port else -gain for port, gain in enumerate(gains)}
        kind = "Link" if number % 3 else "Process"
        n.add(kind, f"x{number}", **stated, p_nom=15, p_min_pu=least, p_max_pu=most)
    n.add("Link", "late", bus0="gas1", bus1="gas2", p_nom=9, delay=4, cyclic_delay=seed % 2 == 0)
    return n


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 8))]
)
def test_each_carriers_balance_closes_and_its_ports_are_pypsas(seed):
    n, options = tangle(seed), {"transmission_losses": 2} if seed % 2 else {}
    outputs = buq.solve({"pypsa": n, "options": options})
    assert assert_balances_close(outputs) == {"AC", "heat", "gas"}
    yearly_cost(n, **options)
    table = outputs.to_dataframe("value").query("bus_carrier != ''")
    for kind in ("links", "processes"):
        static, dynamic = n.components[kind].static, n.components[kind].dynamic
        for name, row in static.drop("late", errors="ignore").iterrows():
            for port in (port for port in "0123" if row.get(f"bus{port}")):
                own = table[(table.component == name) & (table.bus == row[f"bus{port}"])]
                power = -dynamic[f"p{port}"][name]
                for word, sign in (("supply", 1), ("withdrawal", -1)):
                    right = 8760 * (sign * power).clip(lower=0).mean()
                    assert own.value[own.kind == word].sum() == pytest.approx(right, abs=0.5)
    flow = n.lines_t.p0["a"] - (n.lines_t.loss["a"] / 2 if options else 0)
    found = outputs.sel(output=["flow_a", "net_flow_a", "utilisation_a"]).values
    right = [8760 * flow.abs().mean(), 8760 * flow.mean(), flow.abs().mean() / 20]
    assert found == pytest.approx(right, rel=1e-4)


@pytest.mark.slow
def test_a_template_gives_the_flows_and_prices_of_a_whole_build():
    from buq_dask.models import load_model

    _, source = ready(n := sector_coupled(3))
    fast, plain = (load_model(n, prices=True).prepared(source, once=once) for once in (False, True))
    assert fast._templates.plain and not plain._templates.plain
    ours, right = fast.solve(source).outputs, plain.solve(source).outputs
    assert ours["gen_chp_heat"] == pytest.approx(ours["gen_chp_power"] * 0.3 / 0.42)
    assert ours["gen_chp_power"] == pytest.approx(ours["gen_chp"]) and ours["gen_chp"] > 1e4
    for name in ("gen_pump_heat", "withdrawal_pump_power", "charge_cavern", "demand_price_power"):
        assert ours[name] == pytest.approx(right[name], rel=1e-5) and ours[name] > 0


def test_a_new_name_never_takes_a_released_one():
    n = two_towns(6)
    n.add("Bus", "warm", carrier="heat")
    n.add("Load", "warm", bus="warm", p_set=10)
    n.add(
        "Link", "pump", bus0="warm", bus1="south", efficiency=0.25, p_nom=8, p_min_pu=-1, p_max_pu=0
    )
    n.add("Generator", "pump_heat", bus="warm", p_nom=9, marginal_cost=500)
    outputs = buq.solve(n).to_series()
    assert outputs[["gen_pump_heat", "gen_pump_heat_"]].values == pytest.approx(
        [2 * 8760, 8 * 8760]
    )


def test_two_ports_of_one_carrier_are_given_apart_and_together():
    n = two_towns(6)
    n.add("Bus", ["h1", "h2"], carrier="heat")
    n.add("Load", ["h1", "h2"], bus=["h1", "h2"], p_set=[2, 3])
    n.add("Link", "pump", bus0="south", bus1="h1", bus2="h2", efficiency=2, efficiency2=3, p_nom=8)
    outputs = buq.solve(n)
    found = outputs.sel(output=["gen_pump_h1", "gen_pump_h2", "gen_pump_heat"]) / 8760
    assert found.values == pytest.approx([2, 3, 5]) and assert_balances_close(outputs)


def test_countries_come_from_a_bus_its_location_or_its_neighbour():
    n = ring(0, nodes=3, steps=8)
    n.buses["country"] = pd.Series({"b0": "FR", "b1": "FR", "b2": "DE"})
    n.buses.loc["b2 H2", "location"] = "b2"
    countries = buq.solve(n).country.to_series()
    assert countries[["cap_b0 wind", "energy_cap_b2 H2", "cap_b1 battery in"]].tolist() == [
        "FR",
        "DE",
        "FR",
    ]
    assert countries[["cap_b1 line", "cap_b2 line"]].tolist() == ["FR", "DE-FR"]
