# Whether the error bars can be trusted: several lengths for `buq diagnose`, and every single year
# to verify against.
series: synthetic
model: lp_planning
point_period: {last: 10}
lengths:
  weeks: [12w, 24w, 48w]
  months: [1y, 2y, 3y]
samples: {relative_error: 0.05, max: 1000}  # each length stops once its σ is known to 5%
verify: true
jackknife: true
