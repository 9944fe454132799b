# The study in function.zarr.zip, as the first release wrote it on Python 3.11. Never remake it.
model: function.py:demand
series: series.zarr
samples: 4
seed: 7
