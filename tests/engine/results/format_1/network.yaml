buses:
  a: {demand: demand_region2}
generators:
  g: {bus: a, install_cost: 5}
