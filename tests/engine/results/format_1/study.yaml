# The study in results.zarr.zip. Its series, in series.zarr.zip, are synthetic: the daily means of
# two series of synthetic_series(years=5). Both stores are of format version 1: never remake them.
model: network.yaml
series: series.zarr
point_period: 1984
lengths: {months: [1y], weeks: [4w]}
samples: 4
seed: 7
verify: true
check_direct: 1
parameters:
  generators.g.install_cost: {distribution: uniform, low: 4, high: 6}
