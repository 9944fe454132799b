# The model with storage and a cap that scripts/coverage solves: one bus, at illustrative costs.
buses:
  grid: {demand: demand_region2, unmet_cost: 6}
generators:
  wind: {bus: grid, install_cost: 100, generation_cost: 0.000005, availability: wind_region5}
  solar: {bus: grid, install_cost: 35, generation_cost: 0.00001, availability: solar_region2}
  gas: {bus: grid, install_cost: 70, generation_cost: 0.06, emissions: 400}
storage:
  store:
    bus: grid
    install_cost: 40
    energy_cost: 0.5
    generation_cost: 0.0001
    charge_efficiency: 0.8
    discharge_efficiency: 0.8
    standing_loss: 0.0001
emissions_cap: 1.0e7
