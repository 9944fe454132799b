"""One of our networks stated in PyPSA, in MW and £, with none of our equations.

Only the numbers of the network file are read. What PyPSA cannot say raises NotImplementedError.
"""

import math

import highspy
import numpy as np
import pandas as pd
import pypsa

from buq_dask.models.base import Sample

pypsa.options.general.allow_network_requests = False

MEGA = 1000  # MW in a GW, £/MWh in a £/kWh, and £/MW in a £/kW


def to_pypsa(network, series):
    """A pypsa.Network over `series`: a Sample, or a Dataset on `time`, in GW."""
    table = (series.to_dataset() if isinstance(series, Sample) else series).to_pandas()
    step = np.diff(table.index).min() / np.timedelta64(1, "h")
    n = pypsa.Network()
    n.set_snapshots(table.index.as_unit("ns"))
    table.index = n.snapshots
    n.snapshot_weightings.loc[:, :] = step
    n.meta = {"same_capacity": []}
    years = step * len(table) / 8760
    n.add("Carrier", ["AC", "transmission", "unmet"])
    for name, bus in network.buses.items():
        n.add("Bus", name)
        if bus.demand:
            _add_demand(n, name, bus, table[bus.demand] * MEGA)
    for name, generator in network.generators.items():
        _add_generator(n, name, network, table, step, _size(generator, years))
    for name, line in network.lines.items():
        _add_line(n, name, line, _size(line, years))
    for name, store in network.storage.items():
        _add_store(n, name, store, years)
    if network.emissions_cap is not None:
        n.add("GlobalConstraint", "co2", sense="<=", constant=network.emissions_cap * years)
    return n


def _size(asset, years):
    if asset.capacity is not None:
        return {"p_nom": asset.capacity * MEGA}
    return {
        "p_nom_extendable": True,
        "p_nom": asset.existing_capacity * MEGA,
        "p_nom_min": max(asset.existing_capacity, asset.min_capacity) * MEGA,
        "p_nom_max": math.inf if asset.max_capacity is None else asset.max_capacity * MEGA,
        "capital_cost": asset.install_cost * MEGA * years,
    }


def _add_demand(n, name, bus, demand):
    n.add("Load", f"demand_{name}", bus=name, p_set=demand)
    if bus.unmet_cost is not None:
        peak = max(demand.max(), 1.0)
        limits = {"p_nom": peak, "p_max_pu": demand.clip(lower=0) / peak}
        cost = bus.unmet_cost * MEGA
        n.add("Generator", f"unmet_{name}", bus=name, carrier="unmet", marginal_cost=cost, **limits)


def _add_generator(n, name, network, table, step, stated):
    generator = network.generators[name]
    carrier, bus, tonnes = generator.technology or name, generator.bus, generator.emissions / MEGA
    if carrier in n.carriers.index and n.carriers.co2_emissions[carrier] != tonnes:
        carrier = name
    n.add("Carrier", carrier, co2_emissions=tonnes, overwrite=True)
    stated["marginal_cost"] = generator.generation_cost * MEGA + network.carbon_price * tonnes
    if generator.availability:
        stated["p_max_pu"] = table[generator.availability]
    if generator.unit_size and generator.capacity is None:
        if generator.existing_capacity % generator.unit_size:
            raise NotImplementedError("PyPSA counts existing capacity in whole units")
        stated["p_nom_mod"] = generator.unit_size * MEGA
    ramps = {}
    if generator.ramp_limit is not None:
        ramps = dict.fromkeys(["ramp_limit_up", "ramp_limit_down"], generator.ramp_limit * step)
    if generator.min_load:
        if generator.capacity is None:
            raise NotImplementedError("the twin commits only fixed capacities")
        size = stated["p_nom"]
        stated |= {"committable": True, "p_min_pu": generator.min_load}
        if generator.unit_size:  # PyPSA commits by the unit only what is extendable
            stated |= {"p_nom_extendable": True, "p_nom_min": size, "p_nom_max": size}
            stated["p_nom_mod"] = generator.unit_size * MEGA
        if ramps:  # PyPSA ramps the running units, and we the whole fleet, as this link does
            bus = f"{name} fleet"
            n.add("Bus", bus)
            n.add("Link", bus, bus0=bus, bus1=generator.bus, p_nom=size, **ramps)
            ramps = {}
    n.add("Generator", name, bus=bus, carrier=carrier, **stated, **ramps)


