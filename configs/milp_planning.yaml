# Case (b) of Hilbers, Brayshaw and Gandy (2020): one year of planning in whole nuclear units,
# with σ from 12-week samples.
series: synthetic
model: milp_planning
point_period: {last: 1}    # 2017 of synthetic and hilbers2020, as in the paper
source_period: {last: 10}  # 2008-2017 there
verify: true               # each source year alone, which gives the best interval for one year
samples: 1000
seed: 0
lengths: {weeks: [12w, 24w]}  # the paper's 12w, and a second length for the verdicts
cluster: {kind: local}
