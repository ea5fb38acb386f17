# One Slurm job for each job of the workflow; docs/cluster.md explains the use.
executor: slurm
jobs: 100
# Of the login node, for the small figures and tables and the report, which stay there.
resources: [cpus=2]
# Each retry doubles the memory and time that the job's rule works out from its grid.
retries: 2
keep-going: true
rerun-incomplete: true
# Seconds for a shared file system to show a finished job's files.
latency-wait: 60
# Most jobs take seconds, so ask about them sooner than the plugin's 40 s.
slurm-init-seconds-before-status-checks: 10
