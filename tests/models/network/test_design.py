"""Networks with a design: against closed forms, the free solve, and PyPSA."""

import copy

import numpy as np
import pytest
from generated_networks import make_network, make_sample
from network_checks import largest_difference, model_of, sample_of

from buq_dask.errors import BadInput, Infeasible
from buq_dask.models.network.model import NetworkModel
from buq_dask.models.network.schema import Network

each_solver = pytest.mark.parametrize("solver", ["auto", "direct"])

HOURS = 336  # enough that storage and a cap get the interior-point solver
ONE_BUS = {
    "buses": {"town": {"demand": "demand", "unmet_cost": 6}},
    "generators": {"gas": {"bus": "town", "install_cost": 100, "generation_cost": 0.05}},
}
THREE_BUSES = {
    "buses": {
        "north": {"demand": "north", "unmet_cost": 2.9},
        "south": {"demand": "south", "unmet_cost": 3.1},
        "coast": {},
    },
    "generators": {
        "wind": {"bus": "coast", "install_cost": 61, "availability": "wind"},
        "gas": {"bus": "north", "install_cost": 97, "generation_cost": 0.052, "emissions": 400},
        "peaker": {"bus": "south", "install_cost": 47, "generation_cost": 0.11, "emissions": 800},
    },
    "lines": {
        "shore": {"buses": ["coast", "north"], "install_cost": 13, "existing_capacity": 4},
        "spine": {"buses": ["north", "south"], "install_cost": 17, "loss": 0.03},
    },
}
BATTERY = {"bus": "south", "install_cost": 11, "energy_cost": 3.7, "generation_cost": 3e-4}
BATTERY |= {"charge_efficiency": 0.93, "discharge_efficiency": 0.9, "standing_loss": 0.004}
VARIANTS = {
    "plain": {},
    "storage": {"storage": {"battery": BATTERY}},
    "a duration": {"storage": {"battery": BATTERY | {"duration": 3, "existing_capacity": 1}}},
    "a cap": {"emissions_cap": 6e7},
}


def designed(network, capacities, solver="auto"):
    return NetworkModel(Network.model_validate(network), solver=solver).with_design(capacities)


def changed(network, section, name, **keys):
    network = copy.deepcopy(network)
    network.setdefault(section, {}).setdefault(name, {}).update(keys)
    return network


def weather(seed, scale=1.0):
    hours = np.arange(0, HOURS, 2)
    noise = np.random.default_rng(seed).uniform(0.9, 1.1, (3, len(hours)))
    daily = np.sin((hours - 7) * np.pi / 12)
    shapes = [scale * (30 + 6 * daily), scale * (24 + 5 * daily), 0.45 + 0.4 * np.sin(hours / 9)]
    return sample_of(dict(zip(["north", "south", "wind"], shapes * noise, strict=True)), 2.0)


@each_solver
def test_closed_form(solver):
    demand = np.random.default_rng(0).uniform(5, 12, 200)
    solution = designed(ONE_BUS, {"cap_gas": 11}, solver).solve(sample_of({"demand": demand}, 3))
    unmet, met = (8760 * each.mean() for each in ((demand - 11).clip(0), demand.clip(max=11)))
    assert solution.outputs["gen_unmet_total"] == pytest.approx(unmet)
    assert solution.outputs["loss_of_load_hours"] == pytest.approx(8760 * (demand > 11).mean())
    assert solution.outputs["cost_total"] == pytest.approx(1100 + 0.05 * met + 6 * unmet)
    assert not solution.warnings


@each_solver
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_design_on_its_own_weather_is_the_free_solve(variant, solver):
    network = THREE_BUSES | VARIANTS[variant]
    free = model_of(network, solver).solve(weather(0)).outputs
    fixed = designed(network, free, solver).solve(weather(0)).outputs
    assert fixed.keys() - free.keys() == {"loss_of_load_hours"}
    assert largest_difference(fixed, free)[0] < 1e-6
    assert (fixed["loss_of_load_hours"] > 0) == (free["gen_unmet_total"] > 1e-6)


