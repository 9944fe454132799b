# Ten years of planning with batteries under an emissions cap. It takes minutes, and 3 GB a worker.
series: synthetic
model:
  network: storage_planning
  set: {emissions_cap: 2.0e7}  # t a year
point_period: {last: 10}
source_period: {last: 10}
verify: true
jackknife: true                # ten solves of nine years each
samples: 200
seed: 0
lengths:
  months: [1y]
  weeks: [8w, 16w]             # a verdict takes two lengths of one scheme
cluster: {kind: local}
