# Case (a) on PBS. `buq run pbs.yaml --dry-run` prints the job script.
series: synthetic
model: lp_planning
point_period: {last: 10}
source_period: {last: 10}
lengths: {months: [1y], weeks: [12w, 48w]}
verify: true
jackknife: true
cluster:
  kind: pbs
  jobs: 4
  jobqueue:  # dask-jobqueue's settings, for each job
    cores: 8
    memory: 8GB
    walltime: "01:00:00"
    resource_spec: select=1:ncpus=8:mem=8GB