@pytest.mark.parametrize(
    "variant",
    [pytest.param(name, marks=[] if name == "storage" else pytest.mark.slow) for name in VARIANTS],
)
def test_pypsa_with_fixed_capacities_agrees(variant):
    pytest.importorskip("pypsa")
    from pypsa_twin import optimise, to_pypsa

    network, cold = THREE_BUSES | VARIANTS[variant], weather(1, scale=1.15)
    plan = model_of(network).solve(weather(0)).outputs
    n = to_pypsa(Network.model_validate(network), cold)
    install = 0.0
    for table, size, prefix in (
        (n.generators, "p_nom", "cap_"),
        (n.links, "p_nom", "cap_"),
        (n.storage_units, "p_nom", "cap_"),
        (n.stores, "e_nom", "energy_cap_"),
    ):
        for name in table.index[table[f"{size}_extendable"]]:
            if prefix + name in plan:  # the other way of a link is tied to the first
                value = 1000 * plan[prefix + name]
                install += table.capital_cost[name] * (value - table[size][name])
                table.loc[name, [f"{size}_min", f"{size}_max"]] = value
    optimise(n)
    unmet = n.generators_t.p[["unmet_north", "unmet_south"]].sum(axis=1) / 1000
    assert install > 0 and unmet.max() > 1
    for solver in ("auto", "direct"):
        solution = designed(network, plan, solver).solve(cold)
        ours = solution.outputs
        assert (solution.solver == "interior") == (solver == "auto" and variant != "plain")
        assert ours["cost_total"] == pytest.approx(n.objective * 8760 / HOURS / 1e6, rel=1e-7)
        assert ours["gen_unmet_total"] == pytest.approx(8760 * unmet.mean(), rel=1e-6)
        theirs = 8760 * (unmet > 1e-4).mean()
        if variant == "a cap":  # PyPSA takes any one of the ties
            assert ours["loss_of_load_hours"] >= theirs
        else:
            assert ours["loss_of_load_hours"] == pytest.approx(theirs)


@pytest.mark.parametrize("unmet_cost", [6, None])
@pytest.mark.parametrize(("days", "solver"), [(1, "direct"), (20, "interior")])
def test_hours_count_wherever_a_store_could_have_left_the_loss(days, solver, unmet_cost):
    """The store could cover any two of the four short hours. The deep one sets the peak."""
    network = changed(ONE_BUS, "storage", "store", bus="town", capacity=1, duration=2)
    network["storage"]["store"]["charge_efficiency"] = 0.9
    network["buses"]["town"]["unmet_cost"] = unmet_cost
    deep, shallow, covered = [15], [11, 11, 11, 11], [11, 11]
    demand = [*deep, *[5] * 5, *shallow, *[5] * 5, *covered, *[5] * 7]
    for shift in (0, 8):
        sample = sample_of({"demand": np.roll(demand * days, shift)})
        solution = designed(network, {"cap_gas": 10}).solve(sample)
        outputs = solution.outputs
        assert (solution.solver, len(solution.warnings)) == (solver, unmet_cost is None)
        assert outputs["gen_unmet_total"] == pytest.approx((4 + 2) * 365)
        assert outputs["loss_of_load_hours"] == pytest.approx((1 + 4) * 365)
        assert outputs["peak_unmet_total"] == pytest.approx(4)


@each_solver
def test_a_shortfall_with_no_unmet_cost_is_reported_and_not_priced(solver):
    model = designed(changed(ONE_BUS, "buses", "town", unmet_cost=None), {"cap_gas": 10}, solver)
    short = model.solve(sample_of({"demand": [8, 10, 13, 9]}))
    assert short.outputs["gen_unmet_town"] == pytest.approx(3 / 4 * 8760)
    assert short.outputs["loss_of_load_hours"] == 8760 / 4
    assert short.outputs["cost_total"] == pytest.approx(1000 + 0.05 * 37 / 4 * 8760)
    assert "cannot always meet demand that has no unmet cost" in short.warnings[0]
    enough = model.solve(sample_of({"demand": [8, 10, 10, 9]}))
    assert (enough.outputs["loss_of_load_hours"], enough.warnings) == (0, ())


