# Six buses, with every capacity optimised and continuous.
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
    install_cost: 100.1
    generation_cost: 0.035001
    emissions: 400
  ocgt_region1:
    bus: region1
    technology: ocgt
    install_cost: 50.1
    generation_cost: 0.100001
    emissions: 800
  wind_region2:
    bus: region2
    technology: wind
    install_cost: 90.2
    generation_cost: 0.000002
    availability: wind_region2
  nuclear_region3:
    bus: region3
    technology: nuclear
    install_cost: 300.3
    generation_cost: 0.005003
  ccgt_region3:
    bus: region3
    technology: ccgt
    install_cost: 100.3
    generation_cost: 0.035003
    emissions: 400
  wind_region5:
    bus: region5
    technology: wind
    install_cost: 100.5
    generation_cost: 0.000005
    availability: wind_region5
  ocgt_region6:
    bus: region6
    technology: ocgt
    install_cost: 50.6
    generation_cost: 0.100006
    emissions: 800
  wind_region6:
    bus: region6
    technology: wind
    install_cost: 70.6
    generation_cost: 0.000006
    availability: wind_region6
lines:
  transmission_region1_region2:
    buses: [region1, region2]
    install_cost: 100.12
  transmission_region1_region5:
    buses: [region1, region5]
    install_cost: 150.15
  transmission_region1_region6:
    buses: [region1, region6]
    install_cost: 130.16
  transmission_region2_region3:
    buses: [region2, region3]
    install_cost: 100.23
  transmission_region3_region4:
    buses: [region3, region4]
    install_cost: 100.34
  transmission_region4_region5:
    buses: [region4, region5]
    install_cost: 100.45
  transmission_region5_region6:
    buses: [region5, region6]
    install_cost: 100.56
