# @package _global_
# A sweep as a Slurm job array. Needs the extra `sweep`. Name your queue with hydra.launcher.partition=...
defaults:
  - override /hydra/launcher: submitit_slurm

threads: ${hydra:launcher.cpus_per_task}
progress: false
hydra:
  launcher:
    timeout_min: 60
    max_num_timeout: 24  # how often a job that runs out of time is requeued, to go on from its checkpoint
    cpus_per_task: 2
    mem_gb: 4
    array_parallelism: 64
