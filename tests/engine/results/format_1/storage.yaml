# The study in storage.zarr.zip, as the first release wrote it. Never remake it.
model: storage_network.yaml
series: series.zarr
point_period: 1984
samples: 4
seed: 7
