# Case (c) of Hilbers, Brayshaw and Gandy (2020): one year of operating a fixed fleet,
# with σ from one-year samples.
series: synthetic
model: operation
point_period: {last: 1}    # 2017 of synthetic and hilbers2020, as in the paper
source_period: {last: 10}  # 2008-2017 there
samples: 1000
seed: 0
lengths: {months: [1y]}
cluster: {kind: local}
