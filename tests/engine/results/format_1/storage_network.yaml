# Twin generators and twin stores tie, so the numbers of storage.zarr.zip follow the rule for ties.
buses:
  a: {demand: demand_region2, unmet_cost: 6}
generators:
  gas: {bus: a, install_cost: 60, generation_cost: 0.09, emissions: 400}
  twin: {bus: a, install_cost: 60, generation_cost: 0.09, emissions: 400}
  wind: {bus: a, install_cost: 110, availability: wind_region2}
storage:
  first: {bus: a, install_cost: 20, energy_cost: 0.4, charge_efficiency: 0.8}
  second: {bus: a, install_cost: 20, energy_cost: 0.4, charge_efficiency: 0.8}
emissions_cap: 3.0e7
