# Case (a) on SLURM. `buq run slurm.yaml --dry-run` prints the job script.
series: synthetic
model: lp_planning
point_period: {last: 10}
source_period: {last: 10}
lengths: {months: [1y], weeks: [12w, 48w]}
verify: true
jackknife: true
cluster:
  kind: slurm
  jobs: {min: 0, max: 4}  # follows the work that is left; or a fixed number
  jobqueue:  # dask-jobqueue's settings, for each job
    cores: 8
    memory: 8GB
    walltime: "01:00:00"
    # queue: short
    # account: my-project
    # interface: ib0
    # job_script_prologue: [module load python]
