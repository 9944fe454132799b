# Six buses with fixed capacities. Nuclear has a ramp limit and is committed unit by unit.
# Parameters: Hilbers, Brayshaw and Gandy (2020), doi:10.1109/TPWRS.2020.3031187, as in their code.
# Like costs differ in their last digits, which makes the optimum unique.
buses:
  region1: {}
  region2:
    demand: demand_region2
    unmet_cost: 6.000002
  region3: {}
  region4:
    demand: demand_region4
    unmet_cost: 6.000004
  region5:
    demand: demand_region5
    unmet_cost: 6.000005
  region6: {}
generators:
  ccgt_region1:
    bus: region1
    technology: ccgt
    generation_cost: 0.035001
    emissions: 400
    capacity: 31.00784
  ocgt_region1:
    bus: region1
    technology: ocgt
    generation_cost: 0.100001
    emissions: 800
    capacity: 18.66827
  wind_region2:
    bus: region2
    technology: wind
    generation_cost: 0.000002
    availability: wind_region2
    capacity: 35.4754
  nuclear_region3:
    bus: region3
    technology: nuclear
    generation_cost: 0.005003
    unit_size: 3
    ramp_limit: 0.2
    min_load: 0.5
    capacity: 72
  ccgt_region3:
    bus: region3
    technology: ccgt
    generation_cost: 0.035003
    emissions: 400
    capacity: 42.43243
  wind_region5:
    bus: region5
    technology: wind
    generation_cost: 0.000005
    availability: wind_region5
    capacity: 80.30226
  ocgt_region6:
    bus: region6
    technology: ocgt
    generation_cost: 0.100006
    emissions: 800
    capacity: 24.352
  wind_region6:
    bus: region6
    technology: wind
    generation_cost: 0.000006
    availability: wind_region6
    capacity: 17.68513
lines:
  transmission_region1_region2:
    buses: [region1, region2]
    capacity: 33.25821
  transmission_region1_region5:
    buses: [region1, region5]
    capacity: 16.4179
  transmission_region1_region6:
    buses: [region1, region6]
    capacity: 0
  transmission_region2_region3:
    buses: [region2, region3]
    capacity: 35.63563
  transmission_region3_region4:
    buses: [region3, region4]
    capacity: 78.93929
  transmission_region4_region5:
    buses: [region4, region5]
    capacity: 9.8885
  transmission_region5_region6:
    buses: [region5, region6]
    capacity: 28.52746
