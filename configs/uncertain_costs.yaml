# Uncertain costs beside uncertain weather. Each sample takes three solves.
series: synthetic
model: lp_planning
point_period: {last: 10}
source_period: {last: 10}
lengths: {months: [1y], weeks: [12w, 48w]}
verify: true
jackknife: true
samples: 200
parameters:
  generators.nuclear_region3.install_cost: {distribution: lognormal, mean: 300, sd: 30}
  # One group, so that wind is dear or cheap at all three buses at once.
  generators.wind_region2.install_cost: {distribution: uniform, low: 72, high: 108, group: wind}
  generators.wind_region5.install_cost: {distribution: uniform, low: 80, high: 121, group: wind}
  generators.wind_region6.install_cost: {distribution: uniform, low: 56, high: 85, group: wind}