def _add_line(n, name, line, size):
    start, end = line.buses
    if not line.loss:
        n.add("Link", name, bus0=start, bus1=end, carrier="transmission", p_min_pu=-1, **size)
        return
    lossy = {"carrier": "transmission", "efficiency": 1 - line.loss}
    n.add("Link", name, bus0=start, bus1=end, **lossy, **size)
    n.add("Link", f"{name} back", bus0=end, bus1=start, **lossy, **size | {"capital_cost": 0})
    if line.capacity is None:
        n.meta["same_capacity"].append([name, f"{name} back", 1])


def _add_store(n, name, store, years):
    carrier, size = store.technology or name, _size(store, years)
    n.add("Carrier", carrier, overwrite=True)
    energy_cost, out = store.energy_cost * MEGA * years, store.discharge_efficiency
    if store.duration is not None:
        if store.capacity is None:
            size["capital_cost"] += store.duration * energy_cost
        n.add(
            "StorageUnit",
            name,
            bus=store.bus,
            carrier=carrier,
            max_hours=store.duration,
            efficiency_store=store.charge_efficiency,
            efficiency_dispatch=out,
            standing_loss=store.standing_loss,
            marginal_cost=store.generation_cost * MEGA,
            cyclic_state_of_charge=True,
            **size,
        )
        return
    energy = {"e_nom_extendable": True, "capital_cost": energy_cost}
    if store.energy_capacity is not None:
        energy = {"e_nom": store.energy_capacity * MEGA}
    inside = f"{name} inside"
    n.add("Bus", inside, carrier=carrier)
    n.add("Store", name, bus=inside, e_cyclic=True, standing_loss=store.standing_loss, **energy)
    n.add("Link", name, bus0=store.bus, bus1=inside, efficiency=store.charge_efficiency, **size)
    # A link's size and running cost are those of what enters it.
    back = {"p_nom_extendable": True} if store.capacity is None else {"p_nom": size["p_nom"] / out}
    back |= {"efficiency": out, "marginal_cost": store.generation_cost * MEGA * out}
    n.add("Link", f"{name} back", bus0=inside, bus1=store.bus, **back)
    if store.capacity is None:
        n.meta["same_capacity"].append([name, f"{name} back", out])


def tie_capacities(n, snapshots):
    """The constraints that a twin needs beside PyPSA's own."""
    for first, second, ratio in n.meta["same_capacity"]:
        size = n.model["Link-p_nom"]
        one, other = (size.sel(name=link, drop=True) for link in (first, second))
        n.model.add_constraints(one - ratio * other == 0, name=f"same capacity {first}")


def optimise(n, **highs_options):
    """Solve a twin in place, on one thread and to a gap of 1e-10."""
    highspy.Highs.resetGlobalScheduler(True)
    _, condition = n.optimize(
        solver_name="highs",
        solver_options={"threads": 1, "mip_rel_gap": 1e-10, "output_flag": False} | highs_options,
        extra_functionality=tie_capacities,
        include_objective_constant=True,
        io_api="direct",
    )
    assert condition == "optimal", condition


def solve_twin(network, series, **highs_options):
    """PyPSA's answer under our outputs' names and units. Flows and peaks, which tie, are not."""
    n = to_pypsa(network, series)
    optimise(n, **highs_options)
    years = n.snapshot_weightings.objective.sum() / 8760

    def yearly(megawatts):
        return megawatts.mean() * 8760 / MEGA

    outputs = {"cost_total": n.objective / years / 1e6}
    for name, energy in yearly(n.generators_t.p).items():
        outputs[f"gen_{name}"] = energy
    tonnes = n.generators.carrier.map(n.carriers.co2_emissions)
    outputs["emissions_total"] = (yearly(n.generators_t.p) * MEGA * tonnes).sum()
    sizes = pd.concat([n.generators.p_nom_opt, n.links.p_nom_opt, n.storage_units.p_nom_opt])
    for name in [*network.generators, *network.lines, *network.storage]:
        outputs[f"cap_{name}"] = sizes[name] / MEGA
    for name, store in network.storage.items():
        if store.duration is None:
            energy = n.stores.e_nom_opt[name]
            taken, given = n.links_t.p0[name], -n.links_t.p1[f"{name} back"]
        else:
            energy = sizes[name] * n.storage_units.max_hours[name]
            taken, given = n.storage_units_t.p_store[name], n.storage_units_t.p_dispatch[name]
        outputs[f"energy_cap_{name}"] = energy / MEGA
        outputs |= {f"charge_{name}": yearly(taken), f"gen_{name}": yearly(given)}
    return {name: float(value) for name, value in outputs.items()}
