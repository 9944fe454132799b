# Wind and the river both cost nothing to run, so the battery can be used or not.
buses:
  town: {demand: demand_region2, unmet_cost: 6}
generators:
  wind: {bus: town, capacity: 300, availability: wind_region2, generation_cost: 0}
  river: {bus: town, capacity: 70, generation_cost: 0}
  gas: {bus: town, install_cost: 50, generation_cost: 0.1}
storage:
  battery: {bus: town, capacity: 20, duration: 48, charge_efficiency: 0.95}
