# The study in labelled.zarr.zip, on ../format_2/tied_network.yaml and the series of ../format_1.
# The store is of format version 3: never remake it.
model: tied_network.yaml
series: series.zarr
point_period: {last: 1}
lengths: {weeks: [12w]}
samples: 3
gap: 1.0e-7
