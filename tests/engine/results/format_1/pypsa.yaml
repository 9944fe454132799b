# The study in pypsa.zarr.zip, as the first release wrote it. Never remake it.
# The network's series are synthetic: those of series.zarr.zip.
model: {pypsa: pypsa.nc}
samples: 4
seed: 7
