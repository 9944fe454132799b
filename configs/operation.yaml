# Case (c) of Hilbers, Brayshaw and Gandy (2020): one year of operating a fixed fleet,
# with σ from one-year samples.
series: synthetic
model: operation
point_period: {last: 1}    # 2017 of synthetic and hilbers2020, as in the paper
source_period: {last: 10}  # 2008-2017 there
verify: true               # each source year alone, which gives the best interval for one year
samples: 1000
seed: 0
lengths:
  months: [1y]             # the paper's
  weeks: [12w, 48w]        # a verdict takes two lengths of one scheme
cluster: {kind: local}
