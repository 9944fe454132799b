# The study in whole_years.zarr.zip, on the network and the synthetic series of ../format_1.
# The store is of format version 2: never remake it.
model: network.yaml
series: series.zarr
point_period: [1981, 1984]
first_month: 7
samples: 0
verify: true
jackknife: true
