# Case (a) of Hilbers, Brayshaw and Gandy (2020): ten years of planning, with σ from one-year samples.
series: synthetic          # or hilbers2020, or a path to zarr, netCDF or CSV
model: lp_planning         # or a path to a network file, or file.py:function
# The last ten years that the series has: 2008-2017 of synthetic and hilbers2020, as in the paper.
# Years or dates work too, as in [2008, 2017].
point_period: {last: 10}
source_period: {last: 10}  # what samples are drawn from
samples: 1000
seed: 0
lengths: {months: [1y]}
cluster: {kind: local}
