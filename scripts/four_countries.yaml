# Belgium, Germany, France and the Netherlands, with batteries and a CO2 cap. The costs are illustrative.
emissions_cap: 6.0e7
buses:
  BE: {demand: demand_BE, unmet_cost: 6.000}
  DE: {demand: demand_DE, unmet_cost: 6.001}
  FR: {demand: demand_FR, unmet_cost: 6.002}
  NL: {demand: demand_NL, unmet_cost: 6.003}
generators:
  gas_BE: {bus: BE, technology: gas, install_cost: 70.0, generation_cost: 0.0600, emissions: 400}
  wind_BE: {bus: BE, technology: wind, install_cost: 110.0, generation_cost: 0.000010, availability: wind_BE}
  solar_BE: {bus: BE, technology: solar, install_cost: 40.0, generation_cost: 0.000020, availability: solar_BE}
  gas_DE: {bus: DE, technology: gas, install_cost: 70.1, generation_cost: 0.0601, emissions: 400}
  wind_DE: {bus: DE, technology: wind, install_cost: 110.1, generation_cost: 0.000011, availability: wind_DE}
  solar_DE: {bus: DE, technology: solar, install_cost: 40.1, generation_cost: 0.000021, availability: solar_DE}
  gas_FR: {bus: FR, technology: gas, install_cost: 70.2, generation_cost: 0.0602, emissions: 400}
  wind_FR: {bus: FR, technology: wind, install_cost: 110.2, generation_cost: 0.000012, availability: wind_FR}
  solar_FR: {bus: FR, technology: solar, install_cost: 40.2, generation_cost: 0.000022, availability: solar_FR}
  gas_NL: {bus: NL, technology: gas, install_cost: 70.3, generation_cost: 0.0603, emissions: 400}
  wind_NL: {bus: NL, technology: wind, install_cost: 110.3, generation_cost: 0.000013, availability: wind_NL}
  solar_NL: {bus: NL, technology: solar, install_cost: 40.3, generation_cost: 0.000023, availability: solar_NL}
lines:
  BE_FR: {buses: [BE, FR], install_cost: 30}
  BE_NL: {buses: [BE, NL], install_cost: 31}
  DE_FR: {buses: [DE, FR], install_cost: 32}
  DE_NL: {buses: [DE, NL], install_cost: 33}
storage:
  battery_BE: {bus: BE, technology: battery, install_cost: 50.0, duration: 4, charge_efficiency: 0.95, discharge_efficiency: 0.95}
  battery_DE: {bus: DE, technology: battery, install_cost: 50.1, duration: 4, charge_efficiency: 0.95, discharge_efficiency: 0.95}
  battery_FR: {bus: FR, technology: battery, install_cost: 50.2, duration: 4, charge_efficiency: 0.95, discharge_efficiency: 0.95}
  battery_NL: {bus: NL, technology: battery, install_cost: 50.3, duration: 4, charge_efficiency: 0.95, discharge_efficiency: 0.95}
