# Case (a) of Hilbers, Brayshaw and Gandy (2020): ten years of planning, with σ from one-year samples.
series: synthetic          # or hilbers2020, or a path to zarr, netCDF or CSV
model: lp_planning         # or a path to a network file, or file.py:function
# The last ten years that the series has: 2008-2017 of synthetic and hilbers2020, as in the paper.
# Years or dates work too, as in [2008, 2017].
point_period: {last: 10}
source_period: {last: 10}  # what samples are drawn from
verify: true               # with the jackknife, the best interval: 2 more solves for each year
jackknife: true
samples: 1000              # for the paper's σ and its verdicts; 0 does without them
seed: 0
lengths:
  months: [1y]             # the paper's
  weeks: [12w, 48w]        # a verdict takes two lengths of one scheme
cluster: {kind: local}
