# The study in tied.zarr.zip, as the release of format 2 wrote it. Never remake it.
model: tied_network.yaml
series: series.zarr
point_period: {last: 1}
lengths: {weeks: [12w]}
samples: 3
