# The study in pypsa_storage.zarr.zip, as the first release wrote it. Never remake it.
# The network's series are synthetic: those of series.zarr.zip.
model: {pypsa: pypsa_storage.nc}
samples: 4
seed: 7
