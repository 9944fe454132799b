# The study in tied_pypsa.zarr.zip, as the release of format 2 wrote it. Never remake it.
# The series in the network are synthetic: those of format_1/series.zarr.zip, rounded.
model: {pypsa: tied_pypsa.nc}
lengths: {weeks: [12w]}
samples: 3