@each_solver
def test_demand_with_no_unmet_cost_is_the_last_to_go(solver):
    network = changed(ONE_BUS, "buses", "hospital", demand="hospital")
    network["lines"] = {"feeder": {"buses": ["town", "hospital"], "capacity": 9, "loss": 0.5}}
    sample = sample_of({"demand": [8, 8], "hospital": [0.5, 2]})
    solution = designed(network, {"cap_gas": 10}, solver).solve(sample)
    assert solution.outputs["gen_unmet_hospital"] == 0
    assert solution.outputs["gen_unmet_town"] == pytest.approx(8760)
    assert not solution.warnings


def test_loss_under_a_cap_that_binds_draws_a_warning():
    network = changed(ONE_BUS, "generators", "gas", emissions=100)
    sample = sample_of({"demand": [8, 12]})
    for cap, warned in ((7e6, True), (9e6, False)):
        solution = designed(network | {"emissions_cap": cap}, {"cap_gas": 10}).solve(sample)
        assert solution.outputs["loss_of_load_hours"] > 0
        assert any("emissions cap" in each for each in solution.warnings) == warned


def test_what_shedding_cannot_mend_is_named():
    with pytest.raises(Infeasible, match="negative demand"):
        designed(ONE_BUS, {"cap_gas": 10}).solve(sample_of({"demand": [1, -1]}))


@pytest.mark.parametrize("seed", range(8))
def test_both_solvers_agree_on_generated_networks(seed):
    features = ["must_meet", "limits", "fixed", "losses", "units", "ramps"][: 2 + seed % 5]
    stated = make_network(seed, 3, 5, 3, features).model_dump()
    if seed % 2:
        stated["storage"] = {"store": {"bus": "b0", "install_cost": 20, "duration": 4}}
        stated["storage"]["store"]["charge_efficiency"] = 0.9
    network = Network.model_validate(stated)
    plan = model_of(stated).solve(make_sample(seed, network, 48)).outputs
    harder = make_sample(seed, network, 96, power=4)
    ours, direct = (designed(stated, plan, s).solve(harder).outputs for s in ("auto", "direct"))
    assert direct["loss_of_load_hours"] > 0
    assert largest_difference(ours, direct)[0] < 1e-6


def test_parameters_and_the_direct_solver_keep_the_design():
    network = changed(ONE_BUS, "generators", "old", bus="town", capacity=1)
    model = designed(network, {"cap_gas": 10, "cap_old": 1})
    sample = sample_of({"demand": [8, 14]})
    varied = {"generators.gas.install_cost": 150, "generators.old.capacity": 2}
    outputs = model.with_parameters(varied).solve(sample).outputs
    assert outputs["cost_total"] == pytest.approx(1500 + (0.05 * 8 + 6 * 1) * 8760)
    direct = model.direct().solve(sample)
    assert direct.solver == "direct"
    assert direct.outputs == pytest.approx(model.solve(sample).outputs)


@pytest.mark.parametrize(
    ("capacities", "message"),
    [
        ({"cap_gas": None, "cap_gaz": 5}, "has no 'cap_gaz'. Did you mean 'cap_gas'"),
        ({"cap_gas": None}, "no value for 'cap_gas', which network optimises"),
        ({"cap_gas": -1}, "cap_gas is -1, but network allows at least 0"),
        ({"cap_gas": 31}, "allows at most 30"),
        ({"cap_old": 2}, "fixes it at 1. Leave it out"),
        ({"energy_cap_store": 5}, "energy_cap_store is 5, but network fixes it at 8"),
        ({"cap_gas": 7}, "not a multiple of the unit_size of 5 GW"),
    ],
)
def test_a_design_that_does_not_fit_is_refused(capacities, message):
    network = changed(ONE_BUS, "generators", "gas", max_capacity=30, unit_size=5, min_load=0.2)
    network = changed(network, "generators", "old", bus="town", capacity=1)
    network = changed(network, "storage", "store", bus="town", duration=4)
    good = {"cap_gas": 30 + 1e-9, "cap_store": 2, "cap_gone": 0, "cap_coal_total": 3, "other": 1}
    assert designed(network, good).describe()["design"] == {
        "cap_gas": 30,
        "cap_old": 1,
        "cap_store": 2,
    }
    with pytest.raises(BadInput, match=f"^design: .*{message}"):
        designed(network, {n: v for n, v in (good | capacities).items() if v is not None})
